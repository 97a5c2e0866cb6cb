//! Masked diffusion, plain and with DiLaDiff's latent.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tacit_backbone::Backbone;
use tacit_core::{Data, Error, Result, Sequence, require};
use tacit_data_core::{Dataset, Splits};
use tacit_diladiff::{Diladiff, DiladiffConfig, Mdlm, MdlmConfig, STAGES};
use toml::Table;

use super::config::{Combining, MethodConfig};
use crate::data::sample::sampled;
use crate::hub::Reading;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::recipe::tables::{table_of, typed};
use crate::tasks::kinds;

const SHARED_PRESET: &str = include_str!("../../presets/methods/masked.toml");
const WHY_ALONE: &str = "writes by lifting masks, and not token after token";

impl MethodConfig for MdlmConfig {
    const NAME: &'static str = "mdlm";
    type Method = Mdlm;
    const PRESETS: &'static [&'static str] = &[SHARED_PRESET, include_str!("../../presets/methods/mdlm.toml")];

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Mdlm> {
        MdlmConfig::init(self, backbone, seed).map_err(|error| error.at(Self::NAME))
    }

    fn suits_task(task: &str) -> bool {
        kinds::is_plain_text(task)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, splits: &Splits, data: &Dataset) -> Result<()> {
        fit_length(self, recipe, splits, data)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::new("mdlm.bound_weight", [false, true])]
    }

    fn combining() -> Combining {
        Combining::never(WHY_ALONE)
    }
}

/// The settings of `diladiff`: the keys of [`MdlmConfig`] and [`DiladiffConfig`] in one section.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct DiladiffSettings(Table);

impl Default for DiladiffSettings {
    fn default() -> Self {
        Self(table_of(MdlmConfig::default()).into_iter().chain(table_of(DiladiffConfig::default())).collect())
    }
}

impl DiladiffSettings {
    fn part<T: Default + Serialize + DeserializeOwned>(&self) -> Result<T> {
        let own = table_of(T::default());
        let mut section = self.0.clone();
        section.retain(|key, _| own.contains_key(key));
        typed(section.into(), &format!("{}.", Self::NAME))
    }
}

impl MethodConfig for DiladiffSettings {
    const NAME: &'static str = "diladiff";
    type Method = Diladiff;
    const PRESETS: &'static [&'static str] = &[SHARED_PRESET, include_str!("../../presets/methods/diladiff.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/diladiff.toml");
    const TEXT_ENCODER: Option<Reading> = Some(Reading::Tokens);

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Diladiff> {
        let decoder = self.part::<MdlmConfig>()?.init(backbone, seed).map_err(|error| error.at(Self::NAME))?;
        self.part::<DiladiffConfig>()?.init(decoder, seed)
    }

    fn suits_task(task: &str) -> bool {
        kinds::is_plain_text(task)
    }

    /// Refuses a recipe that skips the stage before one that it trains, unless another run has trained that.
    fn check_stages(&self, recipe: &ResolvedRecipe, has_start: bool) -> Result<()> {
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

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, splits: &Splits, data: &Dataset) -> Result<()> {
        let mut decoder = self.part::<MdlmConfig>()?;
        fit_length(&mut decoder, recipe, splits, data)?;
        let features = data.validation().iter().find_map(|sequence| sequence.features.as_ref());
        self.0["length"] = (decoder.length as i64).into();
        self.0["running_text"] = decoder.running_text.into();
        let some = data.training(0..64)?;
        let prompts_differ = some.iter().any(|sequence| sequence.prompt.tokens != some[0].prompt.tokens);
        self.0["prompted"] = (!decoder.running_text && prompts_differ).into();
        self.0["feature_width"] = features.map_or(0, |features| features.shape()[1] as i64).into();
        Ok(())
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::new("diladiff.slots", [4, 8, 16]), Tunable::new("diladiff.schedule_factor", [1.0, 3.0, 10.0])]
    }

    fn combining() -> Combining {
        Combining::never(WHY_ALONE)
    }
}

/// Makes room for the longest text, and notes whether there are prompts.
fn fit_length(config: &mut MdlmConfig, recipe: &mut ResolvedRecipe, splits: &Splits, data: &Dataset) -> Result<()> {
    let texts = sampled(splits).filter(|example| example.is_text()).count();
    require!(
        texts == 0 || texts == splits.sample().len(),
        "{} mixes plain text and questions; give one kind",
        recipe.data.file
    );
    let fresh = if data.train_len() == 0 { data.training(0..4096)? } else { Vec::new() };
    let length = |sequence: &Sequence| sequence.answer.len() + if texts > 0 { sequence.prompt.tokens.len() } else { 0 };
    let mut lengths = data.each_trained().map(|sequence| Ok(length(&sequence?))).collect::<Result<Vec<_>>>()?;
    lengths.extend([&fresh, data.validation(), data.test()].into_iter().flatten().map(length));
    let longest = lengths.iter().copied().max().unwrap_or(1);
    let asked = config.length;
    let too_long = lengths.iter().filter(|&&length| asked > 0 && length > asked).count();
    require!(
        too_long == 0,
        "{too_long} of {} texts are longer than {}.length, which is {asked}; raise it to {longest}{}",
        lengths.len(),
        recipe.method,
        if texts > 0 {
            format!(", or split them with data.window = {}", asked.saturating_sub(1))
        } else {
            String::new()
        }
    );
    config.length = asked.max(longest);
    if texts > 0 && recipe.eval.max_tokens == 0 {
        recipe.eval.max_tokens = asked.max(longest);
    }
    config.running_text = texts > 0;
    Ok(())
}
