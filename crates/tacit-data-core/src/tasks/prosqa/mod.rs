//! ProsQA: which of two concepts does a chain of rules lead to?

mod graph;
mod text;

use graph::Dag;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require, require_within};
use text::{CONCEPTS, PEOPLE, Question};

use super::published::is_published;

/// The settings of [`ProsQa`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ProsQaConfig {
    /// The fewest rules from the person to the answer, 1 to 4. Default 3.
    pub min_hops: usize,
    /// The most, up to 6. Default 4.
    pub max_hops: usize,
    /// The share of problems whose wrong concept would be the answer for the other person. No rule that ignores the
    /// person can beat a guess on those. Default 0, as published.
    pub balanced_share: f64,
    /// The share of training problems that ask for nearer concepts, from one hop on. Default 0, as published.
    pub easy_share: f64,
}

impl Default for ProsQaConfig {
    fn default() -> Self {
        Self { min_hops: 3, max_hops: 4, balanced_share: 0.0, easy_share: 0.0 }
    }
}

impl ProsQaConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<ProsQa> {
        require_within!("prosqa.min_hops", self.min_hops, 1..=4);
        require_within!("prosqa.max_hops", self.max_hops, 1..=6);
        require!(self.min_hops <= self.max_hops, "prosqa.min_hops is above prosqa.max_hops; lower it");
        require_within!("prosqa.balanced_share", self.balanced_share, 0.0..=1.0);
        require_within!("prosqa.easy_share", self.easy_share, 0.0..=1.0);
        Ok(ProsQa(self.clone()))
    }
}

/// The logic questions of "Training Large Language Models to Reason in a Continuous Latent Space", in their published
/// sentences: `Tom is a lempus. Every lempus is a terpus. … Is Tom a terpus or gorpus?`
///
/// A model from scratch gets one token for each name, and so two for each rule. The chain of thought is a shortest path.
/// An answer is judged by the concept that it ends in. It never yields a graph of the public validation or test files.
#[derive(Clone, Debug)]
pub struct ProsQa(ProsQaConfig);

impl ProsQa {
    /// Draws graphs until `choose` finds the right and the wrong concept in one, given the asked person and the other.
    fn draw(&self, rng: &mut Rng, choose: impl Fn(&Dag, [usize; 2], &mut Rng) -> Option<[usize; 2]>) -> Example {
        loop {
            let dag = Dag::grown(rng);
            let person = rng.random_range(0..2);
            if let Some(concepts) = choose(&dag, [person, 1 - person], rng)
                && !is_published(&dag.identity())
            {
                return worded(&dag, person, concepts, rng);
            }
        }
    }

    /// The farthest leaf that `person` alone reaches, if it is as far as the settings ask.
    fn answer(&self, dag: &Dag, person: usize, rng: &mut Rng) -> Option<usize> {
        let hops = dag.hops_from(&[person]);
        let mut leaves: Vec<_> = dag.own_nodes(person).filter(|&node| dag.is_leaf(node)).collect();
        leaves.shuffle(rng);
        let is_in_range = |hops: usize| (self.0.min_hops..=self.0.max_hops).contains(&hops);
        leaves.into_iter().max_by_key(|&leaf| hops[leaf]).filter(|&leaf| hops[leaf].is_some_and(is_in_range))
    }
}

/// The example that asks whether `person` is the first or the second of `concepts`, of which the first is right.
fn worded(dag: &Dag, person: usize, concepts: [usize; 2], rng: &mut Rng) -> Example {
    let [mut people, mut kinds] = [&PEOPLE[..], &CONCEPTS].map(<[_]>::to_vec);
    people.shuffle(rng);
    kinds.shuffle(rng);
    let name = |node| if dag.is_person(node) { people.pop() } else { kinds.pop() }.unwrap_or_default();
    let names: Vec<_> = (0..dag.len()).map(name).collect();
    let mut rules: Vec<_> = dag.edges().map(|edge| edge.map(|node| names[node])).collect();
    rules.shuffle(rng);
    let mut choices = concepts.map(|node| names[node]);
    choices.shuffle(rng);
    let path = dag.shortest_path(person, concepts[0], rng);
    let steps = path.windows(2).map(|pair| text::rule([names[pair[0]], names[pair[1]]])).collect();
    let question = Question { rules, person: names[person], choices };
    Example::new(question.to_string(), text::rule([names[person], names[concepts[0]]])).with_steps(steps)
}

impl Task for ProsQa {
    fn generate(&self, rng: &mut Rng) -> Example {
        let is_balanced = rng.random_bool(self.0.balanced_share);
        self.draw(rng, |dag, [person, other], rng| {
            let right = self.answer(dag, person, rng)?;
            let leaves = || dag.own_nodes(other).filter(|&node| dag.is_leaf(node)).collect::<Vec<_>>();
            Some([right, if is_balanced { self.answer(dag, other, rng)? } else { *leaves().choose(rng)? }])
        })
    }

    fn generate_training(&self, rng: &mut Rng) -> Example {
        if !rng.random_bool(self.0.easy_share) {
            return self.generate(rng);
        }
        let wanted = Some(rng.random_range(1..=self.0.min_hops));
        self.draw(rng, |dag, people, rng| {
            let [right, wrong] = people.map(|person| {
                let hops = dag.hops_from(&[person]);
                dag.own_nodes(person).filter(|&node| hops[node] == wanted).collect::<Vec<_>>().choose(rng).copied()
            });
            Some([right?, wrong?])
        })
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        Question::parse(problem).is_ok_and(|question| {
            let (dag, node) = question.graph();
            let chosen = text::last_name(answer);
            question.choices.contains(&chosen) && dag.hops_from(&[node(question.person)])[node(chosen)].is_some()
        })
    }

    fn symbols(&self) -> Vec<String> {
        PEOPLE.iter().chain(&CONCEPTS).chain(&["?"]).map(|&name| name.into()).collect()
    }

    fn notation(&self) -> Option<fn(&str) -> String> {
        Some(text::notation)
    }

    fn spelled_out(&self, problem: &str, answer: &str) -> String {
        match Question::parse(problem) {
            Ok(question) if CONCEPTS.contains(&answer) => text::rule([question.person, answer]),
            _ => answer.into(),
        }
    }

    /// Choosing the concept that is farther from any person, whoever is asked about.
    fn shortcut(&self, problem: &str) -> Option<f64> {
        let question = Question::parse(problem).ok()?;
        let (dag, node) = question.graph();
        let hops = dag.hops_from(&(0..dag.len()).filter(|&node| dag.is_person(node)).collect::<Vec<_>>());
        let reached = dag.hops_from(&[node(question.person)]);
        let mut choices = question.choices.map(node);
        choices.sort_by_key(|&choice| reached[choice].is_some());
        Some(0.5 + 0.5 * f64::from(hops[choices[1]].cmp(&hops[choices[0]]) as i8))
    }

    fn without_shortcut(&self) -> Option<Box<dyn Task>> {
        Some(Box::new(Self(ProsQaConfig { balanced_share: 1.0, ..self.0.clone() })))
    }

    /// The graph's shape, whatever its names and its question.
    fn identity(&self, problem: &str) -> String {
        Question::parse(problem).map_or_else(|_| problem.into(), |question| question.graph().0.identity())
    }

    fn typed(&self, text: &str) -> Result<String> {
        Question::parse(text).map(|question| question.to_string())
    }
}
