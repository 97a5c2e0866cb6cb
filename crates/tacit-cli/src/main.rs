//! The `tacit` command. Results go to stdout, and progress and logs to stderr.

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
mod run;
mod sampling;
mod source;
mod vision;

use std::process::ExitCode;

use arguments::{Arguments, Command};
use clap::Parser;
use console::Answer;
use tacit_core::{Error, Result};
use tacit_ops::allocator::{MiMalloc, keep_freed_memory};

#[global_allocator]
static ALLOCATOR: MiMalloc = MiMalloc;

fn main() -> ExitCode {
    keep_freed_memory();
    let Arguments { command, json } = Arguments::parse();
    console::start_logging();
    let can_share =
        matches!(&command, Command::Train(_)) || matches!(&command, Command::Bench(bench) if bench.suite == "step");
    ExitCode::from(cluster::as_rank(
        can_share,
        || tacit_ops::on_pool(|| run(command, json)),
        |result| report(result, json),
    ))
}

fn run(command: Command, json: bool) -> Result<Answer> {
    match command {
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
