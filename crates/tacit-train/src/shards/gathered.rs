//! One sharded tensor, as a model and as a checkpoint read it.

use std::borrow::Cow;
use std::sync::Arc;

use burn::module::{Param, Reparameterizer};
use burn::prelude::*;
use safetensors::{Dtype, View};
use tacit_core::parameters::Flat;
use tacit_ops::internal::{Sharded, Slices};

use super::exchange::Exchange;

#[derive(Debug)]
pub struct Gathered {
    pub exchange: Arc<Exchange>,
    pub key: String,
    pub shape: Vec<usize>,
    pub may_keep: bool,
}

impl Gathered {
    fn values(&self) -> Vec<f32> {
        self.exchange.gather_tensor(&self.key, self.shape.iter().product())
    }

    pub fn on(&self, device: &Device) -> Tensor<1> {
        Tensor::from_data(TensorData::new(self.values(), [self.shape.iter().product::<usize>()]), device)
    }
}

impl Slices for Gathered {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn gather(&self, device: &Device, is_inference: bool) -> Tensor<1> {
        if !(is_inference && self.may_keep) {
            self.exchange.held().kept.clear();
            return self.on(device);
        }
        let kept = self.exchange.held().kept.get(&self.key).cloned();
        let whole = kept.unwrap_or_else(|| self.on(device));
        self.exchange.held().kept.insert(self.key.clone(), whole.clone());
        whole
    }

    fn scatter(&self, gradient: Vec<f32>) {
        self.exchange.scatter_gradient(&self.key, gradient);
    }

    fn send(&self) {
        self.exchange.send();
    }
}

/// Has an item for each parameter, in the order that a module visits them.
pub struct Viewer(pub std::vec::IntoIter<Option<Gathered>>);

impl Reparameterizer for Viewer {
    type Reparam = Sharded;

    fn reparameterize<const D: usize>(
        &mut self,
        _: &str,
        own: Param<Tensor<D>>,
    ) -> (Param<Tensor<D>>, Option<Sharded>) {
        (own, self.0.next().flatten().map(|gathered| Sharded::new(Arc::new(gathered))))
    }
}

/// A tensor on its way into a file.
#[allow(clippy::large_enum_variant, reason = "it lives only until the file is written")]
pub enum Stored {
    Own(Flat),
    Gathered(Gathered),
}

impl View for Stored {
    fn dtype(&self) -> Dtype {
        Dtype::F32
    }

    fn shape(&self) -> &[usize] {
        match self {
            Self::Own(flat) => &flat.shape,
            Self::Gathered(gathered) => &gathered.shape,
        }
    }

    fn data(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Own(flat) => flat.data().into_owned().into(),
            Self::Gathered(gathered) => gathered.values().into_iter().flat_map(f32::to_le_bytes).collect(),
        }
    }

    fn data_len(&self) -> usize {
        4 * View::shape(self).iter().product::<usize>()
    }
}
