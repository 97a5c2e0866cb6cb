//! Records an operation with its own backward pass in Burn's autodiff graph, on the CPU or a GPU.
//!
//! The CPU's kernels use the leaner [`Tape`](crate::cpu::Tape), which deals in buffers.

use burn::backend::autodiff::checkpoint::base::Checkpointer;
use burn::backend::autodiff::checkpoint::strategy::NoCheckpointing;
use burn::backend::autodiff::ops::{Backward, NodeGuard, Ops};
use burn::backend::autodiff::{NodeId, grads};
use burn::backend::tensor::FloatTensor;
use burn::backend::{Autodiff, Backend, DispatchDevice, Flex};
use burn::prelude::*;
use burn::tensor::GradientCheckpointingStrategy;

const ONE_BACK_END: &str = "every tensor is of the back end that was checked";

/// Evaluates `$body` with `$B` as the back end of `$tensor`.
macro_rules! with_back_end {
    ($tensor:expr, $B:ident => $body:expr) => {
        match $tensor.device().without_autodiff().as_dispatch() {
            #[cfg(any(feature = "cuda", feature = "rocm", feature = "wgpu"))]
            DispatchDevice::Cube(_) => {
                type $B = burn::backend::Cube;
                $body
            }
            _ => {
                type $B = Flex;
                $body
            }
        }
    };
}

/// Names an input that wants a gradient.
#[derive(Clone, Copy)]
pub struct Source(NodeId);

/// The inputs of one operation.
#[derive(Default)]
pub struct Link {
    nodes: Vec<NodeGuard>,
}

impl Link {
    /// Whether `x` is in autodiff, in a graph that this build can add to.
    pub fn takes<const D: usize>(x: &Tensor<D>) -> bool {
        let is_known = match x.device().without_autodiff().as_dispatch() {
            DispatchDevice::Flex(_) => true,
            #[cfg(any(feature = "cuda", feature = "rocm", feature = "wgpu"))]
            DispatchDevice::Cube(_) => true,
            _ => false,
        };
        is_known
            && x.is_autodiff()
            && x.gradient_checkpointing_strategy() != Some(GradientCheckpointingStrategy::Balanced)
    }

    /// Its values outside autodiff. Unless it is a parameter, an input with a source must get a gradient.
    pub fn input<const D: usize>(&mut self, x: Tensor<D>) -> (Tensor<D>, Option<Source>) {
        let plain = x.clone().without_autodiff();
        if !x.is_autodiff() || !x.is_tracked() {
            return (plain, None);
        }
        let node = with_back_end!(x, B => x.try_into_primitive::<Autodiff<B>>().expect(ONE_BACK_END).node());
        let source = Source(node.id());
        self.nodes.push(node);
        (plain, Some(source))
    }

    /// Puts `output` into autodiff. `backward` later receives its gradient, and gives the inputs theirs.
    pub fn finish<const D: usize>(
        self,
        output: Tensor<D>,
        backward: impl FnOnce(Tensor<D>, &mut Sink<'_>) + Send + 'static,
    ) -> Tensor<D> {
        let output = output.without_autodiff();
        if self.nodes.is_empty() {
            return output.autodiff();
        }
        with_back_end!(output, B => {
            let step = Step::<B>(Box::new(|dy, store| backward(Tensor::from_primitive::<B>(dy), &mut Sink(store))));
            let values = output.try_into_primitive::<B>().expect(ONE_BACK_END);
            Tensor::from_primitive::<Autodiff<B>>(step.record(self.nodes, values))
        })
    }
}

/// Where a backward pass leaves its results.
pub struct Sink<'a>(&'a mut grads::Gradients);

impl Sink<'_> {
    pub fn add<const D: usize>(&mut self, source: Source, gradient: Tensor<D>) {
        let gradient = gradient.without_autodiff();
        with_back_end!(gradient, B => {
            self.0.register::<B>(source.0, gradient.try_into_primitive::<B>().expect(ONE_BACK_END))
        })
    }
}

type BackwardPass<B> = Box<dyn FnOnce(FloatTensor<B>, &mut grads::Gradients) + Send>;

struct Step<B: Backend>(BackwardPass<B>);

/// Burn wants the number of parents as a constant. These nodes only put any number of them before a step.
#[derive(Debug)]
struct Join;

impl<B: Backend> Step<B> {
    fn record(self, nodes: Vec<NodeGuard>, output: FloatTensor<B>) -> FloatTensor<Autodiff<B>> {
        let join = |first, second| {
            let prepared = Backward::<B, 2>::prepare::<NoCheckpointing>(Join, [first, second]);
            prepared.compute_bound().stateless(output.clone()).node()
        };
        let parent = nodes.into_iter().reduce(join).expect("there is an input");
        self.prepare::<NoCheckpointing>([parent]).compute_bound().stateless(output)
    }
}

impl<B: Backend> Backward<B, 2> for Join {
    type State = ();

    fn backward(self, _: Ops<(), 2>, _: &mut grads::Gradients, _: &mut Checkpointer) {}
}

impl<B: Backend> Backward<B, 1> for Step<B> {
    type State = ();

    fn backward(self, ops: Ops<(), 1>, store: &mut grads::Gradients, _: &mut Checkpointer) {
        (self.0)(store.consume::<B>(&ops.node), store);
    }
}

impl<B: Backend> std::fmt::Debug for Step<B> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("LinkedOperation")
    }
}
