use super::*;

const TINY_RL: &str = "--model model --batch-size 1 --set validation_examples=6 --set test_examples=6 --set samples=1 --set eval.max_tokens=6";

#[test]
fn every_recipe_prints_as_a_file_that_trains() {
    let place = Place::new().with_model("llama3");
    fs::rename(place.path("model"), place.path("llama")).unwrap();
    // ProsQA's sentences are long.
    let mut config: Value = serde_json::from_slice(&place.read("llama/config.json")).unwrap();
    config["max_position_embeddings"] = 2000.into();
    place.write("llama/config.json", config.to_string());
    let place = place.with_model("gpt2").with_reader("bert");
    for recipe in place.json("recipes")["recipes"].as_array().unwrap() {
        let name = recipe["name"].as_str().unwrap();
        // As Notepad saves it.
        place.write("recipe.toml", format!("\u{feff}{}", place.text(&format!("recipes {name}")).replace('\n', "\r\n")));
        let small = match name {
            "mutor-star-paper" => {
                "--model model --batch-size 2 --set arms=2 --set validation_examples=6 --set test_examples=6"
            }
            "ladi-countdown-paper" => &format!("{TINY_RL} --set ladi.slots=2 --set vae.layers=1 --set vae.width=16"),
            "i2b-countdown-paper" => &format!("{TINY_RL} --set encoder_layers=1 --set encoder_width=16"),
            "coconut-prosqa-paper" | "icot-mult4-paper" => {
                "--model llama --set model.context=2000 --set eval.max_tokens=4 --batch-size 2 \
                 --set validation_examples=6 --set test_examples=6"
            }
            "dart-arithmetic-paper" | "l2d-arithmetic-paper" | "codi-arithmetic-paper" => {
                "--model model --batch-size 2 --set validation_examples=6 --set test_examples=6"
            }
            "star-ldm-text-paper" => {
                "--model model --batch-size 1 --set encoder.model=bert --set planner.width=16 --set window=20"
            }
            "star-ldm-text" => &format!("{TINY} --set encoder.model=bert"),
            "diladiff-text-paper" => &format!(
                "{TINY} --set encoder.model=bert --set model.heads=2 --set window=8 --set slots=2 --set channels=4 \
                 --set perceiver.width=12 --set denoiser.width=12 --set denoiser.layers=1"
            ),
            "amvl-scenes-paper" => {
                "--model model --set encoder=patches --set validation_examples=6 --set test_examples=6"
            }
            _ => &format!("{TINY} --set heads=2"),
        };
        let (data, examples) = match recipe["task"].as_str().unwrap() {
            "arc" => ("--data arc.json --set augmentations=6 --set canvas=3 --set grid_width=3", 6),
            "digits" => ("--data digits", 1),
            "text" => ("--data prose.txt", 0),
            _ => ("", 6),
        };
        let small = format!("{small} {data} --set coverage_samples=2");
        let result = place.json(&format!("train recipe.toml --steps 1 {small} --set train_examples=8 --out {name}"));
        assert!(
            result["step"].as_u64() >= Some(1)
                && result["loss"].is_f64()
                && (examples == 0 || (result["accuracy"].is_f64() && result["examples"] == examples)),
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
    let easy = "--steps 500 --batch-size 16 --set star.length=2 --set labels=8 --set layers=1 --set width=32 --set warmup_steps=10";
    let small = "--set learning_rate=0.01 --set validation_examples=10 --set test_examples=10";
    for (method, precision) in ["ntp", "pause", "mtp", "looped", "cot", "lookahead", "mutor", "dart", "amvl"]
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
        let predictions = |name: &str| -> Vec<_> {
            let text = String::from_utf8(place.read(name)).unwrap();
            text.lines().map(|line| line.parse::<Value>().unwrap()["prediction"].clone()).collect()
        };
        assert_eq!(predictions("open.out"), predictions("answered.out"));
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
    let in_two_stages = "--task scenes --set train_examples=40 --steps 200";
    let from_a_file = "--data sums.jsonl --steps 400";
    for (method, data) in [
        ("lookahead", from_a_file),
        ("mutor", from_a_file),
        ("coconut", from_a_file),
        ("dart", in_two_stages),
        ("amvl", in_two_stages),
    ] {
        let train =
            format!("train --method {method} {data} --checkpoint-every 7 {TINY} --set ema=0.9 --set log_every=1");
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
    let last = first["results"][3]["folders"][0].as_str().unwrap();
    fs::remove_file(place.path("suite").join(last).join("result.json")).unwrap();
    let second = place.json(&suite);
    let retrained =
        |(old, new): (&Value, &Value)| (old["seconds"] != new["seconds"]).then(|| new["recipe"].to_string());
    let [first, second] = [first, second].map(|answer| answer["results"].as_array().unwrap().clone());
    assert_eq!(first.iter().zip(&second).filter_map(retrained).collect::<Vec<_>>(), ["\"mutor-star\""]);
    for (suite, method) in [
        ("planning", "lookahead"),
        ("ablations", "lookahead"),
        ("silent", "dart"),
        ("compose", "amvl+dart"),
        ("visual", "amvl"),
    ] {
        let table = place.text(&format!("bench {suite} --steps 1 {TINY} --set train_examples=8"));
        assert!(table.contains(&format!("| {method}-")), "{table}");
    }
    assert!(place.json("bench step --layers 1 --dim 8 --heads 2 --seq 4 --batch 2 --vocab 5")["step_ms"].is_f64());
}

#[test]
fn chosen_methods_are_compared_on_a_file_with_the_same_updates_or_the_same_time() {
    let place = Place::new().with_model("gpt2");
    let compared = place.json(&format!(
        "bench --methods amvl,lookahead+mutor --data prose.txt --steps 6 --set mutor.weight=0.2 {TINY}"
    ));
    let rows = compared["results"].as_array().unwrap();
    let found: Vec<_> =
        rows.iter().map(|row| (row["method"].as_str().unwrap(), row["steps"].as_u64().unwrap())).collect();
    assert_eq!(found, [("ntp", 6), ("amvl", 6), ("lookahead+mutor", 6)], "amvl's two stages share the updates");
    let each: Vec<_> =
        rows[0]["runs"].as_array().unwrap().iter().map(|run| run["perplexity"].as_f64().unwrap()).collect();
    let mean = each.iter().sum::<f64>() / 3.0;
    let cell = format!("{mean:.3} ± {:.3}", (each.iter().map(|one| (one - mean).powi(2)).sum::<f64>() / 2.0).sqrt());
    assert!(String::from_utf8(place.read("runs/bench/compare/results.md")).unwrap().contains(&cell), "{cell}");

    let timed = "bench compare --methods mutor --data sums.jsonl --model model --seeds 1 --seconds 0.05 --batch-size 2 --out timed";
    let text = place.text(timed);
    assert!(text.contains("would take 0.05 s") && text.trim_end().ends_with("report.html"), "{text}");
    let recipe = String::from_utf8(place.read("timed/mutor-sums-model-0.05-seconds-seed-11/recipe.toml")).unwrap();
    assert!(recipe.contains("rank = 8") && !recipe.contains("\nsteps = 200\n"), "{recipe}");
    let seconds = || place.json(timed)["results"][0]["seconds"].clone();
    let before = [seconds(), seconds()];
    place.write("sums.jsonl", [place.read("sums.jsonl"), b"\n".into()].concat());
    assert!(before[0] == before[1] && seconds() != before[0], "a changed file is trained on again");
    place.fails(2, "bench compare --methods mutor", "--data or --task");
    place.fails(2, "bench --methods dart --data prose.txt", "written reasoning");
    place.fails(2, "bench speed --seconds 5", "takes no --seconds");
    assert!(place.text("completions bash").contains("--checkpoint-every"));
}

#[test]
fn a_stable_schedule_that_is_cut_short_decays_from_where_it_is() {
    let place = Place::new();
    let schedule = "--set decay=wsd --set warmup_steps=0 --set final_rate=0 --set learning_rate=0.01 --set log_every=1";
    let mut child =
        place.start(&format!("train ntp-star {TINY} {schedule} --steps 10000000 --set checkpoint_every=10"), "run");
    child.kill().and_then(|()| child.wait()).unwrap();
    let names = place.tree("run/checkpoints").into_keys();
    let taken: u64 =
        names.filter_map(|name| name.strip_prefix("step-")?.strip_suffix(".safetensors")?.parse().ok()).max().unwrap();
    place.json(&format!("train --resume run --steps {}", taken + 2));

    let lines = String::from_utf8(place.read("run/metrics.jsonl")).unwrap();
    let rates: Vec<_> =
        lines.lines().filter_map(|line| line.parse::<Value>().unwrap()["learning_rate"].as_f64()).collect();
    assert_eq!(rates[rates.len() - 3..], [0.01, 0.005, 0.0]);
}

#[test]
fn a_model_that_embeds_the_previous_token_runs_but_cannot_be_exported() {
    let place = Place::new();
    place.json(&format!(
        "train mutor-star {TINY} --steps 2 --set model.previous_token=true --set train.optimiser=muon --out run"
    ));
    assert!(place.json("eval run")["accuracy"].is_f64());
    place.fails(2, "export run --to out", "previous_token");
}
