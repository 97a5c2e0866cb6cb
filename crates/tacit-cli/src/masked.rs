//! Runs of masked diffusion, with and without a latent.

use tacit_backbone::Backbone;
use tacit_core::{Data, Error, Example, Result, Sequence, require};
use tacit_data::{Dataset, Split, Splits};
use tacit_diladiff::{Diladiff, DiladiffConfig, Mdlm, MdlmConfig, STAGES};

use crate::recipe::Recipe;
use crate::source::task_of;

pub fn mdlm(backbone: Backbone, recipe: &Recipe) -> Result<Mdlm> {
    recipe
        .part_of_method_settings::<MdlmConfig>()?
        .init(backbone, recipe.seed)
        .map_err(|error| error.at(&recipe.method))
}

pub fn diladiff(backbone: Backbone, recipe: &Recipe) -> Result<Diladiff> {
    recipe.part_of_method_settings::<DiladiffConfig>()?.init(mdlm(backbone, recipe)?, recipe.seed)
}

/// The masked model's settings, if the recipe has one.
pub fn settings(recipe: &Recipe) -> Result<Option<MdlmConfig>> {
    ["mdlm", "diladiff"].contains(&recipe.method.as_str()).then(|| recipe.part_of_method_settings()).transpose()
}

pub fn admit_diladiff(recipe: &Recipe, splits: &Splits) -> Result<()> {
    require!(
        task_of(recipe)?.map_or_else(|| splits.examples(Split::Train).all(Example::is_text), |task| task.is_open()),
        "diladiff's prior reads no prompt, so it cannot answer questions; give it running text, or use mdlm"
    );
    Ok(())
}

/// Refuses a recipe that skips the stage before one that it trains, unless another run has trained that.
pub fn require_predecessors(recipe: &Recipe, has_start: bool) -> Result<()> {
    let is_trained = |stage| recipe.train.of_stage(stage).steps > 0;
    let first = (0..STAGES.len()).find(|&stage| is_trained(stage));
    match (1..STAGES.len())
        .find(|&stage| is_trained(stage) && !is_trained(stage - 1) && !(has_start && first == Some(stage)))
    {
        None => Ok(()),
        Some(stage) => Err(Error::Input(format!(
            "the stage {} needs the stage {1}; train {1} first, with steps in train.stage_steps, \
             or start from a run that has it with --from",
            STAGES[stage],
            STAGES[stage - 1]
        ))),
    }
}

/// Makes room for the longest text, and notes whether there are prompts and how wide the features are.
pub fn fit(recipe: &mut Recipe, splits: &Splits, data: &Dataset) -> Result<()> {
    let texts = splits.examples(Split::Train).filter(|example| example.is_text()).count();
    require!(
        texts == 0 || texts == splits.rows(Split::Train).len(),
        "{} mixes running text and questions; give one kind",
        recipe.data.file
    );
    let fresh = if data.train().is_empty() { data.training(0..4096)? } else { Vec::new() };
    let all = || [data.train(), &fresh, data.validation(), data.test()].into_iter().flatten();
    let length = |sequence: &Sequence| sequence.answer.len() + if texts > 0 { sequence.prompt.tokens.len() } else { 0 };
    let longest = all().map(length).max().unwrap_or(1);
    let asked = recipe.part_of_method_settings::<MdlmConfig>()?.length;
    let too_long = all().filter(|sequence| asked > 0 && length(sequence) > asked).count();
    require!(
        too_long == 0,
        "{too_long} of {} texts are longer than {}.length, which is {asked}; raise it to {longest}{}",
        all().count(),
        recipe.method,
        if texts > 0 {
            format!(", or split them with data.window = {}", asked.saturating_sub(1))
        } else {
            String::new()
        }
    );
    recipe.set_method_key("length", asked.max(longest));
    if texts > 0 && recipe.eval.max_tokens == 0 {
        recipe.eval.max_tokens = asked.max(longest);
    }
    recipe.set_method_value("running_text", texts > 0);
    if recipe.method == "diladiff" {
        let width = all().find_map(|sequence| sequence.features.as_ref()).map_or(0, |features| features.shape()[1]);
        recipe.set_method_key("feature_width", width);
    }
    Ok(())
}
