use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use tacit_core::{Error, Example, Result, Rng, Task, require, require_within};

use super::graph_prompt::{Edge, Question};
use super::labels::shuffled_labels;

/// The most edges that are read of a problem.
const MAX_EDGES: usize = 2500;

/// The settings of [`PathStar`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PathStarConfig {
    /// Arms that leave the centre. Default 2.
    pub arms: usize,
    /// Nodes in an arm, the centre included. Default 5.
    pub length: usize,
    /// Names that the nodes are drawn from. Default 50.
    pub labels: usize,
}

impl Default for PathStarConfig {
    fn default() -> Self {
        Self { arms: 2, length: 5, labels: 50 }
    }
}

impl PathStarConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<PathStar> {
        require_within!("pathstar.arms", self.arms, 2..=50);
        require_within!("pathstar.length", self.length, 2..=50);
        require_within!("pathstar.labels", self.labels, 3..=10_000);
        let nodes = self.arms * (self.length - 1) + 1;
        require!(self.labels >= nodes, "pathstar.labels is {}, but the graph has {nodes} nodes; raise it", self.labels);
        Ok(PathStar(self.clone()))
    }
}

/// The star graph as "The Pitfalls of Next-Token Prediction" publishes it: `1,2|4,7|0,4|0,1/0,7=` has the answer `0,4,7`.
///
/// A model from scratch gets two tokens for each edge. The chain of thought, which that paper lacks, is the arm backward.
#[derive(Clone, Debug)]
pub struct PathStar(PathStarConfig);

/// The nodes, with `/` twice before the start so that the question keeps to the edges' pairs.
fn notation(text: &str) -> String {
    let text = if text.contains("/ /") { text.into() } else { text.replace('/', " / / ") };
    text.split([',', '|', '=', ' ']).filter(|symbol| !symbol.is_empty()).collect::<Vec<_>>().join(" ")
}

fn nodes(text: &str) -> Option<Vec<usize>> {
    notation(text).split_whitespace().take(2 * MAX_EDGES).map(|node| node.parse().ok()).collect()
}

fn parse(problem: &str) -> Option<Question> {
    let (graph, question) = problem.split_once('/')?;
    let graph = nodes(graph)?;
    let (edges, []) = graph.as_chunks() else { return None };
    let [start, goal] = nodes(question.trim_start_matches([' ', '/']))?[..] else { return None };
    Some(Question { edges: edges.iter().map(|&[from, to]| (from, to)).collect(), start, goals: vec![goal] })
}

fn written(Question { edges, start, goals }: &Question) -> String {
    let edges: Vec<_> = edges.iter().map(|(from, to)| format!("{from},{to}")).collect();
    format!("{}/{start},{}=", edges.join("|"), goals[0])
}

impl Task for PathStar {
    fn generate(&self, rng: &mut Rng) -> Example {
        let length = self.0.length - 1;
        let nodes = shuffled_labels(self.0.labels, rng);
        let parent = |index: usize| if (index - 1).is_multiple_of(length) { nodes[0] } else { nodes[index - 1] };
        let mut edges: Vec<Edge> = (1..=self.0.arms * length).map(|index| (parent(index), nodes[index])).collect();
        edges.shuffle(rng);
        let path: Vec<_> = nodes[..=length].iter().map(usize::to_string).collect();
        Example::new(written(&Question { edges, start: nodes[0], goals: vec![nodes[length]] }), path.join(","))
            .with_steps(path[1..].iter().rev().cloned().collect())
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        parse(problem).zip(notation(answer).split_once(' ')).is_some_and(|(question, (start, rest))| {
            start.parse() == Ok(question.start) && question.is_solved_by(rest, false)
        })
    }

    fn symbols(&self) -> Vec<String> {
        (0..self.0.labels).map(|node| node.to_string()).chain(["/".into()]).collect()
    }

    fn is_spaced(&self) -> bool {
        true
    }

    fn notation(&self) -> Option<fn(&str) -> String> {
        Some(notation)
    }

    fn spelled_out(&self, _: &str, answer: &str) -> String {
        notation(answer).replace(' ', ",")
    }

    /// Guessing an arm, and following it.
    fn shortcut(&self, problem: &str) -> Option<f64> {
        let Question { edges, start, .. } = parse(problem)?;
        Some(1.0 / edges.iter().filter(|edge| edge.0 == start).count().max(1) as f64)
    }

    /// The graph alone.
    fn identity(&self, problem: &str) -> String {
        let mut edges: Vec<_> = problem.split('/').next().unwrap_or_default().split('|').collect();
        edges.sort_unstable();
        edges.join("|")
    }

    fn typed(&self, text: &str) -> Result<String> {
        let labels = self.0.labels;
        let fits = |question: &Question| {
            let ends = question.edges.iter().flat_map(|edge| [edge.0, edge.1]);
            (1..MAX_EDGES).contains(&question.edges.len())
                && ends.chain([question.start, question.goals[0]]).all(|node| node < labels)
        };
        parse(text).filter(fits).as_ref().map(written).ok_or_else(|| {
            Error::Input(format!(
                "give the edges, start and goal as \"1,2|4,7|0,4|0,1/0,7=\", with nodes under {labels}"
            ))
        })
    }
}
