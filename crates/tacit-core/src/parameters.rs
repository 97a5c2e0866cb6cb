//! A module's parameters by dotted name, such as `backbone.blocks.0.query.weight`.
//!
//! An enum's variant and a field named `host` or `guest` add nothing to a name. So a method's parameters have the same
//! names alone and in a combination.

use std::borrow::Cow;

use burn::module::{ModuleMapper, ModuleVisitor, Param, ParamId, Reparameterization};
use burn::prelude::*;
use burn::tensor::Gradients;

use crate::Streams;

/// A tensor of any rank, stored as its shape and its flattened values.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Flat {
    /// Its dimensions.
    pub shape: Vec<usize>,
    /// Its elements in row-major order.
    pub values: Tensor<1>,
}

impl Flat {
    /// Flattens a tensor.
    pub fn new<const D: usize>(tensor: Tensor<D>) -> Self {
        let shape = tensor.dims().to_vec();
        Self { values: tensor.reshape([shape.iter().product::<usize>()]), shape }
    }

    /// A tensor of this shape with these values.
    pub fn from_parts(shape: Vec<usize>, values: Tensor<1>) -> Self {
        Self { shape, values }
    }

    /// The tensor in its own shape.
    ///
    /// # Panics
    /// If its rank is not `D`.
    pub fn into_tensor<const D: usize>(self) -> Tensor<D> {
        self.values.reshape(<[usize; D]>::try_from(self.shape).expect("the rank that it was stored with"))
    }
}

/// For writing as safetensors. A tensor is read from its device only when the file gets to it.
impl safetensors::View for &Flat {
    fn dtype(&self) -> safetensors::Dtype {
        safetensors::Dtype::F32
    }

    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn data(&self) -> Cow<'_, [u8]> {
        tacit_ops::read(self.values.clone()).into_iter().flat_map(f32::to_le_bytes).collect()
    }

    fn data_len(&self) -> usize {
        4 * self.values.dims()[0]
    }
}

/// A parameter drawn from a normal distribution around 0, the same on every device.
pub fn normal<const D: usize>(dims: [usize; D], std: f64, streams: Streams, device: &Device) -> Param<Tensor<D>> {
    if std == 0.0 {
        return Param::from_tensor(Tensor::zeros(dims, device));
    }
    let draws = streams.normals().take(dims.iter().product()).map(|draw| draw * std as f32);
    Param::from_tensor(Tensor::from_data(TensorData::new(draws.collect::<Vec<f32>>(), dims), device))
}

/// Whether `part` is the parameter `name` or a module that holds it.
pub fn is_within(name: &str, part: &str) -> bool {
    name.strip_prefix(part).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Every parameter's name and value, outside autodiff.
#[doc(alias("named_parameters", "state_dict"))]
pub fn values(module: &impl Module) -> Vec<(String, Flat)> {
    collect(module, Wanted::All)
}

/// Like [`values`], without the parameters that `no_grad` has frozen permanently.
pub fn trainable(module: &impl Module) -> Vec<(String, Flat)> {
    collect(&module.valid().train(), Wanted::Trainable)
}

/// The gradient of every parameter that has one.
pub fn gradients(module: &impl Module, gradients: Gradients) -> Vec<(String, Flat)> {
    collect(module, Wanted::Gradients(Box::new(gradients)))
}

/// Whether ranks have split some of its parameters among them. [`values`] then gives this rank's slices, and
/// [`gradients`] has none of them.
#[doc(hidden)]
pub fn are_sharded(module: &impl Module) -> bool {
    struct Finder(bool);
    impl ModuleVisitor for Finder {
        fn enter_module(&mut self, name: &str, container: &str) {
            self.0 |= (name, container) == (tacit_ops::internal::Sharded::NAME, "Reparameterization");
        }
    }
    let mut finder = Finder(false);
    module.visit(&mut finder);
    finder.0
}

/// Replaces each parameter by `change(name, value)`. The value is outside autodiff and, unless the module has clones,
/// is not shared, so it can be changed in place.
pub fn map<M: Module>(module: M, mut change: impl FnMut(&str, Flat) -> Flat) -> M {
    module.map(&mut Mapper { path: Vec::new(), change: &mut change, frozen: &|_| false })
}

/// Stops the gradients of the parameters for which `frozen(name)`, until the next `train()`.
pub fn freeze<M: Module>(module: M, frozen: impl Fn(&str) -> bool) -> M {
    module.map(&mut Mapper { path: Vec::new(), change: &mut |_, value| value, frozen: &frozen })
}

/// A copy of a module with new parameter ids, so that a model can hold both and train them separately.
#[doc(alias = "deepcopy")]
pub fn renewed<M: Module>(module: M) -> M {
    struct Renewer;
    impl ModuleMapper for Renewer {
        fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
            let (_, tensor, mapper) = param.consume();
            Param::from_mapped_value(ParamId::new(), tensor.detach(), mapper)
        }
    }
    module.map(&mut Renewer)
}

fn segment(name: &str, container: &str) -> Option<String> {
    (!container.starts_with("Enum") && !["host", "guest"].contains(&name)).then(|| name.into())
}

fn joined(path: &[Option<String>]) -> String {
    path.iter().flatten().map(String::as_str).collect::<Vec<_>>().join(".")
}

enum Wanted {
    All,
    Trainable,
    Gradients(Box<Gradients>),
}

fn collect(module: &impl Module, wanted: Wanted) -> Vec<(String, Flat)> {
    let mut collector = Collector { path: Vec::new(), wanted, found: Vec::new() };
    module.visit(&mut collector);
    collector.found
}

struct Collector {
    path: Vec<Option<String>>,
    wanted: Wanted,
    found: Vec<(String, Flat)>,
}

impl ModuleVisitor for Collector {
    fn enter_module(&mut self, name: &str, container: &str) {
        self.path.push(segment(name, container));
    }

    fn exit_module(&mut self, _: &str, _: &str) {
        self.path.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let value = param.val();
        let found = match &mut self.wanted {
            Wanted::All => Some(value.without_autodiff()),
            _ if !value.is_require_grad() => None,
            Wanted::Trainable => Some(value.without_autodiff()),
            Wanted::Gradients(gradients) => value.grad_remove(gradients),
        };
        self.found.extend(found.map(|tensor| (joined(&self.path), Flat::new(tensor))));
    }
}

struct Mapper<'a> {
    path: Vec<Option<String>>,
    change: &'a mut dyn FnMut(&str, Flat) -> Flat,
    frozen: &'a dyn Fn(&str) -> bool,
}

impl ModuleMapper for Mapper<'_> {
    fn enter_module(&mut self, name: &str, container: &str) {
        self.path.push(segment(name, container));
    }

    fn exit_module(&mut self, _: &str, _: &str) {
        self.path.pop();
    }

    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let name = joined(&self.path);
        let (id, tensor, mapper) = param.consume();
        let autodiff = tensor.is_autodiff();
        let trains = tensor.is_require_grad() && !(self.frozen)(&name);
        let changed: Tensor<D> = (self.change)(&name, Flat::new(tensor.without_autodiff())).into_tensor();
        let changed = if autodiff { changed.autodiff().set_require_grad(trains) } else { changed };
        Param::from_mapped_value(id, changed, mapper)
    }
}
