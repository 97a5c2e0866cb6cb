use burn::module::Param;
use burn::prelude::*;

use crate::Linear;

/// A two-layer MLP on each slot's features, and a learned embedding of its place in the image.
#[derive(Module, Debug)]
pub struct Projector {
    pub(crate) up: Linear,
    pub(crate) down: Linear,
    pub(crate) places: Param<Tensor<2>>,
    #[module(skip)]
    pub(crate) slots: usize,
    #[module(skip)]
    pub(crate) channels: usize,
}
