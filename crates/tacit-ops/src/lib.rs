//! The operations of a transformer, fused for Burn's CPU back end.
//!
//! Each function takes and returns ordinary Burn tensors and is differentiable. On the CPU in f32
//! it runs a threaded, vectorised kernel with its own backward pass. Anywhere else it runs the
//! same mathematics as plain Burn operations. Results do not depend on the number of threads.
//!
//! ```
//! use burn::prelude::*;
//!
//! let device = Device::flex();
//! let x = Tensor::<2>::from_data([[1.0, 2.0]], &device);
//! let weight = Tensor::<2>::from_data([[3.0, 4.0]], &device); // [out, in]
//! let y = tacit_ops::linear(x, weight, None, None, Default::default());
//! assert_eq!(y.into_scalar::<f32>(), 11.0);
//! ```
#![allow(unsafe_code, reason = "this crate is the workspace's one home of kernels")]

#[cfg(feature = "allocator")]
pub mod allocator;
mod compact;
mod cpu;
mod device;
mod device_mask;
mod key_values;
mod link;
mod mapped;
mod mask;
mod meter;
mod numbers;
mod ops;
mod precision;
mod ragged;
mod sharded;

pub use compact::CompactMatrix;
pub use cpu::gemm::{peak_gflops, peak_gigabytes_per_second};
pub use cpu::threads::on_pool;
pub use device::{Traffic, bucket, is_cpu, read, read_scalar};
pub use key_values::KeyValues;
pub use mapped::MappedFile;
pub use mask::Mask;
#[doc(hidden)]
pub use meter::Meter;
pub use ops::activation::{gelu, gelu_erf, softplus};
pub use ops::adamw::{AdamW, Moments, squared_norm};
pub use ops::attention::attention;
pub use ops::cross_entropy::cross_entropy;
pub use ops::dropout::{Dropout, dropout};
pub use ops::entropy::entropy;
pub use ops::gather::gather_rows;
pub use ops::gaussian::gaussian_kl;
pub use ops::linear::linear;
pub use ops::noise::normal_rows;
pub use ops::norm::{layer_norm, rms_norm};
pub use ops::orthogonal::orthogonalised;
pub use ops::recompute::recompute;
pub use ops::rope::{Rotation, rope};
pub use ops::swiglu::swiglu;
pub use ops::transpose::transpose;
pub use precision::Precision;
use ragged::Ragged;

/// What tacit's own crates share. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cpu::threads::awake;
    pub use crate::numbers::{are_finite, extend_from_bf16};
    pub use crate::ops::attention::attention_in;
    pub use crate::ops::dropout::ragged_dropout;
    pub use crate::ops::head::Readout;
    pub use crate::ops::linear::{Affine, Again, LowRank};
    pub use crate::ops::recompute::{is_recomputing, recompute_from};
    pub use crate::ops::scoring::Scoring;
    pub use crate::ops::swiglu::lean_swiglu;
    pub use crate::ops::weight::Weight;
    pub use crate::ragged::Ragged;
    pub use crate::sharded::{Sharded, Slices};
}
