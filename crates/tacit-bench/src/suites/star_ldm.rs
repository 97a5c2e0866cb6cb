//! The suite `star-ldm`: what a plan tells of its continuation, and what caching the prefix saves.

use std::time::Instant;

use serde_json::{Value, json};
use tacit::internal::{FORMAT, median};
use tacit_core::{NEXT_TOKEN, Prompt, Result, require};
use tacit_star_ldm::{NOISE_LEVELS, StarLdmConfig};

use crate::results::Results;
use crate::runner::{Job, Runner};
use crate::table::{cell, cost, each, markdown};

const PREFIX: usize = 128;
const TIMINGS: usize = 5;

/// The median time of one plan for each of `batch` prefixes, in ms.
fn planning_ms(runner: &Runner<'_>, job: &Job, batch: usize, cached: bool) -> Result<f64> {
    let run = runner.open(job, &[format!("star-ldm.cache_prefix={cached}")])?;
    let model = run.method::<StarLdmConfig>()?;
    let data = run.dataset(&run.held_out()?)?;
    let mut text = data.test().iter().flat_map(|sequence| &sequence.answer).copied().cycle();
    let prompts: Vec<_> = (0..batch).map(|_| Prompt::new(text.by_ref().take(PREFIX).collect())).collect();
    let time = |_| {
        let start = Instant::now();
        tacit_ops::read(model.plan(&prompts, &run.recipe().decoding())?);
        Ok(1e3 * start.elapsed().as_secs_f64())
    };
    Ok(median(&(0..TIMINGS).map(time).collect::<Result<Vec<_>>>()?))
}

/// The loss of a model without plans on the continuations that the planning one is tested on.
fn plain_loss(runner: &Runner<'_>, job: &Job, cuts: usize) -> Result<f64> {
    let run = runner.open(job, &[format!("data.cuts={cuts}")])?;
    let data = run.dataset(&run.held_out()?)?;
    Ok(tacit_train::evaluate(run.model()?, &*data, data.test(), None, run.recipe().eval.batch_size)?.terms[NEXT_TOKEN])
}

pub fn run(runner: &Runner<'_>) -> Result<Results> {
    require!(runner.options.data.is_some(), "this suite learns from plain text; give --data a file of it");
    let jobs = runner.jobs("star-ldm-text")?;
    let mut plain = jobs.clone();
    for job in &mut plain {
        job.name = job.name.replace("star-ldm", "ntp");
        job.recipe = job.recipe.baseline();
    }
    if !runner.complete([&jobs[..], &plain].concat())? {
        return Ok(Results::interrupted());
    }
    let runs = runner.figures(&jobs)?;
    let mut plain_runs = runner.figures(&plain)?;
    for (job, run) in plain.iter().zip(&mut plain_runs) {
        run["continuation_loss"] = plain_loss(runner, job, jobs[0].recipe.data.cuts)?.into();
    }

    let line = |name: &str, runs: &[Value], key| vec![name.into(), cell(&each(runs, key), 1.0, 3, true)];
    let mut lines =
        vec![line("Its own, as in generation", &runs, "own_plan_loss"), line("Another's", &runs, "other_plan_loss")];
    lines.extend(NOISE_LEVELS.map(|(log_snr, key)| line(&format!("Its own at log-SNR {log_snr}"), &runs, key)));
    lines.push(line("None: next-token training", &plain_runs, "continuation_loss"));
    let mut text = markdown("The continuation's cross-entropy, given a plan", &["Plan", "Nats for each token"], &lines);

    let mut lines = Vec::new();
    let mut timings = Vec::new();
    for batch in [1, 16] {
        let [cached, uncached] =
            [planning_ms(runner, &jobs[0], batch, true)?, planning_ms(runner, &jobs[0], batch, false)?];
        lines.push(vec![
            batch.to_string(),
            format!("{cached:.0}"),
            format!("{uncached:.0}"),
            format!("{:.1}", uncached / cached),
        ]);
        timings.push(json!({"batch": batch, "cached_ms": cached, "uncached_ms": uncached}));
    }
    let headings = ["Prefixes", "Cached, ms", "Read at each step, ms", "Ratio"];
    text += &markdown(&format!("Planning after {PREFIX} tokens"), &headings, &lines);
    text += &cost("STAR-LDM", &runs);
    text += &cost("Next-token training", &plain_runs);
    text += "Losses are on the test split, ± the standard deviation over seeds. A plan is made from the true continuation.\n";
    Ok(Results::new(text, json!({"format": FORMAT, "runs": runs, "ntp_runs": plain_runs, "planning": timings})))
}
