//! A damaged file is named by each command that reads it, and a failure deletes nothing.

use rand::RngExt;
use tacit_core::Streams;

use super::stored_runs::stored;
use super::*;

/// Flips a seeded bit in a file, runs each command on a fresh copy of `folder`, and expects the file's name.
#[track_caller]
fn check(place: &Place, folder: &str, file: &str, code: i32, commands: &[&str]) {
    let path = format!("copy/{file}");
    let mut rng = Streams::new(1).named(file).rng();
    for command in commands {
        ["copy", "out"].into_iter().for_each(|name| drop(fs::remove_dir_all(place.path(name))));
        copy(&place.path(folder), &place.path("copy"));
        let mut bytes = place.read(&path);
        let bit = rng.random_range(0..8 * bytes.len());
        bytes[bit / 8] ^= 1 << (bit % 8);
        place.write(&path, bytes);
        let before = place.tree("copy");
        let (found, log) = ending(&mut place.command(command));
        assert!(found == Some(code) && log.replace('\\', "/").contains(&path), "{command}, bit {bit} of {file}: {log}");
        assert!(code == 0 || place.tree("copy") == before, "{command} changed the folder, with {file} damaged");
    }
}

const EVAL: &str = "eval copy";
const GENERATE: &str = "generate copy --prompt twice";
const EXPORT: &str = "export copy --to out";
const RESUME: &str = "train --resume copy --steps 5";
const REPORT: &str = "report copy --to page.html";

#[test]
fn a_flipped_bit_in_a_run_is_named() {
    let place = Place::new();
    let train = format!("train --method grpo --data sums.jsonl --steps 3 {TINY} --set grpo.answers=2");
    place.json(&format!("{train} --out run"));
    let from = format!("{train} --from copy --out out");
    for file in ["checkpoints/best.safetensors", "tokenizer.json", "checksums.json"] {
        check(&place, "run", file, 2, &[EVAL, GENERATE, EXPORT, RESUME, &from]);
        check(&place, "run", file, 0, &[REPORT]);
    }
    for file in ["splits/validation.jsonl", "splits/test.jsonl", "splits/checksums.json"] {
        check(&place, "run", file, 2, &[EVAL, RESUME, "data copy/splits"]);
        check(&place, "run", file, 0, &[REPORT, &from]);
    }
    check(&place, "run", "splits/train.jsonl", 2, &[RESUME, "data copy/splits"]);
    check(&place, "run", "splits/train.jsonl", 0, &[&from]);
    check(&place, "run", "checkpoints/start.safetensors", 2, &[EVAL]);
    check(&place, "run", "checkpoints/step-00000006.safetensors", 0, &[RESUME]);
    check(&place, "run", "metrics.jsonl", 0, &[REPORT, RESUME]);
    check(&place, "run", "result.json", 2, &[REPORT]);
    check(&place, "run", "result.json", 0, &[RESUME]);
}

#[test]
fn a_flipped_bit_in_images_features_a_base_or_a_classifier_is_named() {
    let place = Place::new().with_model("gpt2").with_reader("bert");
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tacit-hub/tests/encoders/dinov2"), &place.path("eyes"));
    place.json("data --task scenes --count 12 --out album");
    place.json("train --method ntp --model model --data album --steps 1 --batch-size 2 --set encoder=eyes --set grid=1 --out run");
    for file in place.tree("run").keys().filter(|name| name.starts_with("base/")) {
        check(&place, "run", file, 2, &[EVAL, GENERATE, RESUME]);
    }
    let image = place.tree("run").into_keys().find(|name| name.starts_with("splits/images/")).unwrap();
    check(&place, "run", &image, 2, &[EVAL, RESUME]);
    check(&place, "run", "features.safetensors", 0, &[EVAL, RESUME]);

    let small =
        "--set encoder.model=bert --set planner.width=8 --set planner.heads=1 --set plan_steps=2 --set window=12";
    place.json(&format!("train --method star-ldm --data prose.txt --steps 1 {TINY} {small} --out planned"));
    let row = |number: usize| format!("tide {number},{}\n", ["in", "out"][number % 2]);
    place.write("labels.csv", (0..40).map(row).fold("prompt,answer\n".to_owned(), |all, row| all + &row));
    place.json("classifier planned --data labels.csv --steps 1 --set model.width=8 --set model.heads=1");
    check(&place, "planned", "embeddings.safetensors", 0, &[EVAL, RESUME]);
    for file in ["classifier/classifier.json", "classifier/checkpoints/best.safetensors"] {
        check(&place, "planned", file, 2, &["generate copy --prompt The --toward in"]);
    }
}

#[test]
fn a_flipped_bit_in_an_exports_weights_is_named() {
    let place = Place::new().with_model("gpt2");
    place.json("train --method ntp --model model --data sums.jsonl --steps 1 --set eval.max_tokens=2 --out run");
    place.json("export run --to exported");
    check(&place, "exported", "model.safetensors", 2, &["generate --model copy --prompt twice"]);
}

#[test]
fn a_flipped_bit_in_a_suites_results_is_named() {
    let place = Place::new();
    let bench = format!("bench --methods mutor --data sums.jsonl --steps 1 --seeds 1 {TINY} --out");
    place.json(&format!("{bench} suite"));
    let result = "ntp-sums-1-steps-seed-11/result.json";
    ["results.json", "results.md", result].into_iter().for_each(|file| check(&place, "suite", file, 2, &[REPORT]));
    check(&place, "suite", result, 0, &[&format!("{bench} copy")]);
}

#[test]
fn a_weight_that_is_not_finite_is_refused_even_without_a_checksum() {
    let place = Place::new();
    copy(&stored(1).join("ntp"), &place.path("copy"));
    let path = "copy/checkpoints/best.safetensors";
    let mut bytes = place.read(path);
    *bytes.last_chunk_mut().unwrap() = f32::NAN.to_le_bytes();
    place.write(path, bytes);
    [EVAL, GENERATE, EXPORT].into_iter().for_each(|command| place.fails(2, command, "not finite"));
    assert!(!place.path("out").exists());
}

#[test]
fn a_damaged_checkpoint_is_passed_over_and_the_run_ends_as_an_unbroken_one() {
    let place = Place::new();
    place.json(&format!("train --method mutor --data sums.jsonl --steps 6 --checkpoint-every 2 {TINY} --out run"));
    let whole = place.tree("run/checkpoints");
    let metrics = place.read("run/metrics.jsonl");
    let latest = "run/checkpoints/step-00000006.safetensors";
    place.write(latest, &place.read(latest)[..9000]);
    let (code, log) = ending(&mut place.command("train --resume run"));
    assert!(code == Some(0) && log.contains("using the earlier checkpoint of step 4"), "{log}");
    assert!(place.tree("run/checkpoints") == whole && place.read("run/metrics.jsonl") == metrics);
}

#[test]
fn a_failed_resume_deletes_nothing() {
    let place = Place::new();
    place.json(&format!("train --method ntp --data sums.jsonl --steps 2 {TINY} --out run"));
    let before = place.tree("run");
    place.fails(1, "train --resume run --steps 9 --set learning_rate=1e30", "next_token");
    assert!(place.tree("run") == before);

    // Once it has saved new weights, the result is no longer theirs.
    place.fails(2, "train --resume run --steps 4 --set reward.program=no-such-program", "Step 4 is saved");
    assert!(!place.path("run/result.json").exists() && place.read("run/previous-result.json") == before["result.json"]);

    let rows = String::from_utf8(place.read("run/splits/train.jsonl")).unwrap();
    place.write("run/splits/train.jsonl", rows.split_inclusive('\n').take(5).collect::<String>());
    place.fails(2, "train --resume run --steps 9", "train.jsonl is damaged");
}
