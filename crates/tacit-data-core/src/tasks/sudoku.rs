use rand::RngExt;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require, require_within};

use super::labels::shuffled_labels;
use super::sudoku_grid::{Grid, Search};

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
    /// Augmentation also takes out up to this many clues, which may leave several solutions. Default 0.
    #[serde(default)]
    pub dropped_clues: usize,
}

impl SudokuConfig {
    /// 4×4 puzzles.
    pub fn four() -> Self {
        Self { size: 4, min_blanks: 8, max_blanks: 12, dropped_clues: 0 }
    }

    /// 9×9 puzzles.
    pub fn nine() -> Self {
        Self { size: 9, min_blanks: 32, max_blanks: 50, dropped_clues: 0 }
    }

    /// The task with these settings.
    pub fn init(&self) -> Result<Sudoku> {
        require!([4, 9].contains(&self.size), "a Sudoku's size is {}; use 4 or 9", self.size);
        require_within!("a Sudoku's max_blanks", self.max_blanks, 1..=if self.size == 4 { 12 } else { 56 });
        require_within!("a Sudoku's min_blanks", self.min_blanks, 1..=self.max_blanks);
        require_within!("a Sudoku's dropped_clues", self.dropped_clues, 0..=self.size * self.size);
        Ok(Sudoku { config: self.clone() })
    }
}

/// Sudoku with one solution. Prompt and answer are the cells in row order, with `.` for a blank. A reasoning step is
/// the row, column and digit of the blank with the fewest candidates.
#[derive(Clone, Debug)]
pub struct Sudoku {
    config: SudokuConfig,
}

/// Adds the solutions of `grid` to `found` in random order, until that holds `enough`.
pub(super) fn draw_solutions(grid: &mut Grid, enough: usize, found: &mut Vec<Grid>, rng: &mut Rng) {
    let Some((cell, open)) = grid.tightest() else { return found.push(grid.clone()) };
    let mut digits: Vec<u8> = (1..=9).filter(|digit| open >> digit & 1 == 1).collect();
    digits.shuffle(rng);
    for digit in digits {
        if found.len() < enough {
            grid.0[cell] = digit;
            draw_solutions(grid, enough, found, rng);
        }
    }
    grid.0[cell] = 0;
}

impl Sudoku {
    /// A puzzle with this many blanks and its solution, unless the grid that was drawn has none.
    fn dig(&self, blanks: usize, rng: &mut Rng) -> Option<(Grid, Grid)> {
        let mut solutions = Vec::new();
        draw_solutions(&mut Grid(vec![0; self.config.size.pow(2)]), 1, &mut solutions, rng);
        let solution = solutions.remove(0);
        let mut dug = 0;
        let mut puzzle = solution.clone();
        for cell in shuffled_labels(puzzle.0.len(), rng) {
            puzzle.0[cell] = 0;
            solutions.clear();
            draw_solutions(&mut puzzle, 2, &mut solutions, rng);
            match solutions.len() {
                1 => dug += 1,
                _ => puzzle.0[cell] = solution.0[cell],
            }
            if dug == blanks {
                return Some((puzzle, solution));
            }
        }
        None
    }

    fn example(&self, mut puzzle: Grid, solution: &Grid) -> Example {
        let size = self.config.size;
        let mut steps = Vec::new();
        let example = Example::new(puzzle.to_string(), solution.to_string());
        while let Some((cell, _)) = puzzle.tightest() {
            puzzle.0[cell] = solution.0[cell];
            steps.push(format!("{}{}{}", cell / size + 1, cell % size + 1, solution.0[cell]));
        }
        example.with_steps(steps)
    }

    fn grids(&self, puzzle: &str, solution: &str) -> Option<(Grid, Grid)> {
        Grid::parse(puzzle, self.config.size).ok().zip(Grid::parse(solution, self.config.size).ok())
    }
}

impl Task for Sudoku {
    fn generate(&self, rng: &mut Rng) -> Example {
        let blanks = rng.random_range(self.config.min_blanks..=self.config.max_blanks);
        let (puzzle, solution) = std::iter::repeat_with(|| self.dig(blanks, rng)).flatten().next().expect("endless");
        self.example(puzzle, &solution)
    }

    fn verify(&self, prompt: &str, answer: &str) -> bool {
        self.grids(prompt, answer).is_some_and(|(puzzle, solution)| solution.completes(&puzzle))
    }

    fn symbols(&self) -> Vec<String> {
        (1..=self.config.size).map(|digit| digit.to_string()).chain([".".into()]).collect()
    }

    fn augment(&self, example: &Example, rng: &mut Rng) -> Option<Example> {
        let (puzzle, solution) = self.grids(&example.prompt, &example.answer)?;
        // Steps toward an answer with a blank would never end.
        if solution.0.contains(&0) {
            return None;
        }
        let [mut puzzle, solution] = Grid::shuffled([&puzzle, &solution], rng);
        let clues: Vec<_> =
            shuffled_labels(puzzle.0.len(), rng).into_iter().filter(|&cell| puzzle.0[cell] > 0).collect();
        clues.iter().take(rng.random_range(0..=self.config.dropped_clues)).for_each(|&cell| puzzle.0[cell] = 0);
        Some(self.example(puzzle, &solution))
    }

    fn typed(&self, text: &str) -> Result<String> {
        let cells: String =
            text.chars().filter(|&symbol| !symbol.is_whitespace() && !"|-+,".contains(symbol)).collect();
        let puzzle = Grid::parse(&cells, self.config.size)?;
        require!(puzzle.solve() != Search::Impossible, "this puzzle has no solution; check its clues");
        Ok(puzzle.to_string())
    }

    fn board(&self, _problem: &str, answer: &str) -> Option<String> {
        let size = self.config.size;
        let cells = answer.chars().map(String::from).collect::<Vec<_>>();
        let side = size.isqrt();
        let line = |row: &[String]| row.chunks(side).map(|part| part.join(" ")).collect::<Vec<_>>().join(" | ") + "\n";
        let rule = vec!["-".repeat(2 * side - 1); side].join("-+-") + "\n";
        let bands: Vec<String> = cells.chunks(side * size).map(|band| band.chunks(size).map(line).collect()).collect();
        Some(bands.join(&rule))
    }
}
