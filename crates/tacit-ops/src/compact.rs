//! Frozen weights in fewer bytes than f32.

use std::ops::Range;
use std::sync::Arc;

use burn::prelude::*;
use burn::tensor::bf16;
use rayon::prelude::*;

use crate::cpu::Buffer;
use crate::cpu::gemm::{Matrix, MatrixMut, Product};
use crate::cpu::int8::{Int8Matrix, PANEL};
use crate::cpu::threads::{CHUNK, each_row};
use crate::{MappedFile, Precision};

/// Values that are held in f32 at once while a matrix is made.
const PIECE: usize = 1 << 18;

/// A matrix `[outputs, inputs]` in bf16 or int8, in the CPU's memory. It takes no gradient. Cheap to clone.
#[derive(Clone)]
pub struct CompactMatrix {
    dims: [usize; 2],
    values: Arc<Values>,
}

enum Values {
    Mapped { file: MappedFile, start: usize },
    Bf16(Vec<bf16>),
    Int8(Int8Matrix),
}

enum View<'a> {
    Bf16(Matrix<'a, bf16>),
    Int8(&'a Int8Matrix),
}

impl CompactMatrix {
    /// The little-endian bf16 numbers of `file` from byte `start` on, in place. `None` if they are misaligned, past the
    /// file's end, or not all finite.
    pub fn mapped(dims: [usize; 2], file: &MappedFile, start: usize) -> Option<Self> {
        let bytes = file.get(start..)?.get(..dims[0].checked_mul(dims[1])?.checked_mul(2)?)?;
        let is_finite = |bytes: &[u8]| {
            bytes.as_chunks().0.iter().fold(true, |all, &bits| all & (u16::from_le_bytes(bits) & 0x7f80 != 0x7f80))
        };
        let is_usable =
            cfg!(target_endian = "little") && start.is_multiple_of(2) && bytes.par_chunks(16 * CHUNK).all(is_finite);
        is_usable.then(|| Self { dims, values: Arc::new(Values::Mapped { file: file.clone(), start }) })
    }

    /// Rounds to bf16 the values that `rows` gives for some outputs at a time.
    pub fn bf16<E>(dims: [usize; 2], mut rows: impl FnMut(Range<usize>) -> Result<Vec<f32>, E>) -> Result<Self, E> {
        let mut values = Vec::with_capacity(dims[0] * dims[1]);
        for piece in pieces(dims) {
            extend_rounded(&mut values, &rows(piece)?);
        }
        assert_eq!(values.len(), dims[0] * dims[1], "a matrix of {dims:?}");
        Ok(Self { dims, values: Arc::new(Values::Bf16(values)) })
    }

    /// The same to int8, with a scale for each output at which its largest weight is 127.
    pub fn int8<E>(dims: [usize; 2], mut rows: impl FnMut(Range<usize>) -> Result<Vec<f32>, E>) -> Result<Self, E> {
        let mut matrix = Int8Matrix::zeros(dims);
        for piece in pieces(dims) {
            matrix.fill(piece.start, &rows(piece)?);
        }
        Ok(Self { dims, values: Arc::new(Values::Int8(matrix)) })
    }

    /// `[outputs, inputs]`.
    pub fn dims(&self) -> [usize; 2] {
        self.dims
    }

    /// The given rows in f32, on `device`.
    pub fn rows(&self, rows: &[usize], device: &Device) -> Tensor<2> {
        // SAFETY: every row is written.
        let mut picked = unsafe { Buffer::unfilled([rows.len(), self.dims[1]]) };
        let view = self.view();
        each_row(
            &mut picked,
            self.dims[1],
            #[inline(always)]
            |index, row| match view {
                View::Int8(matrix) => matrix.widen_row(rows[index], row),
                View::Bf16(matrix) => {
                    for (wide, value) in row.iter_mut().zip(matrix.row(rows[index])) {
                        *wide = f32::from_bits(u32::from(value.to_bits()) << 16);
                    }
                }
            },
        );
        let picked = picked.into_tensor().to_device(&device.clone().without_autodiff());
        if device.is_autodiff() { picked.autodiff() } else { picked }
    }

    /// All of it in f32, on `device`.
    pub fn widened(&self, device: &Device) -> Tensor<2> {
        self.rows(&(0..self.dims[0]).collect::<Vec<_>>(), device)
    }

    fn view(&self) -> View<'_> {
        let [outputs, inputs] = self.dims;
        let values = match &*self.values {
            Values::Int8(matrix) => return View::Int8(matrix),
            Values::Bf16(values) => values,
            // SAFETY: `mapped` checked the length and the alignment, and any bits are a bf16.
            Values::Mapped { file, start } => unsafe {
                std::slice::from_raw_parts(file[*start..].as_ptr().cast(), outputs * inputs)
            },
        };
        View::Bf16(Matrix::new(values, outputs, inputs, inputs))
    }

    /// `result = x · selfᵀ + bias + residual`.
    pub(crate) fn forward(
        &self,
        x: Matrix<'_>,
        (bias, residual): (Option<&[f32]>, Option<Matrix<'_>>),
        precision: Precision,
        result: MatrixMut<'_>,
        accumulate: bool,
    ) {
        match self.view() {
            View::Bf16(matrix) => {
                Product::threaded(x, matrix.transposed(), precision).plus(bias, residual).store(result, accumulate)
            }
            View::Int8(matrix) => {
                let bias = bias.map(|bias| Matrix::new(bias, x.dims()[0], bias.len(), 0));
                matrix.forward(x, [bias, residual], result, accumulate)
            }
        }
    }

    /// `result = dy · self`.
    pub(crate) fn backward(&self, dy: Matrix<'_>, precision: Precision, result: MatrixMut<'_>, accumulate: bool) {
        match self.view() {
            View::Bf16(matrix) => Product::threaded(dy, matrix, precision).store(result, accumulate),
            View::Int8(matrix) => matrix.backward(dy, result, accumulate),
        }
    }
}

#[inline(never)]
fn extend_rounded(values: &mut Vec<bf16>, exact: &[f32]) {
    values.extend(exact.iter().copied().map(bf16::from_f32));
}

fn pieces([outputs, inputs]: [usize; 2]) -> impl Iterator<Item = Range<usize>> {
    let size = PIECE.div_ceil(inputs).next_multiple_of(PANEL);
    (0..outputs).step_by(size).map(move |first| first..outputs.min(first + size))
}

impl std::fmt::Debug for CompactMatrix {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {:?}", if matches!(*self.values, Values::Int8(_)) { "int8" } else { "bf16" }, self.dims)
    }
}
