//! Draws a grid of coloured shapes, and reads one back.

use rand::RngExt;
use tacit_core::{Pixels, Rng};

pub const COLOURS: [&str; 4] = ["red", "green", "blue", "yellow"];
pub const SHAPES: [&str; 3] = ["square", "ring", "triangle"];
/// The side of a cell in pixels.
const CELL: usize = 8;
const BACKGROUND: [u8; 3] = [128; 3];
const PAINTS: [[u8; 3]; 4] = [[230, 30, 30], [20, 200, 50], [30, 60, 240], [250, 230, 20]];
/// Each shape's rows. Their areas differ, which is how they are read back.
const STENCILS: [[u8; 6]; 3] = [
    [0b111111; 6],
    [0b011110, 0b110011, 0b100001, 0b100001, 0b110011, 0b011110],
    [0b001100, 0b001100, 0b011110, 0b011110, 0b111111, 0b111111],
];

/// A colour and a shape, by their indices.
pub type Object = (usize, usize);

/// Draws `side × side` cells in row order, each object a little off centre.
pub fn draw(cells: &[Option<Object>], rng: &mut Rng) -> Pixels {
    let side = cells.len().isqrt();
    let width = cells.len().isqrt() * CELL;
    let mut values = vec![BACKGROUND; width * width];
    for (cell, (colour, shape)) in cells.iter().enumerate().filter_map(|(cell, object)| Some((cell, (*object)?))) {
        let [top, left] = [cell / side, cell % side].map(|index| index * CELL + rng.random_range(0..=CELL - 6));
        for (y, x) in (0..36).map(|at| (at / 6, at % 6)).filter(|&(y, x)| STENCILS[shape][y] >> x & 1 == 1) {
            values[(top + y) * width + left + x] = PAINTS[colour];
        }
    }
    Pixels::new(width, values)
}

/// The cells of a picture that [`draw`] made; `None` for any other.
pub fn read(pixels: &Pixels) -> Option<Vec<Option<Object>>> {
    let [width, height] = pixels.size();
    let cell = |cell: usize| {
        let corner = (cell / (width / CELL) * width + cell % (width / CELL)) * CELL;
        let square = (0..CELL * CELL).map(|at| pixels.values()[corner + at / CELL * width + at % CELL]);
        let painted: Vec<_> = square.filter(|&pixel| pixel != BACKGROUND).collect();
        let Some(paint) = painted.first() else { return Some(None) };
        let has_area =
            |rows: &[u8; 6]| rows.iter().map(|row| row.count_ones() as usize).sum::<usize>() == painted.len();
        Some(Some((PAINTS.iter().position(|known| known == paint)?, STENCILS.iter().position(has_area)?)))
    };
    (width == height && width.is_multiple_of(CELL)).then(|| (0..(width / CELL).pow(2)).map(cell).collect())?
}
