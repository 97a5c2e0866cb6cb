//! GRAM, and the two recursive models that it is compared with. They differ in their defaults alone.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tacit_backbone::Backbone;
use tacit_core::{Data, Result, Sequence, Task, require};
use tacit_data_core::{Dataset, Split, Splits};
use tacit_gram::{Gram, GramConfig};

use super::config::{Combining, MethodConfig};
use crate::data::sample::sampled;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

const SHARED_PRESET: &str = include_str!("../../presets/methods/recursive.toml");

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct TrmConfig(GramConfig);

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct HrmConfig(GramConfig);

impl Default for TrmConfig {
    fn default() -> Self {
        Self(GramConfig::trm())
    }
}

impl Default for HrmConfig {
    fn default() -> Self {
        Self(GramConfig::hrm())
    }
}

/// `$inner` is the way from `$config` to its [`GramConfig`].
macro_rules! recursive_method {
    ($config:ident $(.$inner:tt)?, $name:literal, $presets:expr, $paper:expr) => {
        impl MethodConfig for $config {
            const NAME: &'static str = $name;
            type Method = Gram;
            const PRESETS: &'static [&'static str] = &$presets;
            const PAPER_PRESET: &'static str = $paper;
            const IS_RECURSIVE: bool = true;

            fn init(&self, backbone: Backbone, seed: u64) -> Result<Gram> {
                build(&self$(.$inner)?, &backbone, seed).map_err(|error| error.at($name))
            }

            fn suits_task(task: &str) -> bool {
                kinds::is_board(task)
            }

            fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
                require_boards(recipe, splits)
            }

            fn fit_to_data(&mut self, _: &mut ResolvedRecipe, splits: &Splits, data: &Dataset) -> Result<()> {
                fit_board(&mut (*self)$(.$inner)?, $name, splits, data)
            }

            fn search_space(&self) -> Vec<Tunable> {
                search_space(&(*self)$(.$inner)?, $name)
            }

            fn combining() -> Combining {
                Combining::never("is a network of its own, with no sequence of slots")
            }
        }
    };
}

recursive_method!(GramConfig, "gram", [SHARED_PRESET], include_str!("../../presets/papers/gram.toml"));
recursive_method!(TrmConfig.0, "trm", [SHARED_PRESET], "");
recursive_method!(HrmConfig.0, "hrm", [SHARED_PRESET, include_str!("../../presets/methods/hrm.toml")], "");

fn search_space(config: &GramConfig, method: &str) -> Vec<Tunable> {
    let steps = Tunable::around_count(&format!("{method}.supervision_steps"), config.supervision_steps, 32);
    let has_noise = method == GramConfig::NAME;
    [steps].into_iter().chain(has_noise.then(|| Tunable::around("gram.beta", config.beta))).collect()
}

/// Only the backbone's shape is used.
fn build(config: &GramConfig, backbone: &Backbone, seed: u64) -> Result<Gram> {
    let model = config.init(backbone.config(), backbone.vocabulary(), seed, &backbone.device())?;
    Ok(model.with_precision(backbone.precision()))
}

fn require_boards(recipe: &ResolvedRecipe, splits: &Splits) -> Result<()> {
    let method = &recipe.method;
    require!(
        recipe.pretrained.model.is_empty(),
        "{method} is a network of its own, and learns from scratch; leave --model out"
    );
    require!(!recipe.model.previous_token, "{method} embeds a board's cells itself; leave model.previous_token false");
    require!(
        !sampled(splits).any(|example| example.is_text()),
        "{method} learns from prompts with answers, and {} is plain text; give it such a file, or another method",
        recipe.data.file
    );
    Ok(())
}

/// Sizes the board for the longest prompt or answer, and gives each puzzle an embedding.
fn fit_board(config: &mut GramConfig, method: &str, splits: &Splits, data: &Dataset) -> Result<()> {
    let rows = splits.len(Split::Train);
    let train = data.training(0..if rows == 0 { 512 } else { rows as u64 })?;
    let all = || train.iter().chain(data.validation()).chain(data.test());
    let cells = |sequence: &Sequence| sequence.prompt.tokens.len().max(sequence.answer.len()) - 1;
    let fewest = all().map(cells).min().unwrap_or(0);
    let most = all().map(cells).max().unwrap_or(0);
    if config.cells == 0 {
        // A fresh problem may be longer than any so far.
        config.cells = if rows == 0 && fewest < most { most + most / 4 + 1 } else { most };
    } else {
        require!(
            config.cells >= most,
            "{method}.cells is {}, and an example needs {most}; raise it, or leave it 0",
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
            "{method}.patch_size is for images of two levels, and these examples have {} symbols; leave it 0",
            symbols.len()
        );
    }
    if let Some(last) = all().filter_map(|sequence| sequence.prompt.puzzle).max().filter(|_| config.puzzles == 0) {
        config.puzzles = last + 1;
    }
    Ok(())
}
