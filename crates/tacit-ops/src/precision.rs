use burn::prelude::*;
use serde::{Deserialize, Serialize};

use crate::cpu::gemm;
use crate::is_cpu;

/// The number format of the factors in a matrix product. Sums and weights stay in f32.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Precision {
    /// Single precision.
    #[default]
    F32,
    /// Factors rounded to bf16. Needs a CPU with AVX-512 BF16 or a GPU back end with bf16, and acts as `F32` elsewhere.
    Bf16,
}

impl Precision {
    /// Whether `device` computes in this precision, rather than falling back to f32.
    pub fn is_available(self, device: &Device) -> bool {
        self == Self::F32
            || if is_cpu(device) { gemm::has_bf16() } else { device.supports_dtype(burn::tensor::DType::BF16) }
    }
}
