//! Every setting of a run.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tacit_backbone::{BackboneConfig, LoraConfig, Precision, WeightType};
use tacit_core::{Decoding, Result, require, require_within};
use tacit_data_core::DataConfig;
use tacit_rl::RewardConfig;
use tacit_train::TrainConfig;
use toml::{Table, Value};

use super::length::Length;
use super::tables::{leaves, merge, nested, table_of, typed};

/// The version of a recipe, and of the run folder that holds one.
pub const FORMAT: i64 = 1;
/// The file in which a run keeps its recipe.
pub const RECIPE: &str = "recipe.toml";
/// The name of plain next-token training, which methods are compared with.
pub const BASELINE: &str = "ntp";

/// Every setting of a run: what [`Recipe::resolve`](crate::Recipe::resolve) gives, and what `recipe.toml` holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ResolvedRecipe {
    /// The version of the file format.
    pub format: i64,
    /// A method's name, or several joined by `+`.
    pub method: String,
    /// A task's name. Empty where the data comes from a file.
    pub task: String,
    /// Seeds the weights, the order of the data and all sampling.
    pub seed: u64,
    /// The precision of matrix products.
    pub precision: Precision,
    /// Where the examples come from, and how they are read.
    pub data: DataConfig,
    /// The model that is fine-tuned, if any.
    pub pretrained: PretrainedConfig,
    /// Its adapters.
    pub lora: LoraConfig,
    /// How images are encoded.
    pub image: ImageConfig,
    /// The text encoder, for a method that uses one.
    pub encoder: EncoderConfig,
    /// The transformer's shape.
    pub model: BackboneConfig,
    /// The optimiser and its schedule.
    pub train: TrainConfig,
    /// How answers are generated.
    pub eval: EvalConfig,
    /// The program that judges answers, if any.
    pub reward: RewardConfig,
    /// The sections of the method and the task.
    #[serde(flatten)]
    pub(crate) sections: Table,
    #[serde(skip)]
    pub(crate) start: Start,
    #[serde(skip)]
    pub(crate) undecided: Undecided,
}

/// What is left to a plan, which knows the data. It is no setting, so it makes no two recipes differ.
#[derive(Clone, Debug, Default)]
pub struct Undecided {
    /// The keys that nobody has set, each with its default.
    pub open: Vec<(String, Value)>,
    /// Those that the plan has chosen, as `key=value`.
    pub chosen: Vec<String>,
    pub length: Option<Length>,
}

impl PartialEq for Undecided {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Where a new run's first weights come from.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Start {
    /// The seed, or a pretrained model.
    #[default]
    Fresh,
    /// All the best weights of a run.
    Weights(PathBuf),
    /// Those of its backbone, with its tokenizer.
    Backbone(PathBuf),
}

impl Start {
    pub fn run(&self) -> Option<&Path> {
        match self {
            Self::Fresh => None,
            Self::Weights(folder) | Self::Backbone(folder) => Some(folder),
        }
    }
}

/// The model that is fine-tuned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PretrainedConfig {
    /// A hub id or a folder. Empty trains from scratch.
    pub model: String,
    /// A branch, tag or commit. A run stores the commit, or for a folder a checksum.
    pub revision: String,
    /// How its matrices are held while they are frozen: under adapters, and to generate with the model as it is.
    pub weights: WeightType,
    /// Whether prompts go through the model's chat template.
    pub chat_template: bool,
    /// The template's variables, such as `enable_thinking`.
    pub template_variables: Table,
    /// The day that the template takes for today, as `2025-01-31`. A run stores the day that it began.
    pub date: String,
    /// Whether text that spells a special token becomes that token.
    pub special_tokens: bool,
    /// The token that ends an answer. Empty chooses it from the template and the model.
    pub end_token: String,
    /// Whether tokens are those of `transformers`. False, as in runs that were stored without this key, leaves the four
    /// settings above unused and does not put an answer through the template.
    pub exact_tokens: bool,
}

impl Default for PretrainedConfig {
    fn default() -> Self {
        Self {
            model: String::new(),
            revision: String::new(),
            weights: WeightType::F32,
            chat_template: true,
            template_variables: Table::new(),
            date: String::new(),
            special_tokens: false,
            end_token: String::new(),
            exact_tokens: false,
        }
    }
}

/// How `eval`, `generate` and the report after training write answers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EvalConfig {
    /// Sequences in a forward pass.
    pub batch_size: usize,
    /// The most tokens to write. 0 takes it from the training answers.
    pub max_tokens: usize,
    /// 0 is greedy.
    pub temperature: f64,
    /// Sample among this many likeliest tokens; 0 is all.
    pub top_k: usize,
    /// Sample among the likeliest tokens that have this much probability.
    pub top_p: f64,
    /// Lowers the logits of tokens seen so far; 1 is none.
    pub repetition_penalty: f64,
    /// Answers drawn for each prompt, for pass@k and a majority vote.
    pub samples: u64,
    /// Answers drawn for each prompt to measure coverage, on a task that lists its solutions.
    pub coverage_samples: usize,
    /// The scale of classifier-free guidance; 1 is none.
    pub guidance: f64,
    /// Whether evaluation also scores the model with its thoughts removed, and swapped for another problem's.
    #[serde(default)]
    pub ablate_thoughts: bool,
}

impl Default for EvalConfig {
    fn default() -> Self {
        Self {
            batch_size: 64,
            max_tokens: 0,
            temperature: 0.0,
            top_k: 0,
            top_p: 1.0,
            repetition_penalty: 1.0,
            samples: 1,
            coverage_samples: 20,
            guidance: 1.0,
            ablate_thoughts: false,
        }
    }
}

/// How images become input vectors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ImageConfig {
    /// `patches`, a hub id or a folder. Empty is `patches` if the data has images.
    pub encoder: String,
    /// A branch, tag or commit. A run stores the commit, or for a folder a checksum.
    pub encoder_revision: String,
    /// For `patches`: the side that an image is scaled to, in pixels.
    pub side: usize,
    /// For `patches`: the side of a patch, in pixels.
    pub patch: usize,
    /// For a pretrained encoder: vectors along each side. 0 is one for each of its patches.
    pub grid: usize,
    /// For a vision-language model: about the side that an image is scaled to, in pixels. 0 is the model's own setting.
    pub scale_to: usize,
}

impl Default for ImageConfig {
    fn default() -> Self {
        Self { encoder: String::new(), encoder_revision: String::new(), side: 64, patch: 16, grid: 4, scale_to: 0 }
    }
}

/// The text encoder whose features a method learns from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EncoderConfig {
    /// A hub id or a folder. Empty is none.
    pub model: String,
    /// A branch, tag or commit. A run stores the commit, or for a folder a checksum.
    pub revision: String,
}

impl ResolvedRecipe {
    /// The section of a method or a task, as its config type.
    pub fn section<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        typed(self.sections.get(name).cloned().unwrap_or(Table::new().into()), &format!("{name}."))
    }

    /// Writes into a section the settings in which `after` differs from `before`. The rest stays as it was written.
    pub(crate) fn update_section(&mut self, name: &str, before: &Table, after: &Table) {
        let before = leaves(before);
        for (key, value) in leaves(after).into_iter().filter(|leaf| !before.contains(leaf)) {
            merge(&mut self.sections, nested(&format!("{name}.{key}"), value));
        }
    }

    /// Whether the method has a setting `key`, and that is true.
    pub(crate) fn method_has(&self, key: &str) -> bool {
        self.sections.get(&self.method).and_then(|section| section.get(key)) == Some(&Value::Boolean(true))
    }

    /// The settings of `eval`, as generation takes them.
    pub fn decoding(&self) -> Decoding {
        let mut decoding = Decoding::greedy(self.eval.max_tokens);
        decoding.temperature = self.eval.temperature;
        decoding.top_k = self.eval.top_k;
        decoding.top_p = self.eval.top_p;
        decoding.repetition_penalty = self.eval.repetition_penalty;
        decoding.guidance = self.eval.guidance;
        decoding.seed = self.seed;
        decoding
    }

    /// The same model, data and training with plain next-token prediction, on whole windows.
    pub fn baseline(&self) -> Self {
        let mut plain = Self { method: BASELINE.into(), encoder: EncoderConfig::default(), ..self.clone() };
        plain.sections.retain(|name, _| name == self.task);
        plain.data.cuts = 0;
        plain
    }

    /// The text of its `recipe.toml`.
    pub fn to_toml(&self) -> String {
        table_of(self).to_string()
    }

    /// A folder under `runs/`, named after the method and the data.
    pub(crate) fn default_folder(&self) -> PathBuf {
        let file = Path::new(&self.data.file).file_prefix().filter(|_| self.task.is_empty());
        let subject = file.map_or(self.task.as_str().into(), |name| name.to_string_lossy());
        Path::new("runs").join(format!("{}-{subject}", self.method))
    }

    /// The keys whose values differ between two recipes of one method and task.
    pub(crate) fn changes_from(&self, other: &Self) -> Vec<String> {
        let theirs = leaves(&table_of(other));
        leaves(&table_of(self)).into_iter().filter(|leaf| !theirs.contains(leaf)).map(|(key, _)| key).collect()
    }

    /// Whether a program or a function judges its answers.
    pub(crate) fn has_reward(&self) -> bool {
        !self.reward.program.is_empty() || !self.reward.function.is_empty()
    }

    /// Whether it asks for weights that cannot be trained.
    pub(crate) fn has_compact_weights(&self) -> bool {
        ![WeightType::Auto, WeightType::F32].contains(&self.pretrained.weights)
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.data.check()?;
        self.model.check()?;
        self.train.check()?;
        self.lora.check()?;
        self.reward.init()?;
        require!(
            !self.data.optional_answers || self.has_reward(),
            "data.optional_answers leaves nothing to judge by; set reward.program too"
        );
        require!(
            self.lora.rank == 0 || !self.pretrained.model.is_empty(),
            "lora.rank needs a pretrained model; give --model, or leave it 0"
        );
        require!(
            !self.has_compact_weights() || !self.pretrained.model.is_empty(),
            "pretrained.weights needs a pretrained model; give --model, or leave it out"
        );
        let PretrainedConfig { template_variables, date, special_tokens, end_token, .. } = &self.pretrained;
        require!(
            self.pretrained.exact_tokens
                || (template_variables.is_empty() && date.is_empty() && end_token.is_empty() && !special_tokens),
            "pretrained.template_variables, date, special_tokens and end_token need a pretrained model with \
             pretrained.exact_tokens = true; give --model, or leave them out"
        );
        self.decoding().check()?;
        require_within!("eval.batch_size", self.eval.batch_size, 1..=65_536);
        require_within!("eval.samples", self.eval.samples, 1..=4096);
        require_within!("eval.coverage_samples", self.eval.coverage_samples, 1..=4096);
        Ok(())
    }
}
