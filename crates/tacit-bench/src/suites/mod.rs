//! Suites that train runs, or check a device.

pub mod compare;
pub mod comparison;
pub mod devices;
mod differences;
pub mod diladiff;
pub mod file;
mod judged;
pub mod l2d;
mod plot;
pub mod star_ldm;
pub mod sudoku;
