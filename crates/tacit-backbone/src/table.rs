//! A weight matrix of a backbone: a parameter, or frozen in fewer bytes.

use burn::module::{
    Content, Devices, DisplaySettings, ModuleDisplay, ModuleDisplayDefault, ModuleMapper, ModuleVisitor, Param,
};
use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::Streams;
use tacit_core::parameters::normal;
use tacit_ops::internal::{Sharded, Weight};
use tacit_ops::{CompactMatrix, gather_rows, is_cpu};

/// How a frozen model's matrices are held in the CPU's memory. Norms, biases and adapters stay in f32.
#[doc(alias("dtype", "quantization"))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum WeightType {
    /// `Bf16` for a matrix that is stored that way, which loses nothing, and otherwise `F32`.
    Auto,
    /// Four bytes for a weight. Only these can be trained.
    #[default]
    F32,
    /// Two bytes.
    Bf16,
    /// One byte, and a scale for each output.
    Int8,
}

/// Makes the matrix `[outputs, inputs]` of a name such as `query`.
pub type Maker<'a> = &'a mut dyn FnMut(&str, [usize; 2]) -> Table;

/// To a module's visitors and mappers it is its parameter, or nothing.
#[derive(Clone, Debug)]
#[allow(clippy::large_enum_variant, reason = "most tables are dense")]
pub enum Table {
    Dense(Param<Tensor<2>>),
    /// With the CPU device that its rows are given on, in or outside autodiff.
    Compact(CompactMatrix, Device),
}

impl Table {
    pub fn drawn(dims: [usize; 2], std: f64, streams: Streams, device: &Device) -> Self {
        Self::Dense(normal(dims, std, streams, device))
    }

    /// Any other device gets the same values in f32.
    pub fn compact(matrix: CompactMatrix, device: &Device) -> Self {
        let table = Self::Compact(matrix, device.clone());
        if is_cpu(device) { table } else { Self::Dense(table.into_param()) }
    }

    pub fn is_compact(&self) -> bool {
        matches!(self, Self::Compact(..))
    }

    pub fn is_sharded(&self) -> bool {
        matches!(self, Self::Dense(param) if param.reparameterization::<Sharded>().is_some())
    }

    pub fn weight(&self) -> Weight {
        match self {
            Self::Dense(param) => Weight::Dense(param.val()),
            Self::Compact(matrix, _) => Weight::Compact(matrix.clone()),
        }
    }

    pub fn device(&self) -> Device {
        match self {
            Self::Dense(param) => param.base().device(),
            Self::Compact(_, device) => device.clone(),
        }
    }

    pub fn rows(&self, rows: &[usize]) -> Tensor<2> {
        match self {
            Self::Dense(param) => gather_rows(param.val(), rows),
            Self::Compact(matrix, device) => matrix.rows(rows, device),
        }
    }

    /// In f32. What was compact stays frozen.
    pub fn into_param(self) -> Param<Tensor<2>> {
        match self {
            Self::Dense(param) => param,
            Self::Compact(matrix, device) => Param::from_tensor(matrix.widened(&device)).no_grad(),
        }
    }

    pub fn widen(&mut self) {
        *self = Self::Dense(self.clone().into_param());
    }

    fn changed(
        self,
        param: impl FnOnce(Param<Tensor<2>>) -> Param<Tensor<2>>,
        place: impl FnOnce(Device) -> Device,
    ) -> Self {
        match self {
            Self::Dense(own) => Self::Dense(param(own)),
            Self::Compact(matrix, device) => Self::compact(matrix, &place(device)),
        }
    }
}

/// Moving a tensor does not turn its autodiff on or off.
fn moved(from: Device, to: &Device) -> Device {
    let to = to.clone().without_autodiff();
    if from.is_autodiff() { to.autodiff() } else { to }
}

impl Module for Table {
    fn collect_devices(&self, devices: Devices) -> Devices {
        match self {
            Self::Dense(param) => param.collect_devices(devices),
            Self::Compact(..) => devices,
        }
    }

    fn fork(self, device: &Device) -> Self {
        self.changed(|param| param.fork(device), |own| moved(own, device))
    }

    fn to_device(self, device: &Device) -> Self {
        self.changed(|param| param.to_device(device), |own| moved(own, device))
    }

    fn train(self) -> Self {
        self.changed(Module::train, |own| own.without_autodiff().autodiff())
    }

    fn valid(&self) -> Self {
        self.clone().changed(|param| param.valid(), Device::without_autodiff)
    }

    fn materialize(self) -> Self {
        self.changed(Module::materialize, |own| own)
    }

    fn num_params(&self) -> usize {
        match self {
            Self::Dense(param) => Module::num_params(param),
            Self::Compact(matrix, _) => matrix.dims().iter().product(),
        }
    }

    fn visit<V: ModuleVisitor>(&self, visitor: &mut V) {
        if let Self::Dense(param) = self {
            param.visit(visitor);
        }
    }

    fn map<M: ModuleMapper>(self, mapper: &mut M) -> Self {
        match self {
            Self::Dense(param) => Self::Dense(Module::map(param, mapper)),
            compact => compact,
        }
    }
}

impl ModuleDisplayDefault for Table {
    fn content(&self, content: Content) -> Option<Content> {
        content.add_formatted(&self.format(DisplaySettings::default())).optional()
    }
}

impl ModuleDisplay for Table {
    fn format(&self, settings: DisplaySettings) -> String {
        match self {
            Self::Dense(param) => param.format(settings),
            Self::Compact(matrix, _) => format!("{matrix:?}"),
        }
    }
}
