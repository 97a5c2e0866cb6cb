//! Files of a task's problems, as their papers publish them or in any of the usual formats.

use std::io::{BufRead, Read};
use std::path::Path;

use tacit_core::{Example, Result, Task, require};

use super::{HEAD_BYTES, Place, Row, Said, Sink, decode, lines, read_file, walk};
use crate::DataConfig;

/// The columns in which ProsQA's files repeat their questions as graphs.
const GRAPH_COLUMNS: [&str; 6] = ["idx_to_symbol", "edges", "root", "target", "neg_target", "neighbor_k"];

/// Hands each problem of a file or folder to `each`. One that is not of the task's form, or whose answer does not solve
/// it, is an error.
pub fn read_each(path: &Path, task: &dyn Task, config: &DataConfig, each: Sink<'_>) -> Result<()> {
    let said = Said::default();
    let read = |file: &Path, sink: Sink<'_>| {
        let place = Place::of_file(file);
        let mut head = Vec::new();
        // What cannot be read is reported by the reader that is then chosen.
        let _ = decode::open(file).map(|text| text.take(HEAD_BYTES).read_to_end(&mut head));
        let head = String::from_utf8_lossy(&head);
        if head.lines().take(5).any(is_path) {
            return read_paths(&mut decode::open(file)?, &place, sink);
        }
        let mut config = config.clone();
        if head.contains("neg_target") {
            config.ignore_columns.extend(GRAPH_COLUMNS.map(String::from));
        }
        read_file(file, &config, &said, sink)
    };
    walk(path, &read, &mut |mut row| {
        let example = &mut row.example;
        let text = if example.is_text() { &example.text } else { &example.prompt };
        example.prompt = task.typed(text).map_err(|error| error.at(&row.place))?;
        example.text.clear();
        require!(
            example.answer.is_empty() || task.verify(&example.prompt, &example.answer),
            "{}: this answer does not solve its problem; correct it",
            row.place
        );
        // A line of multiplication has its partial products in one piece.
        if let [chain] = &example.steps[..] {
            example.steps = chain.replace(" + ", "\n+ ").lines().map(String::from).collect();
        }
        each(row)
    })
}

/// Whether a line is of path-star's form, `edges/start,goal=path`.
fn is_path(line: &str) -> bool {
    line.contains('|') && line.contains('/') && line.chars().all(|it| it.is_ascii_digit() || ",|/= \t".contains(it))
}

fn read_paths(text: &mut dyn BufRead, file: &Place, sink: Sink<'_>) -> Result<()> {
    let mut has_started = false;
    lines::each_line(text, file, |line, place| {
        has_started |= line.contains('|');
        let (problem, path) = line.split_once('=').unwrap_or((line, ""));
        if has_started && !line.trim().is_empty() {
            return sink(Row::new(Example::new(problem.trim(), path.trim()), place));
        } else if !line.trim().is_empty() {
            log::warn!("{place}: skipped as a title");
        }
        Ok(())
    })
}
