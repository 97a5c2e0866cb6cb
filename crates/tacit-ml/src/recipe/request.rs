//! What a user asks for.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use tacit_core::{Error, Result, require};
use tacit_train::TrainConfig;
use toml::Table;

use super::draft::Draft;
use super::length::Length;
use super::resolved::{FORMAT, RECIPE, ResolvedRecipe, Start};
use super::tables::{merge, parse_preset, table_of};
use crate::registry::Registry;

const MAX_RECIPE_BYTES: u64 = 1 << 20;

/// What to train: a method, its data, and the settings that differ from the presets.
///
/// Nothing is checked until [`Self::resolve`], and the order of the `with_` calls does not matter.
#[derive(Clone, Debug, Default)]
pub struct Recipe {
    table: Table,
    /// The file that `table` came from, for messages.
    origin: Option<String>,
    settings: Vec<String>,
    data: Option<String>,
    model: Option<String>,
    weights: Option<PathBuf>,
    assignments: Vec<String>,
    length: Option<Length>,
    /// The run whose settings take the place of `table`.
    continued: Option<PathBuf>,
}

impl Recipe {
    /// A recipe of one method, or of several joined by `+`. It needs a task or data too.
    pub fn new(method: &str) -> Self {
        Self::from_table(Table::from_iter([("method".into(), method.into()), ("task".into(), "".into())]))
    }

    pub(crate) fn from_table(table: Table) -> Self {
        Self { table, ..Self::default() }
    }

    /// Reads a recipe's TOML file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Ok(Self { origin: Some(path.display().to_string()), ..Self::from_table(read_table(path)?) })
    }

    /// A new run that goes on from the best weights of `run`, with its method, settings and tokenizer. Give it other
    /// data with [`Self::with_data`].
    pub fn after(run: impl Into<PathBuf>) -> Self {
        let run = Some(run.into());
        Self { weights: run.clone(), continued: run, ..Self::default() }
    }

    /// The same for some epochs or minutes, in place of its steps.
    pub fn with_length(self, length: Length) -> Self {
        Self { length: Some(length), ..self }
    }

    /// The same on a generated task, such as `star`.
    pub fn with_task(mut self, task: &str) -> Self {
        self.table.insert("task".into(), task.into());
        self
    }

    /// The same on a file, a folder or a public set, in place of its own task or file.
    pub fn with_data(self, data: impl AsRef<Path>) -> Self {
        Self { data: Some(data.as_ref().to_string_lossy().into()), ..self }
    }

    /// The same, fine-tuning a pretrained model (a hub id or a folder) or the backbone of a run.
    pub fn with_model(self, model: impl AsRef<Path>) -> Self {
        Self { model: Some(model.as_ref().to_string_lossy().into()), ..self }
    }

    /// The same, starting from all the weights of a run, such as one that trained the earlier stages.
    pub fn with_weights_of(self, run: impl Into<PathBuf>) -> Self {
        Self { weights: Some(run.into()), ..self }
    }

    /// The same with the settings in this TOML text. Sections of methods that the recipe does not use are skipped.
    pub fn with_toml(mut self, settings: &str) -> Self {
        self.settings.push(settings.into());
        self
    }

    /// The same with one setting, such as `set("train.steps", 200)`. A later one wins.
    pub fn set(self, key: &str, value: impl Display) -> Self {
        self.set_all([format!("{key}={value}")])
    }

    /// The same with settings that are written `key=value`, as after `--set`.
    pub fn set_all(mut self, assignments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.assignments.extend(assignments.into_iter().map(Into::into));
        self
    }

    /// The name of its method.
    pub fn method(&self) -> &str {
        self.table.get("method").and_then(|name| name.as_str()).unwrap_or_default()
    }

    /// Fills in every setting from the defaults and presets, and checks them. It writes and downloads nothing.
    pub fn resolve(&self, registry: &Registry) -> Result<ResolvedRecipe> {
        self.length.map(Length::check).transpose()?;
        let mut table = self.continued.as_ref().map_or(Ok(Table::new()), |run| self.settings_after(run, registry))?;
        merge(&mut table, self.table.clone());
        let mut draft = Draft::new(registry, table, self.origin.clone());
        for settings in &self.settings {
            draft.use_settings(parse_preset(settings, "this recipe")?);
        }
        if let Some(file) = &self.data {
            draft.use_data(file)?;
        }
        let mut assignments = self.assignments.clone();
        let mut start = Start::Fresh;
        match self.model.as_deref() {
            Some(run) if Path::new(run).join(RECIPE).is_file() => {
                let theirs = ResolvedRecipe::of_run(run, &[], registry)?;
                registry.require_plain_backbone(&theirs.method, run)?;
                draft.use_backbone_of(&theirs);
                // An unknown method is reported below, with the file that names it.
                let parts = registry.parts(self.method()).unwrap_or_default();
                assignments.extend(parts.iter().flat_map(|part| part.settings_on_a_run).map(|&own| own.into()));
                start = Start::Backbone(run.into());
            }
            Some(model) => draft.use_pretrained(model),
            None => {}
        }
        let start = self.weights.clone().map_or(start, Start::Weights);
        let mut resolved = ResolvedRecipe { start, ..draft.resolve(&assignments)? };
        resolved.undecided.length = self.length;
        Ok(resolved)
    }

    /// The settings of `run`, without those that follow from its files and its length.
    fn settings_after(&self, run: &Path, registry: &Registry) -> Result<Table> {
        let mut theirs = ResolvedRecipe::of_run(run, &[], registry)?;
        let program = std::mem::take(&mut theirs.reward.program);
        let is_named =
            |assignment: &String| ["reward.program=", "program="].iter().any(|key| assignment.starts_with(key));
        require!(
            program.is_empty() || self.assignments.iter().any(is_named),
            "{} is judged by the program {program:?}; if you trust that, name it with --set reward.program",
            run.display()
        );
        if self.data.is_some() {
            theirs.data.validation_file.clear();
            theirs.data.test_file.clear();
            theirs.eval.max_tokens = 0;
        }
        theirs.train.decay_start = 0;
        if self.assignments.iter().any(|assignment| assignment.trim_start_matches("train.").starts_with("decay=")) {
            theirs.train.decay_share = TrainConfig::default().decay_share;
        }
        Ok(table_of(theirs))
    }
}

impl ResolvedRecipe {
    /// The recipe that a run keeps in its folder, with each `key=value` of `assignments` on top.
    pub fn of_run(folder: impl AsRef<Path>, assignments: &[String], registry: &Registry) -> Result<Self> {
        let folder = folder.as_ref();
        let path = folder.join(RECIPE);
        require!(
            path.is_file(),
            "{} is no run, as it has no {RECIPE}; give the folder that training wrote",
            folder.display()
        );
        Draft::new(registry, read_table(&path)?, Some(path.display().to_string())).stored().resolve(assignments)
    }
}

fn read_table(path: &Path) -> Result<Table> {
    let shown = path.display();
    let size = std::fs::metadata(path).map_err(|cause| Error::reading(path, cause))?.len();
    require!(size <= MAX_RECIPE_BYTES, "{shown} is over 1 MiB, so it is no recipe; give data with --data");
    let text = tacit_data_core::files::read_text(path)?;
    let table: Table = text.parse().map_err(|cause| Error::Input(format!("{shown}: {cause}")))?;
    let format = table.get("format").cloned().unwrap_or(FORMAT.into());
    tacit_core::storage::require_format(path, &format, toml::Value::from(FORMAT))?;
    Ok(table)
}
