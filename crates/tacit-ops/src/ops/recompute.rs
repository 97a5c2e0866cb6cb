use std::cell::Cell;

use burn::module::{ModuleMapper, ModuleVisitor, Param};
use burn::prelude::*;

use crate::link::{Link, Sink, Source};

thread_local! {
    static IS_RECOMPUTING: Cell<bool> = const { Cell::new(false) };
}

/// Gradient checkpointing: computes `forward(module, x)` but keeps only `x`, and the backward pass runs it again.
///
/// `forward` must give the same result twice. On a GPU this needs the crate's feature for its back end, and is a plain
/// call without it.
#[doc(alias("gradient checkpointing", "activation checkpointing"))]
pub fn recompute<M: Module + Send + 'static>(
    module: &M,
    x: Tensor<3>,
    forward: impl Fn(&M, Tensor<3>) -> Tensor<3> + Send + 'static,
) -> Tensor<3> {
    recompute_from(module, vec![x], move |module, inputs| forward(module, inputs[0].clone()))
}

/// Whether this thread is in either pass of something that is recomputed, and so keeps nothing for long.
pub fn is_recomputing() -> bool {
    IS_RECOMPUTING.get()
}

/// As [`recompute`], from any number of inputs.
pub fn recompute_from<M: Module + Send + 'static, const D: usize>(
    module: &M,
    inputs: Vec<Tensor<D>>,
    forward: impl Fn(&M, &[Tensor<D>]) -> Tensor<D> + Send + 'static,
) -> Tensor<D> {
    if !inputs.iter().any(Link::takes) {
        return forward(module, &inputs);
    }
    let forward = move |module: &M, inputs: &[Tensor<D>]| {
        let was_recomputing = IS_RECOMPUTING.replace(true);
        let output = forward(module, inputs);
        IS_RECOMPUTING.set(was_recomputing);
        output
    };
    let mut link = Link::default();
    let (values, sources): (Vec<_>, Vec<_>) = inputs.into_iter().map(|x| link.input(x)).unzip();
    let mut parameters = Parameters { link, sources: Vec::new() };
    module.visit(&mut parameters);
    let Parameters { link, sources: of_parameters } = parameters;
    let module = module.valid();
    link.finish(forward(&module, &values), move |dy, sink| {
        // New leaves, so that this graph is apart from the one whose backward pass is running.
        let module = module.map(&mut Leaves(of_parameters.iter()));
        let leaf = |(x, source): (Tensor<D>, &Option<Source>)| x.autodiff().set_require_grad(source.is_some());
        let leaves: Vec<_> = values.into_iter().zip(&sources).map(leaf).collect();
        let output = forward(&module, &leaves);
        crate::sharded::overlap_with_backward();
        let mut inner = output.is_tracked().then(|| (output * dy.autodiff()).sum().backward());
        for (x, source) in leaves.into_iter().zip(sources).filter_map(|(x, source)| Some((x, source?))) {
            sink.add(source, inner.as_mut().and_then(|inner| x.grad_remove(inner)).unwrap_or_else(|| x.zeros_like()));
        }
        if let Some(inner) = inner {
            module.visit(&mut HandOver { sources: of_parameters.iter(), inner, outer: sink });
        }
    })
}

struct Parameters {
    link: Link,
    /// One for each parameter, in the order of a visit.
    sources: Vec<Option<Source>>,
}

impl ModuleVisitor for Parameters {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.sources.push(self.link.input(param.val()).1);
    }
}

struct Leaves<'a>(std::slice::Iter<'a, Option<Source>>);

impl ModuleMapper for Leaves<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        param.map(|value| value.autodiff().set_require_grad(self.0.next().is_some_and(Option::is_some)))
    }
}

struct HandOver<'a, 'g> {
    sources: std::slice::Iter<'a, Option<Source>>,
    inner: burn::tensor::Gradients,
    outer: &'a mut Sink<'g>,
}

impl ModuleVisitor for HandOver<'_, '_> {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let source = self.sources.next().copied().flatten();
        if let Some((source, gradient)) =
            source.and_then(|source| Some((source, param.val().grad_remove(&mut self.inner)?)))
        {
            self.outer.add(source, gradient);
        }
    }
}
