//! AdamW and Muon over a whole module, with their state kept by parameter name.

use std::collections::BTreeMap;

use burn::prelude::*;
use rayon::prelude::*;
use tacit_core::parameters::{self, Flat};
use tacit_ops::{AdamW, Moments, is_cpu, read_scalar};

use crate::gradient::Gradient;
use crate::{Optimiser, TrainConfig, muon};

/// What is kept of one parameter, as in [`Moments`]. Muon keeps no second moment.
pub struct State {
    pub first: Tensor<1>,
    pub second: Option<Tensor<1>>,
    pub average: Option<Tensor<1>>,
}

/// The state of every parameter that has had a gradient in this stage.
#[derive(Default)]
pub struct States(pub BTreeMap<String, State>);

pub fn takes_muon(config: &TrainConfig, name: &str, shape: &[usize]) -> bool {
    config.optimiser == Optimiser::Muon && muon::suits(name, shape)
}

impl States {
    /// Takes a stage's update number `step`, from 1, for a gradient of global norm `norm`. The moments are `age` old.
    pub fn update<M: Module>(
        &mut self,
        module: M,
        Gradient(mut gradients): Gradient,
        norm: Option<Tensor<1>>,
        [step, age]: [u64; 2],
        config: &TrainConfig,
    ) -> M {
        let rate = config.learning_rate_at(step);
        let mut adamw = AdamW::new(age, rate);
        adamw.betas = [config.beta1, config.beta2];
        adamw.epsilon = config.epsilon;
        adamw.average_decay = config.ema.min(step as f64 / (step + 9) as f64);
        // On a GPU, clipping stays on the device; reading the norm back would stall every step.
        match norm.filter(|_| config.clip > 0.0) {
            Some(norm) if is_cpu(&norm.device()) => adamw.gradient_scale = (config.clip / read_scalar(norm)).min(1.0),
            Some(norm) => {
                let factor = norm.clamp_min(config.clip).recip() * config.clip;
                gradients.iter_mut().for_each(|gradient| *gradient = gradient.take().map(|own| own * factor.clone()));
            }
            None => {}
        }
        if config.optimiser == Optimiser::Muon {
            self.orthogonalise(parameters::values(&module), &mut gradients, adamw.gradient_scale, config);
        }
        let mut gradients = gradients.into_iter();
        parameters::map(module, |name, Flat { shape, values, .. }| {
            let Some(gradient) = gradients.next().flatten() else { return Flat::from_parts(shape, values) };
            let (name, state) = self.take(name, &shape, &values, config);
            adamw.learning_rate = rate * config.rate_factor(&name);
            adamw.weight_decay = if shape.len() > 1 { config.weight_decay } else { 0.0 };
            let (values, state) = state.updated(values, gradient, &adamw);
            self.0.insert(name, state);
            Flat::from_parts(shape, values)
        })
    }

    /// Sets the moments to zero, and keeps the EMA.
    pub fn reset_moments(&mut self) {
        for state in self.0.values_mut() {
            state.first = state.first.zeros_like();
            state.second = state.second.as_ref().map(Tensor::zeros_like);
        }
    }

    /// Removes a parameter's state, so that it can be changed in place. A new one starts at zero.
    fn take(&mut self, name: &str, shape: &[usize], values: &Tensor<1>, config: &TrainConfig) -> (String, State) {
        self.0.remove_entry(name).unwrap_or_else(|| {
            let second = (!takes_muon(config, name, shape)).then(|| values.zeros_like());
            (
                name.into(),
                State { first: values.zeros_like(), second, average: (config.ema > 0.0).then(|| values.clone()) },
            )
        })
    }

    /// Replaces the gradients of Muon's parameters by its directions. A CPU takes several small matrices at once.
    fn orthogonalise(
        &mut self,
        all: Vec<(String, Flat)>,
        gradients: &mut [Option<Tensor<1>>],
        scale: f64,
        config: &TrainConfig,
    ) {
        let on_cpu = all.iter().all(|(_, flat)| is_cpu(&flat.values.device()));
        let mut work = Vec::new();
        for ((name, flat), gradient) in all.iter().zip(gradients) {
            if gradient.is_some() && takes_muon(config, name, &flat.shape) {
                work.push((
                    self.take(name, &flat.shape, &flat.values, config),
                    gradient,
                    [flat.shape[0], flat.shape[1]],
                ));
            }
        }
        let turn = |((name, state), gradient, dims): ((String, State), &mut Option<Tensor<1>>, _)| {
            let (direction, first) = muon::direction(gradient.take().expect("it has one") * scale, state.first, dims);
            *gradient = Some(direction);
            (name, State { first, ..state })
        };
        let done: Vec<_> =
            if on_cpu { work.into_par_iter().map(turn).collect() } else { work.into_iter().map(turn).collect() };
        self.0.extend(done);
    }

    /// `module` with each parameter replaced by its EMA, where one is kept.
    pub fn averaged<M: Module>(&self, module: M) -> M {
        parameters::map(module, |name, flat| match self.0.get(name).and_then(|state| state.average.clone()) {
            Some(average) => Flat::from_parts(flat.shape, average),
            None => flat,
        })
    }
}

impl State {
    /// Each tensor that it has, with its kind's name in a checkpoint.
    pub fn named(&self) -> impl Iterator<Item = (&'static str, &Tensor<1>)> {
        let kinds =
            [("first", Some(&self.first)), ("second", self.second.as_ref()), ("average", self.average.as_ref())];
        kinds.into_iter().filter_map(|(kind, values)| Some((kind, values?)))
    }

    /// The new weights and state, from AdamW's gradient or Muon's direction.
    fn updated(self, weights: Tensor<1>, gradient: Tensor<1>, settings: &AdamW) -> (Tensor<1>, Self) {
        let Self { first, second, average } = self;
        if let Some(second) = second {
            let (weights, moments) = settings.update(weights, gradient, Moments::new(first, second, average));
            return (weights, Self { first: moments.first, second: Some(moments.second), average: moments.average });
        }
        let rate = settings.learning_rate;
        let weights = weights * (1.0 - rate * settings.weight_decay) - gradient * rate;
        let average = average.map(|old| (weights.clone() - old.clone()) * (1.0 - settings.average_decay) + old);
        (weights, Self { first, second: None, average })
    }
}
