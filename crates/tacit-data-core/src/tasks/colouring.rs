use rand::RngExt;
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require, require_within};

use super::graph_prompt::Edge;

const COLOURS: [char; 3] = ['r', 'g', 'b'];

/// The settings of [`Colouring`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ColouringConfig {
    /// 4 to 10. Default 8; the GRAM paper also has 10.
    pub nodes: usize,
    /// The probability of each edge, 0.1 to 0.6, which that paper does not state. Default 0.4.
    pub density: f64,
}

impl Default for ColouringConfig {
    fn default() -> Self {
        Self { nodes: 8, density: 0.4 }
    }
}

impl ColouringConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Colouring> {
        require_within!("colouring.nodes", self.nodes, 4..=10);
        require_within!("colouring.density", self.density, 0.1..=0.6);
        let pairs = (0..self.nodes).flat_map(|from| (from + 1..self.nodes).map(move |to| (from, to))).collect();
        Ok(Colouring { config: self.clone(), pairs })
    }
}

/// Random graphs that three colours can colour, as in appendix E of the GRAM paper.
///
/// The prompt is a `.` for each node, then the adjacency matrix above its diagonal, row by row in `0` and `1`.
/// The answer is `r`, `g` or `b` for each node. Colourings that differ by a swap of colours count as one.
#[derive(Clone, Debug)]
pub struct Colouring {
    config: ColouringConfig,
    pairs: Vec<Edge>,
}

impl Colouring {
    /// The dots give each node a cell of its own, for a model that writes its answer over the prompt.
    fn prompt(&self, matrix: &str) -> String {
        ".".repeat(self.config.nodes) + matrix.trim_start_matches('.')
    }

    fn edges(&self, problem: &str) -> Option<Vec<Edge>> {
        let problem = problem.trim_start_matches('.');
        let is_matrix = problem.len() == self.pairs.len() && problem.bytes().all(|entry| b"01".contains(&entry));
        is_matrix.then(|| problem.match_indices('1').map(|(index, _)| self.pairs[index]).collect())
    }
}

impl Task for Colouring {
    fn generate(&self, rng: &mut Rng) -> Example {
        loop {
            let entry = |_| if rng.random_bool(self.config.density) { '1' } else { '0' };
            let matrix: String = self.pairs.iter().map(entry).collect();
            if let Some(colouring) = self.solutions(&matrix).unwrap_or_default().choose(rng) {
                return Example::new(self.prompt(&matrix), colouring);
            }
        }
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        let is_colouring = answer.len() == self.config.nodes && answer.chars().all(|colour| COLOURS.contains(&colour));
        is_colouring && self.conflicts(problem, answer) == Some(0)
    }

    fn symbols(&self) -> Vec<String> {
        ['.', '0', '1'].into_iter().chain(COLOURS).map(String::from).collect()
    }

    /// The same graph with any of its colourings, so that a fixed set of graphs teaches them all.
    fn augment(&self, example: &Example, rng: &mut Rng) -> Option<Example> {
        let one = self.solutions(&example.prompt)?.choose(rng)?.clone();
        Some(Example::new(&example.prompt, one))
    }

    fn solutions(&self, problem: &str) -> Option<Vec<String>> {
        let edges = self.edges(problem)?;
        let mut colourings = vec![String::new()];
        for node in 0..self.config.nodes {
            let mut longer = Vec::new();
            for start in &colourings {
                let used = COLOURS.iter().filter(|&&colour| start.contains(colour)).count();
                let clashes =
                    |colour: char| edges.iter().any(|&(from, to)| to == node && start[from..].starts_with(colour));
                let free = COLOURS.into_iter().take(used + 1).filter(|&colour| !clashes(colour));
                longer.extend(free.map(|colour| format!("{start}{colour}")));
            }
            colourings = longer;
        }
        Some(colourings)
    }

    /// The colours are named in the order in which they first appear.
    fn canonical(&self, answer: &str) -> String {
        let mut order = COLOURS;
        order.sort_by_key(|&colour| answer.find(colour).unwrap_or(usize::MAX));
        answer
            .chars()
            .map(|given| order.iter().position(|&colour| colour == given).map_or(given, |rank| COLOURS[rank]))
            .collect()
    }

    /// Edges whose ends do not have two different colours.
    fn conflicts(&self, problem: &str, answer: &str) -> Option<usize> {
        let colour = |node| answer.chars().nth(node).filter(|colour| COLOURS.contains(colour));
        let clashes = |&&(from, to): &&Edge| colour(from).zip(colour(to)).is_none_or(|(a, b)| a == b);
        Some(self.edges(problem)?.iter().filter(clashes).count())
    }

    fn typed(&self, text: &str) -> Result<String> {
        let matrix: String = text.split_whitespace().collect();
        let solutions = self.solutions(&matrix);
        require!(
            solutions.is_some(),
            "this is no graph; write the {} entries above its matrix's diagonal, each 0 or 1",
            self.pairs.len()
        );
        require!(
            solutions.is_some_and(|all| !all.is_empty()),
            "three colours cannot colour this graph; take an edge out"
        );
        Ok(self.prompt(&matrix))
    }

    fn board(&self, problem: &str, answer: &str) -> Option<String> {
        let edges = self.edges(problem)?;
        let named = |node| format!("{node}{}", answer.chars().nth(node).unwrap_or('?'));
        let line = |node| {
            let ends = edges.iter().filter(|edge| [edge.0, edge.1].contains(&node));
            format!(
                "{}:{}\n",
                named(node),
                ends.map(|(from, to)| format!(" {}", named(from + to - node))).collect::<String>()
            )
        };
        Some((0..self.config.nodes).map(line).collect())
    }
}
