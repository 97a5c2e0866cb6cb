//! Looking at examples without training on them: those of a file as it is read, and those of a task.

mod examples;
pub(crate) mod source;

pub use examples::{Written, draw, read, write_folder};
