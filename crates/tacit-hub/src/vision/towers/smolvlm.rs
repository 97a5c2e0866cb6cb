//! SmolVLM's encoder: SigLIP on square tiles and on the whole image, with neighbouring patches joined into one vector.

use burn::prelude::*;
use serde_json::json;
use tacit_core::{Error, Filter, Piece, Pixels, Result, require, require_within};
use tacit_ops::{Mask, gather_rows};

use super::blocks::{Block, Dense, Norm, Reader};
use super::{Tower, squares};
use crate::architecture::Options;
use crate::codec::Codec;
use crate::source::Source;
use crate::tokenizer_files::TOKENIZER;
use crate::vision::preprocessing::{Levels, filter};

/// The longest side that transformers gives an image before it is split.
const LONGEST: usize = 4096;
const AROUND: &str = "<fake_token_around_image>";

pub struct SmolVlm {
    levels: Levels,
    filter: Filter,
    longest: usize,
    splits: bool,
    tile: usize,
    patch: usize,
    /// The side of the square of patches that make one vector.
    joined: usize,
    embedding: Dense,
    positions: Tensor<2>,
    blocks: Vec<Block>,
    norm: Norm,
    connector: Dense,
    codec: Codec,
}

impl SmolVlm {
    pub fn load(config: &Options<'_>, images: &Options<'_>, source: &Source, reader: &mut Reader<'_>) -> Result<Self> {
        let vision = Options(&config.0["vision_config"]);
        vision.only("hidden_act", &[json!("gelu_pytorch_tanh")])?;
        vision.only("num_channels", &[json!(3)])?;
        let [width, inner] = [vision.or("hidden_size", 1152)?, vision.or("intermediate_size", 3072)?];
        let [tile, patch, heads] =
            [vision.or("image_size", 224)?, vision.or("patch_size", 32)?, vision.or("num_attention_heads", 16)?];
        let joined: usize = config.or("scale_factor", 2)?;
        let edge = |key: &str| Options(&images.0[key]).get::<usize>("longest_edge").map_err(|error| error.at(key));
        require_within!("image_size", tile, 1..=LONGEST);
        require_within!("size", edge("size")?, 1..=LONGEST);
        require!(
            edge("max_image_size")? == tile
                && tile.is_multiple_of(patch)
                && (tile / patch).is_multiple_of(joined)
                && width > 0usize
                && width.is_multiple_of(heads),
            "the sizes of vision_config, scale_factor and max_image_size do not fit together; correct them"
        );
        let epsilon = vision.or("layer_norm_eps", 1e-6)?;
        let mut block = |layer: usize| {
            let name = |part: &str| format!("model.vision_model.encoder.layers.{layer}.{part}");
            let mut square = |part: &str| reader.dense(&name(&format!("self_attn.{part}_proj")), [width, width]);
            Ok(Block {
                heads,
                query_key_value: [square("q")?, square("k")?, square("v")?],
                output: square("out")?,
                norms: [
                    reader.layer_norm(&name("layer_norm1"), width, epsilon)?,
                    reader.layer_norm(&name("layer_norm2"), width, epsilon)?,
                ],
                gate: None,
                up: reader.dense(&name("mlp.fc1"), [inner, width])?,
                down: reader.dense(&name("mlp.fc2"), [width, inner])?,
            })
        };
        let blocks = (0..vision.or("num_hidden_layers", 12)?).map(&mut block).collect::<Result<_>>()?;
        let embeddings = |part: &str| format!("model.vision_model.embeddings.{part}");
        let connector = [Options(&config.0["text_config"]).get("hidden_size")?, width * joined * joined];
        Ok(Self {
            levels: Levels::read(images)?,
            filter: filter(images, Filter::Lanczos)?,
            longest: edge("size")?,
            splits: images.or("do_image_splitting", true)?,
            embedding: Dense {
                weight: reader.tensor(&embeddings("patch_embedding.weight"), [width, 3, patch, patch])?.flatten(1, 3),
                bias: Some(reader.tensor(&embeddings("patch_embedding.bias"), [width])?),
            },
            positions: reader.tensor(&embeddings("position_embedding.weight"), [(tile / patch).pow(2), width])?,
            norm: reader.layer_norm("model.vision_model.post_layernorm", width, epsilon)?,
            connector: Dense {
                weight: reader.tensor("model.connector.modality_projection.proj.weight", connector)?,
                bias: None,
            },
            codec: Codec::new(&source.needed(TOKENIZER)?, None)?,
            tile,
            patch,
            joined,
            blocks,
        })
    }

    /// The two sizes that an image is given in turn: its longer side set, and then whole tiles.
    fn sizes(&self, size: [usize; 2], scale_to: usize) -> [[usize; 2]; 2] {
        let with_longer = |[width, height]: [usize; 2], longer: usize, unit: usize| {
            let ratio = width as f64 / height as f64;
            let rounded = |length: f64| (length as usize).next_multiple_of(unit);
            match width >= height {
                true => [longer, rounded(longer as f64 / ratio)],
                false => [rounded(longer as f64 * ratio), longer],
            }
        };
        let longer = if scale_to == 0 { self.longest } else { scale_to.min(LONGEST) };
        let scaled = with_longer(size, longer, 2).map(|length| length.max(1));
        let tiled = with_longer(scaled, scaled[0].max(scaled[1]).next_multiple_of(self.tile), self.tile);
        [scaled, if self.splits { tiled.map(|length| length.max(self.tile)) } else { [self.tile; 2] }]
    }

    fn of_tile(&self, tile: &Pixels) -> Tensor<2> {
        let side = self.tile / self.patch;
        let mask = Mask::new([1, side * side, side * side], vec![true; side.pow(4)]);
        let x = self.embedding.of_values(self.levels.patches(tile, self.patch)) + self.positions.clone().unsqueeze();
        let x = self.norm.of(self.blocks.iter().fold(x, |x, block| block.of(x, &mask, None)));
        let order: Vec<_> =
            squares([side; 2], self.joined).flatten().map(|[row, column]| row * side + column).collect();
        self.connector.of(gather_rows(x, &order).reshape([(side / self.joined).pow(2) as i64, -1]))
    }
}

impl Tower for SmolVlm {
    fn width(&self) -> usize {
        self.connector.weight.dims()[0]
    }

    fn frame(&self, size: [usize; 2], scale_to: usize) -> Result<Vec<Piece>> {
        let [columns, rows] = self.sizes(size, scale_to)[1].map(|length| length / self.tile);
        let mut texts = Vec::new();
        for at in (0..rows * columns).filter(|_| rows * columns > 1) {
            let line_end = if at > 0 && at % columns == 0 { "\n" } else { "" };
            texts.push(format!("{line_end}{AROUND}<row_{}_col_{}>", at / columns + 1, at % columns + 1));
        }
        texts.push(format!("{}{AROUND}<global-img>", if texts.is_empty() { "" } else { "\n\n" }));
        let mut pieces = Vec::new();
        for text in texts {
            pieces.extend(self.codec.encode_rendered(&text, true)?.into_iter().map(Piece::Token));
            pieces.push(Piece::Line((self.tile / self.patch / self.joined).pow(2)));
        }
        let lacking = || Error::Input(format!("the tokenizer has no token {AROUND}; use the model's own"));
        pieces.push(Piece::Token(self.codec.id(AROUND).ok_or_else(lacking)?));
        Ok(pieces)
    }

    fn vectors(&self, pixels: &Pixels, scale_to: usize) -> Tensor<2> {
        let resized = |pixels: &Pixels, size| super::resized(pixels, size, self.filter);
        let [scaled, [width, height]] = self.sizes(pixels.size(), scale_to);
        let whole = resized(&resized(pixels, scaled), [width, height]);
        let tile = |cells: Vec<[usize; 2]>| {
            Pixels::new(self.tile, cells.iter().map(|[y, x]| whole.values()[y * width + x]).collect())
        };
        let overview = ([width, height] != [self.tile; 2]).then(|| resized(&whole, [self.tile; 2]));
        let tiles = squares([height, width], self.tile).map(tile).chain(overview);
        Tensor::cat(tiles.map(|tile| self.of_tile(&tile)).collect(), 0)
    }
}
