//! What a whole file shows of its choices: which columns hold them, and how its answers name one.

use tacit_core::Result;

use super::super::cell::Record;
use super::choices::{Choices, WAYS, ambiguous, holds_wrong_answers};
use super::column::{Cells, Column};
use super::names::{Part, choice_column};
use crate::ChoiceAnswers;

/// Columns such as `A`, `B`, `C` or `option1`, `option2`, if the file's answers name them.
pub fn in_columns(sample: &[&Record], bound: &[Column]) -> Vec<Column> {
    let has_answers = bound.iter().any(|column| column.part == Part::Answer);
    let run_from = |(prefix, first): (&str, &str)| -> Option<Vec<Column>> {
        let label = |index: u8| match first.parse::<u8>() {
            Ok(start) => (start + index).to_string(),
            Err(_) => char::from(b'a' + index).to_string(),
        };
        let is_free = |column: &Column| !bound.iter().any(|other| other.overlaps(column));
        let find = |index| Column::find(Part::Choices, &format!("{prefix}{}", label(index)), sample).filter(is_free);
        let columns: Vec<_> = (0..26).map_while(find).collect();
        let all = [bound, &columns].concat();
        let answered = answered(sample, &all);
        let is_named = |(choices, answer): &&(Choices, Answer)| match prefix.is_empty() && columns.len() == 2 {
            // Two columns `a` and `b` may well be operands.
            true => choices.index(&answer.text, ChoiceAnswers::Letter).is_some(),
            false => WAYS.iter().any(|way| choices.index(&answer.text, way.0).is_some()),
        };
        let is_plain = prefix.starts_with(['o', 'c', 'e']) || (prefix.is_empty() && columns.len() > 2);
        let fits = match answered.is_empty() {
            true => is_plain,
            false => 2 * answered.iter().filter(is_named).count() > answered.len() || prefix.starts_with(['o', 'c']),
        };
        let are_wrong = columns.first().is_some_and(holds_wrong_answers);
        ((are_wrong && has_answers) || (!are_wrong && fits && columns.len() > 1)).then_some(columns)
    };
    let mut starts: Vec<_> = sample[0].fields.iter().filter_map(|field| choice_column(&field.key)).collect();
    // Bare numbers are the columns of a table without a header.
    starts.retain(|&(prefix, label)| label == "a" || (!prefix.is_empty() && ["0", "1"].contains(&label)));
    starts.sort_by_key(|&(_, label)| label);
    starts.into_iter().find_map(run_from).unwrap_or_default()
}

struct Answer {
    text: String,
    is_json_number: bool,
}

/// The choices and the answer of each record that has both, and can be read.
fn answered(sample: &[&Record], columns: &[Column]) -> Vec<(Choices, Answer)> {
    let of_record = |record: &&Record| {
        let mut cells = Cells::new(record, columns);
        let answer = cells.peek(Part::Answer)?;
        let answer = Answer { text: answer.text().ok()?.trim().into(), is_json_number: answer.cell.is_json_number() };
        Some((Choices::take(&mut cells, &answer.text).ok()??, answer))
    };
    sample.iter().filter_map(of_record).filter(|(choices, _)| choices.right.is_empty()).collect()
}

/// The one way that names a choice in every record. `Auto` if there is none, which leaves each row to speak for itself.
pub fn convention(sample: &[&Record], columns: &[Column]) -> Result<ChoiceAnswers> {
    let rows = answered(sample, columns);
    let indices =
        |way| rows.iter().map(|(choices, answer)| choices.index(&answer.text, way)).collect::<Option<Vec<_>>>();
    let mut fitting: Vec<_> = WAYS.iter().filter_map(|way| Some((way, indices(way.0)?))).collect();
    if rows.iter().any(|(choices, answer)| answer.is_json_number && choices.are_strings) && fitting.len() > 1 {
        fitting.retain(|(way, _)| way.0 != ChoiceAnswers::Text);
    }
    if rows.iter().all(|(choices, _)| !choices.labels.is_empty()) && indices(ChoiceAnswers::Letter).is_some() {
        fitting.retain(|(way, _)| way.0 == ChoiceAnswers::Letter);
    }
    if fitting.len() > 1 && !rows.iter().any(|(choices, _)| choices.are_numbered) {
        fitting.retain(|(way, _)| way.0 != ChoiceAnswers::Number);
    }
    let Some(((way, name, _), first)) = fitting.first().filter(|_| !rows.is_empty()) else {
        return Ok(ChoiceAnswers::Auto);
    };
    for ((_, other_name, _), other) in &fitting[1..] {
        let differs = |&row: &usize| rows[row].0.texts[first[row]] != rows[row].0.texts[other[row]];
        if let Some(row) = (0..rows.len()).find(differs) {
            return Err(ambiguous(&rows[row].1.text, name, other_name));
        }
    }
    Ok(*way)
}
