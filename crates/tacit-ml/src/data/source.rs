//! Where a recipe's examples come from: a task, a file, or a public set.

use std::path::Path;

use tacit_core::{Example, Result, Task, require};
use tacit_data_core::files::{self, Row};
use tacit_data_core::{Scratch, Split, Splits};

use super::sample::sampled;
use crate::context::Context;
use crate::recipe::resolved::ResolvedRecipe;

/// A text encoder's features take at least this many times the bytes of their rows.
const FEATURE_BYTES: f64 = 16.0;

/// The path that `data` means: itself if it is there, or else a public set of that name, fetched.
/// `SET/FILE` is one file of a set.
#[cfg(feature = "hub")]
pub fn locate(data: &str, context: &Context) -> Result<String> {
    if data.is_empty() || Path::new(data).exists() {
        return Ok(data.into());
    }
    let (name, file) = data.split_once('/').unwrap_or((data, ""));
    let is_meant = |set: &tacit_hub::PublicSet| {
        set.name.eq_ignore_ascii_case(name) && (name == data || set.file_names().any(|own| own == file))
    };
    let Some(set) = tacit_hub::Catalogue::from_env()?.sets.into_iter().find(is_meant) else {
        return Ok(data.into());
    };
    let folder = set.fetch(&context.hub)?;
    let rows = files::read(&folder, &Default::default())?.len();
    require!(
        rows == set.rows,
        "{name} should have {} examples and has {rows}; delete {} and try again",
        set.rows,
        folder.display()
    );
    Ok(if file.is_empty() { folder } else { folder.join(file) }.display().to_string())
}

#[cfg(not(feature = "hub"))]
pub fn locate(data: &str, _: &Context) -> Result<String> {
    Ok(data.into())
}

/// Hands over each row of a file, read as the recipe's task reads it.
pub fn read_each(
    recipe: &ResolvedRecipe,
    path: &Path,
    context: &Context,
    each: impl FnMut(Row) -> Result<()>,
) -> Result<()> {
    match context.registry().file_format(recipe) {
        None => files::read_each(path, &recipe.data, each),
        Some(format) => {
            format.read_each(recipe, context.registry().build_task(recipe)?.as_deref(), path, &recipe.data, each)
        }
    }
}

/// Of a folder that has this split, keeps that alone.
pub fn keep_split(rows: &mut Vec<Row>, split: Split, path: &Path) {
    let all = rows.len();
    let is_wanted = |row: &Row| row.split == Some(split);
    if path.is_dir() && rows.iter().any(is_wanted) {
        rows.retain(is_wanted);
        let name = format!("{split:?}").to_lowercase();
        log::info!("evaluating on the {name} split of {}: {} of {all} examples", path.display(), rows.len());
    }
}

/// A task's own problems, but for the splits that the recipe names a file for.
fn generated_splits(recipe: &ResolvedRecipe, task: &dyn Task, context: &Context) -> Result<Splits> {
    let mut splits = Splits::from_task(task, &recipe.data)?;
    for (split, file) in [(Split::Validation, &recipe.data.validation_file), (Split::Test, &recipe.data.test_file)] {
        if file.is_empty() {
            continue;
        }
        if context.registry().file_format(recipe).is_none() {
            log::warn!("{file} is not used, as the task {} reads no files; train on --data to use it", recipe.task);
            continue;
        }
        let path = locate(file, context)?;
        let mut rows = read_answered(recipe, Path::new(&path), context)?;
        keep_split(&mut rows, split, Path::new(&path));
        splits = splits.with_held_out(split, rows, task);
    }
    Ok(splits)
}

/// A file's rows, each of which must have an answer.
pub fn read_answered(recipe: &ResolvedRecipe, path: &Path, context: &Context) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    read_each(recipe, path, context, |row| {
        require!(
            row.example.has_answer(),
            "{}: this row has no answer to score by; add one, or set data.answer_column",
            row.place
        );
        rows.push(row);
        Ok(())
    })?;
    Ok(rows)
}

/// Reads or draws the recipe's examples, and fits the recipe to what they are.
pub fn read_splits(
    recipe: &mut ResolvedRecipe,
    task: Option<&dyn Task>,
    context: &Context,
    scratch: &Scratch,
) -> Result<Splits> {
    let mut config = recipe.data.clone();
    let format = context.registry().file_format(recipe);
    let source = if recipe.task.is_empty() { "--task or --data" } else { "--data the files of this task" };
    require!(task.is_some() || !config.file.is_empty(), "there is nothing to learn from; give {source}");
    if let Some(task) = task.filter(|_| format.is_none() || config.file.is_empty()) {
        require!(config.file.is_empty(), "the recipe has both a task and data.file; remove one, or use --data");
        recipe.data.marked_steps = false;
        return generated_splits(recipe, task, context);
    }
    for file in [&mut config.file, &mut config.validation_file, &mut config.test_file] {
        *file = locate(file, context)?;
    }
    if !recipe.encoder.model.is_empty() {
        config.memory_mb /= FEATURE_BYTES;
    }
    let splits = format
        .map_or_else(|| Splits::from_large_files(&config, scratch), |format| format.splits(recipe, task, &config))?;
    let has_steps = sampled(&splits).any(|example| !example.steps.is_empty());
    require!(
        has_steps || !config.write_steps,
        "{} has no written steps to learn; add a steps column, or use a method without them",
        config.file
    );
    if config.marked_steps && !config.skip_steps {
        let count = |has: &dyn Fn(&Example) -> bool| sampled(&splits).filter(|example| has(example)).count();
        // A few stray brackets do not make a file of marks.
        recipe.data.marked_steps =
            2 * count(&|example| !config.steps(example).is_empty()) > count(&|example| !example.steps.is_empty());
        if has_steps {
            log::info!(
                "the steps are {}",
                if recipe.data.marked_steps { "the <<…>> marks" } else { "whole, as few have <<…>> marks" }
            );
        }
    }
    if has_steps && !config.write_steps && !config.fit_steps && !config.skip_steps {
        log::info!("learning the answers alone; with --set write_steps=true the written steps are learned too");
    }
    // Plain text is trained from one token on, so a longer prompt must be read as it was then.
    if sampled(&splits).all(Example::is_text) {
        log::info!("no column holds answers, so the data is learned as plain text");
        recipe.model.bidirectional_prompt = false;
        recipe.pretrained.chat_template = false;
    }
    Ok(splits)
}

impl ResolvedRecipe {
    /// Reads its data, and refuses data that its method cannot learn from. It trains and writes nothing.
    pub fn check_data(&self, context: impl Into<Context>) -> Result<Splits> {
        let context = context.into();
        self.clone().read_checked(&context, &context.scratch(&std::env::temp_dir()))
    }

    /// The same, fitting the recipe to what the examples are.
    pub(crate) fn read_checked(&mut self, context: &Context, scratch: &Scratch) -> Result<Splits> {
        let task = context.registry().build_task(self)?;
        let splits = read_splits(self, task.as_deref(), context, scratch)?;
        for part in context.registry().parts(&self.method)? {
            (part.check_data)(self, &splits, task.as_deref())?;
        }
        Ok(splits)
    }
}
