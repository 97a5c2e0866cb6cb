use rand::RngExt;
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require_within};

use super::graph_prompt::{Edge, Question, edge_symbol, graph_identity};
use super::search::search;

/// The settings of [`Maze`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MazeConfig {
    /// Cells along a side, 4 to 30. Default 4.
    pub size: usize,
}

impl Default for MazeConfig {
    fn default() -> Self {
        Self { size: 4 }
    }
}

impl MazeConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Maze> {
        require_within!("maze.size", self.size, 4..=30);
        Ok(Maze { size: self.size })
    }
}

/// The one path between two cells of a maze carved by depth-first search. Cells are numbered in row order, and an edge
/// is an open wall. The chain of thought is a search, dead ends included.
#[derive(Clone, Debug)]
pub struct Maze {
    size: usize,
}

impl Maze {
    fn walls(&self) -> Vec<Edge> {
        let size = self.size;
        let cells = self.size * self.size;
        let right = (0..cells).filter(|cell| cell % size + 1 < size).map(|cell| (cell, cell + 1));
        right.chain((0..cells - size).map(|cell| (cell, cell + size))).collect()
    }
}

impl Task for Maze {
    fn generate(&self, rng: &mut Rng) -> Example {
        let cells = self.size * self.size;
        let first = rng.random_range(0..cells);
        let edges = search(&self.walls(), first, None, |open| open.choose(rng).copied()).crossed;
        let start = rng.random_range(0..cells);
        let goal = (start + rng.random_range(1..cells)) % cells;
        let solved = search(&edges, start, Some(goal), |open| open.iter().min().copied());
        Question { edges, start, goals: vec![goal] }.into_example(&solved.path[1..], &solved.walk, rng)
    }

    fn verify(&self, prompt: &str, answer: &str) -> bool {
        Question::parse(prompt).is_some_and(|question| question.is_solved_by(answer, true))
    }

    fn symbols(&self) -> Vec<String> {
        (0..self.size * self.size)
            .map(|cell| cell.to_string())
            .chain(self.walls().into_iter().map(edge_symbol))
            .collect()
    }

    fn identity(&self, prompt: &str) -> String {
        graph_identity(prompt)
    }
}
