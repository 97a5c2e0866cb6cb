//! The built-in tasks.

pub mod entry;
pub mod formats;
pub mod kinds;

use std::sync::Arc;

use entry::{FILES, Preset, TaskEntry};
use formats::FileFormat;
use tacit_data_core::files::arc::ArcConfig;
use tacit_data_core::files::digits::DigitsConfig;
use tacit_data_core::tasks::{
    ArithmeticConfig, ColouringConfig, CountdownConfig, EquationsConfig, GrammarConfig, GraphConfig, MazeConfig,
    MultConfig, MultiplicationConfig, PathStarConfig, ProsQaConfig, QueensConfig, ScenesConfig, StarConfig,
    SudokuConfig,
};
use toml::Table;

use crate::recipe::tables::table_of;

/// A task with its default settings and its preset. With a config type, it generates its examples.
macro_rules! task {
    ($name:literal, $defaults:expr) => {
        TaskEntry {
            name: $name,
            defaults: || table_of($defaults),
            preset: Preset { name: $name, text: include_str!(concat!("../../presets/tasks/", $name, ".toml")) },
            build: None,
            format: None,
            is_replaceable: false,
        }
    };
    ($name:literal, $config:ident :: $defaults:ident, generated) => {
        TaskEntry {
            build: Some(|recipe| Ok(Arc::new(recipe.section::<$config>($name)?.init()?))),
            ..task!($name, $config::$defaults())
        }
    };
}

/// One that is added must be replaceable, since a user's program may already give its name to a task of its own.
pub fn built_in() -> Vec<TaskEntry> {
    let public = |task| TaskEntry { format: Some(FileFormat::Problems), is_replaceable: true, ..task };
    vec![
        task!("star", StarConfig::default, generated),
        task!("sudoku4", SudokuConfig::four, generated),
        TaskEntry { format: Some(FileFormat::Sudoku), ..task!("sudoku", SudokuConfig::nine, generated) },
        task!("maze", MazeConfig::default, generated),
        task!("graph", GraphConfig::default, generated),
        task!("arithmetic", ArithmeticConfig::default, generated),
        task!("multiplication", MultiplicationConfig::default, generated),
        task!("scenes", ScenesConfig::default, generated),
        task!("queens", QueensConfig::default, generated),
        task!("colouring", ColouringConfig::default, generated),
        task!("countdown", CountdownConfig::default, generated),
        task!("grammar", GrammarConfig::default, generated),
        TaskEntry {
            name: kinds::TEXT,
            defaults: Table::new,
            preset: FILES,
            build: None,
            format: None,
            is_replaceable: false,
        },
        TaskEntry { format: Some(FileFormat::Arc), ..task!("arc", ArcConfig::default()) },
        TaskEntry { format: Some(FileFormat::Digits), ..task!("digits", DigitsConfig::default()) },
        public(task!("prosqa", ProsQaConfig::default, generated)),
        public(task!("pathstar", PathStarConfig::default, generated)),
        public(task!("mult4", MultConfig::default, generated)),
        public(task!("mult5", MultConfig::five, generated)),
        public(task!("countdown4", EquationsConfig::default, generated)),
    ]
}
