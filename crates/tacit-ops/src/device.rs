//! What matters on a GPU: few distinct shapes, and few reads back to the host.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use burn::backend::DispatchDevice;
use burn::prelude::*;

static COUNTING: AtomicBool = AtomicBool::new(false);
static READS: AtomicU64 = AtomicU64::new(0);
static SHAPES: Mutex<BTreeSet<Vec<usize>>> = Mutex::new(BTreeSet::new());

/// Whether `device` takes the CPU's path: fused kernels, exact lengths, and reads that cost nothing.
pub fn is_cpu(device: &Device) -> bool {
    matches!(device.clone().without_autodiff().as_dispatch(), DispatchDevice::Flex(_)) && !COUNTING.load(Relaxed)
}

/// The length that `length` is padded to on `device`: itself on the CPU, and elsewhere 1, 8, 16, 24 … 64, 80, 96, 112,
/// 128, 160 and so on. A GPU compiles and tunes its kernels for each shape.
#[doc(alias = "padded length")]
pub fn bucket(length: usize, device: &Device) -> usize {
    if length <= 1 || is_cpu(device) { length } else { rounded(length) }
}

fn rounded(length: usize) -> usize {
    length.next_multiple_of((length.next_power_of_two() / 8).max(8))
}

/// `x` with rows of zeros up to its bucket.
pub(crate) fn padded_rows(x: Tensor<2>) -> Tensor<2> {
    let [rows, width] = x.dims();
    let device = x.device();
    let dtype = x.dtype();
    match bucket(rows, &device) - rows {
        0 => x,
        added => Tensor::cat(vec![x, Tensor::<2>::zeros([added, width], &device).cast(dtype)], 0),
    }
}

/// A tensor's elements in row-major order. On a GPU this waits for all the work before it.
pub fn read<const D: usize>(x: Tensor<D>) -> Vec<f32> {
    READS.fetch_add(1, Relaxed);
    x.into_data().convert::<f32>().try_into_vec().expect("the data was converted to f32")
}

/// The first element of a tensor, by [`read`].
pub fn read_scalar<const D: usize>(x: Tensor<D>) -> f64 {
    read(x)[0].into()
}

/// Notes the sizes of a matrix product or an attention.
pub(crate) fn note_shape(sizes: &[usize]) {
    if COUNTING.load(Relaxed) {
        SHAPES.lock().unwrap_or_else(PoisonError::into_inner).insert(sizes.into());
    }
}

/// Counts of the device reads and distinct kernel shapes in this process since [`Traffic::start`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Calls of [`read`].
    pub reads: u64,
    /// Distinct shapes of matrix products and attentions, which are the kernels that a GPU tunes.
    pub shapes: usize,
}

impl Traffic {
    /// Counts from zero. From now on the CPU takes a GPU's path in this whole process, so this is for benchmarks.
    pub fn start() {
        COUNTING.store(true, Relaxed);
        READS.store(0, Relaxed);
        SHAPES.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    /// The counts.
    pub fn so_far() -> Self {
        Self { reads: READS.load(Relaxed), shapes: SHAPES.lock().unwrap_or_else(PoisonError::into_inner).len() }
    }
}

#[test]
fn buckets_are_few_and_waste_at_most_a_quarter() {
    let all: BTreeSet<_> = (2..=8192).map(rounded).collect();
    assert!(all.len() == 36 && (32..=8192).all(|length| (length..=length + length / 4).contains(&rounded(length))));
}
