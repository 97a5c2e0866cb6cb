//! Figures as Markdown tables.

use serde_json::{Value, json};
use tacit::internal::{FORMAT, mean, spread};

use crate::results::Results;

/// A Markdown table under a title, with its columns lined up for a terminal.
pub fn markdown(title: &str, header: &[&str], rows: &[Vec<String>]) -> String {
    let header: Vec<_> = header.iter().map(|name| escaped(name)).collect();
    let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(|cell| escaped(cell)).collect()).collect();
    let width =
        |column: usize| rows.iter().chain([&header]).map(|row| row[column].chars().count()).max().unwrap_or(0).max(3);
    let rule =
        (0..header.len()).map(|column| "-".repeat(width(column) - 1) + if column == 0 { "-" } else { ":" }).collect();
    let line = |row: &Vec<String>| {
        let pad = |(column, cell): (usize, &String)| {
            if column == 0 { format!("{cell:<0$}", width(0)) } else { format!("{cell:>0$}", width(column)) }
        };
        format!("| {} |\n", row.iter().enumerate().map(pad).collect::<Vec<_>>().join(" | "))
    };
    format!("{}\n\n{}\n", escaped(title), [&header, &rule].into_iter().chain(&rows).map(line).collect::<String>())
}

/// A user's text, which then cannot end a cell or a line, start any markup, or control a terminal.
fn escaped(text: &str) -> String {
    let symbols: Vec<_> = text.chars().map(|symbol| if symbol.is_control() { ' ' } else { symbol }).collect();
    let is_letter = |at: usize| symbols.get(at).is_some_and(|symbol| symbol.is_alphanumeric());
    let is_markup = |at: usize| match symbols[at] {
        '\\' | '|' | '<' | '*' | '`' | '~' | '&' | '$' => true,
        ']' => matches!(symbols.get(at + 1), Some('(' | '[' | ':')),
        // Within a word it is no emphasis.
        '_' => !(is_letter(at.wrapping_sub(1)) && is_letter(at + 1)),
        '#' | '>' => at == 0,
        _ => false,
    };
    (0..symbols.len()).flat_map(|at| is_markup(at).then_some('\\').into_iter().chain([symbols[at]])).collect()
}

/// The mean of some values times `scale`, and if wanted their spread.
pub fn cell(values: &[f64], scale: f64, digits: usize, with_spread: bool) -> String {
    if values.is_empty() {
        return String::new();
    }
    let spread = spread(values).filter(|_| with_spread).map(|spread| format!(" ± {:.digits$}", scale * spread));
    format!("{:.digits$}{}", scale * mean(values), spread.unwrap_or_default())
}

/// The figure `key` of each run that has it.
pub fn each(runs: &[Value], key: &str) -> Vec<f64> {
    runs.iter().filter_map(|run| run[key].as_f64()).collect()
}

/// The mean of that figure; `None` if no run has it.
pub fn mean_of(runs: &[Value], key: &str) -> Option<f64> {
    Some(each(runs, key)).filter(|values| !values.is_empty()).map(|values| mean(&values))
}

/// Each seed's accuracy in whole percent.
pub fn by_seed(accuracies: &[f64]) -> String {
    accuracies.iter().map(|accuracy| format!("{:.0}", 100.0 * accuracy)).collect::<Vec<_>>().join(", ")
}

/// A line on what training one of these runs took.
pub fn cost(name: &str, runs: &[Value]) -> String {
    let seconds = cell(&each(runs, "seconds"), 1.0, 0, false);
    format!("{name}: {} steps, {} parameters, {seconds} s on one thread.\n", runs[0]["step"], runs[0]["parameters"])
}

/// A suite's tables as text and as JSON.
#[derive(Default)]
pub struct Tables {
    text: String,
    results: Vec<Value>,
}

impl Tables {
    pub fn add(&mut self, title: &str, header: &[&str], rows: &[Vec<String>]) {
        self.text += &markdown(title, header, rows);
        let value = |cell: &String| cell.parse::<f64>().map_or(json!(cell), |number| json!(number));
        let object = |row: &Vec<String>| {
            [("table", json!(title))]
                .into_iter()
                .chain(header.iter().copied().zip(row.iter().map(value)))
                .collect::<Value>()
        };
        self.results.extend(rows.iter().map(object));
    }

    pub fn with_note(self, note: &str) -> Results {
        let text = if self.text.is_empty() { self.text } else { format!("{}{note}\n", self.text) };
        Results::new(text, json!({"format": FORMAT, "results": self.results, "note": note}))
    }
}
