//! The suite `diladiff`: validity, variety and speed against the steps of decoding.

use serde_json::{Value, json};
use tacit::internal::FORMAT;
use tacit::{SampleOptions, Split};
use tacit_core::{Result, require};

use crate::results::Results;
use crate::runner::{Job, Runner};
use crate::table::{cell, cost, each, markdown};

const STEPS: [usize; 7] = [1, 2, 4, 8, 16, 34, 68];
/// The column whose samples are looked at more closely.
const FEW: usize = 2;
/// Each model's name, whether it has a latent, and its settings.
const MODELS: [(&str, bool, &[&str]); 6] = [
    ("mdlm", false, &[]),
    ("Teacher, 50 steps", true, &["prior=teacher"]),
    ("Teacher, 5 steps", true, &["prior=teacher", "latent_steps=5"]),
    ("Student, 5 steps", true, &["prior=student"]),
    ("mdlm, by confidence", false, &["order=confidence"]),
    ("Student, by confidence", true, &["prior=student", "order=confidence"]),
];
const SAMPLES: usize = 320;

/// The figures of one run's samples, at each number of steps.
fn measure(runner: &Runner<'_>, job: &Job, settings: &[&str]) -> Result<Vec<Value>> {
    let mut options = SampleOptions::default();
    options.count = SAMPLES.min(runner.open(job, &[])?.held_out()?.len(Split::Test));
    let at = |steps| {
        let assignments =
            settings.iter().map(|&it| it.into()).chain([format!("decode_steps={steps}"), "eval.batch_size=32".into()]);
        let run = runner.open(job, &assignments.collect::<Vec<_>>())?;
        let mut figures = json!(run.sample(&options)?);
        figures.as_object_mut().map(|figures| figures.shift_remove("samples"));
        Ok(figures)
    };
    STEPS.into_iter().map(at).collect()
}

pub fn run(runner: &Runner<'_>) -> Result<Results> {
    require!(
        runner.options.data.is_none(),
        "this suite needs its task's checker; measure runs on a file with `tacit sample`"
    );
    let latent = runner.jobs("diladiff-grammar")?;
    let mut plain = runner.jobs("mdlm-grammar")?;
    let steps = (0..2).map(|stage| latent[0].recipe.train.of_stage(stage).steps).sum();
    plain.iter_mut().for_each(|job| (job.recipe.train.steps, job.recipe.train.stage_steps) = (steps, Vec::new()));
    if !runner.complete([&latent[..], &plain].concat())? {
        return Ok(Results::interrupted());
    }

    let [mut valid, mut times, mut variety] = [const { Vec::new() }; 3];
    let mut results = Vec::new();
    for (name, has_latent, settings) in MODELS {
        log::info!("sampling from {name}");
        let jobs = if has_latent { &latent } else { &plain };
        let seeds = jobs.iter().map(|job| measure(runner, job, settings)).collect::<Result<Vec<_>>>()?;
        if runner.context.is_interrupted() {
            return Ok(Results::interrupted());
        }
        let at = |column: usize, key| each(&seeds.iter().map(|seed| seed[column].clone()).collect::<Vec<_>>(), key);
        let line = |cells: Vec<String>| [vec![name.into()], cells].concat();
        valid.push(line((0..STEPS.len()).map(|column| cell(&at(column, "valid"), 100.0, 1, true)).collect()));
        times.push(line((0..STEPS.len()).map(|column| cell(&at(column, "batch_ms"), 1.0, 0, false)).collect()));
        let figures = [
            ("distinct", 100.0, 1),
            ("copies", 100.0, 1),
            ("entropy", 1.0, 3),
            ("data_entropy", 1.0, 3),
            ("latent_share", 100.0, 0),
        ];
        let shown = |(key, scale, digits)| {
            Some(at(FEW, key)).filter(|it| !it.is_empty()).map(|it| cell(&it, scale, digits, false))
        };
        variety.push(line(figures.map(|figure| shown(figure).unwrap_or_default()).into()));
        results.push(json!({"model": name, "decode_steps": STEPS, "seeds": seeds}));
    }
    let steps = STEPS.map(|steps| steps.to_string());
    let headings: Vec<_> = ["Model"].into_iter().chain(steps.iter().map(String::as_str)).collect();
    let mut text = markdown("Valid stories, %, by decoding steps", &headings, &valid);
    text += &markdown("Time for a batch of 32, ms, by decoding steps", &headings, &times);
    let headings =
        ["Model", "Distinct, %", "Copies of training rows, %", "Entropy", "The data's", "Latent's share of time, %"];
    text += &markdown(&format!("The samples at {} decoding steps", STEPS[FEW]), &headings, &variety);

    let runs = runner.figures(&latent)?;
    let plain_runs = runner.figures(&plain)?;
    let [own, other] =
        ["own_latent_recovery", "other_latent_recovery"].map(|key| cell(&each(&runs, key), 100.0, 1, true));
    text +=
        &format!("Tokens recovered where all is masked: {own}% with the story's latent, {other}% with another's.\n");
    text += &cost("diladiff", &runs);
    text += &cost("mdlm", &plain_runs);
    text += "± is the standard deviation over seeds.\n";
    Ok(Results::new(text, json!({"format": FORMAT, "runs": runs, "mdlm_runs": plain_runs, "results": results})))
}
