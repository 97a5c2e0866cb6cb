use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use burn::prelude::*;
use serde_json::Value;
use sha2::Sha256;
use tacit_backbone::{Backbone, BackboneConfig};
use tacit_core::{Error, Result, Vocabulary, require};

use crate::architecture::{self, Family};
use crate::download::{hash_file, hex};
use crate::hub::{Hub, Snapshot, is_plain};
use crate::weights::Weights;
use crate::{PretrainedTokenizer, require_memory};

/// All but the weights. The first two must be there.
const SMALL_FILES: [&str; 5] =
    ["config.json", "tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "chat_template.jinja"];

#[derive(Clone)]
enum Source {
    Folder(PathBuf),
    Hub(Box<Snapshot>),
}

/// A model on the hub or in a folder. Its weights are fetched only when they are asked for.
#[derive(Clone)]
pub struct Pretrained {
    name: String,
    source: Source,
    pub(crate) family: Family,
    config: BackboneConfig,
    vocabulary: usize,
    files: BTreeMap<&'static str, String>,
}

pub fn parse(name: &str, text: &str) -> Result<Value> {
    serde_json::from_str(text)
        .map_err(|cause| Error::Input(format!("{name} is not valid JSON ({cause}); fetch it again")))
}

impl Source {
    fn file(&self, name: &str) -> Result<Option<PathBuf>> {
        match self {
            Self::Folder(folder) => Ok(Some(folder.join(name)).filter(|path| path.is_file())),
            Self::Hub(snapshot) => snapshot.file(name),
        }
    }

    fn text(&self, name: &str) -> Result<Option<String>> {
        let read = |path: PathBuf| std::fs::read_to_string(&path).map_err(|cause| Error::reading(&path, cause));
        Ok(self.file(name)?.map(read).transpose()?.map(|text| text.trim_start_matches('\u{feff}').into()))
    }
}

impl Pretrained {
    /// Opens a folder, or else a hub id at `revision`, which is `main` if empty.
    pub fn open(model: &str, revision: &str, hub: &Hub) -> Result<Self> {
        let (name, source) = match Path::new(model).canonicalize() {
            Ok(folder) if folder.is_dir() => (folder.display().to_string(), Source::Folder(folder)),
            Ok(_) => {
                return Err(Error::Input(format!(
                    "{model} is a file; give the folder that holds config.json, or a model's id"
                )));
            }
            Err(_) => (model.to_owned(), Source::Hub(hub.snapshot(model, revision)?.into())),
        };
        let open = || {
            let needed = |file: &str| {
                source
                    .text(file)?
                    .ok_or_else(|| Error::Input(format!("{file} is missing; save the model again with transformers")))
            };
            let json = needed(SMALL_FILES[0])?;
            let (family, config, vocabulary) =
                architecture::read(&parse(SMALL_FILES[0], &json)?).map_err(|error| error.at(SMALL_FILES[0]))?;
            let mut files = BTreeMap::from([(SMALL_FILES[0], json), (SMALL_FILES[1], needed(SMALL_FILES[1])?)]);
            for &file in &SMALL_FILES[2..] {
                files.extend(source.text(file)?.map(|text| (file, text)));
            }
            Ok(Self { name: name.clone(), source: source.clone(), family, config, vocabulary, files })
        };
        open().map_err(|error: Error| error.at(model))
    }

    /// Its id, or the full path of its folder.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What pins its weights: its commit on the hub, or for a folder a checksum of them.
    pub fn revision(&self) -> Result<String> {
        if let Source::Hub(snapshot) = &self.source {
            return Ok(snapshot.commit.clone());
        }
        let mut digest = Sha256::default();
        self.weight_files()
            .map_err(|error| error.at(&self.name))?
            .iter()
            .try_for_each(|file| hash_file(file, &mut digest))?;
        Ok(format!("sha256:{}", hex(digest)))
    }

    /// Its shape.
    pub fn config(&self) -> &BackboneConfig {
        &self.config
    }

    /// Its tokenizer. With `chat`, prompts go through its chat template if it has one.
    pub fn tokenizer(&self, chat: bool) -> Result<PretrainedTokenizer> {
        PretrainedTokenizer::new(&self.files, self.vocabulary, chat).map_err(|error| error.at(&self.name))
    }

    /// The name and text of each file but the weights. A folder of these opens as this model does.
    pub fn small_files(&self) -> impl Iterator<Item = (&str, &str)> {
        self.files.iter().map(|(name, text)| (*name, text.as_str()))
    }

    /// Its backbone. `config` is [`Self::config`], perhaps with other settings for training.
    pub fn load(&self, config: &BackboneConfig, vocabulary: Vocabulary, device: &Device) -> Result<Backbone> {
        let load = || {
            require_memory(config.weights(vocabulary.size), 1, device, "use a smaller model")?;
            let mut weights = Weights::open(&self.weight_files()?, self.family)?;
            let backbone = config.init_from(vocabulary, device, |name, shape| {
                weights.parameter(name, shape, &device.clone().without_autodiff())
            })?;
            weights.require_all_used().map(|()| backbone)
        };
        load().map_err(|error| error.at(&self.name))
    }

    fn weight_files(&self) -> Result<Vec<PathBuf>> {
        const INDEX: &str = "model.safetensors.index.json";
        if let Some(whole) = self.source.file("model.safetensors")? {
            return Ok(vec![whole]);
        }
        let absent = "model.safetensors is missing, and a pickle such as pytorch_model.bin is never loaded \
                      as it can run code; save the model as safetensors";
        let index = parse(INDEX, &self.source.text(INDEX)?.ok_or_else(|| Error::Input(absent.into()))?)?;
        let shards: BTreeSet<_> = index["weight_map"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(_, shard)| shard.as_str().unwrap_or_default())
            .collect();
        require!(!shards.is_empty(), "{INDEX} has no weight_map; fetch it again");
        if let Some(stray) = shards.iter().find(|shard| !is_plain(shard) || !shard.ends_with(".safetensors")) {
            return Err(Error::Input(format!(
                "{INDEX} names {stray:?}, which is no safetensors file in its own folder; correct it"
            )));
        }
        shards
            .iter()
            .map(|shard| {
                self.source.file(shard)?.ok_or_else(|| Error::Input(format!("the shard {shard} is missing; fetch it")))
            })
            .collect()
    }
}
