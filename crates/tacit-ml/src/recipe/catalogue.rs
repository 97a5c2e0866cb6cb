//! The built-in recipes: each method on each task that suits it, some combinations, and the papers' own settings.

use std::path::Path;

use serde::Serialize;
use tacit_core::Result;

use super::keys::unknown;
use super::request::Recipe;
use crate::registry::Registry;
use crate::tasks::kinds::TEXT;

/// The combinations that are listed, each with its task. Any other needs no entry to be trained.
const COMBINATIONS: &str = include_str!("../../presets/combinations.txt");

/// A built-in recipe.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ListedRecipe {
    /// Its name, such as `lookahead-star`.
    pub name: String,
    /// Its method.
    pub method: String,
    /// Its task.
    pub task: String,
    /// Whether it has the settings of the method's paper, which need a GPU.
    #[serde(skip)]
    pub is_paper: bool,
    /// The recipe itself.
    #[serde(skip)]
    pub recipe: Recipe,
}

impl ListedRecipe {
    fn new(method: &str, task: &str) -> Self {
        let recipe = Recipe::new(method).with_task(task);
        Self { name: format!("{method}-{task}"), method: method.into(), task: task.into(), is_paper: false, recipe }
    }
}

impl Registry {
    /// Every built-in recipe.
    pub fn recipes(&self) -> Vec<ListedRecipe> {
        let mut recipes = Vec::new();
        for task in self.tasks() {
            let suited = self.method_entries().filter(|method| (method.suits)(task));
            recipes.extend(suited.map(|method| ListedRecipe::new(method.name, task)));
        }
        let pairs = COMBINATIONS.lines().filter_map(|line| line.split_once(" on "));
        let available = pairs.filter(|(method, _)| self.parts(method).is_ok());
        recipes.extend(available.map(|(method, task)| ListedRecipe::new(method, task)));
        for method in self.method_entries() {
            for (task, settings) in &method.papers {
                let listed = ListedRecipe::new(method.name, task);
                let recipe = listed.recipe.with_toml(settings);
                recipes.push(ListedRecipe { name: listed.name + "-paper", is_paper: true, recipe, ..listed });
            }
        }
        recipes
    }

    /// The built-in recipe of this name. `METHOD-text`, which stands for your own file, exists for every method.
    pub fn built_in(&self, name: &str) -> Result<ListedRecipe> {
        let recipes = self.recipes();
        let missing = || unknown("recipe", name, recipes.iter().map(|listed| listed.name.as_str()));
        let on_file = || {
            let (method, task) = name.rsplit_once('-')?;
            (task == TEXT && self.parts(method).is_ok()).then(|| ListedRecipe::new(method, task))
        };
        recipes.iter().find(|listed| listed.name == name).cloned().or_else(on_file).ok_or_else(missing)
    }

    /// The recipe in a TOML file if `name` is one, and otherwise the built-in recipe of that name.
    pub fn recipe(&self, name: &str) -> Result<Recipe> {
        if name.to_lowercase().ends_with(".toml") || Path::new(name).is_file() {
            return Recipe::from_file(name);
        }
        Ok(self.built_in(name)?.recipe)
    }
}
