//! These need a driver for wgpu. Mesa's software Vulkan driver will do.

use super::*;

/// Nearly all of these tests' time goes into compiling kernels, so they tune little and Mesa does not optimise.
fn on_gpu(place: &Place, arguments: &str) -> Value {
    place.write(
        "cubecl.toml",
        "[autotune]\nlevel = 'minimal'\nbench = { min_samples = 1, max_samples = 1, short_circuit_samples = 1 }",
    );
    let mut command = place.command(&format!("{arguments} --device wgpu --json"));
    let Output { status, stdout, stderr } = command.env("GALLIVM_PERF", "nopt").output().unwrap();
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
    check_agreement("grpo,ladi,i2b,l2d,star-ldm,mdlm,diladiff");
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
