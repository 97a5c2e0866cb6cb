//! `--dry-run --gpus`.

use super::*;

#[test]
fn the_memory_for_each_gpu_follows_the_model_and_needs_none_of_its_weights() {
    let place = Place::new().with_model("qwen3");
    let train = "train --model model --data sums.jsonl --set lora.rank=0 --batch-size 8 --dry-run";
    let timed = place.json(&format!("{train} --method amvl --steps 2"));
    fs::remove_file(place.path("model/model.safetensors")).unwrap();
    let figure = |flags: &str, key: &str| place.json(&format!("{train} {flags}"))[key].as_f64().unwrap();
    let parameters = figure("--method amvl --gpus 4", "parameters");
    assert_eq!(Some(parameters), timed["parameters"].as_f64());
    // A weight, its gradient and two moments.
    assert_eq!(figure("--method amvl --gpus 4", "state_gb"), 16.0 * parameters / 1e9);
    assert_eq!(figure("--method amvl --gpus 4 --set train.shard=true", "state_gb"), 4.0 * parameters / 1e9);

    let working = |flags: &str| figure(flags, "working_gb");
    let plain = working("--method ntp --gpus 1");
    assert!(working("--method ntp --gpus 4") < 0.3 * plain && working("--method lookahead --gpus 1") > plain);
    assert!(working("--method ntp --gpus 1 --set model.activation_checkpointing=true") < plain);
    let sampling = |tokens: usize| working(&format!("--method grpo --gpus 1 --set eval.max_tokens={tokens}"));
    assert!(sampling(200) > 1.5 * sampling(50));
    place.fails(2, &format!("{train} --method ntp --gpus 3"), "does not divide among 3 GPUs");
}

#[test]
fn the_memory_is_known_for_a_run_that_skips_its_first_stages() {
    let place = Place::new();
    let train = "train diladiff-grammar --set validation_examples=2 --set test_examples=2";
    place.json(&format!("{train} --steps 1 --out coder"));
    let found = place.json(&format!("{train} --from coder --set stage_steps=0,0,5 --dry-run --gpus 1"));
    assert!(found["memory_per_gpu_gb"].as_f64() > Some(0.0), "{found}");
}
