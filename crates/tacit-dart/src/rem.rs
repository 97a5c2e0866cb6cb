//! The Reasoning Evolvement Module of section 3.2.

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Hooks, Precision, Projection};
use tacit_core::Streams;
use tacit_core::parameters::{self, Flat, normal};
use tacit_ops::linear;

use crate::{DartConfig, RemKind};

/// A low-rank adapter on the keys and the values of every layer. As [`Hooks`], it acts only in the forward pass that it
/// is given to.
#[derive(Module, Debug)]
pub struct Rem {
    keys: Vec<Factors>,
    values: Vec<Factors>,
    #[module(skip)]
    kind: RemKind,
    #[module(skip)]
    scale: f64,
    #[module(skip)]
    precision: Precision,
}

/// `R₁ᵀ` `[rank, width]` and `R₂` `[outputs, rank]`.
#[derive(Module, Debug)]
struct Factors {
    down: Param<Tensor<2>>,
    up: Param<Tensor<2>>,
}

impl DartConfig {
    /// A module for `backbone` that starts as the identity; `None` if `rem` says so.
    pub fn new_rem(&self, backbone: &Backbone, seed: u64) -> Option<Rem> {
        let shape = backbone.config();
        let device = backbone.device();
        let rank = self.rem_rank;
        let outputs = match self.rem {
            RemKind::Input => shape.width,
            RemKind::Lora => shape.key_heads() * shape.head_channels(),
            RemKind::None => return None,
        };
        let layers = |name| {
            let factors = |layer| {
                let streams = Streams::new(seed).named("rem").named(name).at(layer as u64);
                let down = normal([rank, shape.width], (3.0 * shape.width as f64).powf(-0.5), streams, &device);
                Factors { down, up: normal([outputs, rank], 0.0, streams, &device) }
            };
            (0..shape.layers).map(factors).collect()
        };
        let scale = self.rem_alpha / rank as f64;
        let precision = backbone.precision();
        Some(Rem { keys: layers("keys"), values: layers("values"), kind: self.rem, scale, precision })
    }
}

impl Rem {
    fn factors(&self, layer: usize, projection: Projection) -> &Factors {
        &(if projection == Projection::Key { &self.keys } else { &self.values })[layer % self.keys.len()]
    }

    /// `backbone` for inference, with this module merged into its weights. Its own LoRA adapters are merged first,
    /// since the module acts on their input too.
    pub fn merge_into(&self, backbone: Backbone) -> Backbone {
        let rem = self.valid();
        parameters::map(backbone.merged(), |name, flat| {
            let place = name.strip_prefix("blocks.").and_then(|rest| rest.split_once('.'));
            let Factors { down, up } = match place.map(|(layer, part)| (layer.parse(), part)) {
                Some((Ok(layer), "key.weight")) => rem.factors(layer, Projection::Key),
                Some((Ok(layer), "value.weight")) => rem.factors(layer, Projection::Value),
                _ => return flat,
            };
            let weight = flat.into_tensor::<2>(); // [outputs, width]
            let up = if self.kind == RemKind::Input { weight.clone().matmul(up.val()) } else { up.val() };
            Flat::new(weight + up.matmul(down.val()) * self.scale)
        })
    }
}

impl Hooks for Rem {
    fn key_value(
        &self,
        layer: usize,
        projection: Projection,
        x: Tensor<3>,
        project: &dyn Fn(Tensor<3>) -> Tensor<3>,
    ) -> Tensor<3> {
        let Factors { down, up } = self.factors(layer, projection);
        let narrow = linear(x.clone(), down.val(), None, None, self.precision) * self.scale; // [batch, slots, rank]
        let added_to = |base| linear(narrow, up.val(), None, Some(base), self.precision);
        if self.kind == RemKind::Input { project(added_to(x)) } else { added_to(project(x)) }
    }

    fn packed(&self, _: &[usize]) -> Option<Box<dyn Hooks + '_>> {
        Some(Box::new(self.clone()))
    }
}
