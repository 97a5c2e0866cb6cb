use burn::prelude::*;

use crate::cpu::threads::each_row;
use crate::cpu::{Buffer, Tape, fuses};

/// `[batch, rows, columns]` as `[batch, columns, rows]`, laid out in that order.
pub fn transpose(x: Tensor<3>) -> Tensor<3> {
    if !fuses(&x) {
        return x.swap_dims(1, 2);
    }
    let [batch, rows, columns] = x.dims();
    let mut tape = Tape::default();
    let (x, operand) = tape.input(x);
    tape.finish(turned(&x, [batch, rows, columns]), move |dy, gradients| {
        gradients.add(operand.expect("the only input"), turned(&dy, [batch, columns, rows]));
    })
}

fn turned(x: &[f32], [batch, rows, columns]: [usize; 3]) -> Buffer {
    // SAFETY: the loops write every element.
    let mut y = unsafe { Buffer::unfilled([batch, columns, rows]) };
    each_row(&mut y, rows * columns, |index, y| {
        let matrix = &x[index * y.len()..][..y.len()];
        for (column, y) in y.chunks_exact_mut(rows).enumerate() {
            y.iter_mut().zip(matrix.chunks_exact(columns)).for_each(|(y, row)| *y = row[column]);
        }
    });
    y
}
