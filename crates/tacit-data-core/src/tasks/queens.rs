use rand::seq::{IndexedRandom, index};
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require, require_within};

/// The most queens that a problem gives.
const MOST_GIVEN: usize = 3;

/// The settings of [`Queens`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct QueensConfig {
    /// Squares along a side, 4 to 11. Default 8; the GRAM paper also has 10.
    pub size: usize,
}

impl Default for QueensConfig {
    fn default() -> Self {
        Self { size: 8 }
    }
}

impl QueensConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Queens> {
        require_within!("queens.size", self.size, 4..=11);
        let size = self.size;
        let mut boards = vec![Vec::new()];
        for row in 0..size {
            let extend = |board: &Vec<usize>| {
                let free = |&square: &usize| board.iter().all(|&other| !attack(size, square, other));
                (row * size..(row + 1) * size)
                    .filter(free)
                    .map(|square| [board, &[square][..]].concat())
                    .collect::<Vec<_>>()
            };
            boards = boards.iter().flat_map(extend).collect();
        }
        Ok(Queens { size, boards })
    }
}

/// N-queens, as in appendix E of the GRAM paper: a full board with all but one to three queens taken off.
/// Prompt and answer are the squares in row order, `Q` or `.`.
#[derive(Clone, Debug)]
pub struct Queens {
    size: usize,
    /// The queens' squares in every solution.
    boards: Vec<Vec<usize>>,
}

fn attack(size: usize, a: usize, b: usize) -> bool {
    let down = (a / size).abs_diff(b / size);
    let across = (a % size).abs_diff(b % size);
    down == 0 || across == 0 || down == across
}

impl Queens {
    fn written(&self, queens: &[usize]) -> String {
        (0..self.size * self.size).map(|square| if queens.contains(&square) { 'Q' } else { '.' }).collect()
    }

    fn read(&self, text: &str) -> Option<Vec<usize>> {
        let is_board = text.len() == self.size * self.size && text.bytes().all(|square| b"Q.".contains(&square));
        is_board.then(|| text.match_indices('Q').map(|(square, _)| square).collect())
    }
}

impl Task for Queens {
    /// Every pair of a solution and a part of it is as likely as any other.
    fn generate(&self, rng: &mut Rng) -> Example {
        let board = self.boards.choose(rng).expect("from size 4 on there are solutions");
        let subsets = |count: &usize| (0..*count).fold(1, |subsets, taken| subsets * (self.size - taken) / (taken + 1));
        let counts: Vec<_> = (1..=MOST_GIVEN).collect();
        let count = *counts.choose_weighted(rng, subsets).expect("the weights are above 0");
        let given: Vec<_> = index::sample(rng, self.size, count).iter().map(|row| board[row]).collect();
        Example::new(self.written(&given), self.written(board))
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        self.conflicts(problem, answer) == Some(0)
    }

    fn symbols(&self) -> Vec<String> {
        vec![".".into(), "Q".into()]
    }

    /// The paper's 85 to 15, with validation taken from the 85.
    fn split_parts(&self) -> [u64; 3] {
        [3, 1, 16]
    }

    fn solutions(&self, problem: &str) -> Option<Vec<String>> {
        let given = self.read(problem)?;
        let completes = |board: &&Vec<usize>| given.iter().all(|square| board.contains(square));
        Some(self.boards.iter().filter(completes).map(|board| self.written(board)).collect())
    }

    /// Pairs that attack each other, given queens that are gone, and queens too many or too few.
    fn conflicts(&self, problem: &str, answer: &str) -> Option<usize> {
        let given = self.read(problem)?;
        let queens = self.read(answer).unwrap_or_default();
        let attacked =
            |(count, &queen)| queens[..count].iter().filter(|&&other| attack(self.size, queen, other)).count();
        let gone = given.iter().filter(|square| !queens.contains(square)).count();
        Some(queens.iter().enumerate().map(attacked).sum::<usize>() + gone + queens.len().abs_diff(self.size))
    }

    fn typed(&self, text: &str) -> Result<String> {
        let squares = text.split_whitespace().collect::<String>().to_uppercase();
        let size = self.size;
        let solutions = self.solutions(&squares);
        require!(solutions.is_some(), "this is no board; write its {} squares in row order, each Q or .", size * size);
        require!(
            solutions.is_some_and(|all| !all.is_empty()),
            "no {size} queens complete this board; move one of its queens"
        );
        Ok(squares)
    }

    fn board(&self, _problem: &str, answer: &str) -> Option<String> {
        let squares: Vec<_> = answer.chars().map(String::from).collect();
        Some(squares.chunks(self.size).map(|row| row.join(" ") + "\n").collect())
    }
}
