use std::collections::BTreeMap;

use burn::prelude::*;
use tacit_backbone::{Backbone, BackboneConfig, WeightType};
use tacit_core::{Error, Result, Vocabulary, require_memory_of};

use crate::architecture::{self, Family};
use crate::source::{Source, parse};
use crate::tokenizer_files::{GENERATION, TEMPLATE, TokenizerFiles};
use crate::weights::Weights;
use crate::{Hub, PretrainedTokenizer, TokenizerOptions};

/// The files besides the weights and the generation config. The first two are required.
const SMALL_FILES: [&str; 5] =
    ["config.json", "tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "chat_template.jinja"];

/// A model on the hub or in a folder. Its weights are fetched only when they are asked for.
#[doc(alias = "from_pretrained")]
#[derive(Clone)]
pub struct Pretrained {
    name: String,
    source: Source,
    pub(crate) family: &'static Family,
    config: BackboneConfig,
    vocabulary: usize,
    files: BTreeMap<&'static str, String>,
}

impl Pretrained {
    /// Opens a folder, or else a hub id at `revision`, which is `main` if empty.
    pub fn open(model: &str, revision: &str, hub: &Hub) -> Result<Self> {
        let (name, source) = Source::open(model, revision, hub)?;
        let open = || {
            let json = source.needed(SMALL_FILES[0])?;
            let (family, config, vocabulary) =
                architecture::read(&parse(SMALL_FILES[0], &json)?).map_err(|error| error.at(SMALL_FILES[0]))?;
            let mut files = BTreeMap::from([(SMALL_FILES[0], json), (SMALL_FILES[1], source.needed(SMALL_FILES[1])?)]);
            for &file in &SMALL_FILES[2..] {
                files.extend(source.text(file)?.map(|text| (file, text)));
            }
            if !family.vision.is_empty() && !files.contains_key(TEMPLATE) {
                // The processor's template has places for images, and the tokenizer's may not.
                const OF_PROCESSOR: &str = "chat_template.json";
                let json = source.text(OF_PROCESSOR)?.map(|text| parse(OF_PROCESSOR, &text)).transpose()?;
                files.extend(json.and_then(|json| Some((TEMPLATE, json["chat_template"].as_str()?.to_owned()))));
            }
            match source.text(GENERATION) {
                Ok(text) => files.extend(text.map(|text| (GENERATION, text))),
                // A cache may hold all the other files, which is enough to go on without a network.
                Err(error) => log::warn!("{model}: going on without {GENERATION}, as {error}"),
            }
            Ok(Self { name: name.clone(), source: source.clone(), family, config, vocabulary, files })
        };
        open().map_err(|error: Error| error.at(model))
    }

    /// Its id, or the full path of its folder.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The version of its weights: its commit on the hub, or for a folder their checksum.
    pub fn revision(&self) -> Result<String> {
        self.source.revision(&[]).map_err(|error| error.at(&self.name))
    }

    /// Its architecture, as a backbone's config.
    pub fn config(&self) -> &BackboneConfig {
        &self.config
    }

    /// Whether it is a vision-language model. [`PretrainedVision`](crate::PretrainedVision) opens its image encoder.
    pub fn reads_images(&self) -> bool {
        !self.family.vision.is_empty()
    }

    /// Its tokenizer as runs of format 1 used it. With `chat`, prompts go through its chat template if it has one.
    ///
    /// For a new model, use [`Self::tokenizer_with`].
    pub fn tokenizer(&self, chat: bool) -> Result<PretrainedTokenizer> {
        self.new_tokenizer(chat, None)
    }

    /// Its tokenizer, which gives a conversation the tokens of transformers' `apply_chat_template`.
    pub fn tokenizer_with(&self, options: &TokenizerOptions) -> Result<PretrainedTokenizer> {
        self.new_tokenizer(options.chat_template, Some(options))
    }

    fn new_tokenizer(&self, chat: bool, options: Option<&TokenizerOptions>) -> Result<PretrainedTokenizer> {
        let new = |files| PretrainedTokenizer::new(&files, self.vocabulary, chat, options, self.reads_images());
        TokenizerFiles::new(&self.files).and_then(new).map_err(|error| error.at(&self.name))
    }

    /// Today's date for [`TokenizerOptions::date`], if its chat template asks for the date.
    pub fn date_for_template(&self) -> Option<String> {
        let asks = TokenizerFiles::new(&self.files).ok()?.template()?.contains("strftime_now");
        asks.then(|| chrono::Local::now().date_naive().to_string())
    }

    /// The name and text of each file but the weights. A folder of these opens as this model does.
    pub fn small_files(&self) -> impl Iterator<Item = (&str, &str)> {
        self.files.iter().map(|(name, text)| (*name, text.as_str()))
    }

    /// Its backbone. `config` is [`Self::config`], perhaps with other settings for training.
    pub fn load(&self, config: &BackboneConfig, vocabulary: Vocabulary, device: &Device) -> Result<Backbone> {
        self.load_as(WeightType::F32, config, vocabulary, device)
    }

    /// The same with its matrices in this type. Those that are not f32 are frozen, and are not among its parameters.
    ///
    /// A GPU holds the same values in f32.
    pub fn load_as(
        &self,
        kind: WeightType,
        config: &BackboneConfig,
        vocabulary: Vocabulary,
        device: &Device,
    ) -> Result<Backbone> {
        let kind = if kind == WeightType::Auto && !tacit_ops::is_cpu(device) { WeightType::F32 } else { kind };
        let fit = |bytes, hint| require_memory_of(config.weights(vocabulary.size), bytes, device, hint);
        let load = || {
            // Before the weights are fetched, only the least that they could take is known.
            let hint = match kind {
                WeightType::Int8 => "use a smaller model",
                _ => "use a smaller model, or for a frozen one pretrained.weights = \"int8\"",
            };
            fit(if kind == WeightType::F32 { 4.0 } else { 1.0 }, hint)?;
            let mut weights = Weights::open(&self.source.weight_files()?, self.family, config)?;
            fit(weights.bytes_of_each(kind), hint)?;
            let plain = device.clone().without_autodiff();
            let backbone = config.load(vocabulary, device, |name, shape, may_be_compact| {
                weights.parameter(name, shape, if may_be_compact { kind } else { WeightType::F32 }, &plain)
            })?;
            weights.require_all_used().map(|()| backbone)
        };
        load().map_err(|error| error.at(&self.name))
    }
}
