//! Suites that compare methods, tuning, measurements of speed, and the report: all that `tacit bench`, `tacit tune` and
//! `tacit report` do.
//!
//! ```no_run
//! let mut options = tacit_bench::Options::default();
//! options.data = Some("sums.jsonl".into());
//! options.methods = vec!["mutor".into(), "lookahead+mutor".into()];
//! for row in tacit_bench::run_suite("compare", &options, tacit::Context::default())?.rows {
//!     println!("{}: {:?} ± {:?}", row.label, row.accuracy, row.spread);
//! }
//! # Ok::<(), tacit::Error>(())
//! ```

mod budget;
mod command;
mod description;
mod folder;
mod options;
mod report;
mod results;
mod runner;
mod side_by_side;
mod suites;
mod table;
mod timing;
mod tuning;
mod verdict;

use std::path::Path;

use folder::SuiteFolder;
pub use options::Options;
pub use report::write_report;
pub use results::{Compared, Results};
use runner::Runner;
use suites::file::{BUILT_IN, Suite};
use suites::{compare, comparison, devices, diladiff, l2d, star_ldm, sudoku};
use tacit::Context;
use tacit::internal::unknown;
use tacit_core::{Result, require};
pub use timing::once::{GenerationTime, Shape, StepTime, time_generation, time_step};
use timing::{scaling, speed};
#[doc(hidden)]
pub use tuning::search::TRIAL;
pub use tuning::{Trial, Tuned, tune};
pub use verdict::{Outcome, Verdict};

/// The names of the built-in suites.
pub fn suite_names() -> impl Iterator<Item = &'static str> {
    let coded = ["compare", "sudoku", "l2d", "star-ldm", "diladiff", "speed", "scaling", "agreement", "traffic"];
    BUILT_IN.iter().map(|suite| suite.0).chain(coded)
}

/// Runs a built-in suite, or the one in a TOML file. It writes its runs, results and report into one folder.
///
/// Runs that an earlier call finished with the same settings are kept. If the folder holds the results on other data,
/// those stay, and these go into a subfolder.
pub fn run_suite(suite: &str, options: &Options, context: impl Into<Context>) -> Result<Results> {
    let began = std::time::Instant::now();
    let file = Some(Path::new(suite)).filter(|_| suite.to_lowercase().ends_with(".toml"));
    options.check(suite)?;
    let name = file.and_then(Path::file_stem).unwrap_or(suite.as_ref());
    let owned = SuiteFolder::take(&options.out.clone().unwrap_or_else(|| Path::new("runs/bench").join(name)), options)?;
    let folder = owned.path().to_owned();
    let context = context.into().with_device(&options.device)?;
    // The suite's runs have the recipes that this call gave them.
    let trusting = context.clone().allow_stored_reward_programs();
    let runner = Runner::new(options, &trusting, &folder);
    let mut results = match (suite, file, BUILT_IN.iter().find(|known| known.0 == suite)) {
        (_, Some(path), _) => comparison::run(&Suite::read(path)?, &runner).map_err(|error| error.at(suite))?,
        (_, _, Some((_, text))) => comparison::run(&Suite::built_in(text), &runner)?,
        ("compare", ..) => compare::run(runner, began)?,
        ("sudoku", ..) => sudoku::run(options, &context, &folder)?,
        ("l2d", ..) => l2d::run(runner)?,
        ("star-ldm", ..) => star_ldm::run(&runner)?,
        ("diladiff", ..) => diladiff::run(&runner)?,
        ("speed", ..) => speed::run(options, &context, &folder)?,
        ("scaling", ..) => scaling::run(options)?,
        ("agreement", ..) => devices::agreement(options, &context)?,
        ("traffic", ..) => devices::traffic(options, &context)?,
        _ => return Err(unknown("suite", suite, suite_names().chain(["step", "generate"]))),
    };
    if context.is_interrupted() {
        return Ok(results);
    }
    require!(
        !results.markdown.is_empty(),
        "no table's title holds {:?}; leave --only out to see them all",
        options.only
    );
    owned.store(&results)?;
    let page = owned.report();
    write_report(&[folder], &page, &context)?;
    results.report = Some(page);
    Ok(results)
}
