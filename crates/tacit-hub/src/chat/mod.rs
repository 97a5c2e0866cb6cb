//! Chat templates, as `transformers` applies them.

pub mod options;
mod python;
pub mod spans;
pub mod template;
