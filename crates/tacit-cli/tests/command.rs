//! The `tacit` binary as a user or a script drives it, and the workspace's dependency rules.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

const TINY: &str = "--batch-size 4 --set width=16 --set layers=1 --set validation_examples=6 --set test_examples=6 --set eval.max_tokens=6";

/// A scratch folder to run commands in.
struct Place(tempfile::TempDir);

impl Place {
    fn new() -> Self {
        let place = Self(tempfile::tempdir().unwrap());
        let row = |number| {
            format!("{{\"question\": \"twice {number}\", \"answer\": \"{number}+{number}\\n#### {}\"}}\n", 2 * number)
        };
        place.write("sums.jsonl", (0..40).map(row).collect::<String>());
        place.write("prose.txt", "The tide comes in and the tide goes out.\n".repeat(60));
        place
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tacit"));
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command
    }

    #[track_caller]
    fn text(&self, arguments: &str) -> String {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        assert!(status.success(), "{arguments}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, arguments: &str) -> Value {
        self.text(&format!("{arguments} --json")).parse().unwrap()
    }

    #[track_caller]
    fn fails(&self, code: i32, arguments: &str, words: &str) {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        let message = String::from_utf8_lossy(&stderr);
        assert!(
            status.code() == Some(code) && stdout.is_empty() && message.contains(words),
            "{arguments}: {status}: {message}"
        );
    }

    /// Starts a long run, and returns once it has logged its 30th line.
    fn start(&self, arguments: &str, run: &str) -> std::process::Child {
        let mut child = self
            .command(&format!("{arguments} --out {run}"))
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        while fs::read_to_string(self.path(run).join("metrics.jsonl")).map_or(0, |text| text.lines().count()) < 30 {
            assert!(child.try_wait().unwrap().is_none(), "the run ended early");
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        child
    }
}

#[test]
fn every_recipe_prints_as_a_file_that_trains() {
    let place = Place::new().with_model("gpt2");
    for recipe in place.json("recipes")["recipes"].as_array().unwrap() {
        let name = recipe["name"].as_str().unwrap();
        // As Notepad saves it.
        place.write("recipe.toml", format!("\u{feff}{}", place.text(&format!("recipes {name}")).replace('\n', "\r\n")));
        let small = match name {
            "mutor-star-paper" => {
                "--model model --batch-size 2 --set arms=2 --set validation_examples=6 --set test_examples=6"
            }
            _ => &format!("{TINY} --set heads=2"),
        };
        let result = place.json(&format!("train recipe.toml --steps 1 {small} --set train_examples=8 --out {name}"));
        assert!(
            result["step"] == 1 && result["loss"].is_f64() && result["accuracy"].is_f64() && result["examples"] == 6,
            "{name}: {result}"
        );
        assert!(name.starts_with(&format!(
            "{}-{}",
            recipe["method"].as_str().unwrap(),
            recipe["task"].as_str().unwrap()
        )));
    }
}

#[test]
fn each_method_learns_a_task_that_needs_no_planning() {
    let place = Place::new();
    let easy = "--steps 150 --batch-size 16 --set star.length=2 --set labels=8 --set layers=1 --set width=32 --set warmup_steps=10";
    let small = "--set learning_rate=0.01 --set validation_examples=10 --set test_examples=10";
    for (method, precision) in ["ntp", "pause", "mtp", "looped", "cot", "lookahead", "mutor"]
        .map(|method| (method, "f32"))
        .into_iter()
        .chain([("lookahead", "bf16")])
    {
        let result =
            place.json(&format!("train --method {method} --task star {easy} {small} --set precision={precision}"));
        assert!(result["accuracy"].as_f64().unwrap() >= 0.9, "{method}: {result}");
    }
}

#[test]
fn a_run_on_a_file_stands_alone_and_never_sees_an_answer() {
    let place = Place::new();
    for method in ["lookahead", "mutor", "cot"] {
        place.write("gone.jsonl", place.read("sums.jsonl"));
        let trained = place.json(&format!("train --method {method} --data gone.jsonl --steps 20 {TINY} --out first"));
        fs::remove_file(place.path("gone.jsonl")).unwrap();
        fs::rename(place.path("first"), place.path(method)).unwrap();
        let evaluated = place.json(&format!("eval {method} --batch-size 1"));
        assert_eq!((&evaluated["step"], &evaluated["accuracy"]), (&trained["best_step"], &trained["accuracy"]));
        assert!((evaluated["loss"].as_f64().unwrap() - trained["test_loss"].as_f64().unwrap()).abs() < 1e-4);

        place.write(
            "open.jsonl",
            (0..40).map(|number| format!("{{\"prompt\": \"twice {number}\"}}\n")).collect::<String>(),
        );
        let open = place.json(&format!("eval {method} --data open.jsonl --predictions open.out"));
        let answered = place.json(&format!("eval {method} --data sums.jsonl --predictions answered.out"));
        assert!(open["accuracy"].is_null() && open["examples"] == 40 && answered["accuracy"].is_f64());
        assert_eq!(place.read("open.out"), place.read("answered.out"));
        let last: Value = String::from_utf8(place.read("open.out")).unwrap().lines().last().unwrap().parse().unwrap();
        assert!(last["prompt"] == "twice 39" && last["prediction"].is_string());
        assert_eq!(place.json(&format!("train --resume {method} --steps 22"))["step"], 22);
    }
    place.write("same.jsonl", "{\"prompt\": \"twice 7\"}\n".repeat(4));
    let [apart, together] = [1, 4].map(|size| {
        place.json(&format!("eval mutor --data same.jsonl --temperature 2 --batch-size {size} --predictions same.out"));
        String::from_utf8(place.read("same.out")).unwrap()
    });
    assert!(apart == together && apart.lines().collect::<std::collections::HashSet<_>>().len() == 4);
    let sampled = place.json("eval mutor --temperature 1 --set samples=4");
    assert!(sampled["pass_at_4"].as_f64().unwrap() >= sampled["majority_accuracy"].as_f64().unwrap());
}

#[test]
fn running_text_has_no_accuracy_and_samples_by_its_seed() {
    let place = Place::new();
    let result = place.json(&format!("train --method lookahead --data prose.txt --steps 3 {TINY} --out run"));
    assert!(result["accuracy"].is_null() && result["perplexity"].as_f64().unwrap() > 1.0);
    let sample = |seed| place.json(&format!("generate run --prompt The --temperature 1 --max-tokens 9 --seed {seed}"));
    assert!(sample(1) == sample(1) && sample(1)["text"] != sample(2)["text"] && sample(1)["tokens"] == 9);
}

#[test]
fn a_run_that_is_killed_and_resumed_ends_bit_for_bit_as_an_unbroken_one() {
    let place = Place::new();
    for method in ["lookahead", "mutor"] {
        let train = format!(
            "train --method {method} --data sums.jsonl --steps 400 --checkpoint-every 7 {TINY} --set ema=0.9 --set log_every=1"
        );
        place.json(&format!("{train} --out whole --overwrite"));
        let mut child = place.start(&train, method);
        child.kill().unwrap();
        assert!(!child.wait().unwrap().success(), "the run must be killed before it ends");
        // On another number of threads, too.
        assert!(
            place
                .command(&format!("train --resume {method}"))
                .env("RAYON_NUM_THREADS", "3")
                .output()
                .unwrap()
                .status
                .success()
        );
        for file in ["checkpoints/step-00000400.safetensors", "checkpoints/best.safetensors", "metrics.jsonl"] {
            assert!(
                place.read(&format!("{method}/{file}")) == place.read(&format!("whole/{file}")),
                "{method}: {file}"
            );
        }
    }
}

#[cfg(unix)]
#[test]
fn ctrl_c_saves_and_stops_and_a_busy_run_is_left_alone() {
    let place = Place::new();
    let child = place.start(&format!("train ntp-star --steps 900000 --checkpoint-every 0 {TINY} --json"), "run");
    let [resumed, replaced] = ["train --resume run", "train ntp-star --out run --overwrite"]
        .map(|arguments| place.command(arguments).output().unwrap());
    assert!(Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap().success());
    let output = child.wait_with_output().unwrap();
    assert_eq!([resumed.status.code(), replaced.status.code(), output.status.code()], [Some(2), Some(2), Some(130)]);
    let step = serde_json::from_slice::<Value>(&output.stdout).unwrap()["step"].as_u64().unwrap();
    assert!(step >= 290 && place.path(&format!("run/checkpoints/step-{step:08}.safetensors")).exists());
}

#[test]
fn bad_input_exits_with_2_before_anything_is_written() {
    let place = Place::new();
    place.write("typo.toml", "method = \"mutor\"\ntask = \"star\"\n[train]\nlerning_rate = 1\n");
    place.write("later.toml", "format = 2\nmethod = \"ntp\"");
    place.write("empty.jsonl", "");
    place.write("broken.jsonl", [place.read("sums.jsonl"), b"{\"question\": }\n".into()].concat());
    for (arguments, words) in [
        ("typo.toml", "typo.toml: there is no key \"train.lerning_rate\"; did you mean train.learning_rate?"),
        ("later.toml", "upgrade tacit"),
        ("lookahed-star", "did you mean lookahead-star?"),
        ("ntp-star --set lr=1", "did you mean train.learning_rate?"),
        ("ntp-star --set batch_size=1", "train.batch_size or eval.batch_size"),
        ("ntp-star --set mutor.weight=0.1", "no setting of this recipe's method"),
        ("ntp-star --set layers=-1", "model.layers: invalid value: integer `-1`, expected a whole number"),
        ("ntp-star --set dropout=nan", "model.dropout is NaN"),
        ("ntp-star --set frozen=head", "backbone.tokens"),
        ("ntp-star --set context=8", "set model.context to"),
        ("ntp-star --steps 0", "train.steps is 0"),
        ("ntp-star --device tpu", "use cpu, wgpu or cuda"),
        ("ntp-star --device cuda:99", "--device cpu"),
        ("mutor-star --set mutor.weight=1.5", "mutor.weight is 1.5"),
        ("--method ntp", "give --task or --data"),
        ("--method ntp --data absent.jsonl", "cannot read absent.jsonl"),
        ("--method ntp --data empty.jsonl", "holds no examples"),
        ("--method ntp --data broken.jsonl", "broken.jsonl, line 41"),
        ("--method cot --data prose.txt", "no written steps"),
    ] {
        place.fails(2, &format!("train {arguments}"), words);
    }
    place.fails(2, "eval nowhere", "is no run");
    assert!(!place.path("runs").exists());
}

#[test]
fn a_run_is_guarded_against_overwriting_damage_and_divergence() {
    let (place, train) = (Place::new(), format!("train ntp-star --steps 4 {TINY} --out run"));
    place.json(&train);
    place.fails(2, &train, "--overwrite");
    place.fails(2, &format!("{train} --overwrite --set heads=3"), "model.heads");
    place.fails(2, "train --resume run --set width=32", "cannot change");
    place.fails(2, "generate run --prompt 1 --temperature -1", "temperature is -1");
    for (file, command) in [("best", "eval run"), ("step-00000004", "train --resume run")] {
        let file = format!("run/checkpoints/{file}.safetensors");
        place.write(&file, &place.read(&file)[..5000]);
        place.fails(2, command, &file);
    }
    place.fails(1, &format!("{train} --overwrite --set learning_rate=1e30"), "next_token");
    assert!(place.json("eval run")["loss"].is_f64());
}

#[test]
fn data_prints_what_it_reads_and_reads_what_it_prints() {
    let place = Place::new();
    assert_eq!(
        place.text("data sums.jsonl --count 1"),
        "{\"prompt\":\"twice 0\",\"steps\":[\"0+0\"],\"answer\":\"0\"}\n"
    );
    let drawn = place.text("data --task sudoku4 --count 5 --seed 3");
    place.write("drawn.jsonl", &drawn);
    assert!(
        drawn.lines().count() == 5
            && drawn == place.text("data drawn.jsonl")
            && drawn != place.text("data --task sudoku4 --count 5")
    );
}

#[test]
fn a_suite_goes_on_from_its_finished_runs() {
    let (place, suite) = (Place::new(), format!("bench --steps 2 {TINY} --out suite"));
    let first = place.json(&suite);
    fs::remove_file(place.path("suite/mutor-star-2-steps-seed-1/result.json")).unwrap();
    let second = place.json(&suite);
    let retrained =
        |(old, new): (&Value, &Value)| (old["seconds"] != new["seconds"]).then(|| new["recipe"].to_string());
    let [first, second] = [first, second].map(|answer| answer["results"].as_array().unwrap().clone());
    assert_eq!(first.iter().zip(&second).filter_map(retrained).collect::<Vec<_>>(), ["\"mutor-star\""]);
    for suite in ["planning", "ablations"] {
        let table = place.text(&format!("bench {suite} --steps 1 {TINY} --set train_examples=8"));
        assert!(table.contains("| lookahead-"), "{table}");
    }
    assert!(place.json("bench step --layers 1 --dim 8 --heads 2 --seq 4 --batch 2 --vocab 5")["step_ms"].is_f64());
}

#[test]
fn a_crate_depends_only_on_the_layers_above_it() {
    let base = ["ops", "core", "backbone", "hub", "data", "train", "diffusion", "rl"];
    let metadata =
        Command::new(env!("CARGO")).args(["metadata", "--no-deps", "--format-version", "1"]).output().unwrap();
    let (metadata, mut checked): (Value, _) = (serde_json::from_slice(&metadata.stdout).unwrap(), 0);
    for package in metadata["packages"].as_array().unwrap() {
        let name = package["name"].as_str().unwrap().trim_start_matches("tacit-");
        for dependency in
            package["dependencies"].as_array().unwrap().iter().filter(|dependency| dependency["kind"].is_null())
        {
            assert_ne!(name, "xtask", "xtask must start without a build");
            let Some(needed) = dependency["name"].as_str().unwrap().strip_prefix("tacit-") else { continue };
            let allowed = match base.iter().position(|&layer| layer == name) {
                Some(layer) => base[..layer].contains(&needed),
                None => name == "cli" || (base.contains(&needed) && !["hub", "data", "train"].contains(&needed)),
            };
            assert!(allowed, "{name} may not depend on {needed}");
            checked += 1;
        }
    }
    assert!(checked > 15);
}

impl Place {
    /// Copies one of tacit-hub's tiny models in as `model`.
    fn with_model(self, family: &str) -> Self {
        fs::create_dir(self.path("model")).unwrap();
        for file in fs::read_dir(format!("{}/../tacit-hub/tests/models/{family}", env!("CARGO_MANIFEST_DIR")))
            .unwrap()
            .flatten()
        {
            fs::copy(file.path(), self.path("model").join(file.file_name())).unwrap();
        }
        self
    }
}

const FINE_TUNE: &str =
    "train --model model --data sums.jsonl --steps 30 --set learning_rate=0.02 --set validate_every=10";

#[test]
fn every_method_fine_tunes_and_exports_unless_it_needs_our_inference() {
    for (family, ranks) in [("gpt2", [4, 0]), ("qwen3", [0, 4])] {
        let place = Place::new().with_model(family);
        for (method, rank) in
            ["ntp", "pause", "mtp", "looped", "cot", "lookahead", "mutor"].into_iter().zip(ranks.into_iter().cycle())
        {
            place.json(&format!("{FINE_TUNE} --method {method} --set rank={rank} --out {method}"));
            let lines = String::from_utf8(place.read(&format!("{method}/metrics.jsonl"))).unwrap();
            let losses: Vec<_> = lines
                .lines()
                .filter(|line| line.contains("validation"))
                .map(|line| line.parse::<Value>().unwrap()["loss"].as_f64())
                .collect();
            assert!(losses[2] < losses[0], "{method}: {losses:?}");
            if ["pause", "looped", "lookahead"].contains(&method) {
                place.fails(2, &format!("export {method} --to out"), "own inference code");
                continue;
            }
            place.json(&format!("export {method} --to {method}-export"));
            let write = |source: &str| place.json(&format!("generate {source} --prompt twice --max-tokens 8"));
            assert!(
                write(method) == write(&format!("--model {method}-export")) && write(method) != write("--model model"),
                "{method}"
            );
        }
    }
}

#[test]
fn a_lora_run_holds_its_adapter_alone_and_insists_on_its_base() {
    let place = Place::new().with_model("gpt2");
    place.fails(2, &format!("{FINE_TUNE} --method ntp --set layers=5"), "has 2");
    place.json(&format!("{FINE_TUNE} --method mutor --out lora"));
    place.json(&format!("{FINE_TUNE} --method mutor --out full --set rank=0"));
    let checkpoint = String::from_utf8_lossy(&place.read("lora/checkpoints/best.safetensors")).into_owned();
    assert!(
        checkpoint.contains("query.lora.up")
            && checkpoint.contains("model@sha256:")
            && !checkpoint.contains("query.weight")
    );
    place.json("export lora --to adapter --adapter");
    assert_eq!(serde_json::from_slice::<Value>(&place.read("adapter/adapter_config.json")).unwrap()["r"], 24);
    place.fails(2, "export full --to other --adapter", "no adapters");

    fs::rename(place.path("model"), place.path("moved")).unwrap();
    place.fails(2, "eval lora", "--set pretrained.model=FOLDER");
    place.json("train --resume full --steps 32");
    place.json("train --resume lora --steps 32 --set pretrained.model=moved");
    let mut weights = place.read("moved/model.safetensors");
    *weights.last_mut().unwrap() ^= 1;
    place.write("moved/model.safetensors", weights);
    place.fails(2, "eval lora", "not those that this run started from");
}
