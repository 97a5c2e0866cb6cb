//! These need a driver for wgpu. Mesa's software Vulkan driver will do.

use super::*;

/// Nearly all of these tests' time goes into compiling kernels, so they tune little and Mesa does not optimise.
fn gpu_command(place: &Place, arguments: &str) -> Command {
    place.write(
        "cubecl.toml",
        "environment.path.directory = 'kernels'\n[autotune]\nlevel = 'minimal'\ndecisions.file = 'tuned.jsonl'\n\
         bench = { min_samples = 1, max_samples = 1, short_circuit_samples = 1 }",
    );
    let mut command = place.command(&format!("{arguments} --device wgpu --json"));
    command.env("GALLIVM_PERF", "nopt");
    command
}

fn on_gpu(place: &Place, arguments: &str) -> Value {
    let Output { status, stdout, stderr } = gpu_command(place, arguments).output().unwrap();
    assert!(status.success(), "{arguments}: {}", String::from_utf8_lossy(&stderr));
    serde_json::from_slice(&stdout).unwrap()
}

/// Kernels are compiled on one thread, so the methods come in two tests.
fn check_agreement(methods: &str) {
    let compared = on_gpu(&Place::new(), &format!("bench agreement --methods {methods}"));
    let rows = compared["results"].as_array().unwrap();
    let agrees = |row: &Value| row["Gradient"].as_f64().is_some_and(|gap| gap > 0.0 && gap < 1e-3);
    assert!(rows.len() >= methods.split(',').count() && rows.iter().all(agrees), "{compared}");
}

#[test]
fn slot_and_recursive_methods_agree_with_the_cpu() {
    check_agreement("ntp,pause,mtp,looped,cot,icot,coconut,codi,lookahead,mutor,dart,amvl,gram,trm,hrm");
}

#[test]
fn reinforcement_and_diffusion_methods_agree_with_the_cpu() {
    check_agreement("grpo,ladi,i2b,l2d,star-ldm,mdlm,diladiff --set model.activation_checkpointing=true");
}

#[test]
fn a_run_moves_between_the_cpu_and_a_gpu() {
    let place = super::scaling::place();
    for run in ["stays", "moves"] {
        place.json(&format!("train --method mutor --data uneven.jsonl --steps 2 {TINY} {GENTLE} --set warmup_steps=0 --set train.epsilon=1e-6 --out {run}"));
    }
    let [here, there] = ["stays", "moves"].map(|run| {
        let resume = format!("train --resume {run} --steps 4");
        let resumed = if run == "moves" { on_gpu(&place, &resume) } else { place.json(&resume) };
        let back = [place.json(&format!("eval {run}")), place.json(&format!("train --resume {run} --steps 6"))];
        [&resumed["loss"], &resumed["test_loss"], &back[0]["loss"], &back[1]["loss"]].map(|loss| loss.as_f64().unwrap())
    });
    assert!(tacit_testkit::distance(&here, &there) < 1e-4, "{here:?} {there:?}");
    assert!(tacit_testkit::distance(&place.weights("stays", 6), &place.weights("moves", 6)) < 1e-4);
}

#[test]
fn long_rows_train_on_a_gpu_as_on_the_cpu_and_a_second_process_tunes_nothing() {
    let place = Place::new().with_model("gemma2");
    let row = |number: usize| format!("{{\"prompt\": \"{number} {}\", \"answer\": \"yes\"}}\n", "x".repeat(130));
    place.write("long.jsonl", (10..30).map(row).collect::<String>());
    let train = "train --method ntp --model model --data long.jsonl --steps 2 --batch-size 2 --set lora.rank=0 \
                 --set warmup_steps=0 --set learning_rate=0.01 --set train.epsilon=1e-4 --set eval.max_tokens=1 \
                 --set model.activation_checkpointing=true";
    place.json(&format!("{train} --out cpu"));
    on_gpu(&place, &format!("{train} --out first"));
    assert!(tacit_testkit::distance(&place.weights("cpu", 2), &place.weights("first", 2)) < 1e-4);

    assert!(!place.read("tuned.jsonl").is_empty());
    place.write("tuned.jsonl", "");
    on_gpu(&place, &format!("{train} --out second"));
    assert_eq!(String::from_utf8_lossy(&place.read("tuned.jsonl")), "");
}

#[test]
fn a_run_that_is_too_large_for_its_gpu_is_refused_with_the_setting_that_helps() {
    let place = Place::new();
    for (size, fix) in [("--batch-size 4096", "lower train.batch_size"), ("--set model.width=1024", "train.shard")] {
        let mut command = gpu_command(&place, &format!("train ntp-star {size}"));
        let Output { status, stderr, .. } = command.env("TACIT_GPU_MEMORY_GB", "0.1").output().unwrap();
        let message = String::from_utf8_lossy(&stderr);
        assert!(status.code() == Some(2) && message.contains("would need about") && message.contains(fix), "{message}");
    }
}
