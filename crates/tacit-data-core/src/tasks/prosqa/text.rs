//! ProsQA's sentences, and the symbols that stand for them.

use std::fmt;

use tacit_core::{Error, Result, require};

use super::graph::Dag;

/// The names in the public files, in order.
pub const PEOPLE: [&str; 17] = [
    "Alex", "Bob", "Carol", "Davis", "Eva", "Fae", "Gabriel", "Jack", "Max", "Oliver", "Polly", "Rex", "Sally", "Sam",
    "Stella", "Tom", "Wren",
];
pub const CONCEPTS: [&str; 38] = [
    "bompus", "boompus", "brimpus", "chorpus", "dumpus", "felpus", "fompus", "gerpus", "gorpus", "grimpus", "gwompus",
    "hilpus", "impus", "jelpus", "jompus", "kerpus", "lempus", "lorpus", "numpus", "quimpus", "rempus", "rompus",
    "rorpus", "scrompus", "shumpus", "sterpus", "storpus", "terpus", "timpus", "tumpus", "vumpus", "worpus", "wumpus",
    "yerpus", "yimpus", "yumpus", "zhorpus", "zumpus",
];
/// More names than a graph of all of them could hold.
const MAX_NAMES: usize = 6000;

pub struct Question<'a> {
    /// Each says that its first is a kind of its second.
    pub rules: Vec<[&'a str; 2]>,
    pub person: &'a str,
    pub choices: [&'a str; 2],
}

fn node_of(name: &str) -> Option<usize> {
    CONCEPTS.binary_search(&name).map(|at| PEOPLE.len() + at).or_else(|_| PEOPLE.binary_search(&name)).ok()
}

fn names(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    let words = text.split_whitespace().map(|word| word.trim_end_matches(['.', '?']));
    words.filter(|word| !["", "Every", "is", "Is", "a", "an", "or"].contains(word))
}

pub fn last_name(text: &str) -> &str {
    names(text).next_back().unwrap_or_default()
}

pub fn rule([kind, wider]: [&str; 2]) -> String {
    let every = if kind.starts_with(char::is_uppercase) { "" } else { "Every " };
    format!("{every}{kind} is a {wider}.")
}

/// A question as its rules' pairs, then `? CHOICE ? CHOICE PERSON`; any other sentence as the concept that it leads to.
pub fn notation(text: &str) -> String {
    if !text.contains('?') {
        return last_name(text).into();
    }
    let Ok(Question { rules, person, choices }) = Question::parse(text) else { return text.into() };
    [rules.as_flattened(), &["?", choices[0], "?", choices[1], person]].concat().join(" ")
}

impl<'a> Question<'a> {
    /// Reads the sentences, or their [`notation`].
    pub fn parse(text: &'a str) -> Result<Self> {
        const FORM: &str = "write it as \"Tom is a lempus. Every lempus is a terpus. Is Tom a terpus or gorpus?\"";
        let names: Vec<_> = names(text).take(MAX_NAMES).collect();
        let malformed = || Error::Input(format!("this is no ProsQA question; {FORM}"));
        let (rules, &[first, second, third]) = names.split_last_chunk().ok_or_else(malformed)?;
        let (rules @ [_, ..], []) = rules.as_chunks() else { return Err(malformed()) };
        if let Some(unknown) = names.iter().find(|name| node_of(name).is_none()) {
            let shown: String = unknown.chars().take(40).collect();
            return Err(Error::Input(format!("{shown:?} is none of ProsQA's names; {FORM}")));
        }
        let is_worded = PEOPLE.contains(&first);
        let (person, choices) = if is_worded { (first, [second, third]) } else { (third, [first, second]) };
        require!(names.len() < MAX_NAMES && text.contains('?') && PEOPLE.contains(&person), "{}", malformed());
        Ok(Self { rules: rules.into(), person, choices })
    }

    /// Its graph, and the node of each of its names.
    pub fn graph(&self) -> (Dag, impl Fn(&str) -> usize + Copy + use<>) {
        let node = |name: &str| node_of(name).expect("a question has known names");
        let mut parents = vec![0; PEOPLE.len() + CONCEPTS.len()];
        self.rules.iter().for_each(|&[from, to]| parents[node(to)] |= 1 << node(from));
        (Dag(parents), node)
    }
}

impl fmt::Display for Question<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rules.iter().try_for_each(|&pair| write!(f, "{} ", rule(pair)))?;
        write!(f, "Is {} a {} or {}?", self.person, self.choices[0], self.choices[1])
    }
}
