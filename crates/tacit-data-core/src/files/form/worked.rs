//! Answers that hold their working as well as their result.

use super::super::cell::lines;
use crate::WorkedAnswers;
use crate::scoring::extract::{THINK, boxed};

/// The lines of some working, without the tags of a think block.
pub fn steps(working: &str) -> Vec<String> {
    lines(&working.replace(THINK[0], "").replace(THINK[1], "\n"))
}

/// The working and the result of an answer whose last line has `####`.
fn around_hashes(answer: &str) -> Option<(&str, &str)> {
    answer.trim_end().rsplit_once("####").filter(|(_, result)| !result.trim().is_empty() && !result.contains('\n'))
}

/// Whether the `####` is GSM8K's, and not a Markdown heading after a blank line or a part of a sentence.
fn has_hashes(answer: &str) -> bool {
    around_hashes(answer).is_some_and(|(working, result)| {
        let is_short = result.split_whitespace().count() == 1 || !result.contains(char::is_alphabetic);
        let starts_line = working.is_empty() || (working.ends_with('\n') && !working.ends_with("\n\n"));
        !working.ends_with('#') && (is_short || starts_line || working.trim_end().ends_with(">>"))
    })
}

/// The convention that most of a file's answers follow. Only a column of solutions is searched for boxes.
pub fn convention(answers: &[String], are_solutions: bool) -> WorkedAnswers {
    let most =
        |follows: &dyn Fn(&str) -> bool| 2 * answers.iter().filter(|answer| follows(answer)).count() > answers.len();
    if most(&has_hashes) {
        WorkedAnswers::Hashes
    } else if are_solutions && most(&|answer| boxed(answer).is_some()) {
        WorkedAnswers::Boxed
    } else {
        WorkedAnswers::Whole
    }
}

/// The steps and the result, or `None` if this answer does not follow the convention.
pub fn parts(answer: &str, convention: WorkedAnswers) -> Option<(Vec<String>, String)> {
    let parted = |(working, result): (&str, &str)| (steps(working), result.trim().to_owned());
    match convention {
        WorkedAnswers::Hashes => around_hashes(answer).map(parted),
        WorkedAnswers::Boxed => Some((steps(answer), boxed(answer)?)),
        WorkedAnswers::Think => answer.split_once(THINK[1]).map(parted),
        WorkedAnswers::Auto | WorkedAnswers::Whole => Some((Vec::new(), answer.into())),
    }
}
