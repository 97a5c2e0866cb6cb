//! A grid on the model's canvas, under one of its task's augmentations.

use tacit_core::Streams;

use super::Grid;
use crate::tasks::labels::shuffled_labels;

/// Stands for a grid that the canvas cannot hold. No model can write it.
pub const TOO_LARGE: &str = "x";

/// One of the square's 8 symmetries, with a permutation of the colours other than black.
pub struct View {
    symmetry: usize,
    colours: Vec<u8>,
}

impl View {
    /// A task's augmentation with this number. Number 0 changes nothing.
    pub fn new(task: &str, number: usize) -> Self {
        let mut rng = Streams::new(number as u64).named(task).rng();
        let others = if number == 0 { (0..9).collect() } else { shuffled_labels(9, &mut rng) };
        Self {
            symmetry: number % 8,
            colours: [0].into_iter().chain(others.iter().map(|&colour| colour as u8 + 1)).collect(),
        }
    }

    fn flipped(&self, mut grid: Grid) -> Grid {
        if self.symmetry & 1 != 0 {
            grid.reverse();
        }
        if self.symmetry & 2 != 0 {
            grid.iter_mut().for_each(|row| row.reverse());
        }
        grid
    }

    fn transposed(&self, grid: Grid) -> Grid {
        if self.symmetry & 4 == 0 {
            return grid;
        }
        (0..grid[0].len()).map(|column| grid.iter().map(|row| row[column]).collect()).collect()
    }

    /// The canvas in row order, with the grid in its top left corner and `.` elsewhere.
    pub fn write(&self, grid: &Grid, side: usize) -> String {
        if grid.len().max(grid[0].len()) > side {
            return TOO_LARGE.into();
        }
        let grid = self.transposed(self.flipped(grid.clone()));
        let colour = |cell: usize| Some(self.colours[usize::from(*grid.get(cell / side)?.get(cell % side)?)]);
        (0..side * side).map(|cell| colour(cell).map_or('.', |colour| char::from(b'0' + colour))).collect()
    }

    /// The grid on a canvas, with the augmentation undone. Its first row and column give its size.
    pub fn read(&self, canvas: &str, side: usize) -> Option<Grid> {
        let cells: Vec<_> = canvas.chars().map(|symbol| symbol.to_digit(10)).collect();
        let original = |cell: usize| {
            let shown = (*cells.get(cell)?)?;
            self.colours.iter().position(|&colour| u32::from(colour) == shown).map(|colour| colour as u8)
        };
        let [height, width] =
            [side, 1].map(|stride| (0..side).take_while(|index| original(index * stride).is_some()).count());
        let row = |row: usize| (0..width).map(|column| original(row * side + column).unwrap_or(0)).collect();
        (height > 0).then(|| self.flipped(self.transposed((0..height).map(row).collect())))
    }
}
