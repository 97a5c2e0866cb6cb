use burn::prelude::*;
use tacit_ops::internal::lean_swiglu;
use tacit_ops::{Precision, gelu, gelu_erf};

use super::settings::Norms;
use super::{BlockSettings, Lean};
use crate::layers::{Linear, Norm};
use crate::optional::Optional;
use crate::table::Maker;
use crate::{Activation, BackboneConfig, Bias, NormPlacement, Projection, Sublayer};

#[derive(Module, Debug)]
pub struct Mlp {
    norm: Norm,
    gate: Optional<Linear>,
    up: Linear,
    down: Linear,
    /// The second norm of a sandwich.
    output_norm: Option<Norm>,
}

impl Mlp {
    pub fn new(width: usize, config: &BackboneConfig, make: Maker<'_>, device: &Device) -> Self {
        let inner = config.inner_width();
        let bias = config.bias == Bias::All;
        let mut layer = |name, dims| Linear::of(make(name, dims), bias);
        Self {
            norm: Norm::new(width, config, device),
            gate: Optional(config.activation.is_gated().then(|| layer("gate", [inner, width]))),
            up: layer("up", [inner, width]),
            down: layer("down", [width, inner]),
            output_norm: (config.norm_placement == NormPlacement::Sandwich).then(|| Norm::new(width, config, device)),
        }
    }

    pub(super) fn projections(&mut self) -> impl Iterator<Item = (Projection, &mut Linear)> {
        let gate = self.gate.0.iter_mut().map(|gate| (Projection::Gate, gate));
        [(Projection::Up, &mut self.up), (Projection::Down, &mut self.down)].into_iter().chain(gate)
    }

    pub(super) fn norms(&self) -> Norms<'_> {
        (&self.norm, &self.output_norm)
    }

    pub fn forward(&self, x: Tensor<3>, settings: BlockSettings<'_>) -> Tensor<3> {
        self.beside(x.clone(), x, settings)
    }

    /// Adds what it makes of `input` to `residual`.
    pub(super) fn beside(&self, input: Tensor<3>, residual: Tensor<3>, settings: BlockSettings<'_>) -> Tensor<3> {
        let (normed, again) = settings.lean_input(&self.norm, Sublayer::Mlp, &self.up, &input);
        let project = |_, layer: &Linear| layer.apply(normed.clone(), again.clone(), None, settings.precision);
        settings.join(&self.down, self.activate(settings, project), residual, self.norms(), Sublayer::Mlp)
    }

    /// Its branch alone, with each layer computed by `project`.
    pub(super) fn through(
        &self,
        normed: Tensor<3>,
        settings: BlockSettings<'_>,
        project: impl Fn(Projection, &Linear, Tensor<3>) -> Tensor<3>,
    ) -> Tensor<3> {
        let (inner, _) = self.activate(settings, |projection, linear| project(projection, linear, normed.clone()));
        project(Projection::Down, &self.down, inner)
    }

    /// The input of `down`.
    fn activate(&self, settings: BlockSettings<'_>, project: impl Fn(Projection, &Linear) -> Tensor<3>) -> Lean {
        let up = project(Projection::Up, &self.up);
        match (self.gate.0.as_ref().map(|gate| project(Projection::Gate, gate)), settings.config.activation) {
            (Some(gate), Activation::Swiglu) => {
                let rounds = settings.precision == Precision::Bf16 && settings.precision.is_available(&up.device());
                let (inner, again) = lean_swiglu(gate, up, rounds);
                (inner, again.filter(|_| self.down.is_compact()))
            }
            (Some(gate), _) => (gelu(gate) * up, None),
            (None, Activation::GeluErf) => (gelu_erf(up), None),
            (None, _) => (gelu(up), None),
        }
    }
}
