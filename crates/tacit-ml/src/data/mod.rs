//! Looking at examples without training on them: those of a file as it is read, their tokens, and those of a task.

pub(crate) mod examples;
pub(crate) mod sample;
pub(crate) mod source;
pub(crate) mod summary;

pub use examples::{Tokens, Written, draw, read, read_tokens, write_folder};
