use rand::RngExt;
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require, require_within};

const PROMPT: &str = "story";
/// Singular, then plural.
const DETERMINERS: [[&str; 2]; 2] = [["this", "that"], ["these", "those"]];
/// By number, then masculine and feminine.
const NOUNS: [[[&str; 3]; 2]; 2] =
    [[["king", "boy", "monk"], ["queen", "girl", "nun"]], [["kings", "boys", "monks"], ["queens", "girls", "nuns"]]];
const REFLEXIVES: [[&str; 2]; 2] = [["himself", "herself"], ["themselves"; 2]];
/// By number, then present and past.
const AUXILIARIES: [[&str; 2]; 2] = [["is", "was"], ["are", "were"]];
const VERBS: [&str; 4] = ["calling", "washing", "hiding", "teaching"];

/// The settings of [`Grammar`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GrammarConfig {
    /// The sentences of a story, 1 to 64, of 11 words each. Default 3.
    pub sentences: usize,
}

impl Default for GrammarConfig {
    fn default() -> Self {
        Self { sentences: 3 }
    }
}

impl GrammarConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Grammar> {
        require_within!("grammar.sentences", self.sentences, 1..=64);
        Ok(Grammar(self.sentences))
    }
}

/// Stories of sentences such as `this king whom those nuns were calling was washing himself .`
///
/// A noun agrees in number with its determiner and its auxiliary, and the subject in number and gender with its
/// reflexive, across the inner clause. The whole story has one tense. The only prompt is `story`.
#[derive(Clone, Debug)]
pub struct Grammar(usize);

/// The words that each place of a sentence may hold, given the subject's and the inner noun's number and gender.
fn sentence(tense: usize, [number, gender, inner_number, inner_gender]: [usize; 4]) -> [&'static [&'static str]; 11] {
    [
        &DETERMINERS[number],
        &NOUNS[number][gender],
        &["whom"],
        &DETERMINERS[inner_number],
        &NOUNS[inner_number][inner_gender],
        &AUXILIARIES[inner_number][tense..=tense],
        &VERBS,
        &AUXILIARIES[number][tense..=tense],
        &VERBS,
        &REFLEXIVES[number][gender..=gender],
        &["."],
    ]
}

fn forms(tense: usize) -> impl Iterator<Item = [&'static [&'static str]; 11]> {
    (0..16).map(move |bits| sentence(tense, [0, 1, 2, 3].map(|place| bits >> place & 1)))
}

impl Task for Grammar {
    fn generate(&self, rng: &mut Rng) -> Example {
        let tense = rng.random_range(0..2);
        let mut words = Vec::new();
        for _ in 0..self.0 {
            let places = sentence(tense, [(); 4].map(|()| rng.random_range(0..2)));
            words.extend(places.iter().filter_map(|choices| choices.choose(rng).copied()));
        }
        Example::new(PROMPT, words.join(" "))
    }

    fn verify(&self, _problem: &str, answer: &str) -> bool {
        let words: Vec<_> = answer.split_whitespace().collect();
        let fits = |tense, words: &[&str]| {
            forms(tense).any(|places| places.iter().zip(words).all(|(choices, word)| choices.contains(word)))
        };
        words.len() == 11 * self.0 && (0..2).any(|tense| words.chunks(11).all(|words| fits(tense, words)))
    }

    fn symbols(&self) -> Vec<String> {
        let mut words: Vec<_> = (0..2).flat_map(forms).flatten().flatten().copied().chain([PROMPT]).collect();
        words.sort_unstable();
        words.dedup();
        words.into_iter().map(String::from).collect()
    }

    fn is_open(&self) -> bool {
        true
    }

    fn typed(&self, text: &str) -> Result<String> {
        require!(text.trim() == PROMPT, "this task has one prompt; write {PROMPT}");
        Ok(PROMPT.into())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::{DataConfig, Split, Splits};

    #[test]
    fn each_broken_agreement_is_caught() {
        let story = "this king whom those nuns were calling was washing himself . \
                     these girls whom that boy was hiding were teaching themselves .";
        assert!(Grammar(2).verify(PROMPT, story) && !Grammar(3).verify(PROMPT, story));
        for (old, new) in [
            ("this king", "these king"),
            ("those nuns", "those nun"),
            ("were calling", "was calling"),
            ("was washing", "were washing"),
            ("himself", "herself"),
            ("was hiding were", "is hiding are"),
            ("hiding", "whom"),
        ] {
            assert!(!Grammar(2).verify(PROMPT, &story.replace(old, new)), "{new}");
        }
    }

    #[test]
    fn stories_are_valid_and_in_one_split_only() {
        let config = DataConfig { train_examples: 2000, test_examples: 300, ..DataConfig::default() };
        let splits = Splits::from_task(&Grammar(1), &config).unwrap();
        let all = [Split::Train, Split::Validation, Split::Test].into_iter().flat_map(|split| splits.examples(split));
        let stories: HashSet<_> = all.map(|example| &example.answer).collect();
        assert!(stories.len() == 2800 && stories.iter().all(|story| Grammar(1).verify(PROMPT, story)));
    }
}
