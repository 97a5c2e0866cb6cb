//! Each command: from its arguments to a call of the library, and from the result to what is printed.

mod bench;
mod bench_flags;
mod chat;
mod data;
mod generate;
mod listings;
mod runs;
mod serve;
mod train;

use tacit::{Context, Result};

use crate::arguments::Command;
use crate::console::Answer;

pub fn run(command: Command, context: Context, json: bool) -> Result<Answer> {
    match command {
        Command::Recipes { name } => listings::recipes(name.as_deref(), context.registry()),
        Command::Completions { shell } => Ok(listings::completions(shell, context.registry())),
        Command::Devices => Ok(listings::devices()),
        Command::Data(arguments) => data::run(&arguments, context, json),
        Command::Train(arguments) => train::run(&arguments, context),
        Command::Tune(arguments) => bench::tune(arguments, context),
        Command::Eval(arguments) => runs::eval(arguments, context),
        Command::Score(arguments) => data::score(&arguments, context),
        Command::Generate(arguments) => generate::run(arguments, context, json),
        Command::Chat(arguments) => chat::run(arguments, context, json),
        Command::Serve(arguments) => serve::run(arguments, context, json),
        Command::Sample(arguments) => runs::sample(arguments, context),
        Command::Classifier(arguments) => runs::classifier(arguments, context),
        Command::Choose(arguments) => runs::choose(&arguments, context),
        Command::Export(arguments) => runs::export(&arguments, context),
        Command::Bench(arguments) => bench::run(arguments, context),
        Command::Report(arguments) => bench::report(&arguments, context),
    }
}
