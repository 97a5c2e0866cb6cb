//! A parameter of which this process holds only a slice.

use std::cell::RefCell;
use std::fmt::Debug;
use std::sync::Arc;

use burn::module::Reparameterization;
use burn::prelude::*;

use crate::link::Link;
use crate::ops::recompute::is_recomputing;

thread_local! {
    /// The last parameter that this thread read with a gradient while it recomputed.
    static LAST_READ: RefCell<Option<Arc<dyn Slices>>> = const { RefCell::new(None) };
}

/// The way to the other slices of one parameter.
pub trait Slices: Debug + Send + Sync {
    /// The whole parameter's dimensions.
    fn shape(&self) -> &[usize];

    /// All its values, in row order. Inference reads them many times, and may keep them until training reads any.
    fn gather(&self, device: &Device, is_inference: bool) -> Tensor<1>;

    /// Adds a gradient of the whole parameter to what the slices' owners hold. It may wait for [`Self::send`].
    fn scatter(&self, gradient: Vec<f32>);

    /// Starts to send all parameters' waiting gradients, as no weight will be read for a while.
    fn send(&self);
}

/// A block has been computed again, and its backward pass begins. Earlier blocks' gradients can travel meanwhile.
pub(crate) fn overlap_with_backward() {
    LAST_READ.take().iter().for_each(|slices| slices.send());
}

/// Gathers the whole parameter each time that it is read. Its gradient goes to [`Slices`], and not to autodiff.
#[derive(Module, Debug)]
pub struct Sharded {
    #[module(skip)]
    slices: Arc<dyn Slices>,
}

impl Sharded {
    /// For a parameter whose own value is this process's slice.
    pub fn new(slices: Arc<dyn Slices>) -> Self {
        Self { slices }
    }
}

impl Reparameterization for Sharded {
    const NAME: &'static str = "sharded";

    fn apply<const D: usize>(&self, slice: Tensor<D>) -> Tensor<D> {
        let is_inference = !slice.is_autodiff() && !is_recomputing();
        let dims: [usize; D] = self.slices.shape().try_into().expect("a slice has its parameter's rank");
        let whole = self.slices.gather(&slice.device().without_autodiff(), is_inference).reshape(dims);
        if !slice.is_autodiff() {
            return whole;
        }
        assert!(Link::takes(&slice), "sharding needs tacit-ops' feature for this back end");
        LAST_READ.set(is_recomputing().then(|| self.slices.clone()));
        let mut link = Link::default();
        link.input(slice);
        let slices = self.slices.clone();
        link.finish(whole, move |gradient, _| slices.scatter(crate::read(gradient)))
    }
}
