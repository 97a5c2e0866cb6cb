use std::fs;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::json;
use tacit_core::{Error, Example, Result, Sequence, Streams, Token, storage};
use tacit_data_core::{Dataset, Split, images};

use super::source::{locate, read_each};
use crate::context::Context;
use crate::recipe::request::Recipe;
use crate::recipe::resolved::{BASELINE, ResolvedRecipe};
use crate::run::base::Base;

const EXAMPLES: &str = "examples.jsonl";

/// Hands over the examples of a file, a folder or a public set, or the first `limit`. A file of any size takes little
/// memory. `assignments` are settings such as `data.answer_column=label`.
pub fn read(
    data: &str,
    assignments: &[String],
    limit: Option<u64>,
    context: impl Into<Context>,
    each: impl FnMut(Example) -> Result<()>,
) -> Result<()> {
    let context = context.into();
    let (recipe, file) = recipe_for(data, None, assignments, &context)?;
    read_some(&recipe, &file, limit, &context, each)
}

/// The tokens that a model is trained on, for one answer or one window of plain text.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Tokens {
    /// What the model is given.
    pub prompt_tokens: Vec<Token>,
    /// What it learns to write.
    pub answer_tokens: Vec<Token>,
}

/// Like [`read`], with the tokens that the pretrained `model` is trained on for each example. No weights are loaded.
pub fn read_tokens(
    data: &str,
    model: &str,
    assignments: &[String],
    limit: Option<u64>,
    context: impl Into<Context>,
    mut each: impl FnMut(Example, Vec<Tokens>) -> Result<()>,
) -> Result<()> {
    let context = context.into();
    let (mut recipe, file) = recipe_for(data, Some(model), assignments, &context)?;
    let tokenizer = Base::for_new_run(&mut recipe, &context.hub)?.tokenizer(&recipe)?;
    let tokens = |sequence: Sequence| Tokens { prompt_tokens: sequence.prompt.tokens, answer_tokens: sequence.answer };
    read_some(&recipe, &file, limit, &context, |example| {
        let sequences = Dataset::preview(&example, tokenizer.clone(), &recipe.data)?;
        each(example, sequences.into_iter().map(tokens).collect())
    })
}

/// The settings with which `data` is read, and its path.
pub fn recipe_for(
    data: &str,
    model: Option<&str>,
    assignments: &[String],
    context: &Context,
) -> Result<(ResolvedRecipe, PathBuf)> {
    let file = locate(data, context)?;
    let recipe = Recipe::new(BASELINE).with_task(context.registry().task_of_file(&file).unwrap_or_default());
    let recipe = model.into_iter().fold(recipe, Recipe::with_model);
    Ok((recipe.set_all(assignments).resolve(context.registry())?, file.into()))
}

fn read_some(
    recipe: &ResolvedRecipe,
    file: &Path,
    limit: Option<u64>,
    context: &Context,
    mut each: impl FnMut(Example) -> Result<()>,
) -> Result<()> {
    let mut left = limit.unwrap_or(u64::MAX);
    let mut has_enough = false;
    let read = read_each(recipe, file, context, |row| {
        if left > 0 {
            images::of(&row.example).map_err(|error| error.at(&row.place))?;
            let opens = |source: &String| images::open(source).map(drop);
            row.example.more_images.iter().try_for_each(opens).map_err(|error| error.at(&row.place))?;
            each(row.example)?;
        }
        left = left.saturating_sub(1);
        has_enough = left == 0;
        // An error is the way to stop a reader.
        if has_enough { Err(Error::Failure("the rest is not wanted".into())) } else { Ok(()) }
    });
    if has_enough { Ok(()) } else { read }
}

/// An endless stream of a task's examples from one split. `assignments` are settings such as `star.arms=3`.
pub fn draw<C: Into<Context>>(
    task: &str,
    split: Split,
    assignments: &[String],
    context: C,
) -> Result<impl Iterator<Item = Result<Example>> + use<C>> {
    let context = context.into();
    let recipe = Recipe::new(BASELINE).with_task(task).set_all(assignments).resolve(context.registry())?;
    let generator = context.registry().build_task(&recipe)?;
    let generator = generator.ok_or_else(|| Error::Input(format!("{task} has no generator; name its file")))?;
    let streams = Streams::new(recipe.seed);
    Ok((0..).map(move |index| split.draw(&*generator, streams.at(index))))
}

/// What [`write_folder`] wrote.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Written {
    /// The file of examples.
    #[serde(serialize_with = "crate::paths::shown")]
    pub file: PathBuf,
    /// How many it holds.
    pub count: usize,
}

/// Writes examples into a new folder, as `examples.jsonl` with a PNG file for each image.
pub fn write_folder(examples: impl Iterator<Item = Result<Example>>, folder: &Path) -> Result<Written> {
    let count = storage::write_folder(folder, |draft| write_examples(examples, draft))?;
    Ok(Written { file: folder.join(EXAMPLES), count })
}

fn write_examples(examples: impl Iterator<Item = Result<Example>>, folder: &Path) -> Result<usize> {
    let failed = |cause| Error::writing(folder, cause);
    let mut count = 0;
    let mut lines = BufWriter::new(fs::File::create(folder.join(EXAMPLES)).map_err(failed)?);
    for example in examples {
        let mut example = example?;
        count += 1;
        if let Some(pixels) = example.pixels.take() {
            example.image = format!("images/{count:06}.png");
            let write = |()| fs::write(folder.join(&example.image), images::to_png(&pixels));
            fs::create_dir_all(folder.join("images")).and_then(write).map_err(failed)?;
        }
        writeln!(lines, "{}", json!(example)).map_err(failed)?;
    }
    lines.flush().map_err(failed)?;
    Ok(count)
}
