//! The length of training, the defaults that follow from the data, and the warnings.

use super::*;

const NTP: &str = "train --method ntp --data sums.jsonl";

fn setting(place: &Place, run: &str, section: &str, key: &str) -> toml::Value {
    let recipe: toml::Table = String::from_utf8(place.read(&format!("{run}/recipe.toml"))).unwrap().parse().unwrap();
    recipe[section][key].clone()
}

fn log(place: &Place, arguments: &str) -> String {
    let (code, log) = ending(&mut place.command(arguments));
    assert_eq!(code, Some(0), "{log}");
    log
}

/// Rows whose answer is the first and the last of three labels.
pub fn labels(count: usize) -> String {
    let row = |at: usize| {
        let [first, second, third] = [at % 12, at / 12 % 12, at / 144];
        format!("{{\"prompt\": \"n{first} n{second} n{third}\", \"answer\": \"n{third} n{first}\"}}\n")
    };
    (0..count).map(row).collect()
}

#[test]
fn epochs_cover_all_stages_and_count_from_the_start_of_a_resumed_run() {
    let place = Place::new();
    // 36 of the 40 rows are trained on, in batches of 4.
    assert_eq!(place.json(&format!("{NTP} {TINY} --epochs 2 --out run"))["step"], 18);
    assert_eq!(place.json("train --resume run --epochs 3")["step"], 27);
    assert_eq!(place.json(&format!("train --method amvl --data sums.jsonl {TINY} --epochs 2"))["step"], 18);
    place.fails(2, "train --resume run --epochs 1", "this run has taken 3.00");
    place.fails(2, &format!("train ntp-star {TINY} --epochs 1"), "no epochs");
    place.fails(2, &format!("{NTP} --epochs 1 --steps 5"), "cannot be used with");
    for bad in ["--epochs 0", "--epochs nan", "--minutes -1", "--minutes inf"] {
        place.fails(2, &format!("{NTP} {bad}"), bad.split(' ').next().unwrap());
    }
}

#[test]
fn a_timed_run_stores_the_steps_that_it_took_and_goes_on() {
    let place = Place::new();
    let first = place.json(&format!("train --method amvl --data sums.jsonl {TINY} --minutes 0.02 --out run"));
    let stored = || {
        let warm_up = setting(&place, "run", "train", "stage_steps")[0].as_integer().unwrap();
        [warm_up, warm_up + setting(&place, "run", "train", "steps").as_integer().unwrap()]
    };
    let [warm_up, steps] = stored();
    assert_eq!(first["step"], steps);
    assert_eq!(place.json("train --resume run")["step"], steps);
    let second = place.json("train --resume run --minutes 0.01");
    assert!(second["step"].as_i64().unwrap() > steps);
    assert_eq!(stored(), [warm_up, second["step"].as_i64().unwrap()]);
}

#[test]
fn patience_stops_a_run_that_overfits_and_a_resume_agrees() {
    let place = Place::new();
    let row = |at: u64| {
        format!("{{\"prompt\": \"{at}\", \"answer\": \"{}\"}}\n", tacit_core::stable_hash(&at.to_le_bytes()) % 1000)
    };
    place.write("sums.jsonl", (0..40).map(row).collect::<String>());
    let train = format!("{NTP} {TINY} --set validate_every=20 --set learning_rate=0.02 --set dropout=0");
    let result = place.json(&format!("{train} --steps 5000 --patience 12 --out run"));
    let [step, best] = ["step", "best_step"].map(|key| result[key].as_u64().unwrap());
    assert_eq!(step, best + 12 * 20);
    assert_eq!(result["converged"], true);
    let again = log(&place, "train --resume run");
    assert!(again.contains("stopping early") && again.contains("warning: the model overfits"), "{again}");
    assert_eq!(place.json(&format!("train --resume run --patience 0 --steps {}", step + 7))["step"], step + 7);
    assert_eq!(place.json(&format!("{train} --steps 30"))["converged"], false);
    place.json(&format!("train --resume run --patience 0 --set decay=constant --steps {}", step + 9));
    place.fails(2, &format!("{NTP} --patience 2 --set validate_every=0"), "train.validate_every is 0");
}

#[test]
fn a_dry_run_counts_the_real_tokens_and_writes_nothing() {
    let place = Place::new();
    place.write("labels.jsonl", labels(1000));
    let before = place.tree(".");
    let plan = place.json(&format!("train --method ntp --data labels.jsonl {TINY} --epochs 2 --dry-run --out run"));
    // 988 rows of three labels, a separator, two labels and an end token.
    assert_eq!([&plan["steps"], &plan["tokens"]], [2 * 988 / 4, 2 * 988 * 7]);
    assert!(plan["seconds"].as_f64() > Some(0.0) && (plan["peak_memory_mb"].is_u64() || !cfg!(target_os = "linux")));
    assert_eq!(place.tree("."), before);
}

#[test]
fn settings_follow_from_the_data_unless_they_are_given() {
    let place = Place::new();
    place.write("labels.jsonl", labels(1500));
    let train = format!("train --method lookahead+mutor --data labels.jsonl {TINY} --steps 1");
    let chosen = |run| {
        [("data", "tokenizer"), ("lookahead", "latents"), ("mutor", "max_offset")]
            .map(|(section, key)| setting(&place, run, section, key).to_string())
    };
    let said = log(&place, &format!("{train} --out free"));
    assert_eq!(chosen("free"), ["\"word\"", "3", "2"]);
    assert!(said.contains("lookahead.latents = 3, as nine in ten answers have up to 3 tokens"), "{said}");
    assert!(!said.contains("too few"), "{said}");
    place.json(&format!("{train} --set tokenizer=bpe --set latents=4 --set max_offset=4 --out given"));
    assert_eq!(chosen("given"), ["\"bpe\"", "4", "4"]);

    let said = log(&place, &format!("{NTP} {TINY} --steps 1 --set eval.max_tokens=1"));
    assert!(
        said.contains("warning: 36 training examples are too few") && said.contains("cut at the limit of 1"),
        "{said}"
    );
}

#[test]
fn a_run_goes_on_with_new_data_from_its_own_weights_and_tokenizer() {
    let place = Place::new();
    place.write("labels.jsonl", labels(1000));
    place.write(
        "more.jsonl",
        labels(1200).lines().skip(900).map(|line| line.replace("n8", "m8") + "\n").collect::<String>(),
    );
    place.json(&format!("train --method mutor --data labels.jsonl {TINY} --steps 5 --out first"));
    let before = place.tree("first");
    let said = log(&place, "train --from first --data more.jsonl --steps 1 --out second");
    assert!(said.contains("symbols that the earlier run's tokenizer lacks"), "{said}");
    assert_eq!(place.weights("second", 0), place.weights("first", 5));
    assert_eq!(place.read("second/tokenizer.json"), place.read("first/tokenizer.json"));
    assert_eq!(setting(&place, "second", "data", "file").as_str(), Some("more.jsonl"));
    assert_eq!(place.tree("first"), before);
    place.fails(2, "train --resume first --data more.jsonl", "--from first --data");
}

#[test]
fn a_pretrained_model_is_evaluated_without_a_run_and_methods_start_near_it() {
    let place = Place::new().with_model("llama3");
    let result = place.json("eval --model model --data sums.jsonl --max-tokens 4 --predictions out.jsonl");
    assert!(result["examples"] == 40 && result["loss"].is_f64() && result["accuracy"].is_f64());
    let first: Value = String::from_utf8(place.read("out.jsonl")).unwrap().lines().next().unwrap().parse().unwrap();
    let mut generate = place.command("generate --model model --max-tokens 4 --json --prompt");
    let generated: Value = serde_json::from_slice(&generate.arg("twice 0").output().unwrap().stdout).unwrap();
    assert_eq!(first["prediction"], generated["text"].as_str().unwrap().trim());
    place.fails(2, "eval --model model", "--data");

    let train = |method: &str| {
        log(&place, &format!("train --method {method} --model model --data sums.jsonl --steps 1 --out {method}"))
    };
    for method in ["lookahead", "pause", "amvl"] {
        train(method);
        assert_eq!(setting(&place, method, method, "start_like").as_array().unwrap().len(), 1);
    }
    train("looped");
    assert_eq!(setting(&place, "looped", "looped", "gated").as_bool(), Some(true));

    // A run or a whole recipe from before the gate stays without one.
    place.json("train --method looped --model model --data sums.jsonl --steps 1 --set looped.gated=false --out old");
    place.write(
        "old/recipe.toml",
        String::from_utf8(place.read("old/recipe.toml")).unwrap().replace("gated = false", ""),
    );
    place.json("train --method looped --model model --data sums.jsonl --steps 1 --from old --out after");
    place.json("train old/recipe.toml --out again");
    assert_eq!(["after", "again"].map(|run| setting(&place, run, "looped", "gated").as_bool()), [Some(false); 2]);
}

#[test]
fn a_flag_that_would_be_ignored_is_refused() {
    let place = Place::new();
    place.json(&format!("{NTP} {TINY} --steps 1 --out run"));
    for (arguments, flag) in [
        ("bench step --data sums.jsonl", "--data"),
        ("bench generate --data sums.jsonl", "--data"),
        ("bench step --batch-size 4", "--batch-size"),
        ("bench step --model model --layers 3", "--layers"),
        ("bench step --out here", "--out"),
        ("bench sudoku --seeds 3", "--seeds"),
        ("bench planning --dim 8", "--dim"),
        ("bench planning --minutes 1", "--minutes"),
        ("bench --methods mutor --data sums.jsonl --only On", "--only"),
        ("bench scaling --set seed=1", "--set"),
        ("bench l2d --python python3", "--python"),
    ] {
        place.fails(2, arguments, flag);
    }
    assert!(log(&place, "generate run --prompt twice --top-k 3").contains("change nothing at temperature 0"));
    let suite = place.json(&format!("bench default --seeds 2 --steps 1 {TINY}"));
    assert_eq!(suite["results"][0]["seeds"].as_array().unwrap().len(), 2);
}
