//! Which flags of `tacit bench` each suite has a use for. The library refuses those that would change a suite's subject.

use tacit::Result;
use tacit_core::require;

const TIMINGS: [&str; 2] = ["step", "generate"];

/// Refuses the first of the flags that were `given`, by their ids, that `suite` would ignore.
pub fn require_used(suite: &str, given: &[String]) -> Result<()> {
    let is = |names: &[&str]| names.contains(&suite);
    let has = |id: &str| given.iter().any(|given| given == id);
    let is_file = suite.to_lowercase().ends_with(".toml");
    if !is_file && !is(&TIMINGS) && tacit_bench::suite_names().all(|name| name != suite) {
        return Ok(());
    }
    let is_fixed = is(&["speed", "scaling"]);
    let is_tiny = is(&["agreement", "traffic"]);
    let trains = !is(&TIMINGS) && !is_fixed && !is_tiny;
    let is_whole = is(&["compare", "l2d", "star-ldm", "diladiff"]);
    for id in given {
        let is_used = match id.as_str() {
            "layers" | "dim" | "heads" => is(&TIMINGS) && !has("model"),
            "seq" | "vocab" | "prompt" => is(&TIMINGS) && !has("data"),
            "batch" | "shortest" => is(&TIMINGS),
            "out" => !is(&TIMINGS),
            "overwrite" => !is(&TIMINGS) && (trains || has("out")),
            "seeds" => trains && suite != "sudoku",
            "only" => suite == "speed" || (trains && !is_whole && suite != "sudoku"),
            "data" => trains || is(&["step", "speed"]),
            "python" => suite == "speed",
            "steps" => trains || is(&TIMINGS) || suite == "traffic",
            "batch_size" | "checkpoint_every" => trains,
            "set" | "seed" => !is_fixed,
            _ => true,
        };
        let beside = ["model", "data"].into_iter().find(|&other| is(&TIMINGS) && has(other) && other != id);
        let beside = beside.map_or(String::new(), |other| format!(" with --{other}"));
        require!(is_used, "`tacit bench {suite}`{beside} has no use for --{}; leave it out", id.replace('_', "-"));
    }
    Ok(())
}
