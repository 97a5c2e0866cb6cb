use burn::module::{ModuleMapper, ModuleVisitor, Param};
use burn::prelude::*;

use crate::cpu::{Buffer, Gradients, Operand, Tape, fuses};

/// Gradient checkpointing: computes `forward(module, x)` but keeps only `x`, and the backward pass runs it again.
///
/// `forward` must give the same result twice. Off the CPU, or with more than eight trainable parameters, this is a
/// plain call.
#[doc(alias("gradient checkpointing", "activation checkpointing"))]
pub fn recompute<M: Module + Send + 'static>(
    module: &M,
    x: Tensor<3>,
    forward: impl Fn(&M, Tensor<3>) -> Tensor<3> + Send + 'static,
) -> Tensor<3> {
    let mut inputs = Inputs { tape: Tape::default(), operands: Vec::new() };
    let (values, x_operand) =
        if fuses(&x) && x.is_autodiff() { inputs.tape.input(x.clone()) } else { return forward(module, x) };
    module.visit(&mut inputs);
    let Inputs { tape, operands } = inputs;
    if operands.iter().flatten().count() >= Tape::MAX_OPERANDS {
        return forward(module, x);
    }
    let module = module.valid();
    tape.finish(Buffer::of(forward(&module, values.clone().into_tensor())), move |dy, gradients| {
        // New leaves, so that this graph is apart from the one whose backward pass is running.
        let module = module.map(&mut Leaves(operands.iter()));
        let x = values.into_tensor().autodiff().set_require_grad(x_operand.is_some());
        let inner = (forward(&module, x.clone()) * dy.into_tensor::<3>().autodiff()).sum().backward();
        if let Some((operand, gradient)) = x_operand.and_then(|operand| Some((operand, x.grad(&inner)?))) {
            gradients.add(operand, Buffer::of(gradient));
        }
        module.visit(&mut HandOver { operands: operands.iter(), inner, outer: gradients });
    })
}

struct Inputs {
    tape: Tape,
    /// One for each parameter, in the order of a visit.
    operands: Vec<Option<Operand>>,
}

impl ModuleVisitor for Inputs {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.operands.push(self.tape.input(param.val()).1);
    }
}

struct Leaves<'a>(std::slice::Iter<'a, Option<Operand>>);

impl ModuleMapper for Leaves<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        param.map(|value| value.autodiff().set_require_grad(self.0.next().is_some_and(Option::is_some)))
    }
}

struct HandOver<'a, 'g> {
    operands: std::slice::Iter<'a, Option<Operand>>,
    inner: burn::tensor::Gradients,
    outer: &'a mut Gradients<'g>,
}

impl ModuleVisitor for HandOver<'_, '_> {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let operand = self.operands.next().copied().flatten();
        if let Some((operand, gradient)) =
            operand.and_then(|operand| Some((operand, param.val().grad_remove(&mut self.inner)?)))
        {
            self.outer.add(operand, Buffer::of(gradient));
        }
    }
}
