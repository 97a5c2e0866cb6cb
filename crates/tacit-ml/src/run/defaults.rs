//! The settings that follow from a user's own data, and from the time that training may take.

use std::fmt::Display;

use tacit_core::{Result, Tokenizer};
use tacit_data_core::{Splits, suited_tokenizer};
use tacit_train::Optimiser;

use crate::context::Context;
use crate::data::sample::sampled;
use crate::data::summary::DataSummary;
use crate::recipe::length::Length;
use crate::recipe::resolved::ResolvedRecipe;
use crate::recipe::tables::table_of;

/// Layers, width and heads, smallest first.
const SIZES: [[usize; 3]; 6] = [[3, 64, 4], [3, 128, 4], [4, 192, 6], [6, 256, 8], [8, 384, 6], [12, 512, 8]];
/// A model is chosen only if there are as many examples as its width squared, and time for this many steps.
const LEAST_STEPS: f64 = 6000.0;
/// Speeds in FLOPS that are assumed and not measured, so that every method and seed gets the same model.
const THREAD_SPEED: f64 = 3e10;
const GPU_SPEED: f64 = 2e12;
const BATCH_TOKENS: f64 = 512.0;
const DEFAULT_EPOCHS: f64 = 20.0;
const DEFAULT_STEPS: [f64; 2] = [400.0, 3000.0];
/// Muon's learning rate and the first weights' size at a width of 64. Both fall with the root of the width.
const NARROW_RATE: f64 = 6e-3;
const NARROW_INIT_STD: f64 = 0.06;
const MANY_EPOCHS: f64 = 30.0;
/// Fewer training examples than these are rarely enough: from scratch, and to fine-tune.
const FEW_EXAMPLES: [usize; 2] = [1000, 50];

pub fn choose_tokenizer(recipe: &mut ResolvedRecipe, splits: &Splits) -> Result<()> {
    if !recipe.is_on_own_data() || !recipe.is_open("data.tokenizer") || !recipe.is_open("data.vocabulary") {
        return Ok(());
    }
    let examples: Vec<_> = sampled(splits).collect();
    let (kind, reason) = suited_tokenizer(&examples, recipe.data.vocabulary, recipe.model.context)?;
    recipe.choose("data.tokenizer", serde_json::json!(kind).as_str().unwrap_or_default(), &reason)
}

/// Gives a run the tokenizer and the shape of the one whose weights it starts from.
pub fn choose_as_in(recipe: &mut ResolvedRecipe, earlier: &ResolvedRecipe) -> Result<()> {
    let reason = "the earlier run has that";
    let shape = &earlier.model;
    recipe.choose("data.tokenizer", serde_json::json!(earlier.data.tokenizer).as_str().unwrap_or_default(), reason)?;
    recipe.choose("model.layers", shape.layers, reason)?;
    recipe.choose("model.heads", shape.heads, reason)?;
    recipe.choose("model.width", shape.width, reason)
}

pub fn warn_of_unknown_symbols(tokenizer: &dyn Tokenizer, splits: &Splits) -> Result<()> {
    let mut unreadable = 0;
    let rows = splits.sample().len().min(2000);
    for example in sampled(splits).take(rows) {
        let text = format!("{} {} {}", example.plain_prompt(), example.plain_answer(), example.text);
        let unknown = |text: &str| text.matches('\u{fffd}').count();
        let read = |word: &str| Ok(unknown(&tokenizer.decode(&tokenizer.text(word)?)));
        unreadable += usize::from(text.split_whitespace().map(read).sum::<Result<usize>>()? > unknown(&text));
    }
    if unreadable > 0 {
        log::warn!(
            "{unreadable} of the first {rows} rows have symbols that the earlier run's tokenizer lacks, and the model \
             cannot tell those apart; train a new model on both files, or start with --set tokenizer=spelled"
        );
    }
    Ok(())
}

/// Chooses the model, the batch and the optimiser's settings for training from scratch.
pub fn choose_training(recipe: &mut ResolvedRecipe, data: &DataSummary, context: &Context) -> Result<()> {
    let is_pretrained = !recipe.pretrained.model.is_empty();
    if recipe.is_on_own_data() && !data.is_text && data.examples < FEW_EXAMPLES[usize::from(is_pretrained)] {
        let fix = match is_pretrained {
            true => "give a few hundred or more",
            false => "give thousands, or fine-tune a pretrained model with --model",
        };
        log::warn!("{} training examples are too few to learn much that holds for new ones; {fix}", data.examples);
    }
    if is_pretrained || !recipe.is_on_own_data() {
        return Ok(());
    }
    if !data.is_text {
        let most = if data.examples < FEW_EXAMPLES[0] { 16 } else { 32 };
        let rows = ((BATCH_TOKENS / data.plain_tokens) as usize).next_power_of_two().clamp(16, most);
        let reason = format!("there are {} examples of about {:.0} tokens", data.examples, data.plain_tokens);
        choose_supervised(recipe, ["batch_size", "stage_batch_sizes"], rows, &reason)?;
    }
    let work = Work {
        data,
        batch: (recipe.train.of_stage(0).batch_size * recipe.train.accumulation) as f64,
        speed: speed(context),
    };
    let length = recipe.undecided.length;
    if let Some(seconds) = length.and_then(Length::seconds).filter(|_| recipe.start.run().is_none()) {
        choose_size(recipe, &work, seconds)?;
    }
    // Muon's extra products grow with the width cubed, and not with the batch.
    if recipe.model.width as f64 > (work.batch * data.plain_tokens).max(256.0) {
        recipe.choose(
            "train.optimiser",
            "adamw",
            "Muon would take most of a step, for so wide a model on this batch",
        )?;
    }
    if data.is_text {
        return Ok(());
    }
    let epoch = data.examples as f64 / work.batch;
    if length.is_none() {
        let steps = (DEFAULT_EPOCHS * epoch).clamp(DEFAULT_STEPS[0], DEFAULT_STEPS[1]).round();
        let reason = format!("that is {:.1} epochs; --minutes, --epochs or --steps give another length", steps / epoch);
        choose_supervised(recipe, ["steps", "stage_steps"], steps, &reason)?;
    }
    let steps = match length {
        Some(Length::Minutes(minutes)) => work.steps(recipe.model.layers, recipe.model.width, 60.0 * minutes),
        Some(Length::Epochs(epochs)) => epochs * epoch,
        Some(Length::Steps(steps)) => steps as f64,
        None => recipe.train.of_stage(0).steps as f64,
    };
    choose_rates(recipe, data.examples, steps / epoch)
}

/// Chooses a key of `[train]`. With reinforcement learning that is the last stage's, so its list for the others is chosen.
fn choose_supervised(
    recipe: &mut ResolvedRecipe,
    [key, list]: [&str; 2],
    value: impl Display,
    reason: &str,
) -> Result<()> {
    match table_of(&recipe.train)[list].as_array().map_or(0, Vec::len) {
        0 => recipe.choose(&format!("train.{key}"), value, reason),
        stages => {
            recipe.choose(&format!("train.{list}"), format!("[{}]", vec![value.to_string(); stages].join(", ")), reason)
        }
    }
}

/// What a step takes.
struct Work<'a> {
    data: &'a DataSummary,
    batch: f64,
    speed: f64,
}

impl Work<'_> {
    /// How many a model of this size takes in `seconds`, at six operations for each weight and token.
    fn steps(&self, layers: usize, width: usize, seconds: f64) -> f64 {
        let weights = 12.0 * layers as f64 * (width as f64).powi(2);
        seconds * self.speed / (6.0 * weights * self.batch * self.data.plain_tokens)
    }
}

fn speed(context: &Context) -> f64 {
    match tacit_ops::is_cpu(context.device()) {
        true => THREAD_SPEED * (rayon::current_num_threads() as f64).powf(0.7),
        false => GPU_SPEED,
    }
}

fn choose_size(recipe: &mut ResolvedRecipe, work: &Work<'_>, seconds: f64) -> Result<()> {
    let keys = ["model.layers", "model.width", "model.heads"];
    if !keys.iter().all(|key| recipe.is_open(key)) {
        return Ok(());
    }
    let examples = work.data.examples;
    let fits = |&[layers, width, _]: &[usize; 3]| {
        examples >= width * width && work.steps(layers, width, seconds) >= LEAST_STEPS
    };
    let size = SIZES.into_iter().rfind(fits).unwrap_or(SIZES[0]);
    let reason = format!("that size suits {examples} examples and {seconds:.0} s");
    keys.into_iter().zip(size).try_for_each(|(key, value)| recipe.choose(key, value, &reason))
}

fn choose_rates(recipe: &mut ResolvedRecipe, examples: usize, epochs: f64) -> Result<()> {
    let width = recipe.model.width;
    let scale = (64.0 / width.max(64) as f64).sqrt();
    let reason = format!("the width is {width}");
    if recipe.train.optimiser == Optimiser::Muon {
        choose_supervised(recipe, ["learning_rate", "stage_rates"], format!("{:.4}", NARROW_RATE * scale), &reason)?;
    }
    recipe.choose("model.init_std", format!("{:.3}", NARROW_INIT_STD * scale), &reason)?;
    // With many examples, dropout slows learning more than it holds back overfitting.
    let dropout = if examples < FEW_EXAMPLES[0] { 0.1 } else { 0.0 };
    recipe.choose("model.dropout", dropout, &format!("there are {examples} examples"))?;
    let decay = if epochs > MANY_EPOCHS { 0.2 } else { 0.1 };
    recipe.choose("train.weight_decay", decay, &format!("an example is seen about {:.0} times", epochs.ceil()))?;

    let reason = "that suits a small model on questions";
    recipe.choose("train.beta2", 0.95, reason)?;
    if recipe.is_open("train.decay") {
        recipe.choose("train.decay", "wsd", reason)?;
        recipe.choose("train.decay_share", 0.5, reason)?;
        recipe.choose("train.final_rate", 0.02, reason)?;
    }
    Ok(())
}
