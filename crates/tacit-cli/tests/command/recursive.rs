use super::*;

const SMALL: &str =
    "--batch-size 6 --set model.width=16 --set layers=1 --set validation_examples=4 --set test_examples=4";

#[test]
fn a_run_resumed_in_the_middle_of_a_carried_state_is_exact() {
    let place = Place::new();
    let train = format!(
        "train gram-sudoku {SMALL} --set train_examples=9 --set decay=constant --set outer_steps=2 --set depth=2"
    );
    place.json(&format!("{train} --steps 21 --out whole"));
    place.json(&format!("{train} --steps 5 --out parts"));
    place.json("train --resume parts --steps 21");
    let tensors = |run: &str| {
        let bytes = place.read(&format!("{run}/checkpoints/step-00000021.safetensors"));
        let start = 8 + u64::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
        assert!(String::from_utf8_lossy(&bytes[..start]).contains("carry/0/0/learners.high"));
        bytes[start..].to_vec()
    };
    assert!(tensors("whole") == tensors("parts"));
}

#[test]
fn gram_finds_several_solutions_where_trm_finds_one() {
    let place = Place::new();
    let easy = "--steps 500 --set nodes=5 --set train_examples=0 --set model.width=24 --set layers=1 \
                --set validation_examples=10 --set test_examples=30 --set depth=8";
    let [gram, trm] =
        ["gram", "trm"].map(|method| place.json(&format!("train {method}-colouring {easy} --out {method}")));
    let coverage = |run: &Value| run["coverage"].as_f64().unwrap();
    assert!(coverage(&gram) > 0.5 && coverage(&gram) > 2.0 * coverage(&trm), "{gram} {trm}");
    let drawn = place.text("generate gram --prompt 1000000000 --width 8 --depth 12");
    assert!(drawn.starts_with("0r: 1g\n1g: 0r\n") && drawn.ends_with("\nvalid\n"), "{drawn}");
    place.fails(2, "generate gram --prompt 1111111111", "cannot colour");
}

#[test]
fn a_file_of_puzzles_is_trained_on_without_those_that_have_no_solution() {
    let place = Place::new();
    let drawn = place.json("data --task sudoku --count 5");
    let puzzles: Vec<_> =
        drawn["examples"].as_array().unwrap().iter().map(|one| one["prompt"].as_str().unwrap()).collect();
    let impossible = format!("{:.<81}", "12345678.........9");
    place.write("puzzles.txt", format!("{impossible}\n{}\n", puzzles.join("\n")));
    let train =
        place.command(&format!("train --method trm --data puzzles.txt {SMALL} --steps 1 --out run")).output().unwrap();
    let log = String::from_utf8_lossy(&train.stderr);
    assert!(
        train.status.success() && log.contains("line 1: this puzzle has no solution") && log.contains("3 to train on"),
        "{log}"
    );

    place.json("eval run --data puzzles.txt --predictions out.jsonl --depth 2 --width 2 --set selection=vote");
    assert_eq!(String::from_utf8(place.read("out.jsonl")).unwrap().lines().count(), 6);
    assert_eq!(place.json(&format!("generate run --prompt {}", puzzles[0].replace('.', "0")))["valid"], false);
    place.fails(2, &format!("generate run --prompt {impossible}"), "no solution");
    place.fails(2, "generate run --prompt 123", "3 cells");
    place.fails(2, "train --method gram --data prose.txt", "plain text");
    place.fails(2, "train --method gram --data puzzles.txt --set patch_size=3 --out patches", "images of two levels");
}

#[test]
fn an_arc_run_writes_a_submission_and_a_run_on_digits_a_picture() {
    let place = Place::new();
    let trained = place.json(&format!("train gram-arc --data arc.json {SMALL} --steps 1 --set canvas=3 --out arc"));
    assert!(trained["pass_at_2"].is_f64());
    place.json("eval arc --submission submission.json");
    let submission: Value = serde_json::from_slice(&place.read("submission.json")).unwrap();
    assert!(submission["arc"][0]["attempt_2"][0][0].is_u64() && submission["arc"][1].is_null(), "{submission}");
    place.fails(2, "train gram-arc", "--data");
    let largest = "--steps 1 --batch-size 1 --set canvas=30 --set grid_width=30 --set augmentations=2 --set depth=1";
    place.json(&format!("train trm-arc --data arc.json {largest} --set model.width=16 --set layers=1 --out largest"));

    assert!(
        place.json(&format!("train mutor-digits --data digits {SMALL} --steps 1 --out run"))["inception_score"]
            .is_f64()
    );
    place.json("generate run --picture samples.png");
    assert!(place.read("samples.png").starts_with(b"\x89PNG"));
    place.fails(2, "generate arc --picture other.png", "only a run on digits");
}

#[test]
fn the_sudoku_suite_has_a_figure_for_each_depth_and_width() {
    let results =
        Place::new().json(&format!("bench sudoku {SMALL} --steps 1 --set train_examples=4 --set test_examples=1"));
    assert_eq!(results["results"].as_array().unwrap().len(), 15);
    let small = format!("{SMALL} --steps 1 --set train_examples=4 --set test_examples=1");
    let results = Place::new().json(&format!("bench sudoku --method trm {small}"));
    assert!(results["results"].as_array().unwrap().iter().map(|result| &result["width"]).eq(&[1; 9]));
}
