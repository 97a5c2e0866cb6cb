//! `tacit bench` and `tacit report`.

use serde_json::json;
use tacit::{Context, Error, Result};
use tacit_bench::{Options, Shape};

use crate::arguments::{Bench, Report};
use crate::console::Answer;

pub fn run(arguments: Bench, context: Context) -> Result<Answer> {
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
    options.seed = arguments.settings.seed;
    options.seconds = arguments.seconds;
    options.steps = arguments.length.steps;
    options.batch_size = arguments.length.batch_size;
    options.checkpoint_every = arguments.length.checkpoint_every;
    options.set = arguments.settings.set;
    options.device = arguments.hardware.device;
    options.python = arguments.python;
    if ["speed", "scaling"].contains(&arguments.suite.as_str()) {
        let unknown = |cause| Error::Failure(format!("cannot find this program's own file: {cause}"));
        options.program = std::env::current_exe().map_err(unknown)?;
    }

    let results = match arguments.suite.as_str() {
        "step" => return tacit_bench::time_step(shape, &options, context).map(Answer::figures),
        "generate" => return tacit_bench::time_generation(shape, &options, context).map(Answer::figures),
        "default" if !options.methods.is_empty() => tacit_bench::run_suite("compare", &options, context)?,
        suite => tacit_bench::run_suite(suite, &options, context)?,
    };
    let report = results.report.as_ref().map_or(String::new(), |page| format!("\nThe report is {}\n", page.display()));
    Ok(Answer { text: format!("{}{report}", results.markdown), json: json!(results) })
}

pub fn report(arguments: &Report, context: Context) -> Result<Answer> {
    tacit_bench::write_report(&arguments.runs, &arguments.to, context.with_device(&arguments.hardware.device)?)?;
    Ok(Answer::figures(json!({"report": arguments.to.display().to_string()})))
}
