use rand::RngExt;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require, require_within};

use super::shuffled_labels;

/// The settings of [`Sudoku`]. The defaults are those of the latent lookahead paper.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SudokuConfig {
    /// Cells along a side: 4 or 9.
    pub size: usize,
    /// The fewest blanks. Default 8 of 16, or 32 of 81.
    pub min_blanks: usize,
    /// The most: up to 12 of 16, or 56 of 81. Default 12, or 50.
    pub max_blanks: usize,
}

impl SudokuConfig {
    /// 4×4 puzzles.
    pub fn four() -> Self {
        Self { size: 4, min_blanks: 8, max_blanks: 12 }
    }

    /// 9×9 puzzles.
    pub fn nine() -> Self {
        Self { size: 9, min_blanks: 32, max_blanks: 50 }
    }

    /// The task with these settings.
    pub fn init(&self) -> Result<Sudoku> {
        require!([4, 9].contains(&self.size), "a Sudoku's size is {}; use 4 or 9", self.size);
        require_within!("a Sudoku's max_blanks", self.max_blanks, 1..=if self.size == 4 { 12 } else { 56 });
        require_within!("a Sudoku's min_blanks", self.min_blanks, 1..=self.max_blanks);
        let (size, side) = (self.size, self.size.isqrt());
        let units = |cell: usize| [cell / size, cell % size, cell / size / side * side + cell % size / side];
        let share_a_unit = |a: usize, b: usize| a != b && units(a).iter().zip(units(b)).any(|(a, b)| *a == b);
        let peers = (0..size * size).map(|a| (0..size * size).filter(|&b| share_a_unit(a, b)).collect()).collect();
        Ok(Sudoku { config: self.clone(), peers })
    }
}

/// Sudoku with one solution. Prompt and answer are the cells in row order, with `.` for a blank.
/// A written step is the row, column and digit of the blank with the fewest candidates.
#[derive(Clone, Debug)]
pub struct Sudoku {
    config: SudokuConfig,
    peers: Vec<Vec<usize>>,
}

impl Sudoku {
    /// The blank with the fewest candidates, and those candidates as bits. A blank is 0.
    fn tightest(&self, grid: &[u8]) -> Option<(usize, u16)> {
        let digits = (2u16 << self.config.size) - 2;
        let candidates = |cell: usize| self.peers[cell].iter().fold(digits, |open, &peer| open & !(1 << grid[peer]));
        let blanks = (0..grid.len()).filter(|&cell| grid[cell] == 0);
        blanks.map(|cell| (cell, candidates(cell))).min_by_key(|(_, open)| open.count_ones())
    }

    /// Adds the solutions of `grid` to `found`, until that holds `enough`.
    pub(super) fn solve(&self, grid: &mut [u8], enough: usize, found: &mut Vec<Vec<u8>>, rng: &mut Rng) {
        let Some((cell, open)) = self.tightest(grid) else { return found.push(grid.to_vec()) };
        let mut digits: Vec<u8> = (1..=9).filter(|digit| open >> digit & 1 == 1).collect();
        digits.shuffle(rng);
        for digit in digits {
            if found.len() < enough {
                grid[cell] = digit;
                self.solve(grid, enough, found, rng);
            }
        }
        grid[cell] = 0;
    }

    /// A puzzle with this many blanks and its solution, unless the grid that was drawn has none.
    fn dig(&self, blanks: usize, rng: &mut Rng) -> Option<(Vec<u8>, Vec<u8>)> {
        let mut solutions = Vec::new();
        self.solve(&mut vec![0; self.peers.len()], 1, &mut solutions, rng);
        let (solution, mut dug) = (solutions.remove(0), 0);
        let mut puzzle = solution.clone();
        for cell in shuffled_labels(puzzle.len(), rng) {
            puzzle[cell] = 0;
            solutions.clear();
            self.solve(&mut puzzle, 2, &mut solutions, rng);
            match solutions.len() {
                1 => dug += 1,
                _ => puzzle[cell] = solution[cell],
            }
            if dug == blanks {
                return Some((puzzle, solution));
            }
        }
        None
    }
}

impl Task for Sudoku {
    fn generate(&self, rng: &mut Rng) -> Example {
        let (size, blanks) = (self.config.size, rng.random_range(self.config.min_blanks..=self.config.max_blanks));
        let (mut puzzle, solution) =
            std::iter::repeat_with(|| self.dig(blanks, rng)).flatten().next().expect("endless");
        let written = |grid: &[u8]| {
            grid.iter().map(|&digit| if digit == 0 { '.' } else { char::from(b'0' + digit) }).collect::<String>()
        };
        let (example, mut steps) = (Example::new(written(&puzzle), written(&solution)), Vec::new());
        while let Some((cell, _)) = self.tightest(&puzzle) {
            puzzle[cell] = solution[cell];
            steps.push(format!("{}{}{}", cell / size + 1, cell % size + 1, solution[cell]));
        }
        example.with_steps(steps)
    }

    fn verify(&self, prompt: &str, answer: &str) -> bool {
        let (clues, grid, cells) = (prompt.as_bytes(), answer.as_bytes(), self.peers.len());
        let fits = |cell: usize| {
            (b'1'..=b'0' + self.config.size as u8).contains(&grid[cell])
                && [b'.', grid[cell]].contains(&clues[cell])
                && self.peers[cell].iter().all(|&peer| grid[peer] != grid[cell])
        };
        clues.len() == cells && grid.len() == cells && (0..cells).all(fits)
    }

    fn symbols(&self) -> Vec<String> {
        (1..=self.config.size).map(|digit| digit.to_string()).chain([".".into()]).collect()
    }
}
