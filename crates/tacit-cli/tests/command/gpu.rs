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
