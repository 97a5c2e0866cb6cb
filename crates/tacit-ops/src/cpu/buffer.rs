use std::ops::{Deref, DerefMut};

use burn::backend::Flex;
use burn::backend::tensor::FloatTensor;
use burn::prelude::*;
use rayon::prelude::*;

use super::gemm::{Matrix, MatrixMut};
use super::threads::CHUNK;

pub type Primitive = FloatTensor<Flex>;

/// A contiguous f32 tensor of the CPU back end, seen as a slice. Writing to a shared one copies it.
#[derive(Clone, Debug)]
pub struct Buffer(Primitive);

impl Buffer {
    pub fn new(tensor: Primitive) -> Self {
        Self(tensor.to_contiguous())
    }

    pub fn from_vec(values: Vec<f32>, shape: impl Into<Shape>) -> Self {
        Self(Primitive::from_data(TensorData::new(values, shape)))
    }

    /// A buffer that skips the cost of clearing its memory.
    ///
    /// # Safety
    /// Every element must be written before it is read.
    #[allow(clippy::uninit_vec)]
    pub unsafe fn unfilled(shape: impl Into<Shape>) -> Self {
        let shape = shape.into();
        let mut values = Vec::with_capacity(shape.num_elements());
        // SAFETY: the capacity is there, and the caller fills it.
        unsafe { values.set_len(shape.num_elements()) };
        Self::from_vec(values, shape)
    }

    pub fn zeros(shape: impl Into<Shape>) -> Self {
        // SAFETY: filled on the next line.
        let mut buffer = unsafe { Self::unfilled(shape) };
        buffer.par_chunks_mut(4 * CHUNK).for_each(|chunk| chunk.fill(0.0));
        buffer
    }

    /// The values of a CPU tensor, apart from any autodiff graph.
    pub fn of<const D: usize>(tensor: Tensor<D>) -> Self {
        let plain = tensor.without_autodiff();
        Self::new(plain.try_into_primitive::<Flex>().expect("a tensor on the CPU"))
    }

    pub fn into_tensor<const D: usize>(self) -> Tensor<D> {
        Tensor::from_primitive::<Flex>(self.0)
    }

    pub fn into_primitive(self) -> Primitive {
        self.0
    }

    pub fn shape(&self) -> Shape {
        self.0.layout().shape().clone()
    }

    /// The size of the last dimension.
    pub fn width(&self) -> usize {
        let shape = self.0.layout().shape();
        shape[shape.num_dims() - 1]
    }

    /// All leading dimensions as rows.
    pub fn matrix(&self) -> Matrix<'_> {
        let width = self.width();
        Matrix::new(self, self.len() / width, width, width)
    }

    pub fn matrix_mut(&mut self) -> MatrixMut<'_> {
        let len = self.len();
        let width = self.width();
        MatrixMut::new(self, len / width, width, width)
    }
}

impl Deref for Buffer {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        self.0.storage()
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [f32] {
        self.0.storage_mut()
    }
}
