//! Writing the reasoning out.

use serde::{Deserialize, Serialize};
use tacit_backbone::Backbone;
use tacit_baselines::ChainOfThought;
use tacit_core::Result;

use super::config::{Combining, Exporting, MethodConfig};
use crate::data::summary::DataSummary;
use crate::tasks::kinds;

#[derive(Default, Serialize, Deserialize)]
pub struct ChainOfThoughtConfig {}

impl MethodConfig for ChainOfThoughtConfig {
    const NAME: &'static str = "cot";
    type Method = ChainOfThought;
    const PRESETS: &'static [&'static str] = &["data.write_steps = true"];

    fn init(&self, backbone: Backbone, _: u64) -> Result<ChainOfThought> {
        Ok(ChainOfThought::new(backbone))
    }

    fn reason_to_try(data: &DataSummary) -> Option<String> {
        data.has_steps.then(|| "the rows have written reasoning, which a model can simply write too".into())
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_steps(task)
    }

    fn combining() -> Combining {
        Combining::never("is the setting data.write_steps = true")
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}
