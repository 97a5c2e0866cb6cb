//! From what the user wrote to a whole recipe. Later layers win: the defaults, the methods' presets, the preset of the
//! task or of files, that of pretrained models, the recipe file, and the assignments.

use tacit_backbone::BackboneConfig;
use tacit_core::parameters::is_within;
use tacit_core::{Error, Result, require};
use toml::{Table, Value};

use super::keys::{parse_value, parse_variable, unknown};
use super::resolved::{FORMAT, ResolvedRecipe};
use super::short_names::short_name;
use super::tables::{leaves, merge, nested, parse_preset, table_of, typed};
use crate::methods::entry::MethodEntry;
use crate::registry::Registry;
use crate::tasks::entry::{FILES, Preset};

const PRETRAINED: Preset = Preset { name: "pretrained", text: include_str!("../../presets/pretrained.toml") };
/// Any key may follow this, since the names are a chat template's own.
const TEMPLATE_VARIABLES: &str = "pretrained.template_variables.";
/// The rate that suits adapters would wreck the weights themselves.
const FULL_FINE_TUNING_RATE: f64 = 5e-5;

/// The settings that were given, on their way to a whole recipe.
pub struct Draft<'a> {
    registry: &'a Registry,
    table: Table,
    /// The file that they came from, for messages.
    origin: Option<String>,
    /// Whether a run stored them. Presets then stay out, since they may have changed since.
    is_stored: bool,
}

impl<'a> Draft<'a> {
    pub fn new(registry: &'a Registry, table: Table, origin: Option<String>) -> Self {
        Self { registry, table, origin, is_stored: false }
    }

    pub fn stored(self) -> Self {
        Self { is_stored: true, ..self }
    }

    /// Puts `settings` on top, without the sections of other methods.
    pub fn use_settings(&mut self, mut settings: Table) {
        let parts = self.parts();
        settings.retain(|name, _| parts.iter().any(|part| part.name == name) || !self.registry.has_method(name));
        merge(&mut self.table, settings);
    }

    /// Learns from a file in place of its own task or file.
    ///
    /// A task with files of its own stays, and a file in such a task's format brings that task.
    pub fn use_data(&mut self, file: &str) -> Result<()> {
        merge(&mut self.table, nested("data.file", file.into()));
        let task = self.registry.task(self.text("task")).ok();
        if task.is_some_and(|task| task.format.is_some()) {
            return Ok(());
        }
        // A task without a generator only stands for a file, whose preset applies anyway.
        if let Some(task) = task.filter(|task| task.build.is_some()) {
            let mut table = self.layer(task.preset)?;
            if self.is_pretrained() {
                table.remove("model");
            }
            merge(&mut table, std::mem::take(&mut self.table));
            table.remove(task.name);
            self.table = table;
        }
        self.table.insert("task".into(), self.registry.task_of_file(file).unwrap_or_default().into());
        Ok(())
    }

    /// Fine-tunes a pretrained model in place of its own model.
    pub fn use_pretrained(&mut self, model: &str) {
        let trains_from_scratch = !self.is_pretrained();
        self.table.retain(|name, _| !(name == "lora" && trains_from_scratch));
        // This one key says nothing of the model's shape.
        if let Some(Value::Table(shape)) = self.table.get_mut("model") {
            shape.retain(|key, _| key == "activation_checkpointing");
        }
        merge(&mut self.table, nested("pretrained.model", model.into()));
        merge(&mut self.table, nested("pretrained.revision", "".into()));
    }

    /// Takes the model of a run. Without a task or data of its own, or with the run's, it takes those settings too.
    pub fn use_backbone_of(&mut self, run: &ResolvedRecipe) {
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
            data.retain(|key, _| !["fit_steps", "marked_steps", "skip_steps"].contains(&key));
        }
        merge(&mut self.table, theirs);
    }

    /// Its method, or the methods that it combines.
    fn parts(&self) -> Vec<&'a MethodEntry> {
        self.registry.parts(self.text("method")).unwrap_or_default()
    }

    fn is_pretrained(&self) -> bool {
        self.table
            .get("pretrained")
            .and_then(|section| section.get("model")?.as_str())
            .is_some_and(|model| !model.is_empty())
    }

    /// Few recipes set this key, but a whole one has it.
    fn names_epsilon(&self) -> bool {
        self.table.get("train").is_some_and(|train| train.get("epsilon").is_some())
    }

    fn text(&self, key: &str) -> &str {
        self.table.get(key).and_then(Value::as_str).unwrap_or_default()
    }

    /// A preset, with what each method's `[on.NAME]` changes in it, and then its `[on."A+B-NAME"]` for this combination.
    fn layer(&self, preset: Preset) -> Result<Table> {
        let mut table = parse_preset(preset.text, preset.name)?;
        let parts = self.parts();
        let mut names: Vec<_> = parts.iter().map(|part| part.name).collect();
        names.sort_unstable();
        for on in [preset.name, &format!("{}-{}", names.join("+"), preset.name)] {
            for part in &parts {
                merge(&mut table, part.preset(Some(on))?);
            }
        }
        Ok(table)
    }

    /// The whole recipe, with each `key=value` of `assignments` on top.
    pub fn resolve(&self, assignments: &[String]) -> Result<ResolvedRecipe> {
        let in_origin = |error: Error| self.origin.iter().fold(error, Error::at);
        let mut table = self.defaults().map_err(in_origin)?;
        let known = leaves(&table);
        for (key, _) in leaves(&self.table).into_iter().filter(|(key, _)| !key.starts_with(TEMPLATE_VARIABLES)) {
            self.find(&known, &key, false).map_err(in_origin)?;
        }
        let mut given = self.table.clone();
        let mut assigned = Vec::new();
        for assignment in assignments {
            let malformed = || Error::Input(format!("--set {assignment} has no value; write it as key=value"));
            let (key, value) = assignment.split_once('=').ok_or_else(malformed)?;
            if key.trim().starts_with(TEMPLATE_VARIABLES) {
                merge(&mut given, nested(key.trim(), parse_variable(value)));
                continue;
            }
            let (key, default) = self.find(&known, key.trim(), true)?;
            require!(
                !["method", "task", "format"].contains(&key.as_str()),
                "--set cannot change {key}; use --method, --task or another recipe"
            );
            require!(
                key != "pretrained.model" || self.is_pretrained(),
                "--set cannot add a pretrained model; use --model"
            );
            assigned.push(key.as_str());
            merge(&mut given, nested(key, parse_value(key, value, default)));
        }
        if self.is_pretrained() && leaves(&given).contains(&("lora.rank".into(), 0.into())) {
            merge(&mut table, nested("train.learning_rate", FULL_FINE_TUNING_RATE.into()));
        }
        // A whole recipe that names no optimiser was written for AdamW.
        if self.names_epsilon() {
            merge(&mut table, nested("train.optimiser", "adamw".into()));
        }
        if !self.is_stored {
            let mut settings = table.clone();
            merge(&mut settings, given.clone());
            append_rl_stage(&mut table["train"], stages_before_rl(&self.parts(), &settings));
        }
        let open = self.open_keys(&table, &given, &assigned)?;
        merge(&mut table, given);
        let recipe = typed(table.into(), "").and_then(|mut recipe: ResolvedRecipe| {
            recipe.undecided.open = open;
            self.check(&recipe).map(|()| recipe)
        });
        recipe.map_err(|error| if assignments.is_empty() { in_origin(error) } else { error })
    }

    /// The `defaults` that the data may decide: all but those that were `given`, and the shared keys that a method needs
    /// on a file as it has them.
    fn open_keys(&self, defaults: &Table, given: &Table, assigned: &[&str]) -> Result<Vec<(String, Value)>> {
        // A whole recipe leaves nothing open, not even the keys of later releases. But it cannot know another length.
        if self.is_stored || (self.table.contains_key("format") && self.names_epsilon()) {
            let follows_length =
                |key: &str| key == "train.validate_every" || (key == "train.warmup_steps" && !self.is_stored);
            let mut open = leaves(given);
            open.retain(|(key, _)| follows_length(key) && !assigned.contains(&key.as_str()));
            return Ok(open);
        }
        let mut decided = leaves(given);
        let data = if self.is_pretrained() { PRETRAINED } else { FILES };
        let replaced = leaves(&parse_preset(data.text, data.name)?);
        for part in self.parts() {
            let mut needed = leaves(&part.preset(None)?);
            needed.retain(|(key, _)| replaced.iter().all(|leaf| leaf.0 != *key));
            needed.extend(leaves(&part.preset(Some(data.name))?));
            decided.extend(needed.into_iter().filter(|(key, _)| !is_within(key, part.name)));
        }
        let mut open = leaves(defaults);
        open.retain(|(key, _)| decided.iter().all(|leaf| leaf.0 != *key));
        Ok(open)
    }

    fn check(&self, recipe: &ResolvedRecipe) -> Result<()> {
        recipe.check()?;
        let parts = self.parts();
        require!(
            recipe.eval.samples == 1 || recipe.eval.temperature > 0.0 || parts.iter().any(|part| part.is_recursive),
            "eval.samples would all be the same; set eval.temperature above 0"
        );
        parts.iter().try_for_each(|part| (part.check_section)(recipe))
    }

    fn defaults(&self) -> Result<Table> {
        let method = self.text("method");
        require!(!method.is_empty(), "the recipe names no method; add a line such as method = \"lookahead\"");
        let parts = self.registry.parts(method)?;
        let task = Some(self.text("task")).filter(|task| !task.is_empty());
        let task = task.map(|task| self.registry.task(task)).transpose()?;
        let mut recipe = ResolvedRecipe { format: FORMAT, ..ResolvedRecipe::default() };
        let of_task = task.map(|task| (task.name, (task.defaults)()));
        for (name, section) in of_task.into_iter().chain(parts.iter().map(|part| (part.name, (part.defaults)()))) {
            recipe.sections.extend((!section.is_empty()).then(|| (name.into(), section.into())));
        }
        let mut table = table_of(recipe);
        if self.is_stored {
            return Ok(table);
        }
        for part in &parts {
            merge(&mut table, part.preset(None)?);
        }
        merge(&mut table, self.layer(task.map_or(FILES, |task| task.preset))?);
        if self.is_pretrained() {
            table.insert("model".into(), table_of(BackboneConfig::default()).into());
            merge(&mut table, self.layer(PRETRAINED)?);
        }
        Ok(table)
    }

    /// A key and its default. With `may_be_short`, its short name will do.
    fn find<'k>(&self, known: &'k [(String, Value)], key: &str, may_be_short: bool) -> Result<&'k (String, Value)> {
        let exact = known.iter().find(|(name, _)| name == key);
        let endings: Vec<_> = known.iter().filter(|(name, _)| may_be_short && short_name(name) == Some(key)).collect();
        let section = key.split_once('.').map_or("", |(section, _)| section);
        let is_foreign = (self.registry.has_method(section) || self.registry.task(section).is_ok())
            && !known.iter().any(|(name, _)| name.starts_with(&format!("{section}.")));
        match (exact, &endings[..]) {
            (Some(found), _) | (None, &[found]) => Ok(found),
            (None, [first, second, ..]) => {
                Err(Error::Input(format!("{key} could be {} or {}; write the whole key", first.0, second.0)))
            }
            (None, []) if TEMPLATE_VARIABLES.strip_suffix('.') == Some(key) || key.ends_with("enable_thinking") => {
                Err(Error::Input(format!("write a chat template's variable as {TEMPLATE_VARIABLES}enable_thinking")))
            }
            (None, []) if is_foreign => {
                Err(Error::Input(format!("{key} is no setting of this recipe's method or task; remove it")))
            }
            (None, []) => Err(unknown("key", key, known.iter().map(|(name, _)| name.as_str()))),
        }
    }
}

/// The supervised stages before reinforcement learning, given all of a recipe's `settings`; 0 without it.
fn stages_before_rl(parts: &[&MethodEntry], settings: &Table) -> usize {
    match parts {
        [.., main, last] if last.stages_before_rl > 0 => (main.stage_count)(settings),
        parts => parts.last().map_or(0, |last| last.stages_before_rl),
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
