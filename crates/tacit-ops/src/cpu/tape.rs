//! Records a kernel in Burn's autodiff graph, with a closure as its backward pass.

use burn::backend::autodiff::checkpoint::base::Checkpointer;
use burn::backend::autodiff::checkpoint::strategy::NoCheckpointing;
use burn::backend::autodiff::ops::{Backward, NodeGuard, Ops};
use burn::backend::autodiff::{NodeId, grads};
use burn::backend::tensor::FloatTensor;
use burn::backend::{Autodiff, Flex};
use burn::prelude::*;
use burn::tensor::{DType, GradientCheckpointingStrategy};

use super::buffer::{Buffer, Primitive};

type Tracked = FloatTensor<Autodiff<Flex>>;

/// Whether the fused kernels can run on this tensor.
pub fn fuses<const D: usize>(tensor: &Tensor<D>) -> bool {
    let recomputed = tensor.gradient_checkpointing_strategy() == Some(GradientCheckpointingStrategy::Balanced);
    tensor.dtype() == DType::F32 && !recomputed && crate::is_cpu(&tensor.device())
}

/// Names an input that wants a gradient. A frozen input has none, so its gradient is skipped.
#[derive(Clone, Copy)]
pub struct Operand(usize);

/// The inputs of one kernel call.
#[derive(Default)]
pub struct Tape {
    nodes: Vec<NodeGuard>,
    parents: Vec<Parent>,
    autodiff: bool,
}

struct Parent {
    id: NodeId,
    /// Kept for parameters, whose gradient so far can then be added to in place.
    leaf: Option<Tracked>,
}

impl Tape {
    /// The most inputs with gradients that one call can have.
    pub const MAX_OPERANDS: usize = 9;

    pub fn input<const D: usize>(&mut self, tensor: Tensor<D>) -> (Buffer, Option<Operand>) {
        let (values, operand) = self.strided_input(tensor);
        (Buffer::new(values), operand)
    }

    pub fn optional<const D: usize>(&mut self, tensor: Option<Tensor<D>>) -> (Option<Buffer>, Option<Operand>) {
        tensor.map_or((None, None), |tensor| {
            let (values, operand) = self.input(tensor);
            (Some(values), operand)
        })
    }

    pub fn strided_input<const D: usize>(&mut self, tensor: Tensor<D>) -> (Primitive, Option<Operand>) {
        self.autodiff |= tensor.is_autodiff();
        if !tensor.is_autodiff() || !tensor.is_tracked() {
            let plain = tensor.without_autodiff().try_into_primitive::<Flex>();
            return (plain.expect("every input on the CPU"), None);
        }
        let is_leaf = tensor.is_require_grad();
        let tracked = tensor.try_into_primitive::<Autodiff<Flex>>().expect("every input on the CPU");
        self.parents.push(Parent { id: tracked.id(), leaf: is_leaf.then(|| tracked.clone()) });
        let (values, node) = tracked.into_parts();
        self.nodes.push(node);
        (values, Some(Operand(self.nodes.len() - 1)))
    }

    pub fn wants_gradients(&self) -> bool {
        !self.nodes.is_empty()
    }

    /// Wraps `output`. `backward` later receives its gradient, and gives the inputs theirs.
    pub fn finish<const D: usize>(
        self,
        output: Buffer,
        backward: impl FnOnce(Buffer, &mut Gradients<'_>) + Send + 'static,
    ) -> Tensor<D> {
        if !self.wants_gradients() {
            let plain = output.into_tensor();
            return if self.autodiff { plain.autodiff() } else { plain };
        }
        let step = Step { parents: self.parents, backward: Box::new(backward) };
        let record = match self.nodes.len() {
            1 => Step::record::<1>,
            2 => Step::record::<2>,
            3 => Step::record::<3>,
            4 => Step::record::<4>,
            5 => Step::record::<5>,
            6 => Step::record::<6>,
            7 => Step::record::<7>,
            8 => Step::record::<8>,
            _ => Step::record::<{ Self::MAX_OPERANDS }>,
        };
        Tensor::from_primitive::<Autodiff<Flex>>(record(step, self.nodes, output))
    }
}

/// Where a backward pass leaves its results.
pub struct Gradients<'a> {
    store: &'a mut grads::Gradients,
    parents: &'a [Parent],
}

impl Gradients<'_> {
    pub fn add(&mut self, operand: Operand, gradient: Buffer) {
        self.store.register::<Flex>(self.parents[operand.0].id, gradient.into_primitive());
    }

    /// Takes a parameter's accumulated gradient. Add to it and hand it back with [`Self::add`]: a tied embedding then
    /// needs one dense gradient, not two.
    pub fn take(&mut self, operand: Operand) -> Option<Buffer> {
        let leaf = self.parents[operand.0].leaf.as_ref()?;
        self.store.remove(leaf).map(Buffer::new)
    }
}

type BackwardPass = Box<dyn FnOnce(Buffer, &mut Gradients<'_>) + Send>;

struct Step {
    parents: Vec<Parent>,
    backward: BackwardPass,
}

impl Step {
    fn record<const N: usize>(self, nodes: Vec<NodeGuard>, output: Buffer) -> Tracked {
        let nodes: [NodeGuard; N] = nodes.try_into().expect("at most MAX_OPERANDS inputs");
        Backward::<Flex, N>::prepare::<NoCheckpointing>(self, nodes).compute_bound().stateless(output.into_primitive())
    }
}

impl std::fmt::Debug for Step {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("FusedKernel")
    }
}

impl<const N: usize> Backward<Flex, N> for Step {
    type State = ();

    fn backward(self, ops: Ops<(), N>, store: &mut grads::Gradients, _: &mut Checkpointer) {
        let gradient = Buffer::new(store.consume::<Flex>(&ops.node));
        (self.backward)(gradient, &mut Gradients { store, parents: &self.parents });
    }
}
