//! The gradient of a whole module, summed over micro-batches and ranks.

use burn::module::{ModuleVisitor, Param};
use burn::optim::GradientsParams;
use burn::prelude::*;
use tacit_core::parameters::{self, Flat};
use tacit_ops::{read, squared_norm};

use crate::Team;

/// Numbers in one all-reduce (32 MiB): enough to hide its latency, and little extra memory.
const BUCKET: usize = 1 << 23;

/// Each parameter's flat gradient, if it has one, in the order that a module visits them.
#[derive(Default)]
pub struct Gradient(pub Vec<Option<Tensor<1>>>);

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
