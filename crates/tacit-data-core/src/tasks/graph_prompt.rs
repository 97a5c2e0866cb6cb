//! The prompt format that the graph tasks share.

use rand::seq::SliceRandom;
use tacit_core::{Example, Rng};

pub type Edge = (usize, usize);

/// A question about a graph whose nodes are numbers.
pub struct Question {
    pub edges: Vec<Edge>,
    pub start: usize,
    pub goals: Vec<usize>,
}

impl Question {
    pub fn parse(prompt: &str) -> Option<Self> {
        let mut edges = Vec::new();
        let mut nodes = Vec::new();
        for symbol in prompt.split_whitespace() {
            match symbol.split_once('-') {
                Some((from, to)) => edges.push((from.parse().ok()?, to.parse().ok()?)),
                None => nodes.push(symbol.parse().ok()?),
            }
        }
        let (&start, goals) = nodes.split_first()?;
        Some(Self { edges, start, goals: goals.to_vec() })
    }

    pub fn into_example(mut self, path: &[usize], steps: &[usize], rng: &mut Rng) -> Example {
        self.edges.shuffle(rng);
        let nodes = [self.start].into_iter().chain(self.goals).map(|node| node.to_string());
        let prompt: Vec<_> = self.edges.into_iter().map(edge_symbol).chain(nodes).collect();
        let words = |nodes: &[usize]| nodes.iter().map(usize::to_string).collect::<Vec<_>>();
        Example::new(prompt.join(" "), words(path).join(" ")).with_steps(words(steps))
    }

    /// Whether `answer` walks from the start to a goal and visits no node twice.
    pub fn is_solved_by(&self, answer: &str, both_ways: bool) -> bool {
        let mut path = vec![self.start];
        for symbol in answer.split_whitespace() {
            let (from, Ok(to)) = (path[path.len() - 1], symbol.parse()) else { return false };
            let joined = self.edges.contains(&(from, to)) || (both_ways && self.edges.contains(&(to, from)));
            if !joined || path.contains(&to) {
                return false;
            }
            path.push(to);
        }
        self.goals.contains(&path[path.len() - 1])
    }
}

pub fn edge_symbol((from, to): Edge) -> String {
    format!("{from}-{to}")
}

/// The nodes, and every edge that could join two of them.
pub fn complete_graph_symbols(nodes: usize) -> Vec<String> {
    let edges = (0..nodes).flat_map(|from| (0..nodes).map(move |to| (from, to))).filter(|(from, to)| from != to);
    (0..nodes).map(|node| node.to_string()).chain(edges.map(edge_symbol)).collect()
}

/// The graph alone, so that no graph is in two splits under another order or another question.
pub fn graph_identity(prompt: &str) -> String {
    let mut edges: Vec<_> = prompt.split_whitespace().filter(|symbol| symbol.contains('-')).collect();
    edges.sort_unstable();
    edges.join(" ")
}

pub fn backward(path: &[usize]) -> Vec<usize> {
    path.iter().rev().copied().collect()
}
