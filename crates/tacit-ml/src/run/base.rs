//! What a run starts from: nothing but its own tokenizer, or a pretrained model.

use std::path::Path;
use std::sync::Arc;

use tacit_backbone::{Backbone, BackboneConfig, Positions, WeightType};
use tacit_core::{Error, Result, Tokenizer, require, require_memory, storage};
use tacit_data_core::TrainedTokenizer;

use super::folder::{BASE, TOKENIZER};
use crate::context::Context;
use crate::hub::{Hub, Pretrained, TokenizerOptions};
use crate::recipe::resolved::ResolvedRecipe;
use crate::recipe::tables::{leaves, table_of};

/// A vision-language model's default, as one image may take a thousand positions.
const CONTEXT_WITH_IMAGES: usize = 8192;

pub enum Base {
    Scratch(Arc<TrainedTokenizer>),
    Pretrained(Box<Pretrained>),
}

/// What a backbone's weights are needed for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Start,
    Resume,
    /// A checkpoint will fill in what was trained.
    Load,
    /// Inference with a pretrained model as it is.
    Generate,
}

impl Base {
    /// Opens the recipe's pretrained model, and writes its shape into the recipe.
    pub fn for_new_run(recipe: &mut ResolvedRecipe, hub: &Hub) -> Result<Self> {
        let model = Pretrained::open(&recipe.pretrained.model, &recipe.pretrained.revision, hub)?;
        let asked = &recipe.model;
        let default = BackboneConfig::default();
        let mut shape = model.config().clone();
        shape.dropout = asked.dropout;
        shape.bidirectional_prompt = asked.bidirectional_prompt;
        shape.init_std = asked.init_std;
        shape.activation_checkpointing = asked.activation_checkpointing;
        // A table of positions has its size, but rotary positions can be used in part.
        if shape.positions == Positions::Rotary {
            let needs_more = model.reads_images() && asked.context == default.context;
            shape.context = shape.context.min(if needs_more { CONTEXT_WITH_IMAGES } else { asked.context });
        }
        let allowed = [leaves(&table_of(&shape)), leaves(&table_of(default))].concat();
        if let Some((key, value)) = leaves(&table_of(asked)).into_iter().find(|leaf| !allowed.contains(leaf)) {
            let own =
                allowed.iter().find(|(name, _)| *name == key).map_or(String::new(), |(_, value)| value.to_string());
            return Err(Error::Input(format!("model.{key} is {value}, but {} has {own}; leave it out", model.name())));
        }
        recipe.model = shape;
        recipe.pretrained.model = model.name().into();
        if recipe.pretrained.exact_tokens && recipe.pretrained.date.is_empty() {
            recipe.pretrained.date = model.date_for_template().unwrap_or_default();
        }
        Ok(Self::Pretrained(model.into()))
    }

    /// The base that a run folder holds.
    pub fn of_run(folder: &Path, recipe: &ResolvedRecipe, hub: &Hub) -> Result<Self> {
        storage::verify_manifest(folder)?;
        if recipe.pretrained.model.is_empty() {
            return Ok(Self::Scratch(Arc::new(TrainedTokenizer::load(&folder.join(TOKENIZER))?)));
        }
        require!(folder.join(BASE).is_dir(), "{} has no folder {BASE}; restore it from a copy", folder.display());
        Ok(Self::Pretrained(Pretrained::open(&folder.join(BASE).to_string_lossy(), "", hub)?.into()))
    }

    pub fn reads_images(&self) -> bool {
        matches!(self, Self::Pretrained(model) if model.reads_images())
    }

    /// The path within a run folder, and the text, of each file that it needs there.
    pub fn files(&self) -> Result<Vec<(String, String)>> {
        Ok(match self {
            Self::Scratch(tokenizer) => vec![(TOKENIZER.into(), tokenizer.to_json()?)],
            Self::Pretrained(model) => {
                model.small_files().map(|(name, text)| (format!("{BASE}/{name}"), text.into())).collect()
            }
        })
    }

    pub fn tokenizer(&self, recipe: &ResolvedRecipe) -> Result<Arc<dyn Tokenizer>> {
        Ok(match self {
            Self::Scratch(tokenizer) => tokenizer.clone(),
            Self::Pretrained(model) => Arc::new(match tokenizer_options(recipe) {
                Some(options) => model.tokenizer_with(&options)?,
                None => model.tokenizer(recipe.pretrained.chat_template)?,
            }),
        })
    }

    /// The recipe's backbone, with its adapters.
    pub fn backbone(
        &self,
        recipe: &ResolvedRecipe,
        tokenizer: &dyn Tokenizer,
        purpose: Purpose,
        context: &Context,
    ) -> Result<Backbone> {
        let device = context.device();
        let vocabulary = tokenizer.vocabulary();
        let trains_all = recipe.lora.rank == 0;
        require!(
            !trains_all || purpose == Purpose::Generate || !recipe.has_compact_weights(),
            "pretrained.weights is for frozen weights, and with lora.rank = 0 all are trained; leave it out. \
             A finished run can be exported, and then given as --model"
        );
        let kind = if trains_all && purpose != Purpose::Generate { WeightType::F32 } else { recipe.pretrained.weights };
        if recipe.has_compact_weights() && !tacit_ops::is_cpu(device) {
            log::warn!("a GPU holds the values of pretrained.weights in f32, so that saves no memory here");
        }
        crate::devices::require_room_for_table([vocabulary.size, recipe.model.width], device)?;
        let load = |model: &Pretrained| model.load_as(kind, &recipe.model, vocabulary, device);
        if trains_all && [Purpose::Start, Purpose::Resume].contains(&purpose) {
            // The weights, their gradients and AdamW's two moments.
            let hint = if recipe.pretrained.model.is_empty() {
                "lower model.width or model.layers"
            } else {
                "train adapters with lora.rank = 8"
            };
            // Ranks that shard them hold the whole weights only at the start.
            let ranks = if recipe.train.shard { context.team().size() } else { 1 };
            require_memory(recipe.model.weights(vocabulary.size), 4usize.div_ceil(ranks), device, hint)?;
        }
        let backbone = match self {
            Self::Pretrained(model) if purpose == Purpose::Generate => {
                return Ok(load(model)?.with_precision(recipe.precision));
            }
            Self::Pretrained(model) if purpose == Purpose::Start => load(model)?,
            Self::Pretrained(_) if !trains_all => load(&pinned(recipe, &context.hub)?)?,
            _ => recipe.model.init(vocabulary, recipe.seed, device)?,
        };
        Ok(backbone.with_lora(&recipe.lora, recipe.seed)?.with_precision(recipe.precision))
    }
}

/// `None` for a run that keeps the tokens it was stored with.
#[allow(clippy::field_reassign_with_default, reason = "the struct is non-exhaustive")]
pub fn tokenizer_options(recipe: &ResolvedRecipe) -> Option<TokenizerOptions> {
    let settings = &recipe.pretrained;
    let mut options = TokenizerOptions::default();
    options.chat_template = settings.chat_template;
    options.variables =
        settings.template_variables.iter().map(|(name, value)| (name.clone(), serde_json::json!(value))).collect();
    options.date = settings.date.clone();
    options.special_tokens = settings.special_tokens;
    options.end_token = settings.end_token.clone();
    options.frozen_head = recipe.lora.rank > 0;
    settings.exact_tokens.then_some(options)
}

/// The very weights that a run started from.
pub fn pinned(recipe: &ResolvedRecipe, hub: &Hub) -> Result<Pretrained> {
    let name = &recipe.pretrained.model;
    let revision = &recipe.pretrained.revision;
    let is_lost = revision.starts_with("sha256:") && !Path::new(name).is_dir();
    require!(
        !is_lost,
        "this run needs the model that was in {name}; say where it is now with --set pretrained.model=FOLDER"
    );
    let model = Pretrained::open(name, revision, hub)?;
    require!(
        model.revision()? == *revision,
        "the weights in {name} are not those that this run started from; point pretrained.model at those"
    );
    Ok(model)
}
