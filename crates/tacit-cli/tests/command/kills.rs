//! A command is killed at each of its file operations in turn, and must then finish as if it had not been.

use super::*;

const SHORT: &str =
    "--data sums.jsonl --steps 3 --checkpoint-every 1 --set validate_every=2 --set log_every=1 --seed 5";

/// The files under `out`. Results and reports hold times, so only the other values of a result are kept.
fn outcome(place: &Place) -> BTreeMap<String, Vec<u8>> {
    let mut files = place.tree("out");
    // Each start of training adds a file of events, with its time in the name.
    files.retain(|name, _| !name.contains("metrics.events/"));
    for (name, bytes) in &mut files {
        if name.ends_with("result.json") {
            let result: Value = serde_json::from_slice(bytes).unwrap();
            let kept = ["step", "loss", "test_loss", "accuracy", "best_step"].map(|key| result[key].to_string());
            *bytes = kept.join(" ").into();
        } else if ["results.json", "results.md", "report.html"].iter().any(|timed| name.ends_with(timed)) {
            bytes.clear();
        }
    }
    files
}

/// `earlier` makes what is in `out` before `command` starts.
#[track_caller]
fn check(earlier: Option<&str>, command: &str, least_operations: usize) {
    let place = Place::new();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/command/kill_at.c");
    let shim = place.path("kill_at.so");
    assert!(
        Command::new("cc")
            .args(["-shared", "-fPIC", "-o"])
            .args([&shim, &source])
            .arg("-ldl")
            .status()
            .unwrap()
            .success()
    );
    fs::create_dir(place.path("start")).unwrap();
    if let Some(earlier) = earlier {
        place.text(&format!("{earlier} {TINY} --out start/it"));
    }
    let is_export = command.starts_with("export");
    let command = if is_export { command.into() } else { format!("{command} {TINY} --out out/it") };
    // On one thread, a suite's operations come in one order.
    let run = |arguments: &str, kill_at: usize| {
        let mut command = place.command(arguments);
        ending(command.env("RAYON_NUM_THREADS", "1").env("LD_PRELOAD", &shim).env("KILL_AT", kill_at.to_string()))
    };
    let reset = || {
        let _ = fs::remove_dir_all(place.path("out"));
        copy(&place.path("start"), &place.path("out"));
    };
    reset();
    assert_eq!(run(&command, 0).0, Some(0));
    let expected = outcome(&place);
    assert!(expected.keys().all(|name| !name.contains(".tacit") && !name.contains("partial")), "{:?}", expected.keys());

    for operation in 1.. {
        reset();
        if run(&command, operation).0.is_some() {
            assert!(operation > least_operations, "only {operation} operations were seen");
            println!("{command}: killed at each of {} operations", operation - 1);
            return;
        }
        let (mut code, mut log) = run(&command, 0);
        if log.contains("go on with --resume") {
            (code, log) = run("train --resume out/it", 0);
        }
        assert!(code == Some(0) || (is_export && log.contains("is not empty")), "operation {operation}: {log}");
        let found = outcome(&place);
        assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()), "operation {operation}");
        assert_eq!(
            found.iter().find(|(name, bytes)| expected[*name] != **bytes).map(|file| file.0),
            None,
            "{operation}"
        );
    }
}

#[test]
fn a_new_run() {
    check(None, &format!("train --method lookahead {SHORT} --set ema=0.9"), 80);
}

#[test]
fn a_run_of_two_stages_that_replaces_another() {
    let train = format!("train --method grpo {SHORT} --set grpo.answers=2 --set eval.samples=1 --overwrite");
    check(Some("train --method ntp --data prose.txt --steps 1"), &train, 100);
}

#[test]
fn a_suite() {
    check(None, "bench --methods mutor --seeds 1 --data sums.jsonl --steps 1", 150);
}

#[test]
fn an_export() {
    check(Some("train --method ntp --data sums.jsonl --steps 1"), "export out/it --to out/exported", 20);
}
