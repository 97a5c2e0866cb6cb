//! The vocabulary that every tacit crate shares.
//!
//! An [`Example`] is text, and a [`Sequence`] is its tokens. A [`Method`] turns sequences into
//! [`Layout`]s, which say what each slot holds, sees and predicts, and returns named [`Losses`].
//!
//! ```
//! use tacit_core::{Input, Layout, Sequence};
//!
//! // Two tokens of prompt and two of answer, with one slot to think in between them.
//! let mut layout = Layout::new(&Sequence::new(vec![5, 1], vec![7, 0]), false);
//! layout.insert_before_answer([Input::Vector { source: "thought", row: 0 }]);
//! assert_eq!(layout.to_string(), "x...\nxx..\nxxxx\nxx.x");
//! ```

mod boxed;
mod budget;
mod checkpoint;
mod conversation;
mod data;
mod error;
mod example;
mod frames;
mod gaussian;
mod image;
mod layout;
mod losses;
#[cfg(feature = "memory")]
mod memory;
mod method;
pub mod parameters;
mod running;
#[doc(hidden)]
pub mod storage;
mod streams;
mod view;

pub use boxed::Boxed;
pub use budget::Budget;
pub use checkpoint::Checkpoint;
pub use conversation::Turn;
pub use data::{Attempt, Data, Reward, Task, TextEncoder, Tokenizer, is_full};
pub use error::{Error, Result};
pub use example::{Decoding, Example, Prediction, Prompt, Sequence, Token, Vocabulary};
pub use gaussian::{Gaussian, noise_rows};
pub use image::{Features, Filter, ImageEncoder, Piece, Pixels};
pub use layout::{IMAGE, Input, Layout, NEXT_TOKEN, Sight, Slot, Target};
pub use losses::{Losses, Term};
#[cfg(feature = "memory")]
#[doc(hidden)]
pub use memory::{MemoryLimit, process_memory};
#[cfg(feature = "memory")]
pub use memory::{require_memory, require_memory_of, stated_gigabytes};
pub use method::{Ablation, Carry, Examination, Figures, Method, Stage, Step};
pub use running::RunningBatch;
pub use streams::{Rng, Streams, stable_hash};
pub use view::View;
