//! What methods ask of their data, and the settings that follow from it.

use std::collections::BTreeSet;

use tacit_core::{Data, Result, Sequence, require};
use tacit_dart::DartConfig;
use tacit_data::{Dataset, Split, Splits};
use tacit_gram::GramConfig;
use tacit_l2d::L2dConfig;

use crate::recipe::Recipe;

/// Lists the classes of the data, unless the recipe does.
pub fn fit_classes(recipe: &mut Recipe, splits: &Splits, _: &Dataset) -> Result<()> {
    let config = recipe.method_settings::<L2dConfig>()?;
    // A run without adapters is expected to hold every weight, and a frozen base is not stored.
    require!(
        config.warm_up || recipe.lora.rank > 0 || recipe.pretrained.model.is_empty(),
        "l2d leaves the base model as it is; leave lora.rank out, and train the whole path with l2d.path_rank = 0"
    );
    let classes =
        |split| splits.rows(split).iter().map(|row| (&row.example.class, &row.place)).filter(|it| !it.0.is_empty());
    let known: BTreeSet<_> = match config.classes.is_empty() {
        true => classes(Split::Train).map(|it| it.0).collect(),
        false => config.classes.iter().collect(),
    };
    require!(known.len() <= 1000, "data.class_column holds {} classes; name a column with 1000 at most", known.len());
    for (class, place) in [Split::Train, Split::Validation, Split::Test].into_iter().flat_map(classes) {
        require!(known.contains(class), "{place}: the class {class:?} is not trained; use one of {known:?}");
    }
    if config.classes.is_empty() {
        recipe.set_method_value("classes", known.into_iter().cloned().collect::<Vec<_>>());
    }
    Ok(())
}

pub fn require_boards(recipe: &Recipe, splits: &Splits) -> Result<()> {
    let method = &recipe.method;
    require!(
        recipe.pretrained.model.is_empty(),
        "{method} is a network of its own, and learns from scratch; leave --model out"
    );
    require!(
        !splits.examples(Split::Train).any(|example| example.is_text()),
        "{method} learns from prompts with answers, and {} is running text; give it such a file, or another method",
        recipe.data.file
    );
    Ok(())
}

/// Sizes the board for the longest prompt or answer, and gives each puzzle an embedding.
pub fn fit_board(recipe: &mut Recipe, splits: &Splits, data: &Dataset) -> Result<()> {
    let config = recipe.method_settings::<GramConfig>()?;
    let rows = splits.rows(Split::Train).len();
    let train = data.training(0..if rows == 0 { 512 } else { rows as u64 })?;
    let all = || train.iter().chain(data.validation()).chain(data.test());
    let cells = |sequence: &Sequence| sequence.prompt.tokens.len().max(sequence.answer.len()) - 1;
    let fewest = all().map(cells).min().unwrap_or(0);
    let most = all().map(cells).max().unwrap_or(0);
    if config.cells == 0 {
        // A fresh problem may be longer than any so far.
        recipe.set_method_key("cells", if rows == 0 && fewest < most { most + most / 4 + 1 } else { most });
    } else {
        require!(
            config.cells >= most,
            "{}.cells is {}, and an example needs {most}; raise it, or leave it 0",
            recipe.method,
            config.cells
        );
    }
    if config.patch_size > 0 {
        let prompts = all().filter(|_| !config.unconditional).map(|sequence| &sequence.prompt.tokens);
        let boards = all().map(|sequence| &sequence.answer).chain(prompts);
        let symbols: BTreeSet<_> = boards.flat_map(|tokens| &tokens[..tokens.len() - 1]).collect();
        // The encoder tells the two levels apart by their tokens' parity.
        require!(
            symbols.iter().map(|&token| token % 2).collect::<BTreeSet<_>>().len() == symbols.len(),
            "{}.patch_size is for images of two levels, and these examples have {} symbols; leave it 0",
            recipe.method,
            symbols.len()
        );
    }
    if let Some(last) = all().filter_map(|sequence| sequence.prompt.puzzle).max().filter(|_| config.puzzles == 0) {
        recipe.set_method_key("puzzles", last + 1);
    }
    Ok(())
}

pub fn require_rewards(recipe: &Recipe, splits: &Splits) -> Result<()> {
    let method = &recipe.method;
    let file = &recipe.data.file;
    let train = || splits.examples(Split::Train);
    require!(
        !train().any(|example| example.is_text()),
        "{method} learns from the rewards of answers, and {file} is running text; give it a file of prompts and answers"
    );
    require!(
        train().next().is_none()
            || train().any(|example| !example.answer.is_empty())
            || recipe.train.of_stage(0).steps == 0,
        "{file} has no answers for {method}'s cold start; skip the stages before the last with a 0 for each in train.stage_steps"
    );
    Ok(())
}

pub fn require_steps(recipe: &Recipe, splits: &Splits) -> Result<()> {
    let method = &recipe.method;
    let rows = splits.rows(Split::Train);
    require!(
        !recipe.data.write_steps,
        "{method} learns its steps on a path of their own; leave data.write_steps false"
    );
    require!(
        rows.is_empty() || rows.iter().any(|row| !recipe.data.steps(&row.example).is_empty()),
        "{method} learns from written reasoning, and {} has none; give its rows a `steps` field, or name one in data.steps_column",
        recipe.data.file
    );
    Ok(())
}

pub fn require_chains(recipe: &Recipe, splits: &Splits) -> Result<()> {
    require_steps(recipe, splits)?;
    let config = recipe.method_settings::<DartConfig>()?;
    let rows = splits.rows(Split::Train).len();
    let steps = || splits.examples(Split::Train).map(|example| recipe.data.steps(example));
    let empty = steps().filter(|steps| config.chain(steps).is_empty()).count();
    require!(
        rows == 0 || empty < rows,
        "every example has one step at most, and dart drops the last; set dart.drop_last_step = false"
    );
    if empty > 0 {
        let cause = if config.drop_last_step { " once the last step is dropped" } else { "" };
        log::info!("{empty} of {rows} training examples have an empty chain{cause}; they are kept");
    }
    Ok(())
}
