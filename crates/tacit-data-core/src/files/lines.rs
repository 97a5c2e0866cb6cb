//! Plain text, and lines of `question||steps #### answer`.

use std::io::{BufRead, Read};

use tacit_core::{Example, Result};

use super::row::{MAX_ROW_BYTES, Place, Row, Sink};

/// Whether the first line is of the `||` form, or else a good share of them, below a title.
pub fn look_like_steps(head: &str) -> bool {
    let fits: Vec<_> = head.lines().filter(|line| !line.trim().is_empty()).map(|line| parse(line).is_some()).collect();
    fits.first() == Some(&true) || 3 * fits.iter().filter(|&&fits| fits).count() > fits.len().max(3)
}

fn parse(line: &str) -> Option<Example> {
    let (question, rest) = line.split_once("||")?;
    let (steps, answer) = rest.rsplit_once("####")?;
    let steps = steps.split_inclusive(">>").map(str::trim).filter(|step| !step.is_empty()).map(String::from).collect();
    Some(Example::new(question.trim(), answer.trim()).with_steps(steps)).filter(|example| !example.prompt.is_empty())
}

/// Hands over each line with its place. A line has the size of a row at most.
pub fn each_line(text: &mut dyn BufRead, file: &Place, mut each: impl FnMut(&str, Place) -> Result<()>) -> Result<()> {
    let mut line = Vec::new();
    for place in (1..).map(|number| file.line(number)) {
        line.clear();
        match text.take(MAX_ROW_BYTES as u64 + 1).read_until(b'\n', &mut line).map_err(|cause| file.error(cause))? {
            0 => break,
            count if count > MAX_ROW_BYTES => return Err(place.too_large()),
            _ => each(&String::from_utf8_lossy(&line), place)?,
        }
    }
    Ok(())
}

pub fn read_steps(text: &mut dyn BufRead, file: &Place, sink: Sink<'_>) -> Result<()> {
    let mut started = false;
    each_line(text, file, |line, place| {
        if line.bytes().all(|byte| b"| \t\n".contains(&byte)) {
            return Ok(());
        }
        started |= line.contains("####") || line.split_once("||").is_some_and(|(_, rest)| !rest.trim().is_empty());
        if !started {
            log::warn!("{place}: skipped as a title");
            return Ok(());
        }
        let malformed = || place.error("this line differs from the others; write it as question||steps #### answer");
        sink(Row::new(parse(line).ok_or_else(malformed)?, place.clone()))
    })
}

/// The file as one text, or as several where it is over the size of a row.
pub fn read_text(text: &mut dyn BufRead, file: &Place, sink: Sink<'_>) -> Result<()> {
    let mut pending = Vec::new();
    let mut line = 1;
    loop {
        let room = MAX_ROW_BYTES - pending.len();
        let full = text.take(room as u64).read_to_end(&mut pending).map_err(|cause| file.error(cause))? == room;
        let at_line_end = || pending.iter().rposition(|&byte| byte == b'\n').map(|at| at + 1);
        let whole_characters = || pending.utf8_chunks().next().map_or(0, |chunk| chunk.valid().len());
        let cut = if full { at_line_end().unwrap_or_else(whole_characters) } else { pending.len() };
        let piece = String::from_utf8_lossy(pending.drain(..cut).as_slice()).into_owned();
        let place = file.line(line);
        line += piece.matches('\n').count() as u64;
        if !piece.trim().is_empty() {
            sink(Row::new(Example::from_text(piece), place))?;
        }
        if !full {
            return Ok(());
        }
    }
}
