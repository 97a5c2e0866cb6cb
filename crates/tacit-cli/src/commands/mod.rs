pub mod data;
pub mod eval;
pub mod export;
pub mod generate;
pub mod recipes;
pub mod train;
