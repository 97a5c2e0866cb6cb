//! The trait through which a task is registered, and a task as data.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tacit_core::{Result, Task};
use toml::Table;

use super::formats::FileFormat;
use crate::recipe::resolved::ResolvedRecipe;
use crate::recipe::tables::table_of;

/// The settings of a task of your own, as [`MethodConfig`](crate::MethodConfig) is for a method.
pub trait TaskConfig: Default + Serialize + DeserializeOwned {
    /// What `--task` and its section are called.
    const NAME: &'static str;
    /// What it builds.
    type Task: Task + 'static;
    /// TOML with the settings that every method's recipe for it starts from, such as the model's size.
    const PRESET: &'static str = "";

    /// The task.
    fn init(&self) -> Result<Self::Task>;
}

/// Settings that recipes start from. A method changes them in its own preset's `[on.NAME]`.
#[derive(Clone, Copy)]
pub struct Preset {
    pub name: &'static str,
    pub text: &'static str,
}

pub const FILES: Preset = Preset { name: "files", text: include_str!("../../presets/files.toml") };

type Build = fn(&ResolvedRecipe) -> Result<Arc<dyn Task>>;

#[derive(Clone)]
pub struct TaskEntry {
    pub name: &'static str,
    /// Its section of a recipe.
    pub defaults: fn() -> Table,
    pub preset: Preset,
    /// Its generator and verifier. Without one it needs a file.
    pub build: Option<Build>,
    /// The format in which its problems are published.
    pub format: Option<FileFormat>,
    /// Whether a user's task or method of this name takes its place.
    pub is_replaceable: bool,
}

impl TaskEntry {
    pub fn of<C: TaskConfig>() -> Self {
        Self {
            name: C::NAME,
            defaults: || table_of(C::default()),
            preset: Preset { name: C::NAME, text: C::PRESET },
            build: Some(|recipe| Ok(Arc::new(recipe.section::<C>(C::NAME)?.init()?))),
            format: None,
            is_replaceable: false,
        }
    }
}
