//! Finds an assistant's turn in a rendered conversation: from the end of the generation prompt to the end of the turn.

use serde_json::Value;
use tacit_core::{Result, Turn};

use super::template::Template;

pub const THINK: [&str; 2] = ["<think>", "</think>"];

pub struct Span<'a> {
    /// All that comes before the turn.
    pub context: String,
    /// What the assistant writes, without the token that ends it.
    pub text: String,
    pub end: Option<&'a str>,
}

/// Where each of the tokens `ends` stands in a text, in order.
fn ends_in<'a>(text: &str, ends: &'a [String]) -> Vec<(usize, &'a str)> {
    let places = |end: &'a String| text.match_indices(end.as_str()).map(|(at, _)| (at, end.as_str()));
    let mut found: Vec<_> = ends.iter().flat_map(places).collect();
    found.sort_unstable();
    found
}

/// Turn number `index` of `turns`. `ends` are the names of the tokens that may end a turn.
///
/// An earlier turn is as the whole conversation has it. The last follows the very prompt that generation will give.
pub fn find<'a>(
    template: &Template,
    turns: &[Turn],
    tools: &[Value],
    index: usize,
    ends: &'a [String],
) -> Result<Span<'a>> {
    let prompt = template.render(&turns[..index], tools, true)?;
    let is_last = index + 1 == turns.len();
    let mut whole = template.render(turns, tools, false)?;
    let ended = ends_in(&prompt, ends);
    if !is_last && ends_in(&whole, ends).len() <= ended.len() + 1 {
        // Nothing marks where this turn ends, but the end of the text.
        whole = template.render(&turns[..=index], tools, false)?;
    }
    let found = ends_in(&whole, ends);

    // A template may render earlier turns anew once more follow, but it keeps their number.
    let after = |list: &[(usize, &str)]| {
        ended.len().checked_sub(1).and_then(|last| list.get(last)).map_or(0, |(at, end)| at + end.len())
    };
    let (opening, rest) = (&prompt[after(&ended)..], &whole[after(&found)..]);
    let header = opening.rfind(THINK[0]).map_or(opening, |at| &opening[..at]);
    let shared = match [opening, header].into_iter().find(|start| rest.starts_with(start)) {
        Some(start) => start.len(),
        None => opening.chars().zip(rest.chars()).take_while(|(a, b)| a == b).map(|(a, _)| a.len_utf8()).sum(),
    };
    let start = after(&found) + shared;
    let end = found.iter().find(|(at, _)| *at >= start);
    let text = end.map_or(whole[start..].trim_end(), |(at, _)| &whole[start..*at]);
    let end = end.map(|(_, end)| *end);
    if is_last {
        Ok(Span { text: after_opening(&opening[shared..], text, &turns[index]), context: prompt, end })
    } else {
        Ok(Span { context: whole[..start].into(), text: text.into(), end })
    }
}

/// A turn's text after `opened`, which the generation prompt has and the rendered turn has not.
fn after_opening(opened: &str, text: &str, turn: &Turn) -> String {
    if !opened.contains(THINK[0]) {
        return text.into();
    }
    let answer = text.split_once(THINK[1]).map_or(text, |(_, answer)| answer.trim_start());
    if opened.contains(THINK[1]) {
        return answer.into();
    }
    // The template may have dropped the thought, which the model must still write and close.
    let thought = turn.content.split_once(THINK[1]).map_or(turn.reasoning.as_str(), |(thought, _)| thought);
    format!("{}\n{}\n\n{}", thought.trim().trim_start_matches(THINK[0]).trim_start(), THINK[1], answer.trim_start())
}
