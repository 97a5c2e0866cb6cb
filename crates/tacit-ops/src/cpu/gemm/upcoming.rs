//! Spreads the prefetching of the left factor's next rows over the tiles of the current ones.

use super::matrix::Matrix;
use super::tile::{BAND, ROWS, Rows};

/// Elements in a cache line.
const LINE: usize = 16;
/// Cache lines that a column of a band can touch.
const LINES_ACROSS: usize = BAND / LINE + 1;

pub struct Upcoming<'a> {
    band: Matrix<'a>,
    /// The band's columns for each line that a tile fetches.
    pace: usize,
    tiles: usize,
}

impl<'a> Upcoming<'a> {
    /// For tiles that each fetch `turns` cache lines.
    pub fn after(band: Matrix<'a>, turns: usize) -> Self {
        Self { band, pace: band.columns.div_ceil(turns.max(1)), tiles: 0 }
    }

    /// What the tile at `row` of the band, in the given panel, fetches.
    #[inline(always)]
    pub fn next(&mut self, row: usize, panel: usize) -> Rows {
        let Self { band, pace, tiles } = *self;
        self.tiles += 1;
        if band.column_stride != 1 {
            // The first tiles fetch the next band: each takes one line of every `pace`-th column.
            let column = tiles / LINES_ACROSS;
            let line = tiles % LINES_ACROSS;
            return match column < pace {
                true => Rows { start: band.at(BAND + LINE * line, column), stride: band.column_stride * pace },
                false => Rows { start: band.at(0, 0), stride: 0 },
            };
        }
        // One tile takes several rows where they follow one another without a gap.
        let rows = match band.row_stride == band.columns {
            true if ROWS * pace <= LINE => ROWS,
            true if ROWS / 2 * pace <= LINE => ROWS / 2,
            _ => 1,
        };
        Rows { start: band.at(row + ROWS + panel * rows % ROWS, 0), stride: rows * pace }
    }
}
