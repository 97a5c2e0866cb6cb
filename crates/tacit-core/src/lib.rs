//! The vocabulary that every tacit crate shares.
//!
//! An [`Example`] is text, and a [`Sequence`] is its tokens. A [`Method`] turns sequences into
//! [`Layout`]s, which say what each slot holds, sees and predicts, and returns named [`Losses`].

mod data;
mod error;
mod example;
mod gaussian;
mod image;
mod layout;
mod losses;
mod method;
pub mod parameters;
mod streams;

pub use data::{Attempt, Data, Reward, Task, TextEncoder, Tokenizer, is_full};
pub use error::{Error, Result};
pub use example::{Decoding, Example, Prediction, Prompt, Sequence, Token, Turn, Vocabulary};
pub use gaussian::{Gaussian, noise_rows};
pub use image::{Features, Filter, ImageEncoder, Pixels};
pub use layout::{IMAGE, Input, Layout, NEXT_TOKEN, Sight, Slot, Target};
pub use losses::{Losses, Term};
pub use method::{Carry, Examination, Figures, Method, Stage, Step};
pub use streams::{Rng, Streams, stable_hash};
