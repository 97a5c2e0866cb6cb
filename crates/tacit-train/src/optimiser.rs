//! AdamW over a whole module, with its state kept by parameter name.

use std::collections::BTreeMap;

use burn::module::{ModuleVisitor, Param};
use burn::optim::GradientsParams;
use burn::prelude::*;
use tacit_core::parameters::{self, Flat};
use tacit_ops::{AdamW, Moments, squared_norm};

use crate::TrainConfig;

/// Each parameter's flat gradient, if it has one, in the order that a module visits them.
#[derive(Default)]
pub struct Gradient(Vec<Option<Tensor<1>>>);

impl Gradient {
    /// Adds the gradients of one forward pass.
    pub fn add(&mut self, module: &impl Module, gradients: GradientsParams) {
        module.visit(&mut Adder { sums: &mut self.0, gradients, index: 0 });
    }

    /// The global norm, as `[1]`; `None` if nothing has a gradient.
    pub fn norm(&self) -> Option<Tensor<1>> {
        let squares: Vec<_> = self.0.iter().flatten().cloned().map(squared_norm).collect();
        (!squares.is_empty()).then(|| Tensor::cat(squares, 0).sum().sqrt())
    }
}

struct Adder<'a> {
    sums: &'a mut Vec<Option<Tensor<1>>>,
    gradients: GradientsParams,
    index: usize,
}

impl ModuleVisitor for Adder<'_> {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.sums.resize(self.sums.len().max(self.index + 1), None);
        if let Some(gradient) = self.gradients.remove::<D>(param.id) {
            let sum = &mut self.sums[self.index];
            *sum = Some(sum.take().into_iter().fold(Flat::new(gradient).values, |new, old| old + new));
        }
        self.index += 1;
    }
}

/// The moments of every parameter that has had a gradient in this stage.
#[derive(Default)]
pub struct Optimiser(pub BTreeMap<String, Moments>);

impl Optimiser {
    /// Takes a stage's update number `step`, from 1, for a gradient of global norm `norm`.
    pub fn update<M: Module>(
        &mut self,
        module: M,
        gradient: Gradient,
        norm: f64,
        step: u64,
        config: &TrainConfig,
    ) -> M {
        let mut adamw = AdamW::new(step, config.rate_at(step));
        (adamw.betas, adamw.epsilon) = ([config.beta1, config.beta2], config.epsilon);
        adamw.gradient_scale = if config.clip > 0.0 && norm > config.clip { config.clip / norm } else { 1.0 };
        adamw.average_decay = config.ema.min(step as f64 / (step + 9) as f64);
        let mut gradients = gradient.0.into_iter();
        parameters::map(module, |name, Flat { shape, values, .. }| {
            let Some(gradient) = gradients.next().flatten() else { return Flat::from_parts(shape, values) };
            let (name, moments) = self.0.remove_entry(name).unwrap_or_else(|| {
                (
                    name.into(),
                    Moments::new(values.zeros_like(), values.zeros_like(), (config.ema > 0.0).then(|| values.clone())),
                )
            });
            adamw.weight_decay = if shape.len() > 1 { config.weight_decay } else { 0.0 };
            let (values, moments) = adamw.update(values, gradient, moments);
            self.0.insert(name, moments);
            Flat::from_parts(shape, values)
        })
    }

    /// `module` with the average of each weight in its place, where one is kept.
    pub fn averaged<M: Module>(&self, module: M) -> M {
        parameters::map(module, |name, flat| match self.0.get(name).and_then(|moments| moments.average.clone()) {
            Some(average) => Flat::from_parts(flat.shape, average),
            None => flat,
        })
    }
}
