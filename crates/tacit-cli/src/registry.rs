//! The methods and tasks that the command line knows. A new one is one entry here.

use std::sync::Arc;

use tacit_backbone::Backbone;
use tacit_baselines::{ChainOfThought, LoopedConfig, MultiTokenConfig, NextToken, PauseConfig};
use tacit_core::{Result, Task};
use tacit_data::tasks::{GraphConfig, MazeConfig, StarConfig, SudokuConfig};
use tacit_lookahead::LookaheadConfig;
use tacit_mutor::MutorConfig;
use toml::Table;

use crate::model::Model;
use crate::recipe::{Recipe, table_of, unknown};

pub struct MethodEntry {
    pub name: &'static str,
    /// Whether the trained backbone generates alone, as any transformer does, and so can be exported.
    pub generates_plainly: bool,
    /// Its section of a recipe.
    pub defaults: fn() -> Table,
    pub build: fn(Backbone, &Recipe) -> Result<Box<dyn Model>>,
}

pub const METHODS: &[MethodEntry] = &[
    MethodEntry {
        name: "ntp",
        generates_plainly: true,
        defaults: Table::new,
        build: |backbone, _| Ok(Box::new(NextToken::new(backbone))),
    },
    MethodEntry {
        name: "pause",
        generates_plainly: false,
        defaults: || table_of(PauseConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<PauseConfig>()?.init(backbone, recipe.seed)?)),
    },
    MethodEntry {
        name: "mtp",
        generates_plainly: true,
        defaults: || table_of(MultiTokenConfig::default()),
        build: |backbone, recipe| {
            Ok(Box::new(recipe.method_settings::<MultiTokenConfig>()?.init(backbone, recipe.seed)?))
        },
    },
    MethodEntry {
        name: "looped",
        generates_plainly: false,
        defaults: || table_of(LoopedConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LoopedConfig>()?.init(backbone)?)),
    },
    MethodEntry {
        name: "cot",
        generates_plainly: true,
        defaults: Table::new,
        build: |backbone, _| Ok(Box::new(ChainOfThought::new(backbone))),
    },
    MethodEntry {
        name: "lookahead",
        generates_plainly: false,
        defaults: || table_of(LookaheadConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LookaheadConfig>()?.init(backbone)?)),
    },
    MethodEntry {
        name: "mutor",
        generates_plainly: true,
        defaults: || table_of(MutorConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<MutorConfig>()?.init(backbone, recipe.seed)?)),
    },
];

pub struct TaskEntry {
    pub name: &'static str,
    /// Its section of a recipe.
    pub defaults: fn() -> Table,
    /// What every method's recipe for it starts from.
    pub preset: &'static str,
    pub build: fn(&Recipe) -> Result<Arc<dyn Task>>,
}

pub const TASKS: &[TaskEntry] = &[
    TaskEntry {
        name: "star",
        defaults: || table_of(StarConfig::default()),
        preset: include_str!("../recipes/star.toml"),
        build: |recipe| Ok(Arc::new(recipe.task_settings::<StarConfig>()?.init()?)),
    },
    TaskEntry {
        name: "sudoku4",
        defaults: || table_of(SudokuConfig::four()),
        preset: include_str!("../recipes/sudoku4.toml"),
        build: |recipe| Ok(Arc::new(recipe.task_settings::<SudokuConfig>()?.init()?)),
    },
    TaskEntry {
        name: "sudoku",
        defaults: || table_of(SudokuConfig::nine()),
        preset: include_str!("../recipes/sudoku.toml"),
        build: |recipe| Ok(Arc::new(recipe.task_settings::<SudokuConfig>()?.init()?)),
    },
    TaskEntry {
        name: "maze",
        defaults: || table_of(MazeConfig::default()),
        preset: include_str!("../recipes/maze.toml"),
        build: |recipe| Ok(Arc::new(recipe.task_settings::<MazeConfig>()?.init()?)),
    },
    TaskEntry {
        name: "graph",
        defaults: || table_of(GraphConfig::default()),
        preset: include_str!("../recipes/graph.toml"),
        build: |recipe| Ok(Arc::new(recipe.task_settings::<GraphConfig>()?.init()?)),
    },
];

pub fn method(name: &str) -> Result<&'static MethodEntry> {
    METHODS
        .iter()
        .find(|entry| entry.name == name)
        .ok_or_else(|| unknown("method", name, METHODS.iter().map(|entry| entry.name)))
}

pub fn task(name: &str) -> Result<&'static TaskEntry> {
    TASKS
        .iter()
        .find(|entry| entry.name == name)
        .ok_or_else(|| unknown("task", name, TASKS.iter().map(|entry| entry.name)))
}
