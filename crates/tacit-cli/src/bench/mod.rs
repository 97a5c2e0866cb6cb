//! `tacit bench`: suites that compare methods, and measurements of speed.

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

pub use table::{mean, median};
use tacit_core::Result;
pub use timing::peak_memory_mb;

use crate::arguments::Bench;
use crate::console::{self, Answer};
use crate::recipe::unknown;

pub fn run(arguments: &Bench) -> Result<Answer> {
    let (name, suites) = (arguments.suite.as_str(), comparison::SUITES);
    let folder = arguments.out.clone().unwrap_or_else(|| Path::new("runs/bench").join(name));
    let answer = match (name, suites.iter().find(|suite| suite.0 == name)) {
        ("step", _) => return timing::step(arguments),
        ("generate", _) => return timing::generate(arguments),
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
        log::info!("the results are in {}", folder.display());
    }
    Ok(answer)
}

impl Bench {
    fn wants(&self, title: &str) -> bool {
        title.to_lowercase().contains(&self.only.to_lowercase())
    }
}
