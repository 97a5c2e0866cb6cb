//! The methods and tasks that the command line knows. A new one is one entry here.

mod methods;
mod tasks;

pub use methods::{METHODS, method};
pub use tasks::{TASKS, task};
