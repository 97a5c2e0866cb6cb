//! `tacit generate`, and what `chat` and `serve` share with it.

use std::io::{self, Write};
use std::ops::ControlFlow;

use serde_json::json;
use tacit::{Context, Generation, PretrainedModel, Query, Result, Run, Turn};
use tacit_core::require;

use super::runs::{direction, steered_if_asked};
use crate::arguments::{Generate, Generator};
use crate::console::{Answer, written};
use crate::escape;

/// The run or the pretrained model.
pub fn open(arguments: &Generator, context: Context) -> Result<Run> {
    let assignments = arguments.settings.with(arguments.sampling.assignments());
    let context = context.with_device(&arguments.hardware.device)?;
    let run = match &arguments.run {
        Some(folder) => steered_if_asked(Run::open_with(folder, &assignments, context)?, &arguments.steering)?,
        None => {
            require!(direction(&arguments.steering).is_none(), "only a star-ldm run can be steered; give one");
            let name = arguments.model.as_deref().unwrap_or_default();
            tacit::internal::as_run(PretrainedModel::open(name, &assignments, context)?)
        }
    };
    arguments.sampling.warn_if_greedy(run.recipe().eval.temperature);
    Ok(run)
}

pub fn run(arguments: Generate, context: Context, json: bool) -> Result<Answer> {
    if let Some(path) = &arguments.picture {
        let samples = open(&arguments.generator, context)?.draw_digits(arguments.prompt.as_deref(), path)?;
        return Ok(Answer::figures(json!({"picture": path.display().to_string(), "samples": samples})));
    }
    let mut query = match &arguments.messages {
        Some(file) => Query::from_messages_file(file)?,
        None => Query::from(arguments.prompt.as_deref().unwrap_or_default()),
    };
    require!(arguments.messages.is_some() || !query.text.is_empty(), "the prompt is empty; give --prompt some text");
    if let Some(system) = arguments.system {
        let has_one = query.history.first().is_some_and(|turn| turn.role == "system");
        require!(!has_one, "the messages have a system prompt already; leave --system out");
        query.history.insert(0, Turn::new("system", system));
    }
    require!(
        query.image.is_none() || arguments.image.is_empty(),
        "the messages have an image already; leave --image out"
    );
    if query.image.is_none() {
        query = query.with_images(arguments.image);
    }
    query.thought = arguments.thought;
    query.stop = arguments.stop;
    print_answer(&open(&arguments.generator, context)?, query, json, || false)?;
    Ok(Answer::printed())
}

/// Prints the text as it is written, until `is_stopped`. JSON, a thought and a task's board come only at the end.
pub fn print_answer(run: &Run, query: Query, json: bool, is_stopped: impl Fn() -> bool + Sync) -> Result<Generation> {
    let streams = !json && !query.thought && run.recipe().task.is_empty();
    // A carriage return is escaped unless a line feed follows, so it waits for the next piece.
    let mut held = String::new();
    let mut printed = Ok(());
    let generation = run.stream(query, |text| {
        if streams {
            held += text;
            let ready = held.len() - usize::from(held.ends_with('\r'));
            let mut stdout = io::stdout().lock();
            printed = written(stdout.write_all(escape::text(&held[..ready]).as_bytes()).and_then(|()| stdout.flush()));
            held.drain(..ready);
        }
        if printed.is_err() || is_stopped() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    printed?;
    let thought = generation.thought.as_ref().map_or(String::new(), |words| format!("{}\n", json!(words)));
    let rest = match (&generation.board, generation.valid) {
        _ if streams => held,
        (Some(board), Some(true)) => format!("{board}valid"),
        (Some(board), _) => format!("{board}not valid"),
        (None, _) => generation.text.clone(),
    };
    Answer { text: format!("{thought}{rest}\n"), json: json!(generation) }.print(json)?;
    generation.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(generation)
}
