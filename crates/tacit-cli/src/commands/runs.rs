//! The commands that use a trained run.

use std::path::Path;

use tacit::star_ldm::{self, ClassifierOptions, Direction};
use tacit::{Context, EvalOptions, PretrainedModel, Result, Run, SampleOptions};
use tacit_core::require;

use crate::arguments::{Choose, Classifier, Eval, Export, Hardware, Sample, Steering};
use crate::console::Answer;

fn open(folder: &Path, assignments: &[String], hardware: &Hardware, context: Context) -> Result<Run> {
    Run::open_with(folder, assignments, context.with_device(&hardware.device)?)
}

pub fn direction(steering: &Steering) -> Option<Direction<'_>> {
    steering.toward.as_deref().map(Direction::Toward).or(steering.away.as_deref().map(Direction::Away))
}

pub fn steered_if_asked(run: Run, steering: &Steering) -> Result<Run> {
    match direction(steering) {
        Some(direction) => star_ldm::steer(run, direction, steering.strength, steering.classifier.as_deref()),
        None => Ok(run),
    }
}

pub fn eval(arguments: Eval, context: Context) -> Result<Answer> {
    let batch_size = arguments.batch_size.map(|size| format!("eval.batch_size={size}"));
    let assignments = arguments.settings.with(arguments.sampling.assignments().into_iter().chain(batch_size));
    let mut options = EvalOptions::default();
    options.data = arguments.data;
    options.thoughts = arguments.predictions.is_some();
    options.predictions = arguments.predictions;
    options.submission = arguments.submission;
    let Some(folder) = &arguments.run else {
        let context = context.with_device(&arguments.hardware.device)?;
        let model = PretrainedModel::open(arguments.model.as_deref().unwrap_or_default(), &assignments, context)?;
        arguments.sampling.warn_if_greedy(model.recipe().eval.temperature);
        return model.evaluate_with(&options).map(Answer::figures);
    };
    let run = open(folder, &assignments, &arguments.hardware, context)?;
    arguments.sampling.warn_if_greedy(run.recipe().eval.temperature);
    run.evaluate_with(&options).map(Answer::figures)
}

pub fn sample(arguments: Sample, context: Context) -> Result<Answer> {
    let assignments = arguments.settings.with(arguments.sampling.assignments());
    let run = open(&arguments.run, &assignments, &arguments.hardware, context)?;
    arguments.sampling.warn_if_greedy(run.recipe().eval.temperature);
    require!(
        arguments.like.is_none() || direction(&arguments.steering).is_none(),
        "--like is not steered; leave one out"
    );
    let mut options = SampleOptions::default();
    options.count = arguments.count as usize;
    options.prompts = arguments.prompt;
    options.like = arguments.like;
    options.to = arguments.to;
    options.scorer = arguments.scorer;
    options.judge = arguments.judge;
    options.best_of = arguments.best_of;
    Ok(Answer::lines_and_figures("samples", steered_if_asked(run, &arguments.steering)?.sample(&options)?))
}

pub fn classifier(arguments: Classifier, context: Context) -> Result<Answer> {
    let assignments = arguments.settings.with(arguments.length.schedule().assignments());
    // These say where the run's own models are now. The rest is for the classifier.
    let is_for_run = |assignment: &String| assignment.starts_with("encoder.") || assignment.starts_with("pretrained.");
    let (for_run, for_classifier): (Vec<_>, _) = assignments.into_iter().partition(is_for_run);
    let run = open(&arguments.run, &for_run, &arguments.hardware, context)?;
    let mut options = ClassifierOptions::default();
    options.threshold = arguments.threshold;
    options.out = arguments.out;
    options.overwrite = arguments.overwrite;
    options.assignments = for_classifier;
    star_ldm::train_classifier(&run, &arguments.data, &options).map(Answer::figures)
}

pub fn choose(arguments: &Choose, context: Context) -> Result<Answer> {
    let run = open(&arguments.run, &arguments.settings.with([]), &arguments.hardware, context)?;
    Ok(Answer::lines_and_figures("predictions", star_ldm::choose(&run, &arguments.data)?))
}

pub fn export(arguments: &Export, context: Context) -> Result<Answer> {
    let run = Run::open_with(&arguments.run, &arguments.settings.with([]), context)?;
    let format = arguments.format.as_str();
    require!(
        format == "transformers" || !arguments.adapter,
        "--adapter writes a folder for PEFT; leave it or --format {format} out"
    );
    let export = match format {
        "tacit" => Run::export_tacit,
        "gguf" => Run::export_gguf,
        _ if arguments.adapter => Run::export_adapter,
        _ => Run::export,
    };
    export(&run, &arguments.to).map(Answer::figures)
}
