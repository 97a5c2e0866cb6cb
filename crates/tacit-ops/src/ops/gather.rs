use burn::prelude::*;

use super::{as_rows, index_tensor};
use crate::cpu::math::add_to;
use crate::cpu::threads::each_row;
use crate::cpu::{Buffer, Tape, fuses, vectorised};

/// The given rows of `table`, whose leading dimensions count as one: `[rows.len(), width]`.
///
/// This is an embedding look-up, and also picks the hidden states that have a target.
#[doc(alias("embedding", "index_select"))]
pub fn gather_rows<const D: usize>(table: Tensor<D>, rows: &[usize]) -> Tensor<2> {
    if !fuses(&table) {
        let rows = index_tensor(rows, &table.device());
        return as_rows(table).select(0, rows);
    }
    let mut tape = Tape::default();
    let (table, operand) = tape.input(table);
    let shape = table.shape();
    let width = table.width();
    let values = &*table;
    // SAFETY: every row is copied in.
    let mut picked = unsafe { Buffer::unfilled([rows.len(), width]) };
    each_row(
        &mut picked,
        width,
        #[inline(always)]
        |index, row| row.copy_from_slice(&values[rows[index] * width..][..width]),
    );

    let rows = rows.to_vec();
    tape.finish(picked, move |dy, gradients| {
        let operand = operand.expect("the only input");
        let mut d_table = gradients.take(operand).unwrap_or_else(|| Buffer::zeros(shape));
        add_rows(&mut d_table, &rows, &dy, width);
        gradients.add(operand, d_table);
    })
}

fn add_rows(sums: &mut [f32], rows: &[usize], dy: &[f32], width: usize) {
    vectorised!(for (row, dy) in rows.iter().zip(dy.chunks_exact(width)) {
        add_to(&mut sums[row * width..][..width], dy);
    });
}
