//! A method's [`View`]s as a page shows them.

use serde_json::{Value, json};
use tacit_core::{Input, Prediction, Slot, Token, Tokenizer, View};

const MOST_CHARACTERS: usize = 600;
const MOST_ROWS: usize = 16;
const MOST_COLUMNS: usize = 32;
const MOST_SLOTS: usize = 36;
/// How much of the prompt a picture of attention starts with, where it cannot hold all.
const PROMPT_SLOTS: usize = 6;

/// `answer` gives a prediction's `text`, and whether it is `right`.
pub fn shown(
    view: &View,
    prompt_length: usize,
    tokenizer: &dyn Tokenizer,
    answer: &dyn Fn(&Prediction) -> Value,
) -> Option<Value> {
    let word = |token: Token| match tokenizer.decode(&[token]).trim() {
        _ if token == tokenizer.vocabulary().end => "⟨end⟩".into(),
        "" => "␣".into(),
        text => text.to_owned(),
    };
    let (kind, title, rows): (_, _, Vec<_>) = match view {
        View::Attention(slots) => return Some(attention(slots, prompt_length, word)),
        View::Tokens(title, rows) => {
            let words = |tokens: &Vec<Option<Token>>| {
                json!(tokens.iter().take(MOST_COLUMNS).map(|token| token.map(word)).collect::<Vec<_>>())
            };
            ("tokens", title, thinned(rows, words))
        }
        View::Answers(title, rows) => ("answers", title, thinned(rows, answer)),
        View::Numbers(title, rows) => {
            let largest = rows
                .iter()
                .flat_map(|row| row.1.iter().take(MOST_COLUMNS))
                .fold(1e-6, |most: f32, value| most.max(value.abs()));
            let cell = |value: &f32| {
                let hue = if *value < 0.0 { "0,114,178" } else { "213,94,0" };
                json!({"value": format!("{value:.3}"), "colour": format!("rgba({hue},{:.2})", value.abs() / largest)})
            };
            let rows = thinned(rows, |numbers| numbers.iter().take(MOST_COLUMNS).map(cell).collect());
            return Some(json!({"kind": "numbers", "title": title, "rows": rows, "largest": format!("{largest:.3}")}));
        }
        _ => return None,
    };
    Some(json!({"kind": kind, "title": title, "rows": rows}))
}

/// At most [`MOST_ROWS`] rows, evenly spread from the first to the last.
fn thinned<T>(rows: &[(String, T)], contents: impl Fn(&T) -> Value) -> Vec<Value> {
    let count = rows.len().min(MOST_ROWS);
    let chosen = (0..count).map(|at| &rows[at * (rows.len() - 1) / (count - 1).max(1)]);
    chosen.map(|(label, row)| json!({"label": label, "cells": contents(row)})).collect()
}

/// The mask with its slots in the order of their times, as runs of seen slots.
fn attention(slots: &[Slot], prompt: usize, word: impl Fn(Token) -> String) -> Value {
    let mut slots = slots.to_vec();
    slots.sort_by_key(|slot| (slot.sight.token, slot.sight.after, slot.sight.hidden));
    let skipped = slots.len().saturating_sub(MOST_SLOTS).min(prompt.saturating_sub(PROMPT_SLOTS));
    let all = slots.len();
    let slots = &slots[skipped..slots.len().min(skipped + MOST_SLOTS)];
    let row = |(at, slot): (usize, &Slot)| {
        let (label, is_own) = match slot.input {
            Input::Token(token) => (word(token), false),
            Input::Vector { source, .. } => {
                (source.rsplit('_').next().unwrap_or(source).into(), source != tacit_core::IMAGE)
            }
            _ => ("?".into(), true),
        };
        let seen = (0..slots.len()).filter(|&key| key == at || slot.sight.sees(&slots[key].sight));
        let path: String = seen.map(|key| format!("M{} {}h11v11h-11z", 12 * key, 12 * at)).collect();
        let cut = |text: String| text.chars().take(10).collect::<String>();
        json!({"label": cut(label), "own": is_own, "path": path, "target": slot.target.map(|target| cut(word(target.token)))})
    };
    json!({"kind": "attention", "rows": slots.iter().enumerate().map(row).collect::<Vec<_>>(), "all": all})
}

pub fn shortened(text: &str) -> String {
    text.char_indices().nth(MOST_CHARACTERS).map_or(text.into(), |(end, _)| format!("{}…", &text[..end]))
}
