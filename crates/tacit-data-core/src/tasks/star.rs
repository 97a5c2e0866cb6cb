use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require_within};

use super::graph_prompt::{Question, backward, complete_graph_symbols, graph_identity};
use super::labels::shuffled_labels;

/// The settings of [`Star`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StarConfig {
    /// Arms that leave the centre. Default 2.
    pub arms: usize,
    /// Nodes in an arm, the centre included. Default 4.
    pub length: usize,
    /// Names that the nodes are drawn from, at most 200. Default 12.
    pub labels: usize,
}

impl Default for StarConfig {
    fn default() -> Self {
        Self { arms: 2, length: 4, labels: 12 }
    }
}

impl StarConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Star> {
        require_within!("star.arms", self.arms, 2..=50);
        require_within!("star.length", self.length, 2..=50);
        require_within!("star.labels", self.labels, 3..=200);
        let nodes = self.arms * (self.length - 1) + 1;
        tacit_core::require!(
            self.labels >= nodes,
            "star.labels is {}, but the graph has {nodes} nodes; raise it",
            self.labels
        );
        Ok(Star(self.clone()))
    }
}

/// The path from the centre of a star to the tip of one arm, from "The Pitfalls of Next-Token Prediction". Only the
/// first step is hard. The chain of thought is the path backward.
#[derive(Clone, Debug)]
pub struct Star(StarConfig);

impl Task for Star {
    fn generate(&self, rng: &mut Rng) -> Example {
        let arms = self.0.arms;
        let length = self.0.length - 1;
        let labels = self.0.labels;
        let nodes = shuffled_labels(labels, rng);
        let centre = nodes[0];
        let path = &nodes[1..=length];
        let parent = |index: usize| if (index - 1).is_multiple_of(length) { centre } else { nodes[index - 1] };
        let edges = (1..=arms * length).map(|index| (parent(index), nodes[index])).collect();
        Question { edges, start: centre, goals: vec![path[length - 1]] }.into_example(path, &backward(path), rng)
    }

    fn verify(&self, prompt: &str, answer: &str) -> bool {
        Question::parse(prompt).is_some_and(|question| question.is_solved_by(answer, false))
    }

    fn symbols(&self) -> Vec<String> {
        complete_graph_symbols(self.0.labels)
    }

    fn identity(&self, prompt: &str) -> String {
        graph_identity(prompt)
    }
}
