//! Frozen text encoders: BERT and DistilBERT, with per-token outputs, sentence-transformers pooling, or a classifier.

mod bert;
mod classifier;

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use bert::Bert;
use burn::prelude::*;
pub use classifier::TextClassifier;
use serde_json::{Value, json};
use tacit_core::{Error, Features, Result, TextEncoder, require, stable_hash};

use crate::features::Memory;
use crate::source::{Source, parse};
use crate::{Hub, require_memory};

/// The version of a file of features. Raise it when a text would get other features.
const FORMAT: u64 = 1;
/// Texts between two lines of the log.
const LOG_EVERY: usize = 4000;
/// The files besides the weights that affect a text's features.
const SETTINGS: [&str; 7] =
    ["config.json", "tokenizer.json", "tokenizer_config.json", "vocab.txt", MODULES, POOLING, SENTENCE_SETTINGS];
const MODULES: &str = "modules.json";
const POOLING: &str = "1_Pooling/config.json";
const SENTENCE_SETTINGS: &str = "sentence_bert_config.json";

/// Which of a text's last hidden states are kept.
#[doc(alias = "pooling")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reading {
    /// One vector, pooled as the model's sentence-transformers files say, or else their mean. A long text is truncated.
    Sentence,
    /// One vector per token, including `[CLS]` and `[SEP]`. A long text is an error.
    Tokens,
}

/// How sentence-transformers makes one vector.
struct Pooling {
    first_only: bool,
    unit_length: bool,
    most_tokens: usize,
}

/// A pretrained text encoder with its own tokenizer. It encodes each text once.
pub struct PretrainedText {
    name: String,
    revision: String,
    bert: Bert,
    pooling: Option<Pooling>,
    memory: Memory,
    has_news: AtomicBool,
}

impl PretrainedText {
    /// Loads a folder, or else a hub id at `revision`.
    pub fn open(model: &str, revision: &str, reading: Reading, hub: &Hub, device: &Device) -> Result<Self> {
        let (name, source) = Source::open(model, revision, hub)?;
        let open = || {
            let json = parse("config.json", &source.needed("config.json")?)?;
            let bert = Bert::load(&source, &json, &device.clone().without_autodiff())?.0;
            let pooling =
                (reading == Reading::Sentence).then(|| Pooling::read(&source, bert.config().context)).transpose()?;
            let revision = source.revision(&SETTINGS)?;
            Ok(Self { name, revision, bert, pooling, memory: Memory::default(), has_news: false.into() })
        };
        open().map_err(|error: Error| error.at(model))
    }

    /// Its id, or the full path of its folder.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its version: its commit on the hub, or for a folder a checksum of its weights and settings.
    pub fn revision(&self) -> &str {
        &self.revision
    }

    /// Writes the features of every text so far, as safetensors, unless the file is there and none is new.
    pub fn save_features(&self, path: &Path) -> Result<()> {
        match self.has_news.swap(false, Ordering::Relaxed) || !path.exists() {
            true => self.memory.save(path, &self.label()),
            false => Ok(()),
        }
    }

    /// Loads saved features. A file that is damaged or from another encoder is ignored, and the texts are encoded
    /// again.
    pub fn load_features(&self, path: &Path) {
        if path.exists() && self.memory.load(path, &self.label(), self.width()).is_none() {
            log::warn!("{} is stale or damaged, so the texts are encoded again", path.display());
            self.has_news.store(true, Ordering::Relaxed);
        }
    }

    /// Adds `known` features of this same encoder to its own, and gives all that it then has. None are copied.
    #[doc(hidden)]
    pub fn share_features(&self, known: HashMap<u64, Features>) -> HashMap<u64, Features> {
        self.memory.share(known)
    }

    /// Bounds the features that it keeps, for a caller that keeps them on disk.
    #[doc(hidden)]
    pub fn bound_memory(&self) {
        self.memory.bound();
    }

    fn label(&self) -> String {
        json!({"format": FORMAT, "encoder": self.revision, "pooled": self.pooling.is_some()}).to_string()
    }

    fn encode_anew(&self, texts: &[&String]) -> Result<Vec<Vec<f32>>> {
        if let Some(pooling) = &self.pooling {
            return self
                .bert
                .read(&self.bert.truncated(texts, pooling.most_tokens)?, |states| pooling.apply(states, self.width()));
        }
        let rows = texts.iter().map(|text| self.bert.tokens(text)).collect::<Result<Vec<_>>>()?;
        let most = self.bert.config().context;
        let long = rows.iter().filter(|row| row.len() > most).count();
        require!(
            long == 0,
            "{long} texts have more than the {most} tokens that {} reads; lower data.window",
            self.name
        );
        self.bert.read(&rows, <[f32]>::to_vec)
    }
}

impl TextEncoder for PretrainedText {
    fn width(&self) -> usize {
        self.bert.config().width
    }

    fn encode(&self, texts: &[String]) -> Result<Vec<Features>> {
        let key = |text: &String| stable_hash(text.as_bytes());
        let known = |text| Some((key(text), self.memory.lock().get(&key(text))?.clone()));
        let mut memory: HashMap<_, _> = texts.iter().filter_map(known).collect();
        let mut seen = HashSet::new();
        let new: Vec<_> = texts.iter().filter(|text| !memory.contains_key(&key(text)) && seen.insert(*text)).collect();
        if new.len() > LOG_EVERY {
            let rows = |text: &&String| if self.pooling.is_some() { 1 } else { text.split_whitespace().count() };
            let hint =
                "these are the text encoder's features, so give less text or an encoder with a smaller hidden size";
            require_memory(new.iter().map(rows).sum::<usize>() * self.width(), 2, &Device::flex(), hint)?;
        }
        for (index, part) in new.chunks(LOG_EVERY).enumerate() {
            if new.len() > LOG_EVERY {
                log::info!("{} has encoded {} of {} texts", self.name, index * LOG_EVERY, new.len());
            }
            for (text, values) in part.iter().zip(self.encode_anew(part)?) {
                let features = Features::new(values.len() / self.width(), values);
                self.has_news.fetch_or(self.memory.remember(key(text), &features), Ordering::Relaxed);
                memory.insert(key(text), features);
            }
        }
        Ok(texts.iter().map(|text| memory[&key(text)].clone()).collect())
    }
}

impl Pooling {
    fn read(source: &Source, context: usize) -> Result<Self> {
        let json = |file| source.text(file)?.map_or(Ok(Value::Null), |text| parse(file, &text));
        let modules = json(MODULES)?;
        let pooling = json(POOLING)?;
        let kind = |module: &Value| {
            module["type"].as_str().and_then(|path| path.rsplit('.').next()).unwrap_or_default().to_owned()
        };
        let kinds: Vec<_> = modules.as_array().into_iter().flatten().map(kind).collect();
        if let Some(other) = kinds.iter().find(|kind| !["Transformer", "Pooling", "Normalize"].contains(&kind.as_str()))
        {
            return Err(Error::Input(format!(
                "{MODULES} has a step {other:?}, which is not supported; use another encoder"
            )));
        }
        // Newer files name the mode, and older ones have a flag for each.
        let flags = pooling.as_object().into_iter().flatten().filter(|(_, on)| **on == true);
        let flagged = flags.filter_map(|(key, _)| key.strip_prefix("pooling_mode_"));
        let modes: Vec<_> = flagged.chain(pooling["pooling_mode"].as_str()).collect();
        let first_only = matches!(modes[..], ["cls" | "cls_token"]);
        require!(
            first_only || pooling.is_null() || matches!(modes[..], ["mean" | "mean_tokens"]),
            "{POOLING} pools by {modes:?}, which is not supported; use an encoder that takes the mean or the first token"
        );
        let most = json(SENTENCE_SETTINGS)?["max_seq_length"].as_u64().map_or(context, |most| most as usize);
        Ok(Self {
            first_only,
            unit_length: kinds.iter().any(|kind| kind == "Normalize"),
            most_tokens: most.clamp(2, context),
        })
    }

    fn apply(&self, states: &[f32], width: usize) -> Vec<f32> {
        let rows = if self.first_only { 1 } else { states.len() / width };
        let mean = |channel| states[channel..].iter().step_by(width).take(rows).sum::<f32>() / rows as f32;
        let pooled: Vec<f32> = (0..width).map(mean).collect();
        let length = if self.unit_length { pooled.iter().map(|value| value * value).sum::<f32>().sqrt() } else { 1.0 };
        pooled.into_iter().map(|value| value / length.max(1e-12)).collect()
    }
}
