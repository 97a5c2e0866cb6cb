//! A recipe: every setting of a run.

mod catalogue;
mod draft;

pub use catalogue::{built_in, catalogue};
pub use draft::{Draft, FILES_PRESET, leaves};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tacit_backbone::{BackboneConfig, LoraConfig, Precision};
use tacit_core::{Decoding, Error, Result, require, require_within};
use tacit_data::DataConfig;
use tacit_rl::RewardConfig;
use tacit_train::TrainConfig;
use toml::{Table, Value};

use crate::encoder::EncoderConfig;
use crate::vision::ImageConfig;

/// The version of a recipe, and of the run folder that holds one.
pub const FORMAT: i64 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub format: i64,
    pub method: String,
    /// Empty where the data comes from a file.
    pub task: String,
    pub seed: u64,
    pub precision: Precision,
    pub data: DataConfig,
    pub pretrained: PretrainedConfig,
    pub lora: LoraConfig,
    pub image: ImageConfig,
    pub encoder: EncoderConfig,
    pub model: BackboneConfig,
    pub train: TrainConfig,
    pub eval: EvalConfig,
    pub reward: RewardConfig,
    /// The sections of the method and the task.
    #[serde(flatten)]
    sections: Table,
}

/// The model that is fine-tuned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PretrainedConfig {
    /// A hub id or a folder. Empty trains from scratch.
    pub model: String,
    /// A branch, tag or commit. A run stores the commit, or for a folder a checksum.
    pub revision: String,
    pub chat_template: bool,
}

impl Default for PretrainedConfig {
    fn default() -> Self {
        Self { model: String::new(), revision: String::new(), chat_template: true }
    }
}

/// How `eval`, `generate` and the report after training write answers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EvalConfig {
    pub batch_size: usize,
    /// 0 takes it from the training answers.
    pub max_tokens: usize,
    pub temperature: f64,
    pub top_k: usize,
    pub top_p: f64,
    pub repetition_penalty: f64,
    /// Answers drawn for each prompt, for pass@k and a majority vote.
    pub samples: u64,
    /// Answers drawn for each prompt to measure coverage, on a task that lists its solutions.
    pub coverage_samples: usize,
    /// The scale of classifier-free guidance; 1 is none.
    pub guidance: f64,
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
        }
    }
}

impl Recipe {
    pub fn method_settings<T: DeserializeOwned>(&self) -> Result<T> {
        self.section(&self.method)
    }

    /// One of several structs whose keys share the method's section.
    pub fn part_of_method_settings<T: Default + Serialize + DeserializeOwned>(&self) -> Result<T> {
        let mut section = self.method_settings::<Table>()?;
        let own = table_of(T::default());
        section.retain(|key, _| own.contains_key(key));
        typed(section.into(), &format!("{}.", self.method))
    }

    pub fn set_method_key(&mut self, key: &str, count: usize) {
        self.set_method_value(key, count as i64);
    }

    pub fn set_method_value(&mut self, key: &str, value: impl Into<Value>) {
        self.sections[&self.method][key] = value.into();
    }

    pub fn task_settings<T: DeserializeOwned>(&self) -> Result<T> {
        self.section(&self.task)
    }

    /// The same recipe as one part of its combination sees it.
    pub fn of_part(&self, method: &str) -> Self {
        Self { method: method.into(), ..self.clone() }
    }

    pub fn section<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        typed(self.sections.get(name).cloned().unwrap_or(Table::new().into()), &format!("{name}."))
    }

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

    /// The same model, data and training with the method `ntp`, on whole windows.
    pub fn for_next_tokens(&self) -> Self {
        let mut plain = Self { method: "ntp".into(), encoder: EncoderConfig::default(), ..self.clone() };
        plain.sections.remove(&self.method);
        plain.data.cuts = 0;
        plain
    }

    pub fn to_toml(&self) -> String {
        table_of(self).to_string()
    }

    fn check(&self) -> Result<()> {
        self.data.check()?;
        self.model.check()?;
        self.train.check()?;
        self.lora.check()?;
        self.reward.init()?;
        require!(
            !self.data.optional_answers || !self.reward.program.is_empty(),
            "data.optional_answers leaves nothing to judge by; set reward.program too"
        );
        require!(
            self.lora.rank == 0 || !self.pretrained.model.is_empty(),
            "lora.rank needs a pretrained model; give --model, or leave it 0"
        );
        self.decoding().check()?;
        require_within!("eval.batch_size", self.eval.batch_size, 1..=65_536);
        require_within!("eval.samples", self.eval.samples, 1..=4096);
        require_within!("eval.coverage_samples", self.eval.coverage_samples, 1..=4096);
        require!(
            self.eval.samples == 1
                || self.eval.temperature > 0.0
                || crate::registry::method(&self.method)?.is_recursive,
            "eval.samples would all be the same; set eval.temperature above 0"
        );
        Ok(())
    }
}

pub fn table_of(settings: impl Serialize) -> Table {
    Table::try_from(settings).expect("settings are a table of plain values")
}

fn typed<T: DeserializeOwned>(value: Value, prefix: &str) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let mut cause = error.inner().message().replace("unknown variant", "it cannot be");
        for (rust, plain) in [
            ("usize", "a whole number from 0"),
            ("u64", "a whole number from 0"),
            ("f64", "a number"),
            ("a sequence", "a list"),
        ] {
            cause = cause.replace(&format!("expected {rust}"), &format!("expected {plain}"));
        }
        Error::Input(format!("{prefix}{}: {cause}", error.path()))
    })
}

/// The error for a name that is none of `known`, with the nearest that is.
pub fn unknown<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a str>) -> Error {
    let known: Vec<_> = known.collect();
    let last = |name: &str| name.rsplit('.').next().unwrap_or_default().to_lowercase();
    let short: String = name.chars().take(100).collect();
    let initials = |name: &str| last(name).split('_').filter_map(|word| word.chars().next()).collect::<String>();
    let likeness = |other: &str| {
        let abbreviated = f64::from(initials(other) == last(&short) && initials(other).len() > 1);
        strsim::normalized_damerau_levenshtein(&short, other)
            + 2.0 * strsim::jaro_winkler(&last(&short), &last(other)).max(abbreviated)
    };
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).copied().unwrap_or_default();
    let all = if known.len() <= 20 {
        format!("The {what}s are {}", known.join(", "))
    } else {
        "`tacit recipes` lists the recipes, and `tacit recipes NAME` the keys of one".into()
    };
    Error::Input(format!("there is no {what} {short:?}; did you mean {nearest}? {all}"))
}
