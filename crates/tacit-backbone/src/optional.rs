//! A module that may be absent. Burn's `Option` counts weights by visiting them, and so misses compact ones.

use burn::module::{
    Content, Devices, DisplaySettings, ModuleDisplay, ModuleDisplayDefault, ModuleMapper, ModuleVisitor,
};
use burn::prelude::*;

#[derive(Clone, Debug)]
pub struct Optional<M>(pub Option<M>);

impl<M: Module> Module for Optional<M> {
    fn num_params(&self) -> usize {
        self.0.as_ref().map_or(0, M::num_params)
    }

    fn collect_devices(&self, devices: Devices) -> Devices {
        self.0.collect_devices(devices)
    }

    fn fork(self, device: &Device) -> Self {
        Self(self.0.fork(device))
    }

    fn to_device(self, device: &Device) -> Self {
        Self(self.0.to_device(device))
    }

    fn train(self) -> Self {
        Self(self.0.train())
    }

    fn valid(&self) -> Self {
        Self(self.0.valid())
    }

    fn materialize(self) -> Self {
        Self(self.0.materialize())
    }

    fn visit<V: ModuleVisitor>(&self, visitor: &mut V) {
        self.0.visit(visitor);
    }

    fn map<P: ModuleMapper>(self, mapper: &mut P) -> Self {
        Self(Module::map(self.0, mapper))
    }
}

impl<M: ModuleDisplay> ModuleDisplayDefault for Optional<M> {
    fn content(&self, content: Content) -> Option<Content> {
        self.0.content(content)
    }
}

impl<M: ModuleDisplay> ModuleDisplay for Optional<M> {
    fn format(&self, settings: DisplaySettings) -> String {
        self.0.format(settings)
    }
}
