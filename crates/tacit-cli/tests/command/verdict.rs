//! `tacit tune`, and the verdict of a comparison.

use super::controls::labels;
use super::*;

const SMALL: &str = "--set model.width=32 --set layers=1 --set dropout=0";

#[test]
fn a_comparison_picks_its_methods_and_ends_with_a_verdict_and_a_command_that_runs() {
    let place = Place::new();
    place.write("labels.jsonl", labels(1728));
    let bench = format!(
        "bench compare --data labels.jsonl {SMALL} --set held_out=0.15 --set mutor.weight=0.2 --steps 150 --seeds 2 --out all"
    );
    let all = place.json(&bench);
    let rows = all["results"].as_array().unwrap();
    assert!(rows.iter().map(|row| &row["method"]).eq(&["ntp", "lookahead", "mutor"].map(Value::from)));
    assert_eq!(all["verdict"]["outcome"], "no_difference", "{}", all["verdict"]);
    assert!(all["verdict"]["best"].is_null() && all["floor"].as_f64() < Some(0.05) && rows[0]["interval"].is_null());
    for row in &rows[1..] {
        let [difference, own, plain] =
            [&row["difference"], &row["accuracy"], &rows[0]["accuracy"]].map(|it| it.as_f64().unwrap());
        assert!((difference - (own - plain)).abs() < 1e-9 && row["converged"].is_boolean());
        assert!(row["interval"][0].as_f64() < Some(difference) && Some(difference) < row["interval"][1].as_f64());
    }

    place.fails(2, &format!("{bench} --set dart.weight=1"), "not compared");

    let sentence = all["verdict"]["text"].as_str().unwrap();
    let text = place.text(&bench);
    assert!(text.contains("mutor is compared, as") && text.contains(sentence), "{text}");
    let command = text.lines().find_map(|line| line.strip_prefix("    tacit ")).unwrap();
    assert_eq!(place.json(command)["accuracy"], rows[0]["accuracies"][0]);
    let page = String::from_utf8(place.read("all/report.html")).unwrap();
    assert!(page.find(sentence).unwrap() < page.find("<table").unwrap());
}

#[test]
fn answers_that_do_not_follow_from_the_prompts_are_not_called_learned() {
    let place = Place::new();
    let row = |at: u64| {
        let answer = if tacit_core::stable_hash(&at.to_le_bytes()).is_multiple_of(3) { "no" } else { "yes" };
        format!("{{\"prompt\": \"case {at}\", \"answer\": \"{answer}\"}}\n")
    };
    place.write("noise.jsonl", (0..2000).map(row).collect::<String>());
    let all = place.json(&format!("bench --methods pause --data noise.jsonl {SMALL} --steps 60 --seeds 2 --out all"));
    let test = String::from_utf8(place.read("all/ntp-noise-60-steps-seed-11/splits/test.jsonl")).unwrap();
    assert_eq!(all["floor"], test.matches("yes").count() as f64 / test.lines().count() as f64);
    assert_eq!(all["verdict"]["outcome"], "nothing_learned");
    assert!(all["verdict"]["command"].is_null() && all["floors"]["chance"].as_f64() < all["floor"].as_f64());
}

#[test]
fn a_timed_comparison_keeps_what_it_has_finished() {
    let place = Place::new();
    let bench = format!("bench --methods mutor --data sums.jsonl {TINY} --minutes 0.05 --seeds 2 --out all");
    let first = place.json(&bench);
    assert!(first["results"][1]["interval"].is_array() && first["verdict"]["text"].is_string());
    assert_eq!(place.json(&bench), first);
    let text = place.text(&bench);
    let ending = first["verdict"]["command"].as_str().or(first["verdict"]["text"].as_str());
    assert!(text.trim_end().ends_with(ending.unwrap()), "{text}");
    place.fails(2, &format!("{bench} --steps 4"), "cannot be used with");
}

#[test]
fn tuning_never_reads_a_test_score_and_goes_on_from_its_finished_trials() {
    let place = Place::new();
    let tune =
        format!("tune --method mutor --data sums.jsonl {TINY} --set mutor.weight=0.5 --minutes 0.03 --out tuned");
    let first = place.json(&tune);
    let trials = first["trials"].as_array().unwrap();
    let changes: Vec<_> =
        trials.iter().flat_map(|trial| trial["set"].as_array().unwrap()).map(|it| it.as_str().unwrap()).collect();
    assert!(trials.len() == 2 && !changes.is_empty(), "{first}");
    assert!(changes.iter().all(|change| !change.starts_with("mutor.weight") && !change.starts_with("model.width")));
    let files: Vec<_> = place.tree("tuned").into_keys().collect();
    assert!(files.len() == 4 && files[..3] == ["best.toml", "results.json", "results.md"], "{files:?}");
    let stored = &format!("tuned/{}", files[3]);
    assert_eq!(place.json(&format!("train {}", first["recipe"].as_str().unwrap()))["step"], trials[0]["steps"]);
    assert_eq!(place.json(&tune), first);

    // As an interruption leaves it: one trial has finished.
    let mut state: Value = serde_json::from_slice(&place.read(stored)).unwrap();
    state["attempts"].as_array_mut().unwrap().pop();
    state.as_object_mut().unwrap().remove("checksum");
    place.write(stored, state.to_string());
    let (_, log) = ending(&mut place.command(&tune));
    let after: Value = serde_json::from_slice(&place.read(stored)).unwrap();
    assert!(
        log.contains("1 trials") && after["attempts"][0] == state["attempts"][0] && after["attempts"][1].is_object()
    );

    place.write(stored, "{");
    place.fails(2, &tune, "--overwrite");
    place.fails(2, "tune --method ../up --data sums.jsonl --minutes 1", "there is no method");
    place.fails(2, "tune --method dart --data prose.txt --minutes 1", "written reasoning");
}
