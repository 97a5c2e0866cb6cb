//! Each family of models, as one description of its config and its tensors' names.

use serde_json::json;
use tacit_backbone::{Activation, BackboneConfig, Bias, NormKind, NormPlacement, Positions};
use tacit_core::{Error, Result, require};

use super::{Options, rope};

pub struct Family {
    pub model_types: &'static [&'static str],
    /// JSON: what transformers takes for a key that config.json lacks.
    pub defaults: &'static str,
    /// The steps that read its config, in order.
    pub readers: &'static [fn(&Options<'_>, &mut BackboneConfig) -> Result<()>],
    /// The start of the base model's names. A checkpoint without the output head lacks it.
    pub prefix: &'static str,
    pub head: &'static str,
    /// Its names for the parts of a backbone, where they are not Llama's. Parts of one name share a tensor, in this order.
    pub parts: &'static [(&'static str, &'static str)],
    /// Whether such a tensor has each head's rows together.
    pub shares_by_head: bool,
    /// Whether a layer is stored as `[inputs, outputs]`.
    pub is_transposed: bool,
    /// Whether a norm's weight is stored minus one.
    pub has_norms_less_one: bool,
    /// Other starts of names, each with the one that it stands for.
    pub aliases: &'static [(&'static str, &'static str)],
    /// The starts of the names of its image encoder's tensors.
    pub vision: &'static [&'static str],
    /// Whether its configs name code of their own, which transformers does not need.
    pub names_own_code: bool,
}

pub const ALL: [&Family; 14] = [
    &GPT2, &NEOX, &LLAMA, &MISTRAL, &SMOLLM3, &QWEN2, &QWEN3, &GEMMA, &GEMMA2, &GEMMA3, &PHI3, &OLMO2, &SMOLVLM,
    &QWEN_VL,
];

pub const LLAMA: Family = Family {
    model_types: &["llama"],
    defaults: "{}",
    readers: &[sizes, llama, rope::read, no_window],
    prefix: "model.",
    head: "lm_head.weight",
    parts: &[],
    shares_by_head: false,
    is_transposed: false,
    has_norms_less_one: false,
    aliases: &[],
    vision: &[],
    names_own_code: false,
};

pub const GPT2: Family = Family {
    model_types: &["gpt2"],
    defaults: r#"{"tie_word_embeddings": true}"#,
    readers: &[gpt2],
    prefix: "transformer.",
    parts: &[
        ("tokens", "wte"),
        ("positions", "wpe"),
        ("final_norm", "ln_f"),
        ("blocks", "h"),
        ("attention_norm", "ln_1"),
        ("query", "attn.c_attn"),
        ("key", "attn.c_attn"),
        ("value", "attn.c_attn"),
        ("output", "attn.c_proj"),
        ("mlp.norm", "ln_2"),
        ("mlp.up", "mlp.c_fc"),
        ("mlp.down", "mlp.c_proj"),
    ],
    is_transposed: true,
    ..LLAMA
};

/// Also the architecture of tacit's default backbone.
pub const NEOX: Family = Family {
    model_types: &["gpt_neox"],
    defaults: r#"{"rotary_pct": 0.25}"#,
    readers: &[sizes, neox, rope::read],
    prefix: "gpt_neox.",
    head: "embed_out.weight",
    parts: &[
        ("tokens", "embed_in"),
        ("final_norm", "final_layer_norm"),
        ("query", "attention.query_key_value"),
        ("key", "attention.query_key_value"),
        ("value", "attention.query_key_value"),
        ("output", "attention.dense"),
        ("mlp.up", "mlp.dense_h_to_4h"),
        ("mlp.down", "mlp.dense_4h_to_h"),
    ],
    shares_by_head: true,
    aliases: &[("lm_head.", "embed_out.")],
    ..LLAMA
};

const MISTRAL: Family = Family {
    model_types: &["mistral"],
    defaults: r#"{"num_key_value_heads": 8, "sliding_window": 4096}"#,
    readers: &[sizes, llama, rope::read, window_in_each_layer],
    ..LLAMA
};

const SMOLLM3: Family = Family {
    model_types: &["smollm3"],
    defaults: r#"{"num_key_value_heads": 4, "rope_theta": 2e6, "tie_word_embeddings": true}"#,
    readers: &[sizes, llama, rope::read, smollm3],
    ..LLAMA
};

const QWEN2: Family = Family {
    model_types: &["qwen2"],
    defaults: r#"{"sliding_window": 4096}"#,
    readers: &[sizes, llama, rope::read, qwen_window, qkv_bias],
    ..LLAMA
};

const QWEN3: Family = Family {
    model_types: &["qwen3"],
    defaults: r#"{"head_dim": 128, "sliding_window": 4096}"#,
    readers: &[sizes, llama, rope::read, qwen_window, query_key_norm],
    ..LLAMA
};

const GEMMA: Family = Family {
    model_types: &["gemma"],
    defaults: r#"{"head_dim": 256, "tie_word_embeddings": true}"#,
    readers: &[sizes, gemma, rope::read, no_window],
    has_norms_less_one: true,
    ..LLAMA
};

const GEMMA2: Family = Family {
    model_types: &["gemma2"],
    defaults: r#"{"head_dim": 256, "num_key_value_heads": 4, "tie_word_embeddings": true, "sliding_window": 4096,
        "sliding_window_pattern": 2, "attn_logit_softcapping": 50, "final_logit_softcapping": 30}"#,
    readers: &[sizes, gemma, rope::read, gemma2, attention_cap],
    parts: &[
        ("output_norm", "post_attention_layernorm"),
        ("mlp.norm", "pre_feedforward_layernorm"),
        ("mlp.output_norm", "post_feedforward_layernorm"),
    ],
    ..GEMMA
};

/// transformers gives its attention no cap, whatever the config says.
const GEMMA3: Family = Family {
    model_types: &["gemma3_text"],
    defaults: r#"{"head_dim": 256, "num_key_value_heads": 4, "tie_word_embeddings": true, "sliding_window": 4096,
        "sliding_window_pattern": 6, "rope_theta": 1e6, "max_position_embeddings": 131072, "vocab_size": 262208}"#,
    readers: &[sizes, gemma, rope::read_by_layer_type, gemma2, query_key_norm],
    ..GEMMA2
};

const PHI3: Family = Family {
    model_types: &["phi3"],
    defaults: r#"{"rms_norm_eps": 1e-5, "original_max_position_embeddings": 4096}"#,
    readers: &[sizes, llama, rope::read, window_in_each_layer],
    parts: &[
        ("query", "self_attn.qkv_proj"),
        ("key", "self_attn.qkv_proj"),
        ("value", "self_attn.qkv_proj"),
        ("mlp.gate", "mlp.gate_up_proj"),
        ("mlp.up", "mlp.gate_up_proj"),
    ],
    names_own_code: true,
    ..LLAMA
};

const OLMO2: Family = Family {
    model_types: &["olmo2"],
    defaults: r#"{"rms_norm_eps": 1e-5}"#,
    readers: &[sizes, llama, rope::read, no_window, query_key_norm, olmo2],
    parts: &[("attention_norm", "post_attention_layernorm"), ("mlp.norm", "post_feedforward_layernorm")],
    ..LLAMA
};

pub const SMOLVLM: Family = Family {
    model_types: &["idefics3", "smolvlm"],
    defaults: r#"{"num_attention_heads": 32, "num_hidden_layers": 32, "hidden_size": 4096, "intermediate_size": 11008,
        "max_position_embeddings": 2048, "vocab_size": 32000}"#,
    readers: &[text_is_llama, sizes, llama, rope::read, no_window],
    prefix: "model.text_model.",
    vision: &["model.vision_model.", "model.connector."],
    ..LLAMA
};

pub const QWEN_VL: Family = Family {
    model_types: &["qwen2_5_vl"],
    defaults: r#"{"rms_norm_eps": 1e-5, "rope_theta": 1e6, "sliding_window": 4096, "max_window_layers": 80}"#,
    readers: &[sizes, llama, rope::read, rope::read_sections, qwen_window, qkv_bias],
    aliases: &[("model.language_model.", "model."), ("model.visual.", "visual.")],
    vision: &["visual."],
    ..LLAMA
};

fn sizes(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    config.layers = options.get("num_hidden_layers")?;
    config.width = options.get("hidden_size")?;
    config.heads = options.get("num_attention_heads")?;
    config.mlp_width = options.get("intermediate_size")?;
    config.key_value_heads = options.or("num_key_value_heads", 0)?;
    config.head_size = options.or("head_dim", 0)?;
    config.context = options.get::<usize>("max_position_embeddings")?.min(1 << 20);
    // The later steps compute with these.
    config.check()
}

fn gpt2(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    options.only("activation_function", &[json!("gelu_new"), json!("gelu_pytorch_tanh")])?;
    options.only("scale_attn_weights", &[json!(true)])?;
    options.only("pruned_heads", &[json!({})])?;
    options.none_of(&["scale_attn_by_inverse_layer_idx", "add_cross_attention"])?;
    config.layers = options.get("n_layer")?;
    config.width = options.get("n_embd")?;
    config.heads = options.get("n_head")?;
    config.mlp_width = options.or("n_inner", 0)?;
    config.context = options.get("n_positions")?;
    config.positions = Positions::Learned;
    config.norm_epsilon = options.or("layer_norm_epsilon", 1e-5)?;
    Ok(())
}

fn neox(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    options.only("hidden_act", &["gelu", "gelu_new", "gelu_fast", "gelu_pytorch_tanh"].map(|name| json!(name)))?;
    options.only("attention_bias", &[json!(true)])?;
    if options.or("hidden_act", String::from("gelu"))? == "gelu" {
        config.activation = Activation::GeluErf;
    }
    config.norm_epsilon = options.or("layer_norm_eps", 1e-5)?;
    config.parallel_residual = options.or("use_parallel_residual", true)?;
    Ok(())
}

fn rms_norm_and_biases(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    options.none_of(&["use_bidirectional_attention"])?;
    config.norm = NormKind::Rms;
    config.norm_epsilon = options.or("rms_norm_eps", 1e-6)?;
    config.bias = match (options.or("attention_bias", false)?, options.or("mlp_bias", false)?) {
        (false, false) => Bias::None,
        (true, false) => Bias::Attention,
        (true, true) => Bias::All,
        (false, true) => {
            return Err(Error::Input(
                "mlp_bias without attention_bias is not supported; use a model without it".into(),
            ));
        }
    };
    Ok(())
}

fn llama(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    options.only("hidden_act", &[json!("silu")])?;
    config.activation = Activation::Swiglu;
    rms_norm_and_biases(options, config)
}

fn text_is_llama(options: &Options<'_>, _: &mut BackboneConfig) -> Result<()> {
    options.only("model_type", &[json!("llama")])
}

fn qkv_bias(_: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    config.bias = Bias::Qkv;
    Ok(())
}

fn query_key_norm(_: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    config.query_key_norm = true;
    Ok(())
}

fn gemma(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    // The first Gemma files say `gelu` and mean its tanh form, and transformers reads them so.
    options.only("hidden_act", &[json!("gelu_pytorch_tanh"), json!("gelu")])?;
    options.only("hidden_activation", &[json!("gelu_pytorch_tanh")])?;
    config.activation = Activation::Geglu;
    config.embedding_scale = (config.width as f64).sqrt();
    rms_norm_and_biases(options, config)
}

fn gemma2(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    config.norm_placement = NormPlacement::Sandwich;
    config.attention_scale = options.or("query_pre_attn_scalar", 256.0_f64)?.powf(-0.5);
    config.logit_cap = options.or("final_logit_softcapping", 0.0)?;
    let period: usize = options.get("sliding_window_pattern")?;
    window(options, config, |layer| !(layer + 1).is_multiple_of(period))
}

fn attention_cap(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    config.attention_cap = options.or("attn_logit_softcapping", 0.0)?;
    Ok(())
}

fn olmo2(_: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    config.norm_placement = NormPlacement::Output;
    config.norm_across_heads = true;
    Ok(())
}

fn smollm3(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    let period = options.or("no_rope_layer_interval", 4)?;
    let usual = (1..=config.layers).map(|number| u8::from(!number.is_multiple_of(period))).collect();
    // Despite its name, the list has 1 for a layer with positions.
    let rotates: Vec<u8> = options.or("no_rope_layers", usual)?;
    require!(rotates.len() >= config.layers, "no_rope_layers has fewer items than there are layers; correct it");
    config.unrotated_layers = (0..config.layers).filter(|&layer| rotates[layer] == 0).collect();
    match options.or("use_sliding_window", false)? {
        true => window(options, config, |layer| rotates[layer] == 0),
        false => no_window(options, config),
    }
}

fn qwen_window(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    let first = options.or("max_window_layers", 28)?;
    match options.or("use_sliding_window", false)? {
        true => window(options, config, |layer| layer >= first),
        false => no_window(options, config),
    }
}

fn no_window(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    options.none_of(&["use_sliding_window"])?;
    options.only("layer_types", &[json!(vec!["full_attention"; config.layers])])
}

fn window_in_each_layer(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    options.only("layer_types", &[])?;
    window(options, config, |_| true)
}

/// `slides` says which layers have the window, unless `layer_types` does.
fn window(options: &Options<'_>, config: &mut BackboneConfig, slides: impl Fn(usize) -> bool) -> Result<()> {
    const KINDS: [&str; 2] = ["full_attention", "sliding_attention"];
    let usual = (0..config.layers).map(|layer| KINDS[usize::from(slides(layer))].to_owned()).collect();
    let kinds: Vec<String> = options.or("layer_types", usual)?;
    require!(
        kinds.len() == config.layers && kinds.iter().all(|kind| KINDS.contains(&kind.as_str())),
        "layer_types = {kinds:?} is not supported; each layer needs {}",
        KINDS.join(" or ")
    );
    config.sliding_window = options.or::<usize>("sliding_window", 0)?.min(1 << 20);
    config.full_layers = (0..config.layers).filter(|&layer| kinds[layer] == KINDS[0]).collect();
    Ok(())
}
