//! Table 4's uncoupled weights: a frozen copy of the cold start's model writes the answers.

use std::collections::BTreeMap;

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::Backbone;
use tacit_core::{Prompt, Result, parameters};
use tacit_ops::read_scalar;

use crate::Ladi;
use crate::reasoner::{Bridge, Questions};

/// Its fields have the names of [`Ladi`]'s own.
#[derive(Module, Debug)]
pub struct Writer {
    backbone: Backbone,
    bridge: Bridge,
    /// 1 once it holds the cold start's weights. As a parameter, this is in every checkpoint.
    is_ready: Param<Tensor<1>>,
}

impl Writer {
    pub fn like(backbone: &Backbone, bridge: &Bridge) -> Self {
        let is_ready = Param::from_tensor(Tensor::zeros([1], &backbone.device()));
        parameters::renewed(Self { backbone: backbone.clone(), bridge: bridge.clone(), is_ready })
    }
}

impl Ladi {
    pub(crate) fn ready_writer(&self) -> Option<&Writer> {
        self.writer.as_ref().filter(|writer| read_scalar(writer.is_ready.val()) > 0.0)
    }

    /// The prompts as the writer reads them. `None` while the model that denoises also answers.
    pub(crate) fn ask_writer(&self, prompts: &[Prompt]) -> Result<Option<Questions<'_>>> {
        self.ready_writer().map(|writer| writer.bridge.ask(&writer.backbone, prompts, None)).transpose()
    }

    /// Gives the writer the model's weights as they are now, and says whether it is to answer.
    pub(crate) fn copied_to_writer(self, is_ready: bool) -> Self {
        let own: BTreeMap<_, _> = parameters::trainable(&self).into_iter().collect();
        parameters::map(self, |name, now| match name.strip_prefix("writer.") {
            Some("is_ready") => parameters::Flat::new(now.values.full_like(f64::from(is_ready))),
            original => original.and_then(|name| own.get(name)).cloned().unwrap_or(now),
        })
    }
}
