//! Where a recipe's examples come from: a task, a file, or a public set.

use std::path::Path;
use std::sync::Arc;

use tacit_core::{Example, Result, Task, require};
use tacit_data::{DataConfig, Split, Splits, files};
use tacit_hub::Catalogue;

use crate::published::Published;
use crate::recipe::Recipe;
use crate::{base, registry};

pub fn task_of(recipe: &Recipe) -> Result<Option<Arc<dyn Task>>> {
    let entry = (!recipe.task.is_empty()).then(|| registry::task(&recipe.task)).transpose()?;
    entry.and_then(|entry| entry.build).map(|build| build(recipe)).transpose()
}

/// The path that `--data` means: itself if it is there, or else a public set of that name, fetched.
pub fn locate(data: &str) -> Result<String> {
    if data.is_empty() || Path::new(data).exists() {
        return Ok(data.into());
    }
    let Some(set) = Catalogue::from_env()?.sets.into_iter().find(|set| set.name.eq_ignore_ascii_case(data)) else {
        return Ok(data.into());
    };
    let folder = set.fetch(&base::hub())?;
    let rows = files::read(&folder, &DataConfig::default())?.len();
    require!(
        rows == set.rows,
        "{data} should have {} examples and has {rows}; delete {} and try again",
        set.rows,
        folder.display()
    );
    Ok(folder.display().to_string())
}

/// Reads or draws the recipe's examples, and fits the recipe to what they are.
pub fn splits_of(recipe: &mut Recipe, task: Option<&dyn Task>) -> Result<Splits> {
    let mut config = recipe.data.clone();
    let published = Published::of(recipe);
    let source = if recipe.task.is_empty() { "--task or --data" } else { "--data the files of this task" };
    require!(task.is_some() || !config.file.is_empty(), "there is nothing to learn from; give {source}");
    if let Some(task) = task.filter(|_| published.is_none() || config.file.is_empty()) {
        require!(config.file.is_empty(), "the recipe has both a task and data.file; remove one, or use --data");
        recipe.data.marked_steps = false;
        return Splits::from_task(task, &config);
    }
    for file in [&mut config.file, &mut config.validation_file, &mut config.test_file] {
        *file = locate(file)?;
    }
    let splits = published.map_or_else(|| Splits::from_files(&config), |format| format.splits(recipe, &config))?;
    let has_steps = splits.examples(Split::Train).any(|example| !example.steps.is_empty());
    require!(
        has_steps || !config.write_steps,
        "{} has no written steps to learn; add a steps column, or use a method without them",
        config.file
    );
    if config.marked_steps {
        let count =
            |has: &dyn Fn(&Example) -> bool| splits.examples(Split::Train).filter(|example| has(example)).count();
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
    if has_steps && !config.write_steps && !config.fit_steps {
        log::info!("learning the answers alone; with --set write_steps=true the written steps are learned too");
    }
    // Running text is trained from one token on, so a longer prompt must be read as it was then.
    if splits.examples(Split::Train).all(Example::is_text) {
        log::info!("no column holds answers, so the data is learned as running text");
        recipe.model.bidirectional_prompt = false;
        recipe.pretrained.chat_template = false;
    }
    Ok(splits)
}
