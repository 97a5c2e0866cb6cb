//! Where each of the backbone's parameters lives in a Hugging Face checkpoint.

use tacit_backbone::BackboneConfig;

use super::Family;

#[derive(Debug, PartialEq, Eq)]
pub struct Place {
    /// The tensor's name, with the family's prefix.
    pub name: String,
    /// Whether it is stored as `[inputs, outputs]`.
    pub transposed: bool,
    /// Where several layers share the tensor: the outputs of all, and the place among them of each of this one's.
    pub share: Option<(usize, Vec<usize>)>,
    /// Whether it is stored minus one.
    pub less_one: bool,
}

/// A part of the backbone, and its name in Llama.
const PARTS: [(&str, &str); 14] = [
    ("tokens", "embed_tokens"),
    ("final_norm", "norm"),
    ("blocks", "layers"),
    ("attention_norm", "input_layernorm"),
    ("query", "self_attn.q_proj"),
    ("key", "self_attn.k_proj"),
    ("value", "self_attn.v_proj"),
    ("query_norm", "self_attn.q_norm"),
    ("key_norm", "self_attn.k_norm"),
    ("output", "self_attn.o_proj"),
    ("mlp.norm", "post_attention_layernorm"),
    ("mlp.gate", "mlp.gate_proj"),
    ("mlp.up", "mlp.up_proj"),
    ("mlp.down", "mlp.down_proj"),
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
    /// A stored tensor's name as [`Self::place`] gives it.
    pub fn in_full(&self, name: String) -> String {
        let renamed = self.aliases.iter().find_map(|(from, to)| Some(format!("{to}{}", name.strip_prefix(from)?)));
        let name = renamed.unwrap_or(name);
        let is_whole = name.starts_with(self.prefix) || name == self.head || self.is_of_vision(&name);
        if is_whole { name } else { format!("{}{name}", self.prefix) }
    }

    pub fn is_of_vision(&self, name: &str) -> bool {
        self.vision.iter().any(|start| name.starts_with(start))
    }

    fn theirs(&self, part: &str) -> &'static str {
        self.parts.iter().chain(&PARTS).find(|(ours, _)| *ours == part).map_or("", |(_, theirs)| theirs)
    }

    /// Where a parameter such as `blocks.3.mlp.up.weight` is stored.
    pub fn place(&self, parameter: &str, config: &BackboneConfig) -> Place {
        let (layer, part, leaf) = split(parameter);
        let block = layer.map_or(String::new(), |layer| format!("{}.{layer}.", self.theirs("blocks")));
        Place {
            name: match part {
                "unembedding" => self.head.into(),
                _ => format!("{}{block}{}.{leaf}", self.prefix, self.theirs(part)),
            },
            transposed: self.is_transposed && layer.is_some() && !part.ends_with("norm") && leaf == "weight",
            share: self.share(part, config),
            less_one: self.has_norms_less_one && part.ends_with("norm"),
        }
    }

    fn share(&self, part: &str, config: &BackboneConfig) -> Option<(usize, Vec<usize>)> {
        let outputs = |part: &str| match part {
            "query" => config.heads * config.head_channels(),
            "key" | "value" => config.key_heads() * config.head_channels(),
            _ => config.inner_width(),
        };
        let name = self.theirs(part);
        let sharers: Vec<_> = self.parts.iter().filter(|names| names.1 == name).map(|names| names.0).collect();
        let index = sharers.iter().position(|&sharer| sharer == part).filter(|_| sharers.len() > 1)?;
        let together = |parts: &[&str]| parts.iter().copied().map(outputs).sum::<usize>();
        let runs = if self.shares_by_head { config.heads } else { 1 };
        let [all, before, own] =
            [together(&sharers), together(&sharers[..index]), outputs(part)].map(|size| size / runs);
        Some((all * runs, (0..own * runs).map(|output| output / own * all + before + output % own).collect()))
    }
}
