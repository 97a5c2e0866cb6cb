//! The methods and tasks that the command line knows. A new one is one entry here, or is added by a program.

mod admission;
mod combinations;
mod host;
mod methods;
mod tasks;

use std::sync::{Arc, OnceLock};

pub use combinations::{parts, plain, stages_before_rl};
pub use methods::{MethodEntry, Plain};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tacit_backbone::Backbone;
use tacit_core::{Method, Result, Task, require};
pub use tasks::TaskEntry;

use crate::recipe::{Recipe, table_of, unknown};

/// The settings of a method of your own. Its fields are the keys of its section in a recipe, and none may be an `Option`.
pub trait MethodConfig: Default + Serialize + DeserializeOwned {
    /// What `--method` and its section are called.
    const NAME: &'static str;
    /// What it builds.
    type Method: Method;

    /// The method on `backbone`, with weights that follow from `seed`.
    fn init(&self, backbone: Backbone, seed: u64) -> Result<Self::Method>;
}

/// The settings of a task of your own, as [`MethodConfig`] is for a method.
pub trait TaskConfig: Default + Serialize + DeserializeOwned {
    /// What `--task` and its section are called.
    const NAME: &'static str;
    /// What it builds.
    type Task: Task + 'static;

    /// The task.
    fn init(&self) -> Result<Self::Task>;
}

impl MethodEntry {
    pub fn of<C: MethodConfig>() -> Self {
        Self {
            name: C::NAME,
            defaults: || table_of(C::default()),
            build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<C>()?.init(backbone, recipe.seed)?)),
            plain: Plain::Nothing,
            alone: "was added by this program, and is combined in Rust with Host::with",
            ..methods::USUAL
        }
    }
}

impl TaskEntry {
    pub fn of<C: TaskConfig>() -> Self {
        Self {
            name: C::NAME,
            defaults: || table_of(C::default()),
            build: Some(|recipe| Ok(Arc::new(recipe.task_settings::<C>()?.init()?))),
            ..tasks::GENERATED
        }
    }
}

#[derive(Default)]
pub struct Added {
    pub methods: Vec<MethodEntry>,
    pub tasks: Vec<TaskEntry>,
}

static ADDED: OnceLock<Added> = OnceLock::new();

impl Added {
    pub fn install(self) -> Result<()> {
        require!(ADDED.set(self).is_ok(), "the command line has run before; run it once in a process");
        // Each names a section of a recipe.
        let mut taken: Vec<String> = table_of(Recipe::default()).keys().cloned().collect();
        for name in methods().map(|entry| entry.name).chain(tasks().map(|entry| entry.name)) {
            require!(
                !name.is_empty() && !name.contains(['+', '.', ',']) && !taken.iter().any(|other| other == name),
                "the name {name:?} is taken, or is no plain word; give the method or task another"
            );
            taken.push(name.into());
        }
        Ok(())
    }
}

pub fn methods() -> impl Iterator<Item = &'static MethodEntry> {
    methods::METHODS.iter().chain(ADDED.get().into_iter().flat_map(|added| &added.methods))
}

pub fn tasks() -> impl Iterator<Item = &'static TaskEntry> {
    tasks::TASKS.iter().chain(ADDED.get().into_iter().flat_map(|added| &added.tasks))
}

/// A method, or the entry that stands for any combination.
pub fn method(name: &str) -> Result<&'static MethodEntry> {
    if name.contains('+') {
        return parts(name).map(|_| &combinations::COMBINED);
    }
    methods().find(|entry| entry.name == name).ok_or_else(|| unknown("method", name, methods().map(|entry| entry.name)))
}

pub fn task(name: &str) -> Result<&'static TaskEntry> {
    tasks().find(|entry| entry.name == name).ok_or_else(|| unknown("task", name, tasks().map(|entry| entry.name)))
}
