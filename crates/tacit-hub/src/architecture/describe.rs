//! The `config.json` of a backbone that was trained from scratch.

use serde_json::{Value, json};
use tacit_backbone::{Activation, BackboneConfig, Bias, NormKind, Positions};
use tacit_core::{Result, require};

use super::families::{Family, GPT2, LLAMA, NEOX};

/// The model family and `config.json` that are equivalent to a backbone trained from scratch.
pub fn describe(config: &BackboneConfig, vocabulary: usize) -> Result<(&'static Family, Value)> {
    let mut plain = BackboneConfig::default();
    (plain.layers, plain.width, plain.mlp_width, plain.context) =
        (config.layers, config.width, config.mlp_width, config.context);
    (plain.heads, plain.key_value_heads, plain.head_size) = (config.heads, config.key_value_heads, config.head_size);
    (plain.norm, plain.norm_epsilon, plain.activation, plain.bias) =
        (config.norm, config.norm_epsilon, config.activation, config.bias);
    (plain.positions, plain.rope_base, plain.grid_start) = (config.positions, config.rope_base, config.grid_start);
    (plain.tied_embeddings, plain.dropout, plain.init_std) = (config.tied_embeddings, config.dropout, config.init_std);
    plain.activation_checkpointing = config.activation_checkpointing;
    if config.rope_scaling.factor == 1.0 {
        plain.rope_scaling = config.rope_scaling;
    }
    let is_plain = plain == *config;
    let is_gpt = (config.norm, config.activation, config.bias) == (NormKind::Layer, Activation::Gelu, Bias::All)
        && (config.key_heads(), config.heads * config.head_channels()) == (config.heads, config.width);
    let is_llama = (config.norm, config.activation, config.positions)
        == (NormKind::Rms, Activation::Swiglu, Positions::Rotary)
        && config.bias != Bias::Qkv;
    require!(
        is_plain && (is_gpt || is_llama),
        "no architecture of transformers has this model's shape; train one that is pre-norm, without windows or caps, \
         with layer norm, gelu and all biases, or with rms, swiglu and 1-D rotary positions"
    );
    let (family, mut json) = match (is_gpt, config.positions) {
        (true, Positions::Learned) => (&GPT2, describe_gpt2(config)),
        (true, _) => (&NEOX, describe_neox(config)),
        _ => (&LLAMA, describe_llama(config)),
    };
    if config.positions == Positions::Rotary {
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
