//! Plain next-token training.

use serde::{Deserialize, Serialize};
use tacit_backbone::Backbone;
use tacit_baselines::NextToken;
use tacit_core::Result;

use super::config::{Combining, Exporting, MethodConfig};
use crate::recipe::resolved::BASELINE;
use crate::tasks::kinds;

#[derive(Default, Serialize, Deserialize)]
pub struct NextTokenConfig {}

impl MethodConfig for NextTokenConfig {
    const NAME: &'static str = BASELINE;
    type Method = NextToken;

    fn init(&self, backbone: Backbone, _: u64) -> Result<NextToken> {
        Ok(NextToken::new(backbone))
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_questions(task) || kinds::is_plain_text(task) || task == kinds::DIGITS
    }

    fn combining() -> Combining {
        Combining::never("is part of every method already")
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}
