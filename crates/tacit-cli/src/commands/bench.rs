//! `tacit bench`, `tacit tune` and `tacit report`.

use serde_json::json;
use tacit::{Context, Error, Result};
use tacit_bench::{Options, Shape};

use crate::arguments::{Bench, Report, Tune};
use crate::console::Answer;

pub fn run(arguments: Bench, context: Context) -> Result<Answer> {
    let is_own = !arguments.methods.is_empty() || arguments.task.is_some() || arguments.minutes.is_some();
    let suite = if arguments.suite == "default" && is_own { "compare" } else { &arguments.suite };
    super::bench_flags::require_used(suite, &arguments.given)?;
    let mut shape = Shape::default();
    shape.layers = arguments.shape.layers;
    shape.dim = arguments.shape.dim;
    shape.heads = arguments.shape.heads;
    shape.seq = arguments.shape.seq;
    shape.batch = arguments.shape.batch;
    shape.vocab = arguments.shape.vocab;
    shape.prompt = arguments.shape.prompt;
    shape.shortest = arguments.shape.shortest;

    let mut options = Options::default();
    options.out = arguments.out;
    options.overwrite = arguments.overwrite;
    options.methods = arguments.methods;
    options.data = arguments.data;
    options.task = arguments.task;
    options.model = arguments.model;
    options.only = arguments.only;
    options.seeds = arguments.seeds;
    options.seeds_for_every_row = arguments.given.iter().any(|id| id == "seeds");
    options.seed = arguments.settings.seed;
    options.seconds = arguments.seconds;
    options.minutes = arguments.minutes;
    options.steps = arguments.length.steps;
    options.batch_size = arguments.length.batch_size;
    options.checkpoint_every = arguments.length.checkpoint_every;
    options.set = arguments.settings.set;
    options.device = arguments.hardware.device;
    options.python = arguments.python;
    if ["speed", "scaling"].contains(&arguments.suite.as_str()) {
        let unknown = |cause| Error::Failure(format!("cannot find this program's own file: {cause}"));
        options.program = arguments.program.map_or_else(std::env::current_exe, Ok).map_err(unknown)?;
    }

    let results = match suite {
        "step" => return tacit_bench::time_step(shape, &options, context).map(Answer::figures),
        "generate" => return tacit_bench::time_generation(shape, &options, context).map(Answer::figures),
        suite => tacit_bench::run_suite(suite, &options, context)?,
    };
    let report = results.report.as_ref().map_or(String::new(), |page| format!("The report is {}\n", page.display()));
    // A tuned comparison ends with its verdict. The last line of any other suite names the report.
    let parts = if options.minutes.is_some() { [&report, &results.markdown] } else { [&results.markdown, &report] };
    Ok(Answer { text: parts.map(String::as_str).join("\n"), json: json!(results) })
}

pub fn tune(arguments: Tune, context: Context) -> Result<Answer> {
    let mut options = Options::default();
    options.methods = vec![arguments.method];
    options.data = arguments.data;
    options.task = arguments.task;
    options.model = arguments.model;
    options.minutes = Some(arguments.minutes);
    options.out = arguments.out;
    options.overwrite = arguments.overwrite;
    options.batch_size = arguments.batch_size;
    options.seed = arguments.settings.seed;
    options.set = arguments.settings.set;
    options.device = arguments.hardware.device;
    let tuned = tacit_bench::tune(&options, context)?;
    let command =
        tuned.command.as_ref().map_or(String::new(), |command| format!("\nTo train the best:\n\n    {command}\n"));
    Ok(Answer { text: format!("{}{command}", tuned.markdown), json: json!(tuned) })
}

pub fn report(arguments: &Report, context: Context) -> Result<Answer> {
    tacit_bench::write_report(&arguments.runs, &arguments.to, context.with_device(&arguments.hardware.device)?)?;
    Ok(Answer::figures(json!({"report": arguments.to.display().to_string()})))
}
