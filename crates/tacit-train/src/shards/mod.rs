//! A model whose matrices are split among ranks, with their gradients and the optimiser's state.
//!
//! At rest, such a parameter is this rank's slice, `[1, length]`, and the optimiser updates it as any other. A *view*
//! of the model gathers a matrix each time that it is read.

mod exchange;
mod gathered;

use std::collections::BTreeMap;
use std::sync::Arc;

use burn::prelude::*;
use exchange::Exchange;
pub use gathered::Stored;
use gathered::{Gathered, Viewer};
use tacit_core::parameters::{self, Flat};
use tacit_ops::{read, squared_norm};

use crate::gradient::Gradient;
use crate::optimiser::States;
use crate::{Ranks, Team};

/// A smaller matrix is whole on every rank.
const LEAST_SHARDED: usize = 1024;

/// Which of a model's two sets of weights is meant.
#[derive(Clone, Copy)]
pub enum Weights {
    Training,
    /// With the EMA, where one is kept.
    Inference,
}

impl Weights {
    fn key(self, name: &str) -> String {
        format!("{}/{name}", if matches!(self, Self::Training) { "weights" } else { "inference" })
    }
}

pub struct Shards {
    exchange: Arc<Exchange>,
    /// The whole shape of each parameter that is sharded.
    shapes: BTreeMap<String, Vec<usize>>,
    keeps_for_generation: bool,
}

impl Shards {
    pub fn new(ranks: Arc<dyn Ranks>, keeps_for_generation: bool) -> Self {
        Self { exchange: Arc::new(Exchange::new(ranks)), shapes: BTreeMap::new(), keeps_for_generation }
    }

    /// The same ranks, which from now on must meet only through this.
    pub fn team(&self) -> Team {
        Team::of_ranks(self.exchange.clone())
    }

    /// Keeps this rank's slice of each matrix of a whole model.
    pub fn slice<M: Module>(&mut self, model: M) -> M {
        self.shapes.clear();
        parameters::map(model, |name, flat| {
            if flat.shape.len() == 2 && flat.values.dims()[0] >= LEAST_SHARDED {
                self.shapes.insert(name.into(), flat.shape.clone());
            }
            self.slice_of(name, flat)
        })
    }

    /// This rank's slice of a parameter, or of a moment of it. The last slices are filled up with zeros.
    pub fn slice_of(&self, name: &str, flat: Flat) -> Flat {
        let all = flat.values.dims()[0];
        let is_whole = |shape: &Vec<usize>| flat.shape == *shape || flat.shape == [shape.iter().product::<usize>()];
        if !self.shapes.get(name).is_some_and(is_whole) {
            return flat;
        }
        let length = all.div_ceil(self.exchange.size());
        let start = all.min(self.exchange.rank() * length);
        let device = flat.values.device();
        // A copy, as a view of the tensor would keep all of it.
        let mut values = read(flat.values)[start..all.min(start + length)].to_vec();
        values.resize(length, 0.0);
        Flat::from_parts(vec![1, length], Tensor::from_data(TensorData::new(values, [length]), &device))
    }

    /// Lets the other ranks ask for these slices, until [`Self::withdraw`].
    pub fn offer(&self, model: &impl Module, optimiser: &States) {
        let offered = &mut self.exchange.held().offered;
        for (name, flat) in parameters::values(model).into_iter().filter(|(name, _)| self.shapes.contains_key(name)) {
            let state = optimiser.0.get(&name);
            let average = state.and_then(|state| state.average.clone());
            offered.insert(Weights::Inference.key(&name), average.unwrap_or_else(|| flat.values.clone()));
            offered.insert(Weights::Training.key(&name), flat.values);
            let moments = state.into_iter().flat_map(|state| state.named());
            offered.extend(moments.map(|(kind, values)| (format!("{kind}/{name}"), values.clone())));
        }
    }

    /// Waits until no rank reads a slice, so that they can be changed in place.
    pub fn withdraw(&self) {
        self.exchange.settle();
        *self.exchange.held() = Default::default();
    }

    /// A model that computes as the whole one does, from this rank's slices of the `weights` that are offered.
    pub fn view<M: Module>(&self, model: M, weights: Weights) -> M {
        let gathered = |(name, _): (String, Flat)| self.gathered(weights.key(&name), &name, self.keeps_for_generation);
        let each: Vec<_> = parameters::values(&model).into_iter().map(gathered).collect();
        model.apply_reparameterization(Viewer(each.into_iter()))
    }

    fn gathered(&self, key: String, name: &str, may_keep: bool) -> Option<Gathered> {
        Some(Gathered { exchange: self.exchange.clone(), key, shape: self.shapes.get(name)?.clone(), may_keep })
    }

    /// The whole model, on every rank. Nothing is offered afterwards.
    pub fn whole<M: Module>(&self, model: M) -> M {
        self.withdraw();
        self.offer(&model, &States::default());
        let whole =
            parameters::map(model, |name, flat| match self.gathered(Weights::Training.key(name), name, false) {
                Some(gathered) => Flat::from_parts(gathered.shape.clone(), gathered.on(&flat.values.device())),
                None => flat,
            });
        self.withdraw();
        whole
    }

    /// A checkpoint's tensor such as `first/NAME`, which is gathered when the file gets to it.
    pub fn stored(&self, key: &str, flat: Flat, weights: Weights) -> Stored {
        let (kind, name) = key.split_once('/').unwrap_or_default();
        let is_weight = kind == "weights";
        match self.gathered(if is_weight { weights.key(name) } else { key.into() }, name, false) {
            Some(gathered) if is_weight => Stored::Gathered(gathered),
            Some(gathered) => Stored::Gathered(Gathered { shape: vec![gathered.shape.iter().product()], ..gathered }),
            None => Stored::Own(flat),
        }
    }

    /// Adds the slices of the sharded parameters' gradients to those of the others, and gives the global norm.
    pub fn complete(&self, gradient: &mut Gradient, model: &impl Module) -> Option<Tensor<1>> {
        self.exchange.settle();
        let mut slices = std::mem::take(&mut self.exchange.held().gradients);
        let squares: Vec<_> = slices.values().cloned().map(squared_norm).collect();
        let mut norm = gradient.norm();
        if let Some(device) = squares.first().map(Tensor::device) {
            let sum = self.exchange.sum(&read(Tensor::cat(squares, 0).sum()));
            let sum = Tensor::<1>::from_data(&sum[..], &device);
            norm = Some(norm.into_iter().fold(sum, |sum, others| sum + others.square()).sqrt());
        }
        let all = parameters::values(model);
        gradient.0.resize(all.len(), None);
        for (own, (name, _)) in gradient.0.iter_mut().zip(all) {
            *own = own.take().or(slices.remove(&Weights::Training.key(&name)));
        }
        norm
    }
}
