//! AdamW over a whole module, with its state kept by parameter name.

use std::collections::BTreeMap;

use burn::module::{ModuleVisitor, Param};
use burn::optim::GradientsParams;
use burn::prelude::*;
use tacit_core::parameters::{self, Flat};
use tacit_ops::{AdamW, Moments, is_cpu, read, read_scalar, squared_norm};

use crate::{Team, TrainConfig};

/// Numbers in one all-reduce (32 MiB): enough to hide its latency, and little extra memory.
const BUCKET: usize = 1 << 23;

/// Each parameter's flat gradient, if it has one, in the order that a module visits them.
#[derive(Default)]
pub struct Gradient(Vec<Option<Tensor<1>>>);

impl Gradient {
    /// Adds the gradients of one micro-batch.
    pub fn add(&mut self, module: &impl Module, gradients: GradientsParams) {
        module.visit(&mut Adder { sums: &mut self.0, gradients, index: 0 });
    }

    /// Sums the gradients of all ranks. A parameter has one if any rank gave it one.
    pub fn reduce(&mut self, module: &impl Module, team: &Team) -> tacit_core::Result<()> {
        let Some(ranks) = &team.ranks else { return Ok(()) };
        let had = team.agree(Ok(self.0.iter().map(Option::is_some).collect::<Vec<_>>()))?;
        let mut buckets = Vec::<Vec<_>>::new();
        let mut filled = BUCKET;
        for (index, (gradient, (_, weights))) in self.0.iter_mut().zip(parameters::values(module)).enumerate() {
            if had.iter().any(|rank| rank[index]) {
                if filled >= BUCKET {
                    buckets.push(Vec::new());
                    filled = 0;
                }
                filled += weights.values.dims()[0];
                buckets
                    .last_mut()
                    .expect("one was added")
                    .push(gradient.get_or_insert_with(|| weights.values.zeros_like()));
            }
        }
        for bucket in buckets {
            let sums = ranks.sum(&read(Tensor::cat(bucket.iter().map(|gradient| (*gradient).clone()).collect(), 0)));
            let mut rest = &sums[..];
            for gradient in bucket {
                let own = rest.split_off(..gradient.dims()[0]).expect("a sum is as long as its parts");
                *gradient = Tensor::from_data(TensorData::new(own.to_vec(), [own.len()]), &gradient.device());
            }
        }
        Ok(())
    }

    /// How many numbers it has.
    pub fn len(&self) -> usize {
        self.0.iter().flatten().map(|gradient| gradient.dims()[0]).sum()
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
            let gradient = gradient.to_device(&param.val().device().without_autodiff());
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
        norm: Option<Tensor<1>>,
        step: u64,
        config: &TrainConfig,
    ) -> M {
        let mut adamw = AdamW::new(step, config.learning_rate_at(step));
        adamw.betas = [config.beta1, config.beta2];
        adamw.epsilon = config.epsilon;
        // On a GPU, clipping stays on the device; reading the norm back would stall every step.
        let mut factor = norm.filter(|_| config.clip > 0.0);
        if let Some(norm) = factor.take_if(|norm| is_cpu(&norm.device())) {
            adamw.gradient_scale = (config.clip / read_scalar(norm)).min(1.0);
        }
        let factor = factor.map(|norm| norm.clamp_min(config.clip).recip() * config.clip);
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
            let (values, moments) = adamw.update(
                values,
                factor.iter().fold(gradient, |gradient, factor| gradient * factor.clone()),
                moments,
            );
            self.0.insert(name, moments);
            Flat::from_parts(shape, values)
        })
    }

    /// `module` with each parameter replaced by its EMA, where one is kept.
    pub fn averaged<M: Module>(&self, module: M) -> M {
        parameters::map(module, |name, flat| match self.0.get(name).and_then(|moments| moments.average.clone()) {
            Some(average) => Flat::from_parts(flat.shape, average),
            None => flat,
        })
    }
}
