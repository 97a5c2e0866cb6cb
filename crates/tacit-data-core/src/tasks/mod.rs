//! Problems of planning, arithmetic and vision, each with a generator and a verifier.
//!
//! [`ProsQa`], [`PathStar`], [`Mult`] and [`Equations`] have the forms in which their papers publish them.
//!
//! [`Star`], [`Graph`] and [`Maze`] write an edge as one symbol, `3-7`. A prompt is the edges in
//! random order, then the start, then the goal or goals. The answer is the path, without the start.

mod arithmetic;
mod canvas;
mod colouring;
mod countdown;
mod equations;
mod grammar;
mod graph;
mod graph_prompt;
pub(crate) mod labels;
mod maze;
mod mult;
mod multiplication;
mod pathstar;
mod prosqa;
#[cfg(test)]
mod public_tests;
mod published;
mod queens;
mod scenes;
mod search;
mod star;
mod sudoku;
pub(crate) mod sudoku_grid;
#[cfg(test)]
mod tests;

pub use arithmetic::{Arithmetic, ArithmeticConfig};
pub use colouring::{Colouring, ColouringConfig};
pub use countdown::{Countdown, CountdownConfig};
pub use equations::{Equations, EquationsConfig};
pub use grammar::{Grammar, GrammarConfig};
pub use graph::{Graph, GraphConfig};
pub use maze::{Maze, MazeConfig};
pub use mult::{Mult, MultConfig};
pub use multiplication::{Multiplication, MultiplicationConfig};
pub use pathstar::{PathStar, PathStarConfig};
pub use prosqa::{ProsQa, ProsQaConfig};
pub use queens::{Queens, QueensConfig};
pub use scenes::{SceneQuestion, Scenes, ScenesConfig};
pub use star::{Star, StarConfig};
pub use sudoku::{Sudoku, SudokuConfig};
