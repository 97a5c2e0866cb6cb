//! Reinforcement learning with verifiable rewards, and [`Grpo`], its simplest form.
//!
//! A step [samples](Stems::sample) a group of answers to each prompt, [computes their rewards](PolicyConfig::judge),
//! turns the rewards into [`advantages`], and [recomputes the log-probabilities](Stems::score) for the [clipped
//! objective](PolicyConfig::objective). [`Stems`] holds the prefixes that a group's answers share.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Decoding, Prompt, Vocabulary};
//! use tacit_rl::{PolicyConfig, Stems, advantages};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let (prompts, policy, sampler) = ([Prompt::new(vec![4, 5, 1])], PolicyConfig::default(), backbone.valid());
//! let mut decoding = Decoding::greedy(6);
//! decoding.temperature = policy.temperature;
//! let mut group = Stems::new(&sampler, &prompts)?.sample(8, None, &decoding)?;
//!
//! let rewards: Vec<_> = group.iter().map(|rollout| f64::from(rollout.tokens.contains(&7))).collect();
//! group.iter_mut().zip(advantages(&rewards)).for_each(|(rollout, advantage)| rollout.advantage = advantage);
//! let scores = Stems::new(&backbone, &prompts)?.score(&group, None, policy.temperature, false)?;
//! assert!(policy.objective(&group, &scores, None).total().is_some());
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod config;
mod grpo;
pub mod metrics;
mod objective;
mod program;
mod reinforced;
mod rollout;
mod round;
mod stems;
#[cfg(test)]
mod tests;

pub use config::PolicyConfig;
pub use grpo::{Grpo, GrpoConfig, answered, supervised_loss};
pub use objective::{ENTROPY_BONUS, POLICY, REFERENCE_KL, advantages, clipped};
pub use program::{RewardConfig, RewardProgram};
pub use reinforced::Reinforced;
pub use rollout::{Rollout, Scores};
pub use round::{Summary, constant};
#[doc(hidden)]
pub use stems::{Rebuild, TOKENS_IN_A_PASS, sampled_together};
pub use stems::{Steering, Stems};
pub use tacit_core::{Attempt, Reward};
