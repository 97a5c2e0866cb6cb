//! A Sudoku's cells, with the rules, the symmetries and a solver of bounded time.

use std::fmt;

use rand::RngExt;
use tacit_core::{Error, Result, Rng, require};

use super::labels::shuffled_labels;

/// The most cells that the solver fills in, over all its tries, before it gives up: about a second.
const PATIENCE: usize = 500_000;

/// 16 or 81 cells in row order; 0 is a blank.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grid(pub Vec<u8>);

/// What the solver found.
#[derive(Debug, PartialEq, Eq)]
pub enum Search {
    Solved(Grid),
    Impossible,
    GaveUp,
}

impl Grid {
    /// Reads `size²` characters, with `.` or `0` for a blank. Refuses clues that contradict each other.
    pub fn parse(text: &str, size: usize) -> Result<Self> {
        let digit = |(index, symbol): (usize, char)| match symbol.to_digit(10) {
            Some(digit) if digit as usize <= size => Ok(digit as u8),
            _ if symbol == '.' => Ok(0),
            _ => {
                Err(Error::Input(format!("cell {} is {symbol:?}; write 1 to {size}, or . or 0 for a blank", index + 1)))
            }
        };
        let grid = Self(text.chars().enumerate().map(digit).collect::<Result<_>>()?);
        require!(grid.0.len() == size * size, "this grid has {} cells; give it {}", grid.0.len(), size * size);
        let mut seen = [0u16; 27];
        for (cell, &digit) in grid.0.iter().enumerate().filter(|(_, digit)| **digit > 0) {
            for unit in grid.units(cell) {
                let kind = ["row", "column", "box"][unit / 9];
                let number = unit % 9 + 1;
                require!(seen[unit] >> digit & 1 == 0, "{kind} {number} has two {digit}s; correct one of them");
                seen[unit] |= 1 << digit;
            }
        }
        Ok(grid)
    }

    fn size(&self) -> usize {
        if self.0.len() == 81 { 9 } else { 4 }
    }

    /// A cell's row, column and box, numbered from 0, 9 and 18.
    fn units(&self, cell: usize) -> [usize; 3] {
        let of = |size: usize, side: usize| {
            [cell / size, 9 + cell % size, 18 + cell / size / side * side + cell % size / side]
        };
        if self.size() == 9 { of(9, 3) } else { of(4, 2) }
    }

    /// Whether this is a full grid that keeps the clues of `puzzle`.
    pub fn completes(&self, puzzle: &Self) -> bool {
        self.0.iter().zip(&puzzle.0).all(|(&digit, &clue)| digit > 0 && [0, digit].contains(&clue))
    }

    /// Each blank, with the digits that it may have as bits.
    fn candidates(&self) -> impl Iterator<Item = (usize, u16)> {
        let mut used = [0u16; 27];
        let digits = (2u16 << self.size()) - 2;
        for (cell, digit) in self.0.iter().enumerate() {
            self.units(cell).into_iter().for_each(|unit| used[unit] |= 1 << digit);
        }
        let open = move |cell| (cell, self.units(cell).iter().fold(digits, |open, &unit| open & !used[unit]));
        (0..self.0.len()).filter(|&cell| self.0[cell] == 0).map(open)
    }

    /// The first blank with the fewest candidates, and those.
    pub fn tightest(&self) -> Option<(usize, u16)> {
        self.candidates().min_by_key(|(_, open)| open.count_ones())
    }

    /// A blank that is the only place of a digit in some unit, and that digit.
    fn only_place(&self) -> Option<(usize, u16)> {
        let mut once = [0u16; 27];
        let mut twice = [0u16; 27];
        for (cell, open) in self.candidates() {
            for unit in self.units(cell) {
                twice[unit] |= once[unit] & open;
                once[unit] |= open;
            }
        }
        let alone = |cell, open: u16| self.units(cell).iter().fold(0, |alone, &unit| alone | open & !twice[unit]);
        self.candidates().map(|(cell, open)| (cell, alone(cell, open))).find(|(_, alone)| *alone != 0)
    }

    /// One solution.
    pub fn solve(&self) -> Search {
        self.clone().search(&mut { PATIENCE })
    }

    pub(super) fn search(&mut self, patience: &mut usize) -> Search {
        let Some(tightest) = self.tightest() else { return Search::Solved(self.clone()) };
        let (cell, open) = if tightest.1.count_ones() > 1 { self.only_place().unwrap_or(tightest) } else { tightest };
        for digit in (1..=9).filter(|digit| open >> digit & 1 == 1) {
            let Some(left) = patience.checked_sub(1) else { return Search::GaveUp };
            *patience = left;
            self.0[cell] = digit;
            match self.search(patience) {
                Search::Impossible => {}
                found => return found,
            }
        }
        self.0[cell] = 0;
        Search::Impossible
    }

    /// The grids under one random symmetry: of digits, bands, lines within a band, and the diagonal.
    pub fn shuffled<const N: usize>(grids: [&Self; N], rng: &mut Rng) -> [Self; N] {
        let size = grids[0].size();
        let side = grids[0].size().isqrt();
        let mut lines = || -> Vec<usize> {
            let band =
                |band: usize, rng: &mut Rng| shuffled_labels(side, rng).into_iter().map(move |line| band * side + line);
            shuffled_labels(side, rng).into_iter().flat_map(|number| band(number, rng)).collect()
        };
        let rows = lines();
        let columns = lines();
        let digits = shuffled_labels(size, rng);
        let strides = if rng.random() { [size, 1] } else { [1, size] };
        grids.map(|grid| {
            let digit = |cell| usize::from(grid.0[rows[cell / size] * strides[0] + columns[cell % size] * strides[1]]);
            Self(
                (0..size * size)
                    .map(|cell| digit(cell).checked_sub(1).map_or(0, |old| digits[old] as u8 + 1))
                    .collect(),
            )
        })
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self.0.iter().map(|&digit| if digit == 0 { '.' } else { char::from(b'0' + digit) }).collect::<String>(),
        )
    }
}
