//! Where each of the backbone's parameters lives in a Hugging Face checkpoint.

use crate::architecture::Family;

#[derive(Debug, PartialEq, Eq)]
pub struct Place {
    /// The tensor's name, with the family's prefix.
    pub name: String,
    /// GPT-2 stores a layer as `[inputs, outputs]`.
    pub transposed: bool,
    /// Which of the three parts it is, where queries, keys and values share a tensor.
    pub third: Option<usize>,
    /// Gemma stores a norm's weight minus one.
    pub less_one: bool,
}

/// A part of the backbone, and its name in GPT-2, in GPT-NeoX, and in the Llama-like families.
const PARTS: &[(&str, [&str; 3])] = &[
    ("tokens", ["wte", "embed_in", "embed_tokens"]),
    ("positions", ["wpe", "", ""]),
    ("final_norm", ["ln_f", "final_layer_norm", "norm"]),
    ("blocks", ["h", "layers", "layers"]),
    ("attention_norm", ["ln_1", "input_layernorm", "input_layernorm"]),
    ("query", ["attn.c_attn", "attention.query_key_value", "self_attn.q_proj"]),
    ("key", ["attn.c_attn", "attention.query_key_value", "self_attn.k_proj"]),
    ("value", ["attn.c_attn", "attention.query_key_value", "self_attn.v_proj"]),
    ("query_norm", ["", "", "self_attn.q_norm"]),
    ("key_norm", ["", "", "self_attn.k_norm"]),
    ("output", ["attn.c_proj", "attention.dense", "self_attn.o_proj"]),
    ("mlp.norm", ["ln_2", "post_attention_layernorm", "post_attention_layernorm"]),
    ("mlp.gate", ["", "", "mlp.gate_proj"]),
    ("mlp.up", ["mlp.c_fc", "mlp.dense_h_to_4h", "mlp.up_proj"]),
    ("mlp.down", ["mlp.c_proj", "mlp.dense_4h_to_h", "mlp.down_proj"]),
];

/// A parameter's layer, part and leaf: `3`, `mlp.up` and `weight` for `blocks.3.mlp.up.weight`.
pub fn split(parameter: &str) -> (Option<&str>, &str, &str) {
    let (module, leaf) = parameter.rsplit_once('.').unwrap_or((parameter, "weight"));
    match module.strip_prefix("blocks.").and_then(|rest| rest.split_once('.')) {
        Some((layer, part)) => (Some(layer), part, leaf),
        None => (None, module, leaf),
    }
}

impl Family {
    /// The prefix of the base model's parameter names. A checkpoint without the output head lacks it.
    pub fn prefix(self) -> &'static str {
        ["transformer.", "gpt_neox.", "model."][self.column()]
    }

    pub fn head(self) -> &'static str {
        if self == Self::NeoX { "embed_out.weight" } else { "lm_head.weight" }
    }

    fn column(self) -> usize {
        [Self::Gpt2, Self::NeoX].iter().position(|&family| family == self).unwrap_or(2)
    }

    /// Where a parameter such as `blocks.3.mlp.up.weight` is stored.
    pub fn place(self, parameter: &str) -> Place {
        let theirs =
            |part: &str| PARTS.iter().find(|(ours, _)| *ours == part).map_or("", |(_, names)| names[self.column()]);
        let (layer, part, leaf) = split(parameter);
        let block = layer.map_or(String::new(), |layer| format!("{}.{layer}.", theirs("blocks")));
        Place {
            name: if part == "unembedding" {
                self.head().into()
            } else {
                format!("{}{block}{}.{leaf}", self.prefix(), theirs(part))
            },
            transposed: self == Self::Gpt2 && !block.is_empty() && !part.ends_with("norm") && leaf == "weight",
            third: ["query", "key", "value"].iter().position(|&name| name == part).filter(|_| self.column() < 2),
            less_one: self == Self::Gemma && part.ends_with("norm"),
        }
    }
}
