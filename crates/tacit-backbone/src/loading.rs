//! A backbone whose weights come from elsewhere.

use std::collections::HashSet;

use burn::module::Param;
use burn::prelude::*;
use tacit_core::parameters::{self, Flat};
use tacit_core::{Error, Result, Vocabulary};
use tacit_ops::CompactMatrix;

use crate::table::Table;
use crate::{Backbone, BackboneConfig};

/// The values of one parameter.
#[doc(hidden)]
#[allow(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
pub enum Loaded {
    /// Flat, and in row order.
    Dense(Tensor<1>),
    /// Only where it is allowed.
    Compact(CompactMatrix),
}

impl BackboneConfig {
    /// A backbone whose weights come from `source(name, shape)`, flat and in row order.
    pub fn init_from(
        &self,
        vocabulary: Vocabulary,
        device: &Device,
        mut source: impl FnMut(&str, &[usize]) -> Result<Tensor<1>>,
    ) -> Result<Backbone> {
        self.load(vocabulary, device, |name, shape, _| source(name, shape).map(Loaded::Dense))
    }

    /// The same from `source(name, shape, whether it may be compact)`.
    #[doc(hidden)]
    pub fn load(
        &self,
        vocabulary: Vocabulary,
        device: &Device,
        mut source: impl FnMut(&str, &[usize], bool) -> Result<Loaded>,
    ) -> Result<Backbone> {
        self.check()?;
        let mut failure = None;
        let mut fetch = |name: &str, shape: &[usize], may_be_compact: bool| {
            let fits = |loaded: &Loaded| match loaded {
                Loaded::Dense(values) => values.dims()[0] == shape.iter().product::<usize>(),
                Loaded::Compact(matrix) => may_be_compact && matrix.dims() == shape,
            };
            match failure.is_none().then(|| source(name, shape, may_be_compact))? {
                Ok(loaded) if fits(&loaded) => return Some(loaded),
                Ok(_) => failure = Some(Error::Input(format!("{name} needs the shape {shape:?}"))),
                Err(error) => failure = Some(error),
            }
            None
        };
        // The matrices come first, so that none is ever held blank. The small parameters are then filled in.
        let mut matrices = HashSet::new();
        let mut matrix = |layer: Option<usize>, part: &str, dims: [usize; 2]| {
            let within = if ["gate", "up", "down"].contains(&part) { "mlp." } else { "" };
            let name = layer.map_or(part.into(), |layer| format!("blocks.{layer}.{within}{part}.weight"));
            let may_be_compact = layer.is_some() || ["tokens", "unembedding"].contains(&part);
            let loaded = fetch(&name, &dims, may_be_compact);
            matrices.insert(name);
            let values = match loaded {
                Some(Loaded::Compact(matrix)) => return Table::compact(matrix, device),
                Some(Loaded::Dense(values)) => values.without_autodiff().reshape(dims),
                None => Tensor::zeros([1, 1], &device.clone().without_autodiff()),
            };
            Table::Dense(Param::from_tensor(if device.is_autodiff() { values.autodiff() } else { values }))
        };
        let blank = self.build(vocabulary, &mut matrix, device)?;
        let fill = |name: &str, old: Flat| match (!matrices.contains(name))
            .then(|| fetch(name, &old.shape, false))
            .flatten()
        {
            Some(Loaded::Dense(values)) => Flat::from_parts(old.shape, values),
            _ => old,
        };
        let filled = parameters::map(blank, fill);
        failure.map_or(Ok(filled), Err)
    }
}
