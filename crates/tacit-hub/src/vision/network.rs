//! ViT and DINOv2 as a backbone: its one token is the class token, and the patches are input vectors.

use burn::prelude::*;
use burn::tensor::module::interpolate;
use burn::tensor::ops::{InterpolateMode, InterpolateOptions};
use serde_json::{Value, json};
use tacit_backbone::{Activation, Backbone, BackboneConfig, Cache, Pass, Positions, Read};
use tacit_core::{Error, IMAGE, Input, Result, Sight, Slot, Vocabulary, require, require_within};

use crate::architecture::Options;
use crate::require_memory;
use crate::source::Source;
use crate::tensors::Tensors;

/// A part of a block, and its names in ViT and in DINOv2.
const PARTS: [(&str, [&str; 2]); 8] = [
    ("attention_norm", ["layernorm_before", "norm1"]),
    ("query", ["attention.attention.query"; 2]),
    ("key", ["attention.attention.key"; 2]),
    ("value", ["attention.attention.value"; 2]),
    ("output", ["attention.output.dense"; 2]),
    ("mlp.norm", ["layernorm_after", "norm2"]),
    ("mlp.up", ["intermediate.dense", "mlp.fc1"]),
    ("mlp.down", ["output.dense", "mlp.fc2"]),
];
/// Tensors that do not affect the last hidden states.
const SPARE: [&str; 3] = ["classifier.", "pooler.", "embeddings.mask_token"];

pub struct Network {
    backbone: Backbone,
    /// The patches' convolution as a linear layer, `[width, 3 * patch * patch]`, and its bias.
    embedding: (Tensor<2>, Tensor<1>),
    pub patch: usize,
    /// Patches along each side.
    pub grid: usize,
}

impl Network {
    /// The model in `source`, whose config.json is `json`, for images of `side` pixels.
    pub fn load(source: &Source, json: &Value, side: usize, device: &Device) -> Result<Self> {
        let (is_dino, mut config, patch, trained_side) =
            read(&Options(json)).map_err(|error| error.at("config.json"))?;
        require!(
            side >= patch && (is_dino || side == trained_side),
            "the preprocessor gives {side} pixels and the model takes {trained_side}; correct it"
        );
        let width = config.width;
        let grid = side / patch;
        let trained = trained_side / patch;
        config.context = 1 + grid * grid;
        require_memory(config.weights(1), 1, device, "use a smaller image encoder")?;
        let bare = |name: String| {
            ["vit.", "dinov2."].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(&name).into()
        };
        let mut tensors = Tensors::open(&source.weight_files()?, bare)?;
        let mut flat = |name: &str, shape: &[usize]| {
            Ok::<_, Error>(Tensor::<1>::from_data(&tensors.values(name, shape)?[..], device))
        };

        let backbone = config.init_from(Vocabulary::new(1, 0, 0), device, |name, shape| {
            let (module, leaf) = name.rsplit_once('.').unwrap_or((name, ""));
            let Some((layer, part)) = module.strip_prefix("blocks.").and_then(|rest| rest.split_once('.')) else {
                return match module {
                    "tokens" => flat("embeddings.cls_token", &[1, 1, width]),
                    "positions" => flat("embeddings.position_embeddings", &[1, 1 + trained * trained, width])
                        .map(|table| positions(table.reshape([1 + trained * trained, width]), grid)),
                    _ => flat(&format!("layernorm.{leaf}"), shape),
                };
            };
            let theirs =
                PARTS.iter().find(|(ours, _)| *ours == part).map_or("", |(_, names)| names[usize::from(is_dino)]);
            let values = flat(&format!("encoder.layer.{layer}.{theirs}.{leaf}"), shape)?;
            // DINOv2's LayerScale can be folded into the last layer of its residual branch.
            match ["output", "mlp.down"].iter().position(|&last| is_dino && last == part) {
                Some(branch) => flat(&format!("encoder.layer.{layer}.layer_scale{}.lambda1", branch + 1), &[width])
                    .map(|scale| (values.reshape([width as i64, -1]) * scale.unsqueeze_dim::<2>(1)).flatten(0, 1)),
                None => Ok(values),
            }
        })?;
        let weight = flat("embeddings.patch_embeddings.projection.weight", &[width, 3, patch, patch])?;
        let embedding = (
            weight.reshape([width, 3 * patch * patch]),
            flat("embeddings.patch_embeddings.projection.bias", &[width])?,
        );
        tensors.require_all_used(|name| SPARE.iter().any(|spare| name.starts_with(spare)))?;
        Ok(Self { backbone, embedding, patch, grid })
    }

    pub fn width(&self) -> usize {
        self.backbone.config().width
    }

    /// The last hidden states `[1 + patches, width]` of one image's patches, the class token's first.
    pub fn forward(&self, patches: Vec<f32>) -> Result<Tensor<2>> {
        let count = self.grid * self.grid;
        let (weight, bias) = self.embedding.clone();
        let patches = Tensor::<2>::from_data(TensorData::new(patches, [count, weight.dims()[1]]), &weight.device());
        let vectors = tacit_ops::linear(patches, weight, Some(bias), None, self.backbone.precision());
        let inputs = [Input::Token(0)].into_iter().chain((0..count).map(|row| Input::Vector { source: IMAGE, row }));
        let slots: Vec<_> =
            inputs.zip(0..).map(|(input, position)| Slot::new(input, position, Sight::of_token(0))).collect();
        let pass = Pass::default().with_vectors(IMAGE, vectors).reading(Read::All);
        Ok(self.backbone.forward(&Cache::default(), &[slots], &pass)?.hidden)
    }
}

/// Whether it is DINOv2, its config, the side of a patch, and the side of the images that it was trained on.
fn read(options: &Options<'_>) -> Result<(bool, BackboneConfig, usize, usize)> {
    let kind: String = options.get("model_type")?;
    require!(
        ["vit", "dinov2"].contains(&kind.as_str()),
        "the image encoder {kind} is not supported; use vit or dinov2"
    );
    let supported = [
        ("hidden_act", json!("gelu")),
        ("qkv_bias", json!(true)),
        ("use_swiglu_ffn", json!(false)),
        ("num_channels", json!(3)),
    ];
    supported.into_iter().try_for_each(|(key, value)| options.only(key, &[value]))?;
    ["quantization_config", "auto_map"].iter().try_for_each(|key| options.only(key, &[]))?;
    let is_dino = kind == "dinov2";
    let mut config = BackboneConfig::default();
    config.layers = options.get("num_hidden_layers")?;
    config.width = options.get("hidden_size")?;
    config.heads = options.get("num_attention_heads")?;
    config.activation = Activation::GeluErf;
    config.mlp_width = if is_dino {
        (config.width as f64 * options.or("mlp_ratio", 4.0)?) as usize
    } else {
        options.get("intermediate_size")?
    };
    config.positions = Positions::Learned;
    config.norm_epsilon = options.or("layer_norm_eps", if is_dino { 1e-6 } else { 1e-12 })?;
    config.check()?;
    let patch = options.get("patch_size")?;
    let side = options.get("image_size")?;
    require_within!("image_size", side, 1..=4096);
    require_within!("patch_size", patch, 1..=side);
    Ok((is_dino, config, patch, side))
}

/// The flattened position embeddings of the class token and the patches, resized to `grid` patches a side.
fn positions(table: Tensor<2>, grid: usize) -> Tensor<1> {
    let [rows, width] = table.dims();
    let old = (rows - 1).isqrt();
    let class = table.clone().narrow(0, 0, 1);
    if old == grid {
        return table.flatten(0, 1);
    }
    let square = table.narrow(0, 1, rows - 1).transpose().reshape([1, width, old, old]);
    let options =
        InterpolateOptions::new(InterpolateMode::Bicubic).with_align_corners(false).with_output_size([grid; 2]);
    Tensor::cat(vec![class, interpolate(square, options).reshape([width, grid * grid]).transpose()], 0).flatten(0, 1)
}
