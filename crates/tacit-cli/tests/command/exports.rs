//! `tacit export --format tacit`. `stored_runs` exports a run of every method.

use super::*;

#[test]
fn an_export_holds_no_data_and_answers_as_its_run() {
    let place = Place::new();
    place.json(&format!("train --method lookahead --data sums.jsonl --steps 4 {TINY} --set ema=0.9 --out run"));
    place.json("export run --format tacit --to model");
    let files = place.tree("model");
    let expected =
        "checkpoints/best.safetensors checksums.json export.json metrics.jsonl recipe.toml result.json tokenizer.json";
    assert_eq!(files.keys().cloned().collect::<Vec<_>>().join(" "), expected);
    let weights = safetensors::SafeTensors::deserialize(&files["checkpoints/best.safetensors"]).unwrap();
    assert!(weights.names().iter().all(|name| name.starts_with("weights/")));
    assert!(files.values().all(|bytes| !String::from_utf8_lossy(bytes).contains("sums.jsonl")));

    for folder in ["run", "model"] {
        place.json(&format!("eval {folder} --data sums.jsonl --predictions {folder}.jsonl"));
    }
    assert_eq!(place.read("run.jsonl"), place.read("model.jsonl"));
    place.json("report model --to page.html");
    assert_eq!(place.json("sample model --prompt twice --count 2")["samples"].as_array().unwrap().len(), 2);
    place.json("export model --format tacit --to again");
    assert_eq!(place.tree("again"), files);
    place.json("train --from model --data sums.jsonl --steps 1 --out more");

    place.fails(2, "eval model", "give --data");
    place.fails(2, "train --resume model", "--from model");
    place.fails(2, "export run --format tacit --to model", "not empty");
    place.fails(2, "export run --format tacit --adapter --to other", "--adapter");
    assert_eq!(place.tree("model"), files);
    place.write("model/export.json", r#"{"format": 2}"#);
    place.fails(2, "generate model --prompt twice", "export.json");
}

#[test]
fn an_export_of_a_task_is_tested_on_the_tasks_problems() {
    let place = Place::new();
    let trained = place.json(&format!("train --method coconut --task pathstar --steps 3 {TINY} --out run"));
    place.json("export run --format tacit --to model");
    assert_eq!(place.json("eval model")["loss"], trained["test_loss"]);
}

#[test]
fn an_export_of_adapters_opens_on_its_base() {
    let place = Place::new().with_model("llama3");
    for method in ["coconut", "icot", "codi --set codi.drop_last_step=false"] {
        let train = format!("train --method {method} --model model --data sums.jsonl --steps 2 --out run --overwrite");
        let (_, log) = ending(&mut place.command(&train));
        assert!(log.contains("train for at least"), "{log}");
        place.json("export run --format tacit --to out");
        let write = |folder| place.json(&format!("generate {folder} --prompt twice --max-tokens 6"));
        assert_eq!(write("run"), write("out"));
        fs::remove_dir_all(place.path("out")).unwrap();
    }
}

#[test]
fn internalised_steps_export_to_transformers_unless_they_keep_their_positions() {
    let place = Place::new();
    let train = format!("train --method icot --data sums.jsonl --steps 2 {TINY}");
    place.json(&format!("{train} --out plain"));
    place.json("export plain --to model");
    place.json(&format!("{train} --set icot.keep_positions=true --out kept"));
    place.fails(2, "export kept --to other", "use --format tacit");
}
