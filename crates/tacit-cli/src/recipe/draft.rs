//! From what the user wrote to a whole recipe. Later layers win: the defaults, the preset of the
//! task or of files, the recipe file, and the flags.

use std::path::Path;

use tacit_backbone::BackboneConfig;
use tacit_core::{Error, Result, require};
use toml::{Table, Value};

use super::{FORMAT, Recipe, table_of, typed, unknown};
use crate::{published, registry};

pub const FILES_PRESET: &str = include_str!("../../recipes/files.toml");
const PRETRAINED_PRESET: &str = include_str!("../../recipes/pretrained.toml");
/// The rate that suits adapters would wreck the weights themselves.
const FULL_FINE_TUNING_RATE: f64 = 5e-5;
/// In a preset, stands for any recursive method.
const RECURSIVE: &str = "recursive";
const MAX_RECIPE_BYTES: u64 = 1 << 20;

/// Some of a recipe's settings.
#[derive(Clone, Default)]
pub struct Draft {
    table: Table,
    /// The file that they came from, for messages.
    origin: Option<String>,
    /// Whether a run stored them. Presets then stay out, since they may have changed since.
    stored: bool,
}

impl Draft {
    pub fn new(method: &str, task: &str) -> Self {
        Self {
            table: Table::from_iter([("method".into(), method.into()), ("task".into(), task.into())]),
            ..Self::default()
        }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let size = std::fs::metadata(path).map_err(|cause| Error::reading(path, cause))?.len();
        require!(
            size <= MAX_RECIPE_BYTES,
            "{} is over 1 MiB, so it is no recipe; give data with --data",
            path.display()
        );
        let table: Table = tacit_data::files::read_text(path)?
            .parse()
            .map_err(|cause| Error::Input(format!("{}: {cause}", path.display())))?;
        let format = table.get("format").cloned().unwrap_or(FORMAT.into());
        require!(
            format == FORMAT.into(),
            "{} has format {format}, and this tacit reads {FORMAT}; upgrade tacit",
            path.display()
        );
        Ok(Self { table, origin: Some(path.display().to_string()), stored: false })
    }

    /// The recipe that a run keeps in its folder.
    pub fn read_stored(path: &Path) -> Result<Self> {
        Ok(Self { stored: true, ..Self::read(path)? })
    }

    /// The same with a preset's settings on top.
    pub fn with_preset(mut self, preset: &str) -> Self {
        let preset = self.relevant(preset);
        merge(&mut self.table, preset);
        self
    }

    /// The same, learning from a file in place of its own task or file.
    ///
    /// A task with files of its own stays, and a file in such a task's format brings that task.
    pub fn with_data(mut self, file: &str) -> Self {
        let task = self.text("task").to_owned();
        merge(&mut self.table, nested("data.file", file.into()));
        if registry::task(&task).is_ok_and(|entry| entry.published.is_some()) {
            return self;
        }
        // A task without a generator only stands for a file, whose preset applies anyway.
        if let Some(entry) = registry::task(&task).ok().filter(|entry| entry.build.is_some()) {
            let mut table = self.relevant(entry.preset);
            if self.is_pretrained() {
                table.remove("model");
            }
            merge(&mut table, self.table);
            table.remove(&task);
            self.table = table;
        }
        self.table.insert("task".into(), published::task_at(file).unwrap_or_default().into());
        self
    }

    /// The same, fine-tuning a pretrained model in place of its own model.
    pub fn with_model(mut self, model: &str) -> Self {
        let trains_from_scratch = !self.is_pretrained();
        self.table.retain(|name, _| !(name == "model" || (name == "lora" && trains_from_scratch)));
        merge(&mut self.table, nested("pretrained.model", model.into()));
        merge(&mut self.table, nested("pretrained.revision", "".into()));
        self
    }

    /// The same, with the model of a run. Without a task or data of its own it takes the run's, and with the same task or file its settings.
    pub fn with_backbone_of(mut self, run: &Recipe) -> Self {
        let file = self.table.get("data").and_then(|data| data.get("file")?.as_str());
        let mut theirs = table_of(run);
        let task = run.task.as_str();
        let shares_data = file.is_none_or(|file| file == run.data.file) && ["", task].contains(&self.text("task"));
        theirs.retain(|name, _| {
            ["model", "pretrained", "lora", "image"].contains(&name)
                || (shares_data && ["task", "data", task].contains(&name))
        });
        // What the method asks of its data is its own to say.
        if let Some(Value::Table(data)) = theirs.get_mut("data") {
            data.retain(|key, _| !["fit_steps", "marked_steps"].contains(&key));
        }
        merge(&mut self.table, theirs);
        self
    }

    pub fn method(&self) -> &str {
        self.text("method")
    }

    /// Its method, or the methods that it combines.
    fn parts(&self) -> Vec<&'static registry::MethodEntry> {
        registry::parts(self.method()).unwrap_or_default()
    }

    fn is_pretrained(&self) -> bool {
        self.table
            .get("pretrained")
            .and_then(|section| section.get("model")?.as_str())
            .is_some_and(|model| !model.is_empty())
    }

    fn text(&self, key: &str) -> &str {
        self.table.get(key).and_then(Value::as_str).unwrap_or_default()
    }

    /// A preset without the sections of other methods, and with its `[only.METHOD]` part on top.
    fn relevant(&self, preset: &str) -> Table {
        let mut table: Table = preset.parse().expect("a preset is TOML");
        let parts = self.parts();
        let only = table.remove("only");
        for method in &parts {
            for part in method.is_recursive.then_some(RECURSIVE).into_iter().chain([method.name]) {
                if let Some(Value::Table(mut own)) = only.as_ref().and_then(|only| only.get(part).cloned()) {
                    let shared = own.remove(RECURSIVE);
                    own.extend(shared.map(|section| (method.name.into(), section)));
                    merge(&mut table, own);
                }
            }
        }
        table.retain(|name, _| parts.iter().any(|part| part.name == name) || registry::method(name).is_err());
        table
    }

    /// The whole recipe, with each `key=value` of `assignments` on top.
    pub fn resolve(&self, assignments: &[String]) -> Result<Recipe> {
        let in_origin = |error: Error| self.origin.iter().fold(error, Error::at);
        let mut table = self.defaults().map_err(in_origin)?;
        let known = leaves(&table);
        for (key, _) in leaves(&self.table) {
            find(&known, &key, false).map_err(in_origin)?;
        }
        let mut given = self.table.clone();
        for assignment in assignments {
            let malformed = || Error::Input(format!("--set {assignment} has no value; write it as key=value"));
            let (key, value) = assignment.split_once('=').ok_or_else(malformed)?;
            let (key, default) = find(&known, key.trim(), true)?;
            require!(
                !["method", "task", "format"].contains(&key.as_str()),
                "--set cannot change {key}; use --method, --task or another recipe"
            );
            require!(
                key != "pretrained.model" || self.is_pretrained(),
                "--set cannot add a pretrained model; use --model"
            );
            merge(&mut given, nested(key, parse(key, value, default)));
        }
        if self.is_pretrained() && leaves(&given).contains(&("lora.rank".into(), 0.into())) {
            merge(&mut table, nested("train.learning_rate", FULL_FINE_TUNING_RATE.into()));
        }
        if !self.stored {
            let mut settings = table.clone();
            merge(&mut settings, given.clone());
            append_rl_stage(&mut table["train"], registry::stages_before_rl(self.method(), &settings)?);
        }
        merge(&mut table, given);
        let recipe: Result<Recipe> = typed(table.into(), "");
        let recipe = recipe.and_then(|recipe| recipe.check().map(|()| recipe));
        recipe.map_err(|error| if assignments.is_empty() { in_origin(error) } else { error })
    }

    fn defaults(&self) -> Result<Table> {
        require!(!self.method().is_empty(), "the recipe names no method; add a line such as method = \"lookahead\"");
        let parts = registry::parts(self.method())?;
        let task = Some(self.text("task")).filter(|task| !task.is_empty()).map(registry::task).transpose()?;
        let mut recipe = Recipe { format: FORMAT, ..Recipe::default() };
        let sections = task
            .map(|task| (task.name, (task.defaults)()))
            .into_iter()
            .chain(parts.iter().map(|part| (part.name, (part.defaults)())));
        recipe.sections.extend(
            sections.filter(|(_, section)| !section.is_empty()).map(|(name, section)| (name.into(), section.into())),
        );
        let mut table = table_of(recipe);
        if self.stored {
            return Ok(table);
        }
        parts.iter().for_each(|part| merge(&mut table, self.relevant(part.preset)));
        merge(&mut table, self.relevant(task.map_or(FILES_PRESET, |task| task.preset)));
        if self.is_pretrained() {
            table.insert("model".into(), table_of(BackboneConfig::default()).into());
            merge(&mut table, self.relevant(PRETRAINED_PRESET));
        }
        Ok(table)
    }
}

/// Presets are for supervised training. Their values go to the stages `before` reinforcement learning, which itself
/// gets a fifth of the steps, a quarter of the batch and a twentieth of the rate. A preset's own lists stay,
/// and their last items fill them up.
fn append_rl_stage(train: &mut Value, before: usize) {
    for (key, list, divisor) in
        [("steps", "stage_steps", 5), ("batch_size", "stage_batch_sizes", 4), ("learning_rate", "stage_rates", 20)]
    {
        if before > 0 && train[list].as_array().is_some_and(Vec::is_empty) {
            train[list] = vec![train[key].clone(); before].into();
            train[key] = match train[key] {
                Value::Integer(count) => (count / divisor).max(1).into(),
                ref rate => rate.as_float().map_or(rate.clone(), |rate| (rate / divisor as f64).into()),
            };
        } else if let Some(items) = train[list].as_array_mut().filter(|items| (1..before).contains(&items.len())) {
            items.resize(before, items[items.len() - 1].clone());
        }
    }
}

/// Every setting, by dotted key.
pub fn leaves(table: &Table) -> Vec<(String, Value)> {
    let of_entry = |(name, value): (&String, &Value)| match value {
        Value::Table(inner) => leaves(inner).into_iter().map(|(key, value)| (format!("{name}.{key}"), value)).collect(),
        _ => vec![(name.clone(), value.clone())],
    };
    table.iter().flat_map(of_entry).collect()
}

/// A key and its default. With `bare`, the section may be left out where only one has the key.
fn find<'a>(known: &'a [(String, Value)], key: &str, bare: bool) -> Result<&'a (String, Value)> {
    let exact = known.iter().find(|(name, _)| name == key);
    let endings: Vec<_> =
        known.iter().filter(|(name, _)| bare && name.split_once('.').is_some_and(|(_, last)| last == key)).collect();
    let section = key.split_once('.').map_or("", |(section, _)| section);
    let is_foreign = (registry::method(section).is_ok() || registry::task(section).is_ok())
        && !known.iter().any(|(name, _)| name.starts_with(&format!("{section}.")));
    match (exact, &endings[..]) {
        (Some(found), _) | (None, &[found]) => Ok(found),
        (None, [first, second, ..]) => {
            Err(Error::Input(format!("{key} could be {} or {}; write the whole key", first.0, second.0)))
        }
        (None, []) if is_foreign => {
            Err(Error::Input(format!("{key} is no setting of this recipe's method or task; remove it")))
        }
        (None, []) => Err(unknown("key", key, known.iter().map(|(name, _)| name.as_str()))),
    }
}

/// A value from the command line, where text needs no quotes and a list no brackets.
fn parse(key: &str, text: &str, default: &Value) -> Value {
    let holds_numbers = key.starts_with("train.stage_");
    match (default, text.trim().parse::<Value>()) {
        (Value::String(_), Ok(quoted @ Value::String(_))) | (Value::Array(_), Ok(quoted @ Value::Array(_))) => quoted,
        (Value::Array(_), _) => text
            .trim_matches(['[', ']'])
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .map(|item| item.parse().ok().filter(|_| holds_numbers).unwrap_or_else(|| Value::from(item)))
            .collect::<Vec<_>>()
            .into(),
        (Value::String(_), _) => text.into(),
        (_, Ok(value)) => value,
        (_, Err(_)) => text.trim().parse::<f64>().map_or(text.into(), Value::from),
    }
}

fn nested(key: &str, value: Value) -> Table {
    match key.split_once('.') {
        Some((section, rest)) => Table::from_iter([(section.into(), nested(rest, value).into())]),
        None => Table::from_iter([(key.into(), value)]),
    }
}

fn merge(base: &mut Table, top: Table) {
    for (key, value) in top {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(base)), Value::Table(top)) => merge(base, top),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

impl Recipe {
    /// The keys whose values differ between two recipes of one method and task.
    pub fn changes_from(&self, other: &Self) -> Vec<String> {
        let theirs = leaves(&table_of(other));
        leaves(&table_of(self)).into_iter().filter(|leaf| !theirs.contains(leaf)).map(|(key, _)| key).collect()
    }
}
