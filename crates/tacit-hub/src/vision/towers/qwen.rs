//! Qwen2.5-VL's encoder: an image at about its own size, with attention within windows in most layers.

use burn::prelude::*;
use serde_json::json;
use tacit_core::{Filter, Piece, Pixels, Result, require, require_within};
use tacit_ops::{Mask, Rotation, gather_rows, gelu_erf};

use super::blocks::{Block, Dense, Norm, Reader};
use super::{Tower, resized, squares};
use crate::architecture::Options;
use crate::vision::preprocessing::{Levels, filter};

const EPSILON: f32 = 1e-6;
/// The most patches of one image. Their mask takes a byte for each pair.
const MOST_PATCHES: usize = 1 << 14;
/// transformers refuses an image with one side more than this many times the other.
const MOST_RATIO: usize = 200;

pub struct Qwen {
    levels: Levels,
    filter: Filter,
    /// The fewest and the most pixels.
    areas: [usize; 2],
    patch: usize,
    /// The side of the square of patches that make one vector.
    joined: usize,
    /// The side of a window, in vectors.
    window: usize,
    full_layers: Vec<usize>,
    head_size: usize,
    rope_base: f64,
    embedding: Dense,
    blocks: Vec<Block>,
    norm: Norm,
    merger: [Dense; 2],
}

impl Qwen {
    pub fn load(config: &Options<'_>, images: &Options<'_>, reader: &mut Reader<'_>) -> Result<Self> {
        let vision = Options(&config.0["vision_config"]);
        vision.only("hidden_act", &[json!("silu")])?;
        vision.only("in_channels", &[json!(3)])?;
        let [width, inner] = [vision.get("hidden_size")?, vision.or("intermediate_size", 3420)?];
        let [patch, joined]: [usize; 2] = [vision.or("patch_size", 14)?, vision.or("spatial_merge_size", 2)?];
        let heads = vision.or("num_heads", 16)?;
        require_within!("patch_size", patch, 1..=256);
        require_within!("spatial_merge_size", joined, 1..=16);
        require_within!("num_heads", heads, 1..=1024usize);
        images.only("patch_size", &[json!(patch)])?;
        images.only("merge_size", &[json!(joined)])?;
        let window = vision.or("window_size", 112)? / joined / patch;
        require!(
            window > 0 && width > 0usize && width.is_multiple_of(4 * heads),
            "the sizes of vision_config do not fit together; correct them"
        );
        let mut block = |layer: usize| {
            let name = |part: &str| format!("visual.blocks.{layer}.{part}");
            Ok(Block {
                heads,
                norms: [
                    reader.rms_norm(&name("norm1"), width, EPSILON)?,
                    reader.rms_norm(&name("norm2"), width, EPSILON)?,
                ],
                query_key_value: reader.dense(&name("attn.qkv"), [3 * width, width])?.thirds(),
                output: reader.dense(&name("attn.proj"), [width, width])?,
                gate: Some(reader.dense(&name("mlp.gate_proj"), [inner, width])?),
                up: reader.dense(&name("mlp.up_proj"), [inner, width])?,
                down: reader.dense(&name("mlp.down_proj"), [width, inner])?,
            })
        };
        let blocks = (0..vision.or("depth", 32)?).map(&mut block).collect::<Result<_>>()?;
        // An image stands in each frame of a patch of video.
        let frames = vision.or("temporal_patch_size", 2)?;
        let embedding = reader.tensor("visual.patch_embed.proj.weight", [width, 3, frames, patch, patch])?;
        let size = Options(&images.0["size"]);
        let areas = [
            images.or("min_pixels", size.or("shortest_edge", size.or("min_pixels", 56 * 56)?)?)?,
            images.or("max_pixels", size.or("longest_edge", size.or("max_pixels", 28 * 28 * 1280)?)?)?,
        ];
        require_within!("min_pixels", areas[0], 1..=areas[1]);
        let merged = width * joined * joined;
        Ok(Self {
            levels: Levels::read(images)?,
            filter: filter(images, Filter::Bicubic)?,
            full_layers: vision.or("fullatt_block_indexes", vec![7, 15, 23, 31])?,
            head_size: width / heads,
            rope_base: Options(&vision.0["rope_parameters"]).or("rope_theta", 10_000.0)?,
            embedding: Dense { weight: embedding.sum_dim(2).flatten(1, 4), bias: None },
            norm: reader.rms_norm("visual.merger.ln_q", width, EPSILON)?,
            merger: [
                reader.dense("visual.merger.mlp.0", [merged, merged])?,
                reader.dense("visual.merger.mlp.2", [vision.or("out_hidden_size", 3584)?, merged])?,
            ],
            areas,
            patch,
            joined,
            window,
            blocks,
        })
    }

    /// `[rows, columns]` of vectors, for an image of `[width, height]`.
    fn grid(&self, [width, height]: [usize; 2], scale_to: usize) -> [usize; 2] {
        let unit = (self.patch * self.joined) as f64;
        let [fewest, most] =
            if scale_to == 0 { self.areas.map(|area| area as f64) } else { [(scale_to as f64).powi(2); 2] };
        let sides = [height, width].map(|length| length as f64);
        let nearest = sides.map(|length| (length / unit).round_ties_even());
        let area = sides[0] * sides[1];
        let grid = match nearest[0] * nearest[1] * unit * unit {
            near if near > most => sides.map(|length| (length / (area / most).sqrt() / unit).floor()),
            near if near < fewest => sides.map(|length| (length * (fewest / area).sqrt() / unit).ceil()),
            _ => nearest,
        };
        grid.map(|count| (count as usize).max(1))
    }
}

impl Tower for Qwen {
    fn width(&self) -> usize {
        self.merger[1].weight.dims()[0]
    }

    fn frame(&self, size @ [width, height]: [usize; 2], scale_to: usize) -> Result<Vec<Piece>> {
        require!(
            width.max(height) <= MOST_RATIO * width.min(height),
            "an image of {width} × {height} has one side over {MOST_RATIO} times the other; crop it"
        );
        let grid = self.grid(size, scale_to);
        let patches = grid[0].saturating_mul(grid[1]).saturating_mul(self.joined * self.joined);
        require!(
            patches <= MOST_PATCHES,
            "an image of {width} × {height} would be {patches} patches, past the limit of {MOST_PATCHES}; \
             set image.scale_to to {} or less",
            MOST_PATCHES.isqrt() * self.patch * 7 / 8
        );
        Ok(vec![Piece::Grid(grid.map(|count| count as u16))])
    }

    fn vectors(&self, pixels: &Pixels, scale_to: usize) -> Tensor<2> {
        let grid @ [rows, columns] = self.grid(pixels.size(), scale_to);
        let size = [columns, rows].map(|count| count * self.joined * self.patch);
        let x = self.embedding.of_values(self.levels.patches(&resized(pixels, size, self.filter), self.patch));

        // Patches are put in order of their windows, so that attention skips most keys.
        let cells: Vec<_> = squares(grid, self.window).flatten().collect();
        let (joined, across) = (self.joined, columns * self.joined);
        let of_cell = |&[row, column]: &[usize; 2]| {
            (0..joined * joined).map(move |at| (row * joined + at / joined) * across + column * joined + at % joined)
        };
        let patches: Vec<_> = cells.iter().flat_map(of_cell).collect();
        let place = |patch: usize| [patch / across, patch % across];
        let windows: Vec<_> = patches.iter().map(|&patch| place(patch).map(|at| at / joined / self.window)).collect();
        let dims = [1, patches.len(), patches.len()];
        let full = Mask::from_fn(dims, |_, _, _| true);
        let windowed = Mask::from_fn(dims, |_, query, key| windows[query] == windows[key]);
        let pairs = self.head_size / 4;
        let rotation = Rotation::from_fn(&patches, 2 * pairs, |patch, pair| {
            place(patch)[pair / pairs] as f64 * self.rope_base.powf(-((pair % pairs) as f64) / pairs as f64)
        });
        let x = self.blocks.iter().enumerate().fold(gather_rows(x, &patches).unsqueeze(), |x, (layer, block)| {
            block.of(x, if self.full_layers.contains(&layer) { &full } else { &windowed }, Some(&rotation))
        });
        let merged = self.merger[1].of(gelu_erf(self.merger[0].of(self.norm.of(x).reshape([cells.len() as i64, -1]))));
        let mut order: Vec<_> = (0..cells.len()).collect();
        order.sort_unstable_by_key(|&index| cells[index]);
        gather_rows(merged, &order)
    }
}
