//! These need a driver for wgpu. Mesa's software Vulkan driver will do.

use super::*;

#[test]
fn every_method_agrees_with_the_cpu() {
    let compared = Place::new().json("bench agreement --device wgpu");
    let rows = compared["results"].as_array().unwrap();
    assert!(
        rows.len() > 25 && rows.iter().all(|row| row["Gradient"].as_f64().is_some_and(|gap| gap > 0.0 && gap < 1e-3)),
        "{compared}"
    );
}

#[test]
fn a_run_moves_between_the_cpu_and_a_gpu() {
    let place = super::scaling::place();
    for run in ["stays", "moves"] {
        place.json(&format!("train --method mutor --data uneven.jsonl --steps 2 {TINY} --set warmup_steps=0 --set train.epsilon=1e-6 --out {run}"));
    }
    let [here, there] = [("stays", "cpu"), ("moves", "wgpu")].map(|(run, device)| {
        let resumed = place.json(&format!("train --resume {run} --steps 4 --device {device}"));
        let back = [place.json(&format!("eval {run}")), place.json(&format!("train --resume {run} --steps 6"))];
        [&resumed["loss"], &resumed["test_loss"], &back[0]["loss"], &back[1]["loss"]].map(|loss| loss.as_f64().unwrap())
    });
    assert!(tacit_testkit::distance(&here, &there) < 1e-4, "{here:?} {there:?}");
    assert!(tacit_testkit::distance(&place.weights("stays", 6), &place.weights("moves", 6)) < 1e-4);
}
