//! What a file held that did not become part of an example.

use std::cell::RefCell;
use std::collections::HashSet;

use super::row::Place;

/// More unused columns than this are not listed.
const MAX_NAMES: usize = 40;

/// The messages so far, so that the shards of a folder do not each repeat them.
#[derive(Default)]
pub struct Said(RefCell<HashSet<String>>);

impl Said {
    pub fn info(&self, file: &Place, message: String) {
        self.log(log::Level::Info, file, message);
    }

    fn log(&self, level: log::Level, file: &Place, message: String) {
        if self.0.borrow_mut().insert(message.clone()) {
            log::log!(level, "{file}: {message}");
        }
    }
}

#[derive(Default)]
pub struct Notes {
    unused: Vec<String>,
    /// What happened, to how many rows, and where first.
    counts: Vec<(&'static str, u64, Place)>,
}

/// A name from a file as a message shows it.
pub fn shown(name: &str) -> String {
    name.chars().take(40).collect()
}

impl Notes {
    /// Notes a column or field that holds something and is not used.
    pub fn unused(&mut self, name: &str) {
        if self.unused.len() <= MAX_NAMES && !self.unused.iter().any(|listed| listed == name) {
            self.unused.push(name.into());
        }
    }

    /// Counts a row. `what` follows the words "3 rows".
    pub fn count(&mut self, what: &'static str, place: &Place) {
        match self.counts.iter_mut().find(|(listed, ..)| *listed == what) {
            Some((_, count, _)) => *count += 1,
            None => self.counts.push((what, 1, place.clone())),
        }
    }

    pub fn warn(&self, file: &Place, said: &Said) {
        if !self.unused.is_empty() {
            let names: Vec<_> = self.unused.iter().take(MAX_NAMES).map(|name| format!("{:?}", shown(name))).collect();
            let more = if self.unused.len() > MAX_NAMES { " and more" } else { "" };
            let fix = "name a column in a setting such as data.steps_column, or list it in data.ignore_columns";
            said.log(log::Level::Warn, file, format!("not used: {}{more}; {fix}", names.join(", ")));
        }
        for (what, count, first) in &self.counts {
            match count {
                1 => log::warn!("{first}: 1 row {what}"),
                _ => log::warn!("{first}, and later: {count} rows {what}"),
            }
        }
    }
}
