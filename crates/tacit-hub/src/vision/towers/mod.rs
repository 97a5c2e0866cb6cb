//! The image encoders of vision-language models, with their own preprocessing. Their features are input vectors of the
//! language model.

mod blocks;
mod qwen;
mod smolvlm;

use burn::prelude::*;
use serde_json::Value;
use tacit_core::{Filter, Piece, Pixels, Result};

use super::preprocessing::PREPROCESSOR;
use crate::architecture::{Family, Options, families};
use crate::source::{Source, parse};
use crate::tensors::Tensors;

pub const PROCESSOR: &str = "processor_config.json";

pub trait Tower: Send + Sync {
    /// The channels of a vector.
    fn width(&self) -> usize;

    /// How an image of `[width, height]` stands in a prompt. A `scale_to` of 0 leaves its size to the model's settings.
    fn frame(&self, size: [usize; 2], scale_to: usize) -> Result<Vec<Piece>>;

    /// The vectors of an image whose frame is allowed.
    fn vectors(&self, pixels: &Pixels, scale_to: usize) -> Tensor<2>;
}

/// `None` unless `config` is a vision-language model's. Without a device no weights are read, and only frames are right.
pub fn load(source: &Source, config: &Value, device: Option<&Device>) -> Result<Option<Box<dyn Tower>>> {
    let is_of = |family: &&Family| family.model_types.iter().any(|name| config["model_type"] == *name);
    let Some(family) = [&families::SMOLVLM, &families::QWEN_VL].into_iter().find(is_of) else { return Ok(None) };
    // transformers 5 keeps these among the processor's settings.
    let processor = source.text(PROCESSOR)?.map(|text| parse(PROCESSOR, &text));
    let preprocessor = match processor.transpose()?.map(|mut json| json.get_mut("image_processor").map(Value::take)) {
        Some(Some(json)) => json,
        _ => parse(PREPROCESSOR, &source.needed(PREPROCESSOR)?)?,
    };
    let tensors = device.map(|_| Tensors::open(&source.weight_files()?, |name| family.in_full(name))).transpose()?;
    let mut reader = blocks::Reader { tensors, device: &device.cloned().unwrap_or_else(Device::flex) };
    let [config, preprocessor] = [config, &preprocessor].map(Options);
    let tower: Box<dyn Tower> = match family.model_types == families::QWEN_VL.model_types {
        true => Box::new(qwen::Qwen::load(&config, &preprocessor, &mut reader)?),
        false => Box::new(smolvlm::SmolVlm::load(&config, &preprocessor, source, &mut reader)?),
    };
    reader.tensors.iter().try_for_each(|tensors| tensors.require_all_used(|name| !family.is_of_vision(name)))?;
    Ok(Some(tower))
}

/// The cells `[row, column]` of each square of `side` in a grid of `[rows, columns]`. Both go row by row, and a square
/// at an edge may be cut.
fn squares([rows, columns]: [usize; 2], side: usize) -> impl Iterator<Item = Vec<[usize; 2]>> {
    let cells = |rows: Vec<usize>, columns: Vec<usize>| -> Vec<[usize; 2]> {
        rows.iter().flat_map(|&row| columns.iter().map(move |&column| [row, column])).collect()
    };
    let corners = cells((0..rows).step_by(side).collect(), (0..columns).step_by(side).collect());
    corners.into_iter().map(move |[top, left]| {
        cells((top..rows.min(top + side)).collect(), (left..columns.min(left + side)).collect())
    })
}

/// As Pillow 13, which changes the height first where that shrinks far more than the width. Each pass rounds.
fn resized(pixels: &Pixels, size: [usize; 2], filter: Filter) -> Pixels {
    let [narrower, lower] = [0, 1].map(|axis| pixels.size()[axis] as i64 - size[axis] as i64);
    let halfway = [pixels.size()[0], size[1]];
    let lowered = (lower > 0 && lower > 2 * narrower).then(|| pixels.resized(halfway, halfway, filter));
    lowered.as_ref().unwrap_or(pixels).resized(size, size, filter)
}
