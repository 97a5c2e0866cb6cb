//! The `tacit` command, to which a program can add methods and tasks of its own.
//!
//! What is added gets every command: training, resuming, evaluation, the benchmarks and the report.
//! The examples `own_method` and `own_task` are whole programs. The work itself is in `tacit-ml` and `tacit-bench`.
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     tacit_cli::Cli::default().run()
//! }
//! ```

mod arguments;
mod cluster;
mod commands;
mod console;
mod device_failure;
mod escape;
mod out_of_memory;
mod signals;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use arguments::{Arguments, Command};
use clap::FromArgMatches;
use clap::parser::ValueSource;
use console::Answer;
use tacit::{Context, Error, Registry, Result};
pub use tacit::{MethodConfig, TaskConfig};

/// The command line. Results go to stdout, and progress and logs to stderr.
#[derive(Default)]
pub struct Cli {
    additions: Vec<fn(Registry) -> Result<Registry>>,
}

impl Cli {
    /// The same with one more method.
    pub fn with_method<C: MethodConfig>(mut self) -> Self {
        self.additions.push(Registry::with_method::<C>);
        self
    }

    /// The same with one more task.
    pub fn with_task<C: TaskConfig>(mut self) -> Self {
        self.additions.push(Registry::with_task::<C>);
        self
    }

    /// Does what this process's arguments say.
    pub fn run(self) -> ExitCode {
        self.follow(std::env::args_os().collect(), None).into()
    }

    /// For a process that is another program, such as Python: follows `arguments`, as if `program` had been started.
    #[doc(hidden)]
    pub fn run_as(self, program: PathBuf, arguments: Vec<OsString>) -> u8 {
        self.follow(["tacit".into()].into_iter().chain(arguments).collect(), Some(program))
    }

    fn follow(self, words: Vec<OsString>, program: Option<PathBuf>) -> u8 {
        console::start_logging();
        let registry = match self.additions.iter().try_fold(Registry::default(), |registry, add| add(registry)) {
            Ok(registry) => registry,
            Err(error) => return report(Err(error), false),
        };
        let matches = Arguments::described(&registry).get_matches_from(words);
        let Arguments { mut command, json } =
            Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        if let (Command::Bench(bench), Some((_, flags))) = (&mut command, matches.subcommand()) {
            let typed = flags.ids().filter(|id| flags.value_source(id.as_str()) == Some(ValueSource::CommandLine));
            bench.given = typed.map(|id| id.to_string()).collect();
            bench.program = program;
        }
        let can_share =
            matches!(&command, Command::Train(_)) || matches!(&command, Command::Bench(bench) if bench.suite == "step");
        let is_listing = matches!(&command, Command::Devices | Command::Recipes { .. } | Command::Completions { .. });
        let work = |team| {
            out_of_memory::end_with_advice()?;
            let context = Context::default().with_registry(registry).with_team(team);
            let context = console::attached(context.with_interrupter(signals::interrupter()), signals::catch);
            // A server waits on this thread for all its life, and would keep one of the pool's from computing.
            if matches!(command, Command::Serve(_)) {
                return commands::run(command, context, json);
            }
            tacit_ops::on_pool(|| commands::run(command, context, json))
        };
        let work = |team| device_failure::as_error(|| work(team));
        if is_listing {
            return report(work(Default::default()), json);
        }
        cluster::as_rank(can_share, work, |result| report(result, json))
    }
}

/// Prints a result, and gives the exit code.
fn report(result: Result<Answer>, json: bool) -> u8 {
    match result.and_then(|answer| answer.print(json)) {
        Ok(()) if signals::was_interrupted() => signals::INTERRUPTED,
        Ok(()) => 0,
        Err(error) => {
            log::error!("{error}");
            if matches!(error, Error::Input(_)) { 2 } else { 1 }
        }
    }
}
