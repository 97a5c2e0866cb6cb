//! The keys and values, as the kernel reads them.

use std::ops::Range;

use burn::backend::Flex;
use burn::backend::tensor::FloatTensor;

use crate::Ragged;
use crate::cpu::gemm::Matrix;
use crate::mask::Band;

/// One part of the memory: its keys and its values.
pub struct Part {
    tensors: [FloatTensor<Flex>; 2],
    rows: Option<Ragged>,
}

/// Keys that a band looks at and that lie in one part of the memory.
pub struct Piece<'a> {
    pub part: usize,
    /// The slot of the first.
    pub first: usize,
    /// Where they are among all of the part's slots.
    pub rows: Range<usize>,
    /// Where their scores are in the band.
    pub columns: Range<usize>,
    pub keys: Matrix<'a>,
    pub values: Matrix<'a>,
}

impl Part {
    pub fn new(tensors: [FloatTensor<Flex>; 2], rows: Option<Ragged>) -> Self {
        let readable = |tensor: FloatTensor<Flex>| {
            let layout = tensor.layout();
            let is_readable = rows.is_none() && layout.has_positive_strides() && layout.strides()[2] == 1;
            if is_readable { tensor } else { tensor.to_contiguous() }
        };
        Self { tensors: tensors.map(readable), rows }
    }

    /// Those of its tensors.
    pub fn dims(&self) -> [usize; 3] {
        self.tensors[0].layout().shape().dims()
    }

    /// Where a row of the batch is among all its slots.
    fn slots_of(&self, row: usize) -> Range<usize> {
        Ragged::slots_of(self.rows.as_ref(), row, self.dims()[1])
    }

    /// The keys (`side` 0) or the values (1) of a row of the batch.
    fn of_row(&self, side: usize, row: usize) -> Matrix<'_> {
        let tensor = &self.tensors[side];
        let layout = tensor.layout();
        let width = self.dims()[2];
        let slots = self.slots_of(row);
        let (start, stride) = match self.rows {
            Some(_) => (slots.start * width, width),
            None => (layout.start_offset() + row * layout.strides()[0] as usize, layout.strides()[1] as usize),
        };
        Matrix::new(&tensor.storage::<f32>()[start..], slots.len(), width, stride)
    }
}

/// A band's spans, cut where one part ends and the next begins. Padding that is not stored is left out.
pub fn pieces<'a>(parts: &'a [Part], row: usize, band: &Band) -> Vec<Piece<'a>> {
    let mut pieces = Vec::new();
    let mut column = 0;
    for span in &band.spans {
        let mut first_key = 0;
        for (index, part) in parts.iter().enumerate() {
            let slots = part.slots_of(row);
            let within = |key: usize| key.saturating_sub(first_key).min(slots.len());
            let range = within(span.start)..within(span.end);
            if !range.is_empty() {
                let start = column + first_key + range.start - span.start;
                pieces.push(Piece {
                    part: index,
                    first: range.start,
                    rows: slots.start + range.start..slots.start + range.end,
                    columns: start..start + range.len(),
                    keys: part.of_row(0, row).rows(range.clone()),
                    values: part.of_row(1, row).rows(range),
                });
            }
            first_key += part.rows.as_ref().map_or(slots.len(), Ragged::length);
        }
        column += span.len();
    }
    pieces
}

/// The batch in runs of rows, such that no two runs share a slot.
pub fn apart(parts: &[Part], batch: usize) -> Vec<Range<usize>> {
    let mut may_start = vec![true; batch];
    for rows in parts.iter().filter_map(|part| part.rows.as_ref()).map(Ragged::rows) {
        // A run may start where all slots before it lie below all slots from there on.
        let mut lowest = vec![usize::MAX; batch + 1];
        for (row, slots) in rows.iter().enumerate().rev() {
            lowest[row] = lowest[row + 1].min(if slots.is_empty() { usize::MAX } else { slots.start });
        }
        let mut highest = 0;
        for (row, slots) in rows.iter().enumerate() {
            may_start[row] &= highest <= lowest[row];
            highest = highest.max(if slots.is_empty() { 0 } else { slots.end });
        }
    }
    let bounds: Vec<_> = (0..batch).filter(|&row| may_start[row]).chain([batch]).collect();
    bounds.windows(2).map(|pair| pair[0]..pair[1]).collect()
}
