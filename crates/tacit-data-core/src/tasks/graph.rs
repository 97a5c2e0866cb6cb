use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require, require_within};

use super::graph_prompt::{Edge, Question, complete_graph_symbols, graph_identity};
use super::labels::shuffled_labels;
use super::search::search;

/// The settings of [`Graph`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GraphConfig {
    /// Nodes in a graph: an even number, at most 200. Default 14.
    pub nodes: usize,
    /// The fewest edges in the answer. Default 2.
    pub min_hops: usize,
    /// The most. Default 4.
    pub max_hops: usize,
    /// Tries at an edge that gives a node a second parent, in each half of the graph. Default 1.
    pub extra_edges: usize,
}

impl Default for GraphConfig {
    fn default() -> Self {
        Self { nodes: 14, min_hops: 2, max_hops: 4, extra_edges: 1 }
    }
}

impl GraphConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Graph> {
        require_within!("graph.nodes", self.nodes, 6..=200);
        require!(self.nodes.is_multiple_of(2), "graph.nodes is {}; use an even number", self.nodes);
        require_within!("graph.max_hops", self.max_hops, 1..=self.nodes / 2 - 1);
        require_within!("graph.min_hops", self.min_hops, 1..=self.max_hops);
        require_within!("graph.extra_edges", self.extra_edges, 0..=1000);
        Ok(Graph(self.clone()))
    }
}

/// Which of two nodes can be reached from a root, and how, in the style of ProsQA ("Training Large Language Models to
/// Reason in a Continuous Latent Space"). The chain of thought is a search.
///
/// The graph has two halves drawn alike, one for each candidate, so that no count gives the answer away.
#[derive(Clone, Debug)]
pub struct Graph(GraphConfig);

impl Graph {
    /// Edges over `nodes`: a chain through the first `hops + 1`, with the rest as branches off it.
    fn half(&self, nodes: &[usize], hops: usize, rng: &mut Rng) -> Vec<Edge> {
        let mut edges: Vec<Edge> = (0..hops).map(|node| (node, node + 1)).collect();
        let mut depths: Vec<usize> = (0..=hops).collect();
        for node in hops + 1..nodes.len() {
            let parents: Vec<_> = (0..node).filter(|&parent| depths[parent] < hops).collect();
            let parent = *parents.choose(rng).expect("the root can be a parent");
            edges.push((parent, node));
            depths.push(depths[parent] + 1);
        }
        for _ in 0..self.0.extra_edges {
            let pairs = (0..nodes.len()).flat_map(|from| (0..nodes.len()).map(move |to| (from, to)));
            let open: Vec<_> =
                pairs.filter(|&(from, to)| depths[to] == depths[from] + 1 && !edges.contains(&(from, to))).collect();
            edges.extend(open.choose(rng));
        }
        edges.into_iter().map(|(from, to)| (nodes[from], nodes[to])).collect()
    }
}

impl Task for Graph {
    fn generate(&self, rng: &mut Rng) -> Example {
        let nodes = shuffled_labels(self.0.nodes, rng);
        let hops = rng.random_range(self.0.min_hops..=self.0.max_hops);
        let (own, other) = nodes.split_at(nodes.len() / 2);
        let edges = [self.half(own, hops, rng), self.half(other, hops, rng)].concat();
        let mut goals = vec![own[hops], other[hops]];
        let path = &own[1..=hops];
        goals.shuffle(rng);
        // The search may also go against an edge, which keeps it within the root's half.
        let steps = search(&edges, own[0], Some(own[hops]), |open| open.iter().min().copied()).walk;
        Question { edges, start: own[0], goals }.into_example(path, &steps, rng)
    }

    fn verify(&self, prompt: &str, answer: &str) -> bool {
        Question::parse(prompt).is_some_and(|question| question.is_solved_by(answer, false))
    }

    fn symbols(&self) -> Vec<String> {
        complete_graph_symbols(self.0.nodes)
    }

    fn identity(&self, prompt: &str) -> String {
        graph_identity(prompt)
    }
}
