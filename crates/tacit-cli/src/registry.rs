//! The methods and tasks that the command line knows. A new one is one entry here.

use std::sync::Arc;

use tacit_amvl::AmvlConfig;
use tacit_backbone::Backbone;
use tacit_baselines::{ChainOfThought, LoopedConfig, MultiTokenConfig, NextToken, PauseConfig};
use tacit_core::{Result, Task, require};
use tacit_dart::DartConfig;
use tacit_data::tasks::{
    ArithmeticConfig, GraphConfig, MazeConfig, MultiplicationConfig, ScenesConfig, StarConfig, SudokuConfig,
};
use tacit_data::{Split, Splits};
use tacit_lookahead::LookaheadConfig;
use tacit_mutor::MutorConfig;
use toml::Table;

use crate::commands::export::{Plain, its_backbone, silent_path};
use crate::model::Model;
use crate::recipe::{Recipe, table_of, unknown};
use crate::run::Run;

pub struct MethodEntry {
    pub name: &'static str,
    /// Its section of a recipe.
    pub defaults: fn() -> Table,
    /// What its recipes start from, under the preset of their task.
    pub preset: &'static str,
    pub build: fn(Backbone, &Recipe) -> Result<Box<dyn Model>>,
    /// Refuses data that it cannot learn from.
    pub admit: fn(&Recipe, &Splits) -> Result<()>,
    /// Makes a run's model an ordinary transformer, for export.
    pub to_plain: Option<fn(Backbone, &Run) -> Result<Plain>>,
}

/// Next-token training, which other entries differ from.
const USUAL: MethodEntry = MethodEntry {
    name: "ntp",
    defaults: Table::new,
    preset: "",
    build: |backbone, _| Ok(Box::new(NextToken::new(backbone))),
    admit: |_, _| Ok(()),
    to_plain: Some(its_backbone),
};

pub const METHODS: &[MethodEntry] = &[
    USUAL,
    MethodEntry {
        name: "pause",
        to_plain: None,
        defaults: || table_of(PauseConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<PauseConfig>()?.init(backbone, recipe.seed)?)),
        ..USUAL
    },
    MethodEntry {
        name: "mtp",
        defaults: || table_of(MultiTokenConfig::default()),
        build: |backbone, recipe| {
            Ok(Box::new(recipe.method_settings::<MultiTokenConfig>()?.init(backbone, recipe.seed)?))
        },
        ..USUAL
    },
    MethodEntry {
        name: "looped",
        to_plain: None,
        defaults: || table_of(LoopedConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LoopedConfig>()?.init(backbone)?)),
        ..USUAL
    },
    MethodEntry {
        name: "cot",
        preset: "data.write_steps = true",
        build: |backbone, _| Ok(Box::new(ChainOfThought::new(backbone))),
        ..USUAL
    },
    MethodEntry {
        name: "lookahead",
        to_plain: None,
        defaults: || table_of(LookaheadConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LookaheadConfig>()?.init(backbone)?)),
        ..USUAL
    },
    MethodEntry {
        name: "mutor",
        defaults: || table_of(MutorConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<MutorConfig>()?.init(backbone, recipe.seed)?)),
        ..USUAL
    },
    MethodEntry {
        name: "dart",
        defaults: || table_of(DartConfig::default()),
        preset: include_str!("../recipes/dart.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<DartConfig>()?.init(backbone, recipe.seed)?)),
        admit: require_chains,
        to_plain: Some(silent_path),
    },
    MethodEntry {
        name: "amvl",
        to_plain: None,
        defaults: || table_of(AmvlConfig::default()),
        preset: include_str!("../recipes/amvl.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<AmvlConfig>()?.init(backbone, recipe.seed)?)),
        ..USUAL
    },
];

fn require_chains(recipe: &Recipe, splits: &Splits) -> Result<()> {
    let (config, rows) = (recipe.method_settings::<DartConfig>()?, splits.rows(Split::Train).len());
    require!(!recipe.data.write_steps, "dart learns its steps on a path of their own; leave data.write_steps false");
    let steps = || splits.examples(Split::Train).map(|example| recipe.data.steps(example));
    require!(
        rows == 0 || steps().any(|steps| !steps.is_empty()),
        "dart learns from written reasoning, and {} has none; give its rows a `steps` field, or name one in data.steps_column",
        recipe.data.file
    );
    let empty = steps().filter(|steps| config.chain(steps).is_empty()).count();
    require!(
        rows == 0 || empty < rows,
        "every example has one step at most, and dart drops the last; set dart.drop_last_step = false"
    );
    if empty > 0 {
        let cause = if config.drop_last_step { " once the last step is dropped" } else { "" };
        log::info!("{empty} of {rows} training examples have an empty chain{cause}; they are kept");
    }
    Ok(())
}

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
    TaskEntry {
        name: "arithmetic",
        defaults: || table_of(ArithmeticConfig::default()),
        preset: include_str!("../recipes/arithmetic.toml"),
        build: |recipe| Ok(Arc::new(recipe.task_settings::<ArithmeticConfig>()?.init()?)),
    },
    TaskEntry {
        name: "multiplication",
        defaults: || table_of(MultiplicationConfig::default()),
        preset: include_str!("../recipes/multiplication.toml"),
        build: |recipe| Ok(Arc::new(recipe.task_settings::<MultiplicationConfig>()?.init()?)),
    },
    TaskEntry {
        name: "scenes",
        defaults: || table_of(ScenesConfig::default()),
        preset: include_str!("../recipes/scenes.toml"),
        build: |recipe| Ok(Arc::new(recipe.task_settings::<ScenesConfig>()?.init()?)),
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
