//! Writes a model that was trained from scratch for llama.cpp, whose own converter takes only tokenizers that it knows.

mod file;
mod vocabulary;

use std::path::Path;

use file::{Field, Metadata, Stored};
use tacit_backbone::{Backbone, BackboneConfig};
use tacit_core::{Result, Token, parameters, require, storage};

use crate::architecture::{self, names};
use crate::export::require_plain;

/// A part of the backbone, and its name in GGUF.
const NAMES: [(&str, &str); 13] = [
    ("tokens", "token_embd"),
    ("positions", "position_embd"),
    ("final_norm", "output_norm"),
    ("unembedding", "output"),
    ("attention_norm", "attn_norm"),
    ("query", "attn_q"),
    ("key", "attn_k"),
    ("value", "attn_v"),
    ("output", "attn_output"),
    ("mlp.norm", "ffn_norm"),
    ("mlp.gate", "ffn_gate"),
    ("mlp.up", "ffn_up"),
    ("mlp.down", "ffn_down"),
];

/// llama.cpp's architectures that a model from scratch may have.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    Gpt2,
    NeoX,
    Llama,
}

/// Writes `model.gguf` in f32 into a folder that is absent or empty.
///
/// `tokenizer` is the text of an exported `tokenizer.json`. `suffix` follows each prompt, and a token of it that the
/// tokenizer lacks is called `new_name`.
pub fn write_gguf(backbone: &Backbone, tokenizer: &str, suffix: &[Token], new_name: &str, folder: &Path) -> Result<()> {
    require_plain(backbone)?;
    let family = match architecture::describe(backbone.config(), backbone.vocabulary().size)?.0.model_types {
        ["gpt2"] => Family::Gpt2,
        ["gpt_neox"] => Family::NeoX,
        _ => Family::Llama,
    };
    let mut metadata = shape(family, backbone.config());
    metadata.extend(vocabulary::describe(tokenizer, backbone.vocabulary(), suffix, new_name)?);
    let tensors = tensors(family, backbone)?;
    storage::write_folder(folder, |draft| {
        storage::replace(&draft.join("model.gguf"), |file| file::write(file, &metadata, &tensors))
    })
}

fn shape(family: Family, config: &BackboneConfig) -> Metadata {
    let (name, epsilon) = match family {
        Family::Gpt2 => ("gpt2", "attention.layer_norm_epsilon"),
        Family::NeoX => ("gptneox", "attention.layer_norm_epsilon"),
        Family::Llama => ("llama", "attention.layer_norm_rms_epsilon"),
    };
    let mut fields = vec![
        ("context_length", Field::Count(config.context)),
        ("embedding_length", Field::Count(config.width)),
        ("block_count", Field::Count(config.layers)),
        ("feed_forward_length", Field::Count(config.inner_width())),
        ("attention.head_count", Field::Count(config.heads)),
        ("attention.head_count_kv", Field::Count(config.key_heads())),
        ("attention.key_length", Field::Count(config.head_channels())),
        ("attention.value_length", Field::Count(config.head_channels())),
        (epsilon, Field::Number(config.norm_epsilon as f32)),
    ];
    if family != Family::Gpt2 {
        fields.push(("rope.dimension_count", Field::Count(config.head_channels())));
        fields.push(("rope.freq_base", Field::Number(config.rope_base as f32)));
    }
    fields.extend((family == Family::NeoX).then_some(("use_parallel_residual", Field::Flag(false))));
    let own = fields.into_iter().map(|(key, field)| (format!("{name}.{key}"), field));
    [("general.architecture".into(), Field::Text(name.into()))].into_iter().chain(own).collect()
}

fn tensors(family: Family, backbone: &Backbone) -> Result<Vec<Stored>> {
    let config = backbone.config();
    let mut tensors: Vec<Stored> = Vec::new();
    for (parameter, flat) in parameters::values(backbone) {
        let (layer, part, leaf) = names::split(&parameter);
        let block = layer.map_or(String::new(), |layer| format!("blk.{layer}."));
        let mut values = tacit_ops::read(flat.values);
        let is_finite = tacit_ops::internal::are_finite(&values);
        require!(is_finite, "the tensor {parameter} holds a value that is not finite; export an earlier checkpoint");
        let mut theirs = NAMES.iter().find(|names| names.0 == part).map_or(part, |names| names.1);
        match (family, part) {
            (Family::Gpt2 | Family::NeoX, "query" | "key" | "value") => theirs = "attn_qkv",
            (_, "query" | "key") => values = interleaved(&values, values.len() / flat.shape[0], config.head_channels()),
            _ => {}
        }
        let name = format!("{block}{theirs}.{leaf}");
        // Queries, keys and values are visited in that order, which is their order in a shared tensor.
        match tensors.iter_mut().find(|tensor| tensor.name == name) {
            Some(shared) => {
                shared.shape[0] += flat.shape[0];
                shared.values.extend(values);
            }
            None => tensors.push(Stored { name, shape: flat.shape, values }),
        }
    }
    // llama.cpp's GPT-NeoX cannot tie its head.
    let table = tensors.iter().find(|tensor| tensor.name == "token_embd.weight");
    let head = table.filter(|_| family == Family::NeoX && config.tied_embeddings).map(|table| Stored {
        name: "output.weight".into(),
        shape: table.shape.clone(),
        values: table.values.clone(),
    });
    tensors.extend(head);
    Ok(tensors)
}

/// llama.cpp's Llama rotates neighbouring channels, where tacit pairs the two halves of a head.
fn interleaved(values: &[f32], row: usize, head_channels: usize) -> Vec<f32> {
    let heads = values.chunks(head_channels * row).map(|head| head.split_at(head.len() / 2));
    let pairs = heads.flat_map(|(first, second)| first.chunks(row).zip(second.chunks(row)));
    pairs.flat_map(|(first, second)| first.iter().chain(second)).copied().collect()
}
