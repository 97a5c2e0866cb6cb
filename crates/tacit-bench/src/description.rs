//! A finished run's description of its job: a line on its inputs, and then its recipe.

use toml::{Table, Value};

/// Whether `finished` describes the job that is `wanted`. Keys that its release lacked count as the run reads them today,
/// which `stored` gives as a whole recipe.
pub fn is_same_job(wanted: &str, finished: &str, stored: impl FnOnce() -> Option<String>) -> bool {
    let parts = |text: &str| {
        let (inputs, recipe) = text.split_once('\n')?;
        Some((inputs.to_string(), recipe.parse::<Table>().ok()?))
    };
    let completed = || {
        let (inputs, mut recipe) = parts(finished)?;
        fill_in(&mut recipe, stored()?.parse().ok()?);
        Some((inputs, recipe))
    };
    wanted == finished || completed().is_some_and(|finished| Some(finished) == parts(wanted))
}

fn fill_in(table: &mut Table, defaults: Table) {
    for (key, default) in defaults {
        match (table.get_mut(&key), default) {
            (Some(Value::Table(inner)), Value::Table(defaults)) => fill_in(inner, defaults),
            (Some(_), _) => {}
            (None, default) => drop(table.insert(key, default)),
        }
    }
}

#[test]
fn a_run_from_before_a_key_was_added_is_kept_while_that_key_has_its_earlier_value() {
    let stored = || Some("[train]\nsteps = 5\nbatch_size = 1\noptimiser = 'adamw'".into());
    let is_kept = |inputs: &str, steps: u64, optimiser: &str| {
        let wanted = format!("{inputs}\n[train]\nsteps = {steps}\nbatch_size = 4\noptimiser = '{optimiser}'");
        is_same_job(&wanted, "on cpu\n[train]\nsteps = 5\nbatch_size = 4", stored)
    };
    assert!(is_kept("on cpu", 5, "adamw"));
    assert!(!is_kept("on cpu", 5, "muon") && !is_kept("on cpu", 6, "adamw") && !is_kept("on wgpu", 5, "adamw"));
}
