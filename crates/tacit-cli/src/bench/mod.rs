//! `tacit bench`: suites that compare methods, and measurements of speed.

mod budget;
mod comparison;
mod devices;
mod diladiff;
mod l2d;
mod peer;
mod runner;
mod scaling;
mod speed;
mod star_ldm;
mod sudoku;
mod table;
mod timing;

use std::path::Path;

pub use table::{cell, each, mean, median, spread};
use tacit_core::Result;
pub use timing::peak_memory_mb;

use crate::arguments::Bench;
use crate::console::{self, Answer};
use crate::recipe::unknown;

pub fn run(arguments: &Bench) -> Result<Answer> {
    let is_own = arguments.suite == "default" && !arguments.methods.is_empty();
    let name = if is_own { "compare" } else { arguments.suite.as_str() };
    let suites = comparison::SUITES;
    arguments.check(name)?;
    let folder = arguments.out.clone().unwrap_or_else(|| Path::new("runs/bench").join(name));
    let mut answer = match (name, suites.iter().find(|suite| suite.0 == name)) {
        ("step", _) => return timing::step(arguments),
        ("generate", _) => return timing::generate(arguments),
        ("compare", _) => comparison::compare(arguments, &folder)?,
        ("speed", _) => speed::run(arguments, &folder)?,
        ("scaling", _) => scaling::run(arguments)?,
        ("agreement", _) => devices::agreement(arguments)?,
        ("traffic", _) => devices::traffic(arguments)?,
        ("sudoku", _) => sudoku::run(arguments, &folder)?,
        ("l2d", _) => l2d::run(arguments, &folder)?,
        ("star-ldm", _) => star_ldm::run(arguments, &folder)?,
        ("diladiff", _) => diladiff::run(arguments, &folder)?,
        (_, Some((_, suite))) => comparison::run(suite, arguments, &folder)?,
        _ => {
            return Err(unknown(
                "suite",
                name,
                suites.iter().map(|suite| suite.0).chain([
                    "compare",
                    "sudoku",
                    "l2d",
                    "star-ldm",
                    "diladiff",
                    "speed",
                    "scaling",
                    "agreement",
                    "traffic",
                    "step",
                    "generate",
                ]),
            ));
        }
    };
    if !console::was_interrupted() {
        tacit_core::require!(
            !answer.text.is_empty(),
            "no table's title holds {:?}; leave --only out to see them all",
            arguments.only
        );
        tacit_train::write_atomically(&folder.join("results.json"), format!("{:#}\n", answer.json))?;
        tacit_train::write_atomically(&folder.join("results.md"), &answer.text)?;
        let page = folder.join("report.html");
        crate::report::write(std::slice::from_ref(&folder), &page, &crate::device::open(&arguments.hardware.device)?)?;
        answer.text += &format!("\nThe report is {}\n", page.display());
        answer.json["report"] = page.display().to_string().into();
    }
    Ok(answer)
}

impl Bench {
    /// Refuses flags that `suite` would ignore.
    fn check(&self, suite: &str) -> Result<()> {
        let is_timing = ["step", "generate"].contains(&suite);
        let is_tiny = ["agreement", "traffic"].contains(&suite);
        let trains = !is_timing && !is_tiny && !["speed", "scaling", "sudoku"].contains(&suite);
        let flags = [
            ("--methods", !self.methods.is_empty(), suite == "compare" || is_timing || is_tiny),
            ("--task", self.task.is_some(), suite == "compare"),
            ("--model", self.model.is_some(), trains || is_timing),
            ("--seconds", self.seconds.is_some(), trains),
        ];
        for (flag, is_given, applies) in flags {
            tacit_core::require!(
                !is_given || applies,
                "the suite {suite} takes no {flag}; leave it out, or use `tacit bench compare`"
            );
        }
        tacit_core::require_within!("--seconds", self.seconds.unwrap_or(1.0), 0.001..=1e8);
        Ok(())
    }

    fn wants(&self, title: &str) -> bool {
        title.to_lowercase().contains(&self.only.to_lowercase())
    }
}
