//! The methods and tasks that recipes can name.

use std::path::Path;
use std::sync::Arc;

use tacit_backbone::Backbone;
use tacit_core::{Error, Result, Task, require};

use crate::methods::combination::{self, Place};
use crate::methods::config::{Exporting, MethodConfig};
use crate::methods::entry::MethodEntry;
use crate::model::Model;
use crate::recipe::keys::unknown;
use crate::recipe::resolved::ResolvedRecipe;
use crate::recipe::tables::table_of;
use crate::tasks::entry::{TaskConfig, TaskEntry};
use crate::tasks::formats::FileFormat;
use crate::{methods, tasks};

/// The methods and tasks that recipes can name. The default has the built-in ones, and a program can add its own.
#[derive(Clone)]
pub struct Registry {
    methods: Vec<MethodEntry>,
    tasks: Vec<TaskEntry>,
}

impl Default for Registry {
    fn default() -> Self {
        Self { methods: methods::built_in(), tasks: tasks::built_in() }
    }
}

impl Registry {
    /// The same with one more method. Fails if its name is taken, or a preset of it is not TOML.
    ///
    /// It takes the place of a built-in method or task that came after tacit's first release, such as `coconut`.
    pub fn with_method<C: MethodConfig>(mut self) -> Result<Self> {
        self.claim(C::NAME)?;
        self.methods.push(MethodEntry::of::<C>()?);
        Ok(self)
    }

    /// The same with one more task. Fails if its name is taken.
    pub fn with_task<C: TaskConfig>(mut self) -> Result<Self> {
        self.claim(C::NAME)?;
        self.tasks.push(TaskEntry::of::<C>());
        Ok(self)
    }

    /// Each name is that of a section in a recipe.
    fn claim(&mut self, name: &str) -> Result<()> {
        self.methods.retain(|method| !(method.is_replaceable && method.name == name));
        self.tasks.retain(|task| !(task.is_replaceable && task.name == name));
        let is_taken = table_of(ResolvedRecipe::default()).contains_key(name)
            || self.methods().chain(self.tasks()).any(|other| other == name);
        require!(
            !name.is_empty() && !name.contains(['+', '.', ',']) && !is_taken,
            "the name {name:?} is taken, or is no plain word; give the method or task another"
        );
        Ok(())
    }

    /// The names of its methods.
    pub fn methods(&self) -> impl Iterator<Item = &str> {
        self.methods.iter().map(|method| method.name)
    }

    /// The names of its tasks.
    pub fn tasks(&self) -> impl Iterator<Item = &str> {
        self.tasks.iter().map(|task| task.name)
    }

    /// The names of the tasks that generate their examples, and so need no file.
    pub fn generated_tasks(&self) -> impl Iterator<Item = &str> {
        self.tasks.iter().filter(|task| task.build.is_some()).map(|task| task.name)
    }

    /// Whether the last stage of this method, or combination, is reinforcement learning.
    pub fn learns_from_rewards(&self, method: &str) -> Result<bool> {
        Ok(self.parts(method)?.iter().any(|part| part.stages_before_rl > 0))
    }

    /// The recipe's method, or combination of methods, around `backbone`.
    pub fn build(&self, backbone: Backbone, recipe: &ResolvedRecipe) -> Result<Model> {
        if !recipe.precision.is_available(&backbone.device()) {
            log::warn!(
                "precision bf16 needs a GPU that `tacit devices` lists with it, or a CPU with AVX-512 BF16; staying in f32"
            );
        }
        let backbone = backbone.with_precision(recipe.precision);
        match &self.parts(&recipe.method)?[..] {
            [method] => (method.build)(backbone, recipe),
            parts => combination::build(parts, backbone, recipe),
        }
    }

    pub(crate) fn method_entries(&self) -> impl Iterator<Item = &MethodEntry> {
        self.methods.iter()
    }

    pub(crate) fn has_method(&self, name: &str) -> bool {
        self.methods().any(|known| known == name)
    }

    fn method(&self, name: &str) -> Result<&MethodEntry> {
        self.methods.iter().find(|method| method.name == name).ok_or_else(|| {
            let error = unknown("method", name, self.methods());
            match cfg!(feature = "all-methods") {
                true => error,
                false => Error::Input(format!("{error}. Each of the others is a feature of tacit-ml")),
            }
        })
    }

    /// The method of this name, or those that it joins by `+` in the order of their places.
    pub(crate) fn parts(&self, name: &str) -> Result<Vec<&MethodEntry>> {
        let mut parts = name.split('+').map(|part| self.method(part)).collect::<Result<Vec<_>>>()?;
        parts.sort_by_key(|part| (combination::place(part), self.methods().position(|known| known == part.name)));
        let Some(reason) = combination::conflict(&parts) else { return Ok(parts) };
        let at = |places: &[Place]| self.names_where(|method| places.contains(&combination::place(method)));
        Err(Error::Input(format!(
            "{name} cannot be combined: {reason}. A combination has at most one of {}, and any of {}",
            at(&[Place::Main]),
            at(&[Place::AddOnAfter, Place::AddOnBefore, Place::Reinforcing])
        )))
    }

    fn names_where(&self, holds: impl Fn(&MethodEntry) -> bool) -> String {
        self.methods.iter().filter(|method| holds(method)).map(|method| method.name).collect::<Vec<_>>().join(", ")
    }

    /// Refuses to start from the backbone of a `run` whose `method` is needed to answer.
    pub(crate) fn require_plain_backbone(&self, method: &str, run: &str) -> Result<()> {
        require!(
            matches!(combination::exporting(&self.parts(method)?), Exporting::Backbone),
            "the backbone of {run} does not answer without {method}; give --model a run of one of {}",
            self.names_where(|method| matches!(method.exporting, Exporting::Backbone))
        );
        Ok(())
    }

    pub(crate) fn task(&self, name: &str) -> Result<&TaskEntry> {
        self.tasks.iter().find(|task| task.name == name).ok_or_else(|| unknown("task", name, self.tasks()))
    }

    /// The generator and verifier of the recipe's task, if it has one.
    pub(crate) fn build_task(&self, recipe: &ResolvedRecipe) -> Result<Option<Arc<dyn Task>>> {
        let task = (!recipe.task.is_empty()).then(|| self.task(&recipe.task)).transpose()?;
        task.and_then(|task| task.build).map(|build| build(recipe)).transpose()
    }

    /// The format of the recipe's files, if its task has one of its own.
    pub(crate) fn file_format(&self, recipe: &ResolvedRecipe) -> Option<FileFormat> {
        self.task(&recipe.task).ok()?.format
    }

    /// The task whose format a file has.
    pub(crate) fn task_of_file(&self, path: &str) -> Option<&'static str> {
        // Looking into a pipe would use up its start.
        let path = Some(Path::new(path)).filter(|path| path.is_file() || path.is_dir())?;
        self.tasks.iter().find(|task| task.format.is_some_and(|format| format.is_at(path))).map(|task| task.name)
    }
}
