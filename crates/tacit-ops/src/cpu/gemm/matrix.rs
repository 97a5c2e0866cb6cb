//! Borrowed, strided views of matrices. The constructors check the bounds that the kernels trust.

use std::marker::PhantomData;
use std::ops::Range;

/// A matrix whose rows or columns are contiguous.
#[derive(Clone, Copy)]
pub struct Matrix<'a, E = f32> {
    pub(super) start: *const E,
    pub(super) rows: usize,
    pub(super) columns: usize,
    pub(super) row_stride: usize,
    pub(super) column_stride: usize,
    borrow: PhantomData<&'a [E]>,
}

// SAFETY: a `Matrix` is a shared borrow of floats.
unsafe impl<E: Sync> Send for Matrix<'_, E> {}
unsafe impl<E: Sync> Sync for Matrix<'_, E> {}

impl<'a, E: Copy> Matrix<'a, E> {
    /// Contiguous rows, `row_stride` apart. A stride of 0 repeats one row.
    pub fn new(values: &'a [E], rows: usize, columns: usize, row_stride: usize) -> Self {
        assert!(rows == 0 || (rows - 1) * row_stride + columns <= values.len());
        Self { start: values.as_ptr(), rows, columns, row_stride, column_stride: 1, borrow: PhantomData }
    }

    pub fn transposed(self) -> Self {
        let Self { rows, columns, row_stride, column_stride, .. } = self;
        Self { rows: columns, columns: rows, row_stride: column_stride, column_stride: row_stride, ..self }
    }

    pub fn rows(self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.rows);
        Self { start: self.at(range.start, 0), rows: range.len(), ..self }
    }

    pub fn columns(self, range: Range<usize>) -> Self {
        self.transposed().rows(range).transposed()
    }

    /// Its one row, cut into `rows` of equal length. With 1, it stays as it is.
    pub fn folded(self, rows: usize) -> Self {
        if rows == 1 {
            return self;
        }
        assert!(self.rows == 1 && self.column_stride == 1);
        Self { rows, columns: self.columns / rows, row_stride: self.columns / rows, ..self }
    }

    pub fn dims(self) -> [usize; 2] {
        [self.rows, self.columns]
    }

    pub fn row(self, row: usize) -> &'a [E] {
        assert!(row < self.rows && self.column_stride == 1);
        // SAFETY: in bounds, and contiguous.
        unsafe { std::slice::from_raw_parts(self.at(row, 0), self.columns) }
    }

    #[inline(always)]
    pub(super) fn at(self, row: usize, column: usize) -> *const E {
        self.start.wrapping_add(row * self.row_stride + column * self.column_stride)
    }
}

/// A matrix with contiguous rows, to write to.
pub struct MatrixMut<'a> {
    pub(super) view: Matrix<'a>,
    borrow: PhantomData<&'a mut [f32]>,
}

impl<'a> MatrixMut<'a> {
    pub fn new(values: &'a mut [f32], rows: usize, columns: usize, row_stride: usize) -> Self {
        assert!(columns <= row_stride);
        let view = Matrix { borrow: PhantomData, ..Matrix::new(values, rows, columns, row_stride) };
        Self { view: Matrix { start: values.as_mut_ptr(), ..view }, borrow: PhantomData }
    }

    /// A block of this matrix, through a shared reference.
    ///
    /// # Safety
    /// Blocks that are alive together must not overlap.
    pub unsafe fn shared_block(&self, rows: Range<usize>, columns: Range<usize>) -> MatrixMut<'_> {
        MatrixMut { view: self.view.rows(rows).columns(columns), borrow: PhantomData }
    }

    pub fn block(&mut self, rows: Range<usize>, columns: Range<usize>) -> MatrixMut<'_> {
        // SAFETY: the exclusive borrow rules out a second block.
        unsafe { self.shared_block(rows, columns) }
    }

    /// As [`Matrix::folded`].
    pub fn folded(self, rows: usize) -> Self {
        Self { view: self.view.folded(rows), ..self }
    }

    pub fn row(&mut self, row: usize) -> &mut [f32] {
        assert!(row < self.view.rows);
        // SAFETY: in bounds, and borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.view.at(row, 0).cast_mut(), self.view.columns) }
    }

    pub fn clear(&mut self) {
        (0..self.view.rows).for_each(|row| self.row(row).fill(0.0));
    }
}
