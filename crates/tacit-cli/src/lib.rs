//! The `tacit` command, to which a program can add methods and tasks of its own.
//!
//! What is added gets every command: training, resuming, evaluation, the benchmarks and the report.
//! The examples `own_method` and `own_task` are whole programs.
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     tacit_cli::Cli::default().run()
//! }
//! ```

mod arguments;
mod base;
mod bench;
mod cluster;
mod commands;
mod console;
mod coverage;
mod device;
mod encoder;
mod judges;
mod masked;
mod measure;
mod model;
mod plans;
mod published;
mod recipe;
mod registry;
mod report;
mod run;
mod sampling;
mod source;
mod vision;

use std::process::ExitCode;

use arguments::{Arguments, Command};
use clap::Parser;
use console::Answer;
pub use registry::{MethodConfig, TaskConfig};
use tacit_core::{Error, Result};

/// The command line. Results go to stdout, and progress and logs to stderr.
#[derive(Default)]
pub struct Cli(registry::Added);

impl Cli {
    /// The same with one more method.
    pub fn with_method<C: MethodConfig>(mut self) -> Self {
        self.0.methods.push(registry::MethodEntry::of::<C>());
        self
    }

    /// The same with one more task.
    pub fn with_task<C: TaskConfig>(mut self) -> Self {
        self.0.tasks.push(registry::TaskEntry::of::<C>());
        self
    }

    /// Does what this process's arguments say. A process calls it once.
    pub fn run(self) -> ExitCode {
        let Arguments { command, json } = Arguments::parse();
        console::start_logging();
        if let Err(error) = self.0.install() {
            return report(Err(error), json).into();
        }
        let can_share =
            matches!(&command, Command::Train(_)) || matches!(&command, Command::Bench(bench) if bench.suite == "step");
        ExitCode::from(cluster::as_rank(
            can_share,
            || tacit_ops::on_pool(|| run(command, json)),
            |result| report(result, json),
        ))
    }
}

fn run(command: Command, json: bool) -> Result<Answer> {
    match command {
        Command::Report(arguments) => commands::report::run(&arguments),
        Command::Completions { shell } => Ok(commands::completions::run(shell)),
        Command::Devices => Ok(commands::devices::run()),
        Command::Recipes { name } => commands::recipes::run(name.as_deref()),
        Command::Train(arguments) => commands::train::run(&arguments),
        Command::Eval(arguments) => commands::eval::run(&arguments),
        Command::Generate(arguments) => commands::generate::run(&arguments),
        Command::Sample(arguments) => commands::sample::run(&arguments),
        Command::Classifier(arguments) => commands::classifier::run(&arguments),
        Command::Choose(arguments) => commands::choose::run(&arguments),
        Command::Data(arguments) => commands::data::run(&arguments, json),
        Command::Export(arguments) => commands::export::run(&arguments),
        Command::Bench(arguments) => bench::run(&arguments),
    }
}

/// Prints a result, and gives the exit code.
fn report(result: Result<Answer>, json: bool) -> u8 {
    match result.and_then(|answer| answer.print(json)) {
        Ok(()) if console::was_interrupted() => console::INTERRUPTED,
        Ok(()) => 0,
        Err(error) => {
            log::error!("{error}");
            if matches!(error, Error::Input(_)) { 2 } else { 1 }
        }
    }
}
