use super::*;

const PLANS: &str = "train star-ldm-text --data lines.jsonl --set encoder.model=bert --steps 3 --batch-size 4 \
                     --set plan_steps=3 --set plan_draws=4 --set language_draws=2";
const SMALL: &str =
    "--batch-size 4 --set model.width=16 --set model.layers=1 --set perceiver.width=8 --set denoiser.width=8";
const STORIES: &str = "--set train_examples=30 --set validation_examples=4 --set test_examples=4 --set sentences=1";

fn with_lines() -> Place {
    let place = Place::new().with_reader("bert").with_reader("distilbert").with_model("gpt2");
    let lines = (0..60).map(|n| if n < 3 { n.to_string() } else { format!("the tide number {n} comes in") });
    place.write("lines.jsonl", lines.map(|text| format!("{{\"text\": \"{text}\"}}\n")).collect::<String>());
    place
}

fn log_of(place: &Place, arguments: &str) -> String {
    let output = place.command(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn star_ldm_counts_short_texts_and_rebuilds_a_stale_cache() {
    let place = with_lines();
    assert!(log_of(&place, &format!("{PLANS} --out run")).contains("too short for a prefix and a continuation"));
    let first = place.json("eval run");
    assert!(first["own_plan_loss"].is_f64() && first["own_plan_loss"] != first["other_plan_loss"]);
    place.json(&format!("{PLANS} --set encoder.model=distilbert --out other"));
    place.write("run/embeddings.safetensors", place.read("other/embeddings.safetensors"));
    assert!(log_of(&place, "eval run").contains("is stale") && !log_of(&place, "eval run").contains("is stale"));
    assert_eq!(place.json("eval run")["own_plan_loss"], first["own_plan_loss"]);
    place.fails(2, "eval run --set encoder.model=distilbert", "not the text encoder");
    place.fails(2, &format!("{PLANS} --set cuts=0"), "set data.cuts");
    place.fails(2, "train ntp-star --set encoder.model=bert", "uses no text encoder");

    // Writing needs no encoder.
    fs::remove_dir_all(place.path("bert")).unwrap();
    assert!(place.json("generate run --prompt the --max-tokens 4 --set guidance=2")["text"].is_string());
}

#[test]
fn one_command_trains_a_classifier_that_steers_a_pretrained_model() {
    let place = with_lines();
    place.json(&format!("{PLANS} --model model --out run"));
    place.write(
        "rated.csv",
        (0..60).fold("text,label\n".into(), |all: String, n| format!("{all}tide {n},{}\n", n - 30)),
    );
    place.fails(2, "generate run --prompt the --toward positive", "tacit classifier");
    place.fails(2, "classifier run --data rated.csv", "--threshold");
    let train = "classifier run --data rated.csv --threshold 0 --steps 30 --batch-size 8 --set learning_rate=0.1";
    assert_eq!(place.json(train)["labels"], serde_json::json!(["negative", "positive"]));
    place.fails(2, train, "--overwrite");
    place.json(&format!("{train} --overwrite"));
    place.fails(2, "generate run --prompt the --toward glad", r#"use one of ["negative", "positive"]"#);

    let sample =
        |flags| place.json(&format!("sample run --count 8 --max-tokens 8 --judge distilbert --scorer model {flags}"));
    let [plain, idle, toward, away] =
        ["", "--toward positive --strength 0", "--toward positive --strength 999", "--away negative --strength 999"]
            .map(sample);
    assert!(
        plain["samples"] == idle["samples"]
            && plain["samples"] != toward["samples"]
            && toward["samples"] == away["samples"]
    );
    assert!(plain["perplexity"].as_f64() > Some(1.0) && plain["labels"]["high"].is_f64());

    // The candidates of one prompt are the plain samples, in order.
    let texts = |flags: &str| -> Vec<_> {
        let written = place.json(&format!("sample run --prompt the --max-tokens 8 --strength 0 {flags}"));
        written["samples"].as_array().unwrap().iter().map(|sample| sample["text"].clone()).collect()
    };
    let all = texts("--toward positive --count 8");
    let [best, worst] = ["toward", "away"].map(|way| texts(&format!("--{way} positive --count 2 --best-of 4")));
    let is_chosen = |kept: &[_]| kept.len() == 2 && kept.iter().zip(all.chunks(4)).all(|(one, own)| own.contains(one));
    assert!(is_chosen(&best) && is_chosen(&worst) && best != worst, "{all:?} {best:?} {worst:?}");
    place.fails(2, "sample run --best-of 4", "--toward");
    place.fails(2, "sample run --toward positive --best-of 0", "from 1 to 1000");

    let row = |choices| format!("{{\"question\": \"the tide\", \"choices\": {choices}, \"answer\": \"comes in\"}}\n");
    place.write("choices.jsonl", [r#"["comes in", "number"]"#, r#"["number", "comes in"]"#].map(row).concat());
    let chosen = &place.json("choose run --data choices.jsonl")["predictions"];
    assert!(chosen[0]["prediction"] == chosen[1]["prediction"] && chosen[0]["scores"][0] == chosen[1]["scores"][1]);
    place.fails(2, "choose run --data sums.jsonl", "line 1: this row has no choices");
}

#[test]
fn diladiffs_stages_run_alone_and_resume_exactly() {
    let (place, train) = (Place::new(), format!("train diladiff-grammar {SMALL} {STORIES}"));
    place.fails(2, &format!("{train} --set stage_steps=2,0,2"), "train autoencoder first");
    place.fails(2, &format!("{train} --set stage_steps=0,2,2"), "train masked first");
    place.json(&format!("train mdlm-grammar --steps 2 --set model.width=16 --set layers=1 {STORIES} --out masked"));
    place.fails(2, &format!("{train} --from masked --set stage_steps=0,0,2"), "train autoencoder first");
    place.fails(2, &format!("{train} --from masked --set model.width=32"), "model.width is not that of");
    place.fails(2, "eval masked --set running_text=true", "cannot change");
    let second = place.json(&format!("{train} --from masked --set stage_steps=0,2,0 --set train.steps=0 --out second"));
    assert!(second["step"] == 2 && second["own_latent_recovery"].is_f64());
    place.fails(2, "train --resume second --set stage_steps=0,2,2", "with --from");
    place.fails(2, "train --resume second --set train.steps=2", "train prior first");
    place.fails(2, &format!("{train} --from second --set slots=3"), "has no place in this model");
    place.fails(2, "eval second --set prior=teacher", "train prior first");
    place.json(&format!("{train} --from second --set stage_steps=0,0,2 --set train.steps=2 --out all"));
    assert!(place.json("eval all --set decode_steps=2 --set latent_steps=1")["accuracy"].is_f64());
    assert!(place.json("sample all --count 3")["latent_share"].is_f64());
    let answering = place.json(&format!("train --method diladiff --task star --steps 2 {SMALL} --out answering"));
    let is_prompted =
        |run| String::from_utf8(place.read(&format!("{run}/recipe.toml"))).unwrap().contains("prompted = true");
    assert!(answering["accuracy"].is_f64() && is_prompted("answering") && !is_prompted("all"));

    let train = format!("{train} --steps 40 --checkpoint-every 1 --set log_every=1");
    place.json(&format!("{train} --out whole"));
    for lines in [30, 70, 110, 140] {
        let mut child = match lines {
            30 => place.start(&train, "broken"),
            _ => place.command("train --resume broken").stderr(Stdio::null()).stdout(Stdio::null()).spawn().unwrap(),
        };
        while place.read("broken/metrics.jsonl").split(|&byte| byte == b'\n').count() < lines
            && child.try_wait().unwrap().is_none()
        {
            std::thread::yield_now();
        }
        child.kill().and_then(|()| child.wait()).unwrap();
    }
    place.json("train --resume broken");
    assert!(place.read("broken/checkpoints/best.safetensors") == place.read("whole/checkpoints/best.safetensors"));
}

#[test]
fn diladiff_learns_running_text_from_berts_features_and_cuts_none() {
    let place = with_lines();
    let train =
        format!("train diladiff-text --data prose.txt --steps 2 {SMALL} --set encoder.model=bert --set window=9");
    place.fails(2, &format!("{train} --set length=6"), "texts are longer than diladiff.length");
    place.json(&format!("{train} --out run"));
    assert!(place.json("sample run --count 2 --scorer model")["data_perplexity"].is_f64());
    assert_eq!(place.json("sample run --count 5 --like tide --to out")["samples"].as_array().unwrap().len(), 5);
    place.fails(2, "sample run --like 1234567890123", "has 13 tokens");
    place.json("generate run --prompt The");
    place.json(&format!("{train} --model model --out tuned").replace("--set model.width=16 --set model.layers=1", ""));
    place.json("eval tuned");
}

#[test]
fn the_diffusion_suites_print_their_tables() {
    let place = with_lines();
    for (suite, words) in [
        (format!("l2d {TINY}"), "| LoRA fine-tuning"),
        (format!("diladiff --batch-size 2 --set model.width=16 {STORIES}"), "| Student, 5 steps"),
        (format!("star-ldm --data lines.jsonl {TINY} --set encoder.model=bert --set plan_steps=1"), "| Another's"),
    ] {
        assert!(place.text(&format!("bench {suite} --steps 2 --seeds 1")).contains(words), "{suite}");
    }
}

#[test]
fn l2ds_suite_has_a_lora_with_as_many_weights_as_the_path() {
    let sizes = "--set layers=1 --set model.width=16 --set validation_examples=2 --set test_examples=2";
    let run = &Place::new().json(&format!("bench l2d --seeds 1 --steps 1 --batch-size 2 {sizes}"))["runs"][0];
    // A rank adds 16 + 16 weights to each of attention's four layers, and 16 + 64 to the MLP's two.
    let path = run["parameters"].as_u64().unwrap() - run["base_parameters"].as_u64().unwrap();
    assert_eq!(run["matched_rank"], path.div_ceil(4 * 32 + 2 * 80));
    assert_eq!(run["rows"][3]["name"], "L2D, 1");
    assert_eq!(run["rows"][9]["name"], "LoRA of as many weights, twice the steps");
}

#[test]
fn diladiffs_stages_can_be_forecast_and_share_a_time_limit() {
    let (place, train) = (Place::new(), format!("train diladiff-grammar {SMALL} {STORIES}"));
    assert!(place.json(&format!("{train} --dry-run"))["seconds"].as_f64() > Some(0.0));
    assert!(place.json(&format!("{train} --minutes 0.02 --out run"))["own_latent_recovery"].is_f64());
}
