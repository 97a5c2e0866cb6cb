use serde_json::{Value, json};

use crate::console::Answer;
use crate::recipe::FORMAT;

/// A Markdown table under a title, with its columns lined up for a terminal.
pub fn markdown(title: &str, header: &[&str], rows: &[Vec<String>]) -> String {
    let header: Vec<String> = header.iter().map(|&name| name.into()).collect();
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
    format!("{title}\n\n{}\n", [&header, &rule].into_iter().chain(rows).map(line).collect::<String>())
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

/// Each seed's accuracy in whole percent.
pub fn by_seed(accuracies: &[f64]) -> String {
    accuracies.iter().map(|accuracy| format!("{:.0}", 100.0 * accuracy)).collect::<Vec<_>>().join(", ")
}

/// A line on what training one of these runs took.
pub fn cost(name: &str, runs: &[Value]) -> String {
    let seconds = cell(&each(runs, "seconds"), 1.0, 0, false);
    format!("{name}: {} steps, {} parameters, {seconds} s on one thread.\n", runs[0]["step"], runs[0]["parameters"])
}

pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The sample standard deviation; `None` for one value.
pub fn spread(values: &[f64]) -> Option<f64> {
    let squares: f64 = values.iter().map(|value| (value - mean(values)).powi(2)).sum();
    (values.len() > 1).then(|| (squares / (values.len() - 1) as f64).sqrt())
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

    pub fn with_note(self, note: &str) -> Answer {
        let text = if self.text.is_empty() { self.text } else { format!("{}{note}\n", self.text) };
        Answer { text, json: json!({"format": FORMAT, "results": self.results, "note": note}) }
    }
}
