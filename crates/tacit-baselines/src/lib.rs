//! What a reasoning method has to beat, on the same backbone.
//!
//! | Baseline | What it controls for |
//! |---|---|
//! | [`NextToken`] | Nothing: this is plain training |
//! | [`Pause`] | More slots before the answer |
//! | [`MultiToken`] | Supervision on future tokens |
//! | [`Looped`] | More depth with the same weights |
//! | [`ChainOfThought`] | Reasoning that is written out |

mod chain_of_thought;
mod looped;
mod multi_token;
mod next_token;
mod pause;
#[cfg(test)]
mod tests;

pub use chain_of_thought::ChainOfThought;
pub use looped::{Looped, LoopedConfig};
pub use multi_token::{FUTURE, MultiToken, MultiTokenConfig};
pub use next_token::NextToken;
pub use pause::{Pause, PauseConfig};
