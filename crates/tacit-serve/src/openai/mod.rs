//! OpenAI's protocol for completions and chat completions.

pub mod error;
mod fields;
pub mod request;
pub mod response;
