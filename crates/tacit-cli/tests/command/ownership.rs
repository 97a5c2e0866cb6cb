//! A folder has one owner.

use super::*;

fn together(place: &Place, commands: [String; 2]) -> [Output; 2] {
    let start = |arguments: String| place.command(&arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    commands.map(start).map(|child| child.unwrap().wait_with_output().unwrap())
}

fn train(seed: u64, flags: &str) -> String {
    format!("train --method ntp --data sums.jsonl --steps 3 {TINY} --seed {seed} --json {flags}")
}

/// The folder has the run of this seed, and that is the run which was reported.
#[track_caller]
fn assert_whole(place: &Place, output: &Output, seed: u64) {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    let run = result["run"].as_str().unwrap();
    assert!(
        String::from_utf8(place.read(&format!("{run}/recipe.toml"))).unwrap().contains(&format!("\nseed = {seed}\n"))
    );
    assert_eq!(place.json(&format!("eval {run}"))["loss"], result["test_loss"]);
}

#[test]
fn twenty_pairs_of_trainings_started_together_give_forty_whole_runs() {
    let place = Place::new();
    for seeds in (0..20).map(|pair| [2 * pair, 2 * pair + 1]) {
        let outputs = together(&place, seeds.map(|seed| train(seed, "")));
        outputs.iter().zip(seeds).for_each(|(output, seed)| assert_whole(&place, output, seed));
    }
    assert_eq!(fs::read_dir(place.path("runs")).unwrap().count(), 40);
}

#[test]
fn of_two_trainings_with_one_folder_one_wins_and_the_other_exits_with_2() {
    let place = Place::new();
    for pair in 0..20 {
        let outputs = together(&place, [0, 1].map(|seed| train(seed, &format!("--out runs/{pair}"))));
        let winner = usize::from(!outputs[0].status.success());
        assert_whole(&place, &outputs[winner], winner as u64);
        assert_eq!(outputs[1 - winner].status.code(), Some(2));
    }
}

#[test]
fn what_the_first_release_left_half_made_can_be_overwritten() {
    let place = Place::new();
    fs::create_dir_all(place.path("run/splits")).unwrap();
    place.write("run/metrics.jsonl", "");
    place.text(&train(0, "--out run --overwrite"));
}

#[test]
fn a_comparison_on_another_file_leaves_the_first_ones_report() {
    let place = Place::new();
    fs::create_dir(place.path("other")).unwrap();
    place.write("other/sums.jsonl", String::from_utf8(place.read("sums.jsonl")).unwrap().replace("twice", "double"));
    for (flags, folder) in [("", "runs/bench/compare"), ("--out mine", "mine")] {
        let compare =
            |file: &str| place.json(&format!("bench --methods mutor --data {file} --steps 1 --seeds 1 {TINY} {flags}"));
        let first = compare("sums.jsonl");
        let before = place.tree(folder);
        let second = compare("other/sums.jsonl");
        let after = place.tree(folder);
        assert!(before.iter().all(|(name, bytes)| after[name] == *bytes));
        assert!(first["report"] != second["report"] && place.path(second["report"].as_str().unwrap()).is_file());
        assert_eq!([compare("sums.jsonl"), compare("other/sums.jsonl")], [first, second], "each finds its runs again");
    }
}
