//! Converts between a `config.json` and a [`BackboneConfig`]. An option that the backbone cannot reproduce is an error.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tacit_backbone::{Activation, BackboneConfig, Bias, NormKind, NormPlacement, Positions};
use tacit_core::{Error, Result, require};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Gpt2,
    Llama,
    Qwen2,
    Qwen3,
    Gemma,
    /// For export only: it is the architecture of tacit's default backbone.
    NeoX,
}

pub struct Options<'a>(pub &'a Value);

impl Options<'_> {
    fn optional<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self.0.get(key).filter(|value| !value.is_null());
        value
            .map(|value| {
                T::deserialize(value).map_err(|cause| Error::Input(format!("{key} is {value} ({cause}); correct it")))
            })
            .transpose()
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        self.optional(key)?
            .ok_or_else(|| Error::Input(format!("{key} is missing; save the model again with transformers")))
    }

    pub fn or<T: DeserializeOwned>(&self, key: &str, default: T) -> Result<T> {
        Ok(self.optional(key)?.unwrap_or(default))
    }

    /// Refuses an option that is set to anything but one of `supported`.
    pub fn only(&self, key: &str, supported: &[Value]) -> Result<()> {
        let value = &self.0[key];
        let is = |other: &Value| other == value || (other.is_number() && other.as_f64() == value.as_f64());
        require!(
            value.is_null() || supported.iter().any(is),
            "{key} = {value} is not supported; use a model without it"
        );
        Ok(())
    }
}

/// The model family, the backbone's config and the vocabulary size.
pub fn read(json: &Value) -> Result<(Family, BackboneConfig, usize)> {
    let options = Options(json);
    let family = match options.get::<String>("model_type")?.as_str() {
        "gpt2" => Family::Gpt2,
        "llama" => Family::Llama,
        "qwen2" => Family::Qwen2,
        "qwen3" => Family::Qwen3,
        "gemma" => Family::Gemma,
        other => {
            return Err(Error::Input(format!(
                "the architecture {other} is not supported; use gpt2, llama, qwen2, qwen3 or gemma"
            )));
        }
    };
    ["quantization_config", "auto_map"].iter().try_for_each(|key| options.only(key, &[]))?;
    for head in options.or::<Vec<String>>("architectures", Vec::new())? {
        require!(
            !head.contains("For") || head.ends_with("ForCausalLM"),
            "{head} is no language model; use one that generates text"
        );
    }
    let mut config = if family == Family::Gpt2 { gpt2(&options)? } else { llama_like(&options, family)? };
    config.tied_embeddings = options.or("tie_word_embeddings", [Family::Gpt2, Family::Gemma].contains(&family))?;
    config.check()?;
    let size = options.get("vocab_size")?;
    tacit_core::require_within!("vocab_size", size, 1..=1 << 24);
    Ok((family, config, size))
}

fn gpt2(options: &Options<'_>) -> Result<BackboneConfig> {
    options.only("activation_function", &[json!("gelu_new"), json!("gelu_pytorch_tanh")])?;
    options.only("scale_attn_weights", &[json!(true)])?;
    options.only("pruned_heads", &[json!({})])?;
    ["scale_attn_by_inverse_layer_idx", "add_cross_attention"]
        .iter()
        .try_for_each(|key| options.only(key, &[json!(false)]))?;
    let mut config = BackboneConfig::default();
    config.layers = options.get("n_layer")?;
    config.width = options.get("n_embd")?;
    config.heads = options.get("n_head")?;
    config.mlp_width = options.or("n_inner", 0)?;
    config.context = options.get("n_positions")?;
    config.positions = Positions::Learned;
    config.norm_epsilon = options.or("layer_norm_epsilon", 1e-5)?;
    Ok(config)
}

fn llama_like(options: &Options<'_>, family: Family) -> Result<BackboneConfig> {
    let mut config = BackboneConfig::default();
    config.layers = options.get("num_hidden_layers")?;
    config.width = options.get("hidden_size")?;
    config.heads = options.get("num_attention_heads")?;
    config.mlp_width = options.get("intermediate_size")?;
    config.key_value_heads = options.or("num_key_value_heads", 0)?;
    config.context = options.get("max_position_embeddings")?;
    config.context = config.context.min(1 << 20);
    config.norm = NormKind::Rms;
    config.norm_epsilon = options.or("rms_norm_eps", 1e-6)?;
    config.query_key_norm = family == Family::Qwen3;
    config.head_size = options.or(
        "head_dim",
        if family == Family::Gemma {
            256
        } else if family == Family::Qwen3 {
            128
        } else {
            0
        },
    )?;
    if family == Family::Gemma {
        // The first Gemma files say `gelu` and mean its tanh form, and transformers reads them so.
        options.only("hidden_act", &[json!("gelu_pytorch_tanh"), json!("gelu")])?;
        options.only("hidden_activation", &[json!("gelu_pytorch_tanh")])?;
        config.activation = Activation::Geglu;
        config.embedding_scale = (config.width as f64).sqrt();
    } else {
        options.only("hidden_act", &[json!("silu")])?;
        config.activation = Activation::Swiglu;
    }
    config.bias =
        match (options.or("attention_bias", false)?, family == Family::Llama && options.or("mlp_bias", false)?) {
            _ if family == Family::Qwen2 => Bias::Qkv,
            (false, false) => Bias::None,
            (true, false) => Bias::Attention,
            (true, true) => Bias::All,
            (false, true) => {
                return Err(Error::Input(
                    "mlp_bias without attention_bias is not supported; use a model without it".into(),
                ));
            }
        };
    ["use_sliding_window", "use_bidirectional_attention"]
        .iter()
        .try_for_each(|key| options.only(key, &[json!(false)]))?;
    options.only("layer_types", &[json!(vec!["full_attention"; config.layers.min(1024)])])?;

    // transformers 5 moved these under `rope_parameters`.
    let rope =
        Options(&options.0[if options.0["rope_scaling"].is_null() { "rope_parameters" } else { "rope_scaling" }]);
    [options, &rope].iter().try_for_each(|options| options.only("partial_rotary_factor", &[json!(1)]))?;
    config.rope_base = rope.or("rope_theta", options.or("rope_theta", 10_000.0)?)?;
    let scaling = &mut config.rope_scaling;
    match rope.or("rope_type", rope.or("type", String::from("default"))?)?.as_str() {
        "default" => {}
        "llama3" => {
            scaling.factor = rope.get("factor")?;
            scaling.original_context = rope.get("original_max_position_embeddings")?;
            scaling.low_turns = rope.get("low_freq_factor")?;
            scaling.high_turns = rope.get("high_freq_factor")?;
        }
        other => {
            return Err(Error::Input(format!(
                "the RoPE scaling {other} is not supported; use a model with none, or with llama3"
            )));
        }
    }
    Ok(config)
}

/// The model family and `config.json` that are equivalent to a backbone trained from scratch.
pub fn describe(config: &BackboneConfig, vocabulary: usize) -> Result<(Family, Value)> {
    let is_plain = config.norm_placement == NormPlacement::Pre
        && config.embedding_scale == 1.0
        && config.rope_scaling.factor == 1.0
        && config.grid_width == 0
        && !config.query_key_norm;
    let is_gpt = (config.norm, config.activation, config.bias) == (NormKind::Layer, Activation::Gelu, Bias::All)
        && (config.key_heads(), config.heads * config.head_channels()) == (config.heads, config.width);
    let is_llama = (config.norm, config.activation, config.positions)
        == (NormKind::Rms, Activation::Swiglu, Positions::Rotary)
        && config.bias != Bias::Qkv;
    require!(
        is_plain && (is_gpt || is_llama),
        "no architecture of transformers has this model's shape; train one that is pre-norm, \
         with layer norm, gelu and all biases, or with rms, swiglu and 1-D rotary positions"
    );
    let (family, mut json) = match (is_gpt, config.positions) {
        (true, Positions::Learned) => (Family::Gpt2, describe_gpt2(config)),
        (true, _) => (Family::NeoX, describe_neox(config)),
        _ => (Family::Llama, describe_llama(config)),
    };
    if family != Family::Gpt2 {
        json["num_hidden_layers"] = config.layers.into();
        json["hidden_size"] = config.width.into();
        json["num_attention_heads"] = config.heads.into();
        json["intermediate_size"] = config.inner_width().into();
        json["max_position_embeddings"] = config.context.into();
    }
    json["vocab_size"] = vocabulary.into();
    json["tie_word_embeddings"] = config.tied_embeddings.into();
    json["bos_token_id"] = Value::Null;
    Ok((family, json))
}

fn describe_gpt2(config: &BackboneConfig) -> Value {
    json!({
        "model_type": "gpt2", "architectures": ["GPT2LMHeadModel"], "layer_norm_epsilon": config.norm_epsilon,
        "n_layer": config.layers, "n_embd": config.width, "n_head": config.heads,
        "n_inner": config.inner_width(), "n_positions": config.context,
    })
}

fn describe_neox(config: &BackboneConfig) -> Value {
    json!({
        "model_type": "gpt_neox", "architectures": ["GPTNeoXForCausalLM"], "layer_norm_eps": config.norm_epsilon,
        "hidden_act": "gelu_new", "use_parallel_residual": false,
        "rotary_pct": 1.0, "rotary_emb_base": config.rope_base,
    })
}

fn describe_llama(config: &BackboneConfig) -> Value {
    json!({
        "model_type": "llama", "architectures": ["LlamaForCausalLM"], "rms_norm_eps": config.norm_epsilon,
        "attention_bias": config.bias != Bias::None, "mlp_bias": config.bias == Bias::All,
        "num_key_value_heads": config.key_heads(), "head_dim": config.head_channels(), "rope_theta": config.rope_base,
    })
}
