//! Follows a table's quotes. It finds fields such as `"Hi" he said`, whose quotes the CSV reader would drop without a
//! word, and removes the spaces in `a, "b"`, after which it would keep them.

use std::collections::VecDeque;

#[derive(Clone, Copy)]
enum State {
    FieldStart,
    Unquoted,
    Quoted,
    AfterQuote,
}

/// Follows a table's bytes, and notes where text comes after a field's closing quote.
pub struct StrayQuotes {
    delimiter: u8,
    skips_spaces: bool,
    state: State,
    /// The spaces at the start of this field, which are not passed on yet.
    spaces: usize,
    passed: u64,
    found: VecDeque<u64>,
}

impl StrayQuotes {
    /// With `skips_spaces`, a quote after spaces opens a field too.
    pub fn new(delimiter: u8, skips_spaces: bool) -> Self {
        Self { delimiter, skips_spaces, state: State::FieldStart, spaces: 0, passed: 0, found: VecDeque::new() }
    }

    /// The bytes for the CSV reader.
    pub fn follow(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut passed = Vec::with_capacity(bytes.len());
        for &byte in bytes {
            self.state = match (self.state, byte) {
                (State::FieldStart, b' ') if self.skips_spaces => {
                    self.spaces += 1;
                    continue;
                }
                (State::Quoted, b'"') => State::AfterQuote,
                (State::Quoted, _) | (State::FieldStart | State::AfterQuote, b'"') => State::Quoted,
                _ if byte == self.delimiter || byte == b'\n' => State::FieldStart,
                (State::AfterQuote, b' ') => State::AfterQuote,
                (State::AfterQuote, _) => {
                    self.found.push_back(self.passed + passed.len() as u64);
                    State::Unquoted
                }
                _ => State::Unquoted,
            };
            let spaces = std::mem::take(&mut self.spaces);
            passed.extend(std::iter::repeat_n(b' ', if byte == b'"' { 0 } else { spaces }).chain([byte]));
        }
        self.passed += passed.len() as u64;
        passed
    }

    /// Whether there are any before this byte that no earlier call has told of.
    pub fn any_before(&mut self, end: u64) -> bool {
        let count = self.found.partition_point(|&offset| offset < end);
        self.found.drain(..count).len() > 0
    }
}
