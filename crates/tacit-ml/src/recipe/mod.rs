//! What was asked for, and what that resolves to.

pub mod catalogue;
pub mod choice;
mod draft;
pub mod keys;
pub mod length;
pub mod request;
pub mod resolved;
mod short_names;
pub mod tables;
