//! BERT and DistilBERT as a backbone with bidirectional attention.

use burn::prelude::*;
use serde_json::{Value, json};
use tacit_backbone::{Activation, Backbone, BackboneConfig, Cache, Hooks, NormPlacement, Pass, Positions, Read};
use tacit_core::{Error, Input, Result, Sight, Slot, Token, Vocabulary, require};
use tokenizers::models::wordpiece::WordPiece;
use tokenizers::normalizers::BertNormalizer;
use tokenizers::pre_tokenizers::bert::BertPreTokenizer;
use tokenizers::processors::bert::BertProcessing;
use tokenizers::{Model, Tokenizer};

use crate::architecture::Options;
use crate::require_memory;
use crate::source::{Source, parse};
use crate::tensors::Tensors;

/// A part of a block, and its names in BERT and in DistilBERT.
const PARTS: [(&str, [&str; 2]); 8] = [
    ("query", ["attention.self.query", "attention.q_lin"]),
    ("key", ["attention.self.key", "attention.k_lin"]),
    ("value", ["attention.self.value", "attention.v_lin"]),
    ("output", ["attention.output.dense", "attention.out_lin"]),
    ("attention_norm", ["attention.output.LayerNorm", "sa_layer_norm"]),
    ("mlp.up", ["intermediate.dense", "ffn.lin1"]),
    ("mlp.down", ["output.dense", "ffn.lin2"]),
    ("mlp.norm", ["output.LayerNorm", "output_layer_norm"]),
];
/// Tensors that do not affect the last hidden states.
const SPARE: [&str; 6] = ["cls.", "pooler.", "vocab_", "classifier.", "pre_classifier.", "embeddings.position_ids"];
/// Tokens in one forward pass.
const TOKENS_AT_ONCE: usize = 2048;

pub struct Bert {
    backbone: Backbone,
    /// The weight and bias of the norm after the embeddings.
    norm: [Tensor<1>; 2],
    tokenizer: Tokenizer,
    pub is_distilled: bool,
}

impl Hooks for Bert {
    fn embedded(&self, x: Tensor<3>) -> Tensor<3> {
        let [weight, bias] = self.norm.clone();
        tacit_ops::layer_norm(x, weight, Some(bias), self.backbone.config().norm_epsilon as f32)
    }
}

impl Bert {
    /// The model in `source`, whose config.json is `json`, and its tensors, from which a head may load more.
    pub fn load(source: &Source, json: &Value, device: &Device) -> Result<(Self, Tensors)> {
        let options = Options(json);
        let (is_distilled, config) = shape(&options).map_err(|error| error.at("config.json"))?;
        let size = options.get("vocab_size")?;
        let width = config.width;
        let tokenizer = tokenizer(source)?;
        let largest = tokenizer.get_vocab(true).into_values().max().unwrap_or(0) as usize;
        require!(largest < size, "the tokenizer has a token {largest}, and the model only {size}; fetch both again");
        require_memory(config.weights(size), 1, device, "use a smaller text encoder")?;
        let bare = |name: String| {
            let name = ["bert.", "distilbert."].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(&name);
            name.replace("LayerNorm.gamma", "LayerNorm.weight").replace("LayerNorm.beta", "LayerNorm.bias")
        };
        let mut tensors = Tensors::open(&source.weight_files()?, bare)?;
        let kinds = options.or("type_vocab_size", 2)?;
        let mut flat = |name: &str, shape: &[usize]| {
            Ok::<_, Error>(Tensor::<1>::from_data(&tensors.values(name, shape)?[..], device))
        };
        let backbone = config.init_from(Vocabulary::new(size, 0, 0), device, |name, shape| {
            let (module, leaf) = name.rsplit_once('.').unwrap_or((name, ""));
            if let Some((layer, part)) = module.strip_prefix("blocks.").and_then(|rest| rest.split_once('.')) {
                let family = usize::from(is_distilled);
                let theirs = PARTS.iter().find(|(ours, _)| *ours == part).map_or("", |(_, names)| names[family]);
                return flat(&format!("{}.layer.{layer}.{theirs}.{leaf}", ["encoder", "transformer"][family]), shape);
            } else if module == "tokens" {
                return flat("embeddings.word_embeddings.weight", shape);
            }
            let positions = flat("embeddings.position_embeddings.weight", shape)?;
            if is_distilled {
                return Ok(positions);
            }
            // A single text is all in segment 0, so that segment's embedding can be folded into the position
            // embeddings.
            let segment = flat("embeddings.token_type_embeddings.weight", &[kinds, width])?.narrow(0, 0, width);
            Ok((positions.reshape([shape[0], width]) + segment.unsqueeze::<2>()).flatten(0, 1))
        })?;
        let norm = [flat("embeddings.LayerNorm.weight", &[width])?, flat("embeddings.LayerNorm.bias", &[width])?];
        tensors.require_all_used(|name| SPARE.iter().any(|spare| name.starts_with(spare)))?;
        Ok((Self { backbone, norm, tokenizer, is_distilled }, tensors))
    }

    pub fn config(&self) -> &BackboneConfig {
        self.backbone.config()
    }

    /// A text's tokens, between `[CLS]` and `[SEP]`.
    pub fn tokens(&self, text: &str) -> Result<Vec<Token>> {
        let encoding = self.tokenizer.encode_fast(text, true);
        let encoding = encoding.map_err(|cause| Error::Input(format!("the tokenizer refused this text: {cause}")))?;
        require!(
            !encoding.is_empty(),
            "tokenizer.json adds no [CLS] token at the start of a text; use a BERT tokenizer"
        );
        Ok(encoding.get_ids().iter().map(|&id| id as Token).collect())
    }

    /// The tokens of each text, truncated to `most` as `transformers` does it. Warns how many texts were truncated.
    pub fn truncated(&self, texts: &[&String], most: usize) -> Result<Vec<Vec<Token>>> {
        let mut rows = texts.iter().map(|text| self.tokens(text)).collect::<Result<Vec<_>>>()?;
        let long = rows.iter_mut().filter(|row| row.len() > most).map(|row| drop(row.drain(most - 1..row.len() - 1)));
        match long.count() {
            0 => {}
            count => log::warn!("{count} of {} texts are read only up to the encoder's {most} tokens", texts.len()),
        }
        Ok(rows)
    }

    /// Applies `keep` to each row's flattened last hidden states.
    pub fn read<T: Clone + Default>(&self, rows: &[Vec<Token>], keep: impl Fn(&[f32]) -> T) -> Result<Vec<T>> {
        let mut order: Vec<_> = (0..rows.len()).collect();
        let mut kept = vec![T::default(); rows.len()];
        order.sort_by_key(|&index| std::cmp::Reverse(rows[index].len()));
        let mut left = &order[..];
        let mut pass = Pass::default().reading(Read::All);
        pass.hooks = Some(self);
        while let Some(&longest) = left.first() {
            let batch;
            (batch, left) = left.split_at((TOKENS_AT_ONCE / rows[longest].len()).clamp(1, left.len()));
            let slot = |(position, &token)| Slot::new(Input::Token(token), position, Sight::of_token(0));
            let slots: Vec<Vec<_>> =
                batch.iter().map(|&index| rows[index].iter().enumerate().map(slot).collect()).collect();
            let states: Vec<f32> = tacit_ops::read(self.backbone.forward(&Cache::default(), &slots, &pass)?.hidden);
            let mut rest = &states[..];
            for &index in batch {
                let own;
                (own, rest) = rest.split_at(rows[index].len() * self.config().width);
                kept[index] = keep(own);
            }
        }
        Ok(kept)
    }
}

/// Whether it is DistilBERT, and its config.
fn shape(options: &Options<'_>) -> Result<(bool, BackboneConfig)> {
    let kind: String = options.get("model_type")?;
    require!(
        ["bert", "distilbert"].contains(&kind.as_str()),
        "the text encoder {kind} is not supported; use bert or distilbert"
    );
    let supported = [
        ("hidden_act", json!("gelu")),
        ("activation", json!("gelu")),
        ("position_embedding_type", json!("absolute")),
        ("is_decoder", json!(false)),
    ];
    supported.into_iter().try_for_each(|(key, value)| options.only(key, &[value]))?;
    ["quantization_config", "auto_map"].iter().try_for_each(|key| options.only(key, &[]))?;
    let is_distilled = kind == "distilbert";
    let mut config = BackboneConfig::default();
    let get = |names: [&str; 2]| options.get(names[usize::from(is_distilled)]);
    config.layers = get(["num_hidden_layers", "n_layers"])?;
    config.width = get(["hidden_size", "dim"])?;
    config.heads = get(["num_attention_heads", "n_heads"])?;
    config.mlp_width = get(["intermediate_size", "hidden_dim"])?;
    config.context = options.get("max_position_embeddings")?;
    config.norm_epsilon = options.or("layer_norm_eps", 1e-12)?;
    config.activation = Activation::GeluErf;
    config.positions = Positions::Learned;
    config.norm_placement = NormPlacement::Post;
    config.check().map(|()| (is_distilled, config))
}

/// Its tokenizer, which older models keep as a list of word pieces. It reads the names of special tokens as text.
fn tokenizer(source: &Source) -> Result<Tokenizer> {
    let damaged = |cause| Error::Input(format!("the tokenizer is damaged ({cause}); fetch it again"));
    if let Some(json) = source.text("tokenizer.json")? {
        let mut tokenizer = Tokenizer::from_bytes(json).map_err(damaged)?;
        tokenizer.with_padding(None).with_truncation(None).map_err(damaged)?;
        tokenizer.set_encode_special_tokens(true);
        return Ok(tokenizer);
    }
    const SETTINGS: &str = "tokenizer_config.json";
    let settings = source.text(SETTINGS)?.map_or(Ok(Value::Null), |text| parse(SETTINGS, &text))?;
    let pieces = WordPiece::read_bytes(source.needed("vocab.txt")?.as_bytes()).map_err(damaged)?;
    let model = WordPiece::builder().vocab(pieces).build().map_err(damaged)?;
    let mark = |name: &str| {
        model.token_to_id(name).map(|id| (name.into(), id)).ok_or_else(|| damaged(format!("it lacks {name}").into()))
    };
    let marks = BertProcessing::new(mark("[SEP]")?, mark("[CLS]")?);
    let lowercase = settings["do_lower_case"] != false;
    let mut tokenizer = Tokenizer::new(model);
    tokenizer
        .with_normalizer(Some(BertNormalizer::new(true, true, settings["strip_accents"].as_bool(), lowercase)))
        .with_pre_tokenizer(Some(BertPreTokenizer))
        .with_post_processor(Some(marks));
    Ok(tokenizer)
}
