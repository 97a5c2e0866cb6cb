//! Finds fields such as `"Hi" he said`, whose quotes the CSV reader would drop without a word.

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
    state: State,
    seen: u64,
    found: VecDeque<u64>,
}

impl StrayQuotes {
    pub fn new(delimiter: u8) -> Self {
        Self { delimiter, state: State::FieldStart, seen: 0, found: VecDeque::new() }
    }

    pub fn follow(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.state = match (self.state, byte) {
                (State::Quoted, b'"') => State::AfterQuote,
                (State::Quoted, _) | (State::FieldStart | State::AfterQuote, b'"') => State::Quoted,
                _ if byte == self.delimiter || byte == b'\n' => State::FieldStart,
                (State::AfterQuote, b' ') => State::AfterQuote,
                (State::AfterQuote, _) => {
                    self.found.push_back(self.seen);
                    State::Unquoted
                }
                _ => State::Unquoted,
            };
            self.seen += 1;
        }
    }

    /// Whether there are any before this byte that no earlier call has told of.
    pub fn any_before(&mut self, end: u64) -> bool {
        let count = self.found.partition_point(|&offset| offset < end);
        self.found.drain(..count).len() > 0
    }
}
