//! A module whose type is known only at run time.
//!
//! Burn's `Module` has generic functions, so it cannot be a trait object. Here its visitors and mappers cross the
//! boundary with each parameter as `dyn Any`, which the other side turns back into a tensor of its rank.

use std::any::Any;
use std::ops::Deref;

use burn::module::{
    Content, Devices, DisplaySettings, Flag, ModuleDisplay, ModuleDisplayDefault, ModuleMapper, ModuleVisitor, Param,
};
use burn::prelude::*;

/// Any module, used as the trait object `T`. It is a module itself, whose parameters keep their names.
///
/// Code that takes one is compiled once for all the types inside. Parameters may have up to six dimensions.
pub struct Boxed<T: ?Sized> {
    module: Box<dyn DynModule>,
    view: fn(&dyn Any) -> Option<&T>,
}

impl<T: ?Sized> Boxed<T> {
    /// Boxes `module`. `view` gives it back as a `T`: `|any| Some(any.downcast_ref::<M>()?)`.
    ///
    /// # Panics
    /// If `view` gives `None` for `module`.
    pub fn new<M: Module + ModuleDisplay + Sync + 'static>(module: M, view: fn(&dyn Any) -> Option<&T>) -> Self {
        assert!(view(&module).is_some(), "the view is for another type");
        Self { module: Box::new(module), view }
    }

    /// The module inside, if it is an `M`.
    pub fn downcast<M: 'static>(&self) -> Option<&M> {
        (&*self.module as &dyn Any).downcast_ref()
    }

    fn changed(self, change: Change<'_>) -> Self {
        Self { module: self.module.changed(change), view: self.view }
    }
}

impl<T: ?Sized> Deref for Boxed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        (self.view)(&*self.module as &dyn Any).expect("a module keeps its type")
    }
}

impl<T: ?Sized> Clone for Boxed<T> {
    fn clone(&self) -> Self {
        Self { module: self.module.cloned(), view: self.view }
    }
}

impl<T: ?Sized> std::fmt::Debug for Boxed<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.module.fmt(f)
    }
}

impl<T: ?Sized> Module for Boxed<T> {
    fn collect_devices(&self, devices: Devices) -> Devices {
        self.module.add_devices(devices)
    }

    fn fork(self, device: &Device) -> Self {
        self.changed(Change::Fork(device))
    }

    fn to_device(self, device: &Device) -> Self {
        self.changed(Change::ToDevice(device))
    }

    fn train(self) -> Self {
        self.changed(Change::Train)
    }

    fn valid(&self) -> Self {
        Self { module: self.module.for_inference(), view: self.view }
    }

    fn materialize(self) -> Self {
        self.changed(Change::Materialize)
    }

    fn num_params(&self) -> usize {
        self.module.parameters()
    }

    fn visit<V: ModuleVisitor>(&self, visitor: &mut V) {
        self.module.visited(&mut |event| replay(event, visitor));
    }

    fn map<M: ModuleMapper>(self, mapper: &mut M) -> Self {
        self.changed(Change::Map(&mut |event| apply(event, mapper)))
    }
}

impl<T: ?Sized> ModuleDisplayDefault for Boxed<T> {
    fn content(&self, content: Content) -> Option<Content> {
        content.add_formatted(&self.module.shown(DisplaySettings::default())).optional()
    }
}

impl<T: ?Sized> ModuleDisplay for Boxed<T> {
    fn format(&self, settings: DisplaySettings) -> String {
        self.module.shown(settings)
    }
}

/// One call of a visitor or a mapper.
enum Event<'a, P> {
    Enter(&'a str, &'a str),
    Exit(&'a str, &'a str),
    Parameter(P),
}

struct Visitor<'a>(&'a mut dyn FnMut(Event<'_, &dyn Any>));
/// Its parameter is an `Option<Param<_>>`, which is changed in place.
struct Mapper<'a>(&'a mut dyn FnMut(Event<'_, &mut dyn Any>));

enum Change<'a> {
    Fork(&'a Device),
    ToDevice(&'a Device),
    Train,
    Materialize,
    Map(&'a mut dyn FnMut(Event<'_, &mut dyn Any>)),
}

trait DynModule: Any + Send + Sync + std::fmt::Debug {
    fn cloned(&self) -> Box<dyn DynModule>;
    fn for_inference(&self) -> Box<dyn DynModule>;
    fn changed(self: Box<Self>, change: Change<'_>) -> Box<dyn DynModule>;
    fn add_devices(&self, devices: Devices) -> Devices;
    fn parameters(&self) -> usize;
    fn visited(&self, visit: &mut dyn FnMut(Event<'_, &dyn Any>));
    fn shown(&self, settings: DisplaySettings) -> String;
}

impl<M: Module + ModuleDisplay + Sync + 'static> DynModule for M {
    fn cloned(&self) -> Box<dyn DynModule> {
        Box::new(self.clone())
    }

    fn for_inference(&self) -> Box<dyn DynModule> {
        Box::new(self.valid())
    }

    fn changed(self: Box<Self>, change: Change<'_>) -> Box<dyn DynModule> {
        Box::new(match change {
            Change::Fork(device) => self.fork(device),
            Change::ToDevice(device) => self.to_device(device),
            Change::Train => self.train(),
            Change::Materialize => self.materialize(),
            Change::Map(map) => self.map(&mut Mapper(map)),
        })
    }

    fn add_devices(&self, devices: Devices) -> Devices {
        self.collect_devices(devices)
    }

    fn parameters(&self) -> usize {
        Module::num_params(self)
    }

    fn visited(&self, visit: &mut dyn FnMut(Event<'_, &dyn Any>)) {
        self.visit(&mut Visitor(visit));
    }

    fn shown(&self, settings: DisplaySettings) -> String {
        self.format(settings)
    }
}

impl ModuleVisitor for Visitor<'_> {
    fn enter_module(&mut self, name: &str, container: &str) {
        (self.0)(Event::Enter(name, container));
    }

    fn exit_module(&mut self, name: &str, container: &str) {
        (self.0)(Event::Exit(name, container));
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        (self.0)(Event::Parameter(param));
    }

    fn visit_int<const D: usize>(&mut self, param: &Param<Tensor<D, Int>>) {
        (self.0)(Event::Parameter(param));
    }

    fn visit_bool<const D: usize>(&mut self, param: &Param<Tensor<D, Bool>>) {
        (self.0)(Event::Parameter(param));
    }

    fn visit_flag(&mut self, flag: &Param<Flag>) {
        (self.0)(Event::Parameter(flag));
    }
}

impl Mapper<'_> {
    fn parameter<P: 'static>(&mut self, param: P) -> P {
        let mut place = Some(param);
        (self.0)(Event::Parameter(&mut place));
        place.expect("a mapper gives the parameter back")
    }
}

impl ModuleMapper for Mapper<'_> {
    fn enter_module(&mut self, name: &str, container: &str) {
        (self.0)(Event::Enter(name, container));
    }

    fn exit_module(&mut self, name: &str, container: &str) {
        (self.0)(Event::Exit(name, container));
    }

    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        self.parameter(param)
    }

    fn map_int<const D: usize>(&mut self, param: Param<Tensor<D, Int>>) -> Param<Tensor<D, Int>> {
        self.parameter(param)
    }

    fn map_bool<const D: usize>(&mut self, param: Param<Tensor<D, Bool>>) -> Param<Tensor<D, Bool>> {
        self.parameter(param)
    }

    fn map_flag(&mut self, flag: Param<Flag>) -> Param<Flag> {
        self.parameter(flag)
    }
}

/// Calls `$try!(function, type)` for each type that a parameter can have, the commonest first.
macro_rules! each_parameter_type {
    ($try:ident: $float:ident, $int:ident, $bool:ident, $flag:ident) => {
        each_parameter_type!($try: $float, $int, $bool; 2 1 3 4 5 6);
        $try!($flag, Flag);
        panic!("a boxed module has a parameter of more than six dimensions");
    };
    ($try:ident: $float:ident, $int:ident, $bool:ident; $($rank:literal)+) => {
        $($try!($float, Tensor<$rank>);)+
        $($try!($int, Tensor<$rank, Int>);)+
        $($try!($bool, Tensor<$rank, Bool>);)+
    };
}

fn replay(event: Event<'_, &dyn Any>, visitor: &mut impl ModuleVisitor) {
    let param = match event {
        Event::Enter(name, container) => return visitor.enter_module(name, container),
        Event::Exit(name, container) => return visitor.exit_module(name, container),
        Event::Parameter(param) => param,
    };
    macro_rules! visit_as {
        ($function:ident, $value:ty) => {
            if let Some(param) = param.downcast_ref::<Param<$value>>() {
                return visitor.$function(param);
            }
        };
    }
    each_parameter_type!(visit_as: visit_float, visit_int, visit_bool, visit_flag);
}

fn apply(event: Event<'_, &mut dyn Any>, mapper: &mut impl ModuleMapper) {
    let place = match event {
        Event::Enter(name, container) => return mapper.enter_module(name, container),
        Event::Exit(name, container) => return mapper.exit_module(name, container),
        Event::Parameter(place) => place,
    };
    macro_rules! map_as {
        ($function:ident, $value:ty) => {
            if let Some(place) = place.downcast_mut::<Option<Param<$value>>>() {
                *place = place.take().map(|param| mapper.$function(param));
                return;
            }
        };
    }
    each_parameter_type!(map_as: map_float, map_int, map_bool, map_flag);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Streams;
    use crate::parameters::{self, Flat, normal};

    #[derive(Module, Debug)]
    struct Parts {
        bias: Param<Tensor<1>>,
        kernels: Vec<Param<Tensor<4>>>,
    }

    #[test]
    fn a_boxed_module_keeps_its_names_and_can_be_changed() {
        let device = Device::flex().autodiff();
        let bias = Param::from_tensor(Tensor::from_data([1.0, 2.0], &device));
        let parts = Parts { bias, kernels: vec![normal([1, 1, 2, 2], 1.0, Streams::new(0), &device)] };
        let boxed = Boxed::<Parts>::new(parts, |any| any.downcast_ref());
        let names: Vec<_> = parameters::trainable(&boxed).into_iter().map(|(name, _)| name).collect();
        assert_eq!(names, ["bias", "kernels.0"]);
        let doubled = parameters::map(boxed.valid(), |_, flat| Flat::from_parts(flat.shape, flat.values * 2.0));
        assert_eq!(tacit_ops::read(doubled.bias.val()), [2.0, 4.0]);
        assert!(!doubled.bias.val().is_autodiff() && doubled.train().bias.val().is_require_grad());
        assert!(boxed.downcast::<Parts>().is_some() && boxed.downcast::<Param<Tensor<1>>>().is_none());
    }
}
