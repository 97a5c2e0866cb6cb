//! The characters or words of a text, and which are the commonest.

use std::collections::HashMap;

use crate::TokenizerKind;

/// Different symbols that merged counts keep. Past that the rarest are forgotten, which bounds the memory.
const MOST_COUNTED: usize = 1 << 21;

pub fn symbols(kind: TokenizerKind, text: &str) -> Vec<&str> {
    match kind {
        TokenizerKind::Word => {
            let lines = text.split_inclusive('\n');
            lines.flat_map(|line| line.split_whitespace().chain(line.ends_with('\n').then_some("\n"))).collect()
        }
        _ => text.split_inclusive(|_| true).collect(),
    }
}

#[derive(Default)]
pub struct SymbolCounts(HashMap<String, usize>);

impl SymbolCounts {
    pub fn add(&mut self, kind: TokenizerKind, text: &str) {
        for symbol in symbols(kind, text) {
            match self.0.get_mut(symbol) {
                Some(count) => *count += 1,
                None => drop(self.0.insert(symbol.into(), 1)),
            }
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(symbol, count)| *self.0.entry(symbol).or_default() += count);
        if self.0.len() > MOST_COUNTED {
            let mut counts: Vec<_> = self.0.values().copied().collect();
            let median = *counts.select_nth_unstable(self.0.len() / 2).1;
            self.0.retain(|_, count| *count > median);
        }
    }

    pub fn at_least(mut self, times: usize) -> Self {
        self.0.retain(|_, count| *count >= times);
        self
    }

    pub fn commonest(self, most: usize) -> Vec<String> {
        let mut ranked: Vec<_> = self.0.into_iter().collect();
        ranked.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        ranked.into_iter().map(|(symbol, _)| symbol).take(most).collect()
    }
}
