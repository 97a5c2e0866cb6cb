use std::sync::Arc;

use tacit_core::{Result, Task};
use tacit_data::files::arc::ArcConfig;
use tacit_data::files::digits::DigitsConfig;
use tacit_data::tasks::{
    ArithmeticConfig, ColouringConfig, CountdownConfig, GrammarConfig, GraphConfig, MazeConfig, MultiplicationConfig,
    QueensConfig, ScenesConfig, StarConfig, SudokuConfig,
};
use toml::Table;

use super::methods::MethodEntry;
use crate::published::Published;
use crate::recipe::{FILES_PRESET, Recipe, table_of};

pub struct TaskEntry {
    pub name: &'static str,
    /// Its section of a recipe.
    pub defaults: fn() -> Table,
    /// What every method's recipe for it starts from.
    pub preset: &'static str,
    /// Its generator and verifier. Without one it needs a file.
    pub build: Option<Builder>,
    /// The format in which its problems are published.
    pub published: Option<Published>,
    /// Whether a method has a built-in recipe for it.
    pub suits: fn(&MethodEntry) -> bool,
}

type Builder = fn(&Recipe) -> Result<Arc<dyn Task>>;

pub const GENERATED: TaskEntry =
    TaskEntry { name: "", defaults: Table::new, preset: "", build: None, published: None, suits: |_| true };

fn needs_no_steps(method: &MethodEntry) -> bool {
    !["cot", "dart", "ladi"].contains(&method.name)
}

fn writes_text(method: &MethodEntry) -> bool {
    method.name == "ntp" || !method.tasks.is_empty()
}

pub const TASKS: &[TaskEntry] = &[
    TaskEntry {
        name: "star",
        defaults: || table_of(StarConfig::default()),
        preset: include_str!("../../recipes/star.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<StarConfig>()?.init()?))),
        ..GENERATED
    },
    TaskEntry {
        name: "sudoku4",
        defaults: || table_of(SudokuConfig::four()),
        preset: include_str!("../../recipes/sudoku4.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<SudokuConfig>()?.init()?))),
        ..GENERATED
    },
    TaskEntry {
        name: "sudoku",
        defaults: || table_of(SudokuConfig::nine()),
        preset: include_str!("../../recipes/sudoku.toml"),
        published: Some(Published::Sudoku),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<SudokuConfig>()?.init()?))),
        ..GENERATED
    },
    TaskEntry {
        name: "maze",
        defaults: || table_of(MazeConfig::default()),
        preset: include_str!("../../recipes/maze.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<MazeConfig>()?.init()?))),
        ..GENERATED
    },
    TaskEntry {
        name: "graph",
        defaults: || table_of(GraphConfig::default()),
        preset: include_str!("../../recipes/graph.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<GraphConfig>()?.init()?))),
        ..GENERATED
    },
    TaskEntry {
        name: "arithmetic",
        defaults: || table_of(ArithmeticConfig::default()),
        preset: include_str!("../../recipes/arithmetic.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<ArithmeticConfig>()?.init()?))),
        ..GENERATED
    },
    TaskEntry {
        name: "multiplication",
        defaults: || table_of(MultiplicationConfig::default()),
        preset: include_str!("../../recipes/multiplication.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<MultiplicationConfig>()?.init()?))),
        ..GENERATED
    },
    TaskEntry {
        name: "scenes",
        defaults: || table_of(ScenesConfig::default()),
        preset: include_str!("../../recipes/scenes.toml"),
        suits: |method| !method.is_recursive,
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<ScenesConfig>()?.init()?))),
        ..GENERATED
    },
    TaskEntry {
        name: "queens",
        defaults: || table_of(QueensConfig::default()),
        preset: include_str!("../../recipes/queens.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<QueensConfig>()?.init()?))),
        suits: needs_no_steps,
        ..GENERATED
    },
    TaskEntry {
        name: "colouring",
        defaults: || table_of(ColouringConfig::default()),
        preset: include_str!("../../recipes/colouring.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<ColouringConfig>()?.init()?))),
        suits: needs_no_steps,
        ..GENERATED
    },
    TaskEntry {
        name: "countdown",
        defaults: || table_of(CountdownConfig::default()),
        preset: include_str!("../../recipes/countdown.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<CountdownConfig>()?.init()?))),
        suits: |method| !method.is_recursive,
        ..GENERATED
    },
    TaskEntry {
        name: "grammar",
        defaults: || table_of(GrammarConfig::default()),
        preset: include_str!("../../recipes/grammar.toml"),
        build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<GrammarConfig>()?.init()?))),
        suits: writes_text,
        ..GENERATED
    },
    TaskEntry { name: "text", preset: FILES_PRESET, suits: writes_text, ..GENERATED },
    TaskEntry {
        name: "arc",
        defaults: || table_of(ArcConfig::default()),
        preset: include_str!("../../recipes/arc.toml"),
        build: None,
        published: Some(Published::Arc),
        suits: |method| method.is_recursive,
    },
    TaskEntry {
        name: "digits",
        defaults: || table_of(DigitsConfig::default()),
        preset: include_str!("../../recipes/digits.toml"),
        build: None,
        published: Some(Published::Digits),
        suits: |method| method.is_recursive || ["ntp", "mutor"].contains(&method.name),
    },
];
