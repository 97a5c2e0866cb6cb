//! A training split that stays on disk gives what one in memory does.

use super::*;

const ON_DISK: &str = "--set data.memory_mb=0.01";

fn train(out: &str, more: &str) -> String {
    format!("train --method cot --data many.jsonl {TINY} --set decay=constant --out {out} {more}")
}

/// More rows than are ever kept in memory.
fn place() -> Place {
    let place = Place::new();
    let row =
        |n: u32| serde_json::json!({"prompt": format!("twice {n}"), "steps": [format!("{n}+{n}")], "answer": 2 * n});
    place.write("many.jsonl", (0..3000).map(|n| format!("{}\n", row(n % 2900))).collect::<String>());
    place
}

#[test]
fn it_trains_on_the_same_batches_and_stores_the_same_splits() {
    let place = place();
    place.json(&train("memory", "--steps 6"));
    place.json(&train("disk", &format!("--steps 6 {ON_DISK}")));
    assert_eq!(place.weights("disk", 6), place.weights("memory", 6));
    let mut splits = place.tree("disk/splits");
    assert!(splits.remove("tokens.bin").is_some() && splits == place.tree("memory/splits"));
}

#[test]
fn a_resumed_run_reads_its_tokens_and_makes_lost_or_damaged_ones_again() {
    let place = place();
    place.json(&train("whole", &format!("--steps 8 {ON_DISK}")));
    place.json(&train("run", &format!("--steps 2 {ON_DISK}")));
    let path = "run/splits/tokens.bin";
    let tokens = place.read(path);
    let written = || fs::metadata(place.path(path)).unwrap().modified().unwrap();
    let before = written();
    place.json("train --resume run --steps 4");
    assert_eq!(written(), before);

    let mut damaged = tokens.clone();
    damaged[100] ^= 1;
    place.write(path, damaged);
    let (code, messages) = ending(&mut place.command("train --resume run --steps 6"));
    assert!(code == Some(0) && messages.contains("tokens.bin") && place.read(path) == tokens, "{messages}");
    fs::remove_file(place.path(path)).unwrap();
    place.json("train --resume run --steps 8");
    assert_eq!(place.weights("run", 8), place.weights("whole", 8));
}

#[test]
fn evaluation_does_not_read_the_training_split() {
    let place = place();
    place.json(&train("run", &format!("--steps 2 {ON_DISK}")));
    let loss = place.json("eval run")["loss"].clone();
    place.write("run/splits/train.jsonl", "damaged");
    assert!(loss.is_f64() && place.json("eval run")["loss"] == loss);
    place.fails(2, "train --resume run --steps 3", "train.jsonl");
}

#[test]
fn a_late_row_that_is_too_long_is_named_by_its_line() {
    let place = place();
    let long = serde_json::json!({"prompt": "9 ".repeat(500), "steps": ["a"], "answer": "1"});
    place.write("many.jsonl", [place.read("many.jsonl"), format!("{long}\n").into()].concat());
    for memory in ["", ON_DISK] {
        place.fails(2, &train("run", &format!("--steps 1 --set context=64 {memory}")), "3001");
    }
}

#[cfg(unix)]
#[test]
fn the_runs_of_a_comparison_share_one_token_file() {
    use std::os::unix::fs::MetadataExt;

    let place = place();
    place.json(&format!("bench --methods ntp,mutor --data many.jsonl --seeds 1 --steps 2 {TINY} {ON_DISK} --out all"));
    let runs = fs::read_dir(place.path("all")).unwrap().flatten();
    let files: Vec<_> = runs.filter_map(|run| run.path().join("splits/tokens.bin").metadata().ok()).collect();
    assert!(files.len() >= 2 && files.iter().all(|file| file.ino() == files[0].ino()), "{files:?}");
}
