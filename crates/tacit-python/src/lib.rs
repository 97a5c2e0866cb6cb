//! The native part of the Python package. Arguments and results cross as JSON, and `python/tacit` gives them types.
#![cfg(feature = "python")]

mod calls;
mod logs;
mod worker;

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::prelude::*;

/// Training measures its memory with this.
#[global_allocator]
static ALLOCATOR: tacit_ops::allocator::Metered = tacit_ops::allocator::Metered;

/// The `tacit` command. It gives the exit code.
#[pyfunction]
fn main(py: Python<'_>, program: PathBuf, arguments: Vec<OsString>) -> u8 {
    tacit_ops::allocator::keep_freed_memory();
    py.detach(|| tacit_cli::Cli::default().run_as(program, arguments))
}

#[pymodule]
fn _tacit(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<calls::Loaded>()?;
    module.add_function(wrap_pyfunction!(main, module)?)?;
    module.add_function(wrap_pyfunction!(calls::train, module)?)?;
    module.add_function(wrap_pyfunction!(calls::evaluate, module)?)?;
    module.add_function(wrap_pyfunction!(calls::compare, module)?)?;
    module.add_function(wrap_pyfunction!(calls::report, module)?)
}
