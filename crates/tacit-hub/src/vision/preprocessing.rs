//! What a `preprocessor_config.json` does to an image.

use serde_json::{Value, json};
use tacit_core::{Filter, Pixels, Result, require, require_within};

use crate::architecture::Options;

pub const PREPROCESSOR: &str = "preprocessor_config.json";

pub struct Preprocessing {
    /// The side of the square that the model gets.
    pub side: usize,
    /// The length of the shorter side before the centre crop. Without one, the whole image is resized to a square.
    shortest: Option<usize>,
    filter: Filter,
    levels: Levels,
}

/// How 8-bit values become the model's numbers.
pub struct Levels {
    rescale: f32,
    mean: [f32; 3],
    std: [f32; 3],
}

impl Levels {
    pub fn read(options: &Options<'_>) -> Result<Self> {
        ["do_resize", "do_rescale", "do_normalize"].iter().try_for_each(|key| options.only(key, &[json!(true)]))?;
        let std: [f32; 3] = options.get("image_std")?;
        require!(std.iter().all(|&std| std > 0.0), "image_std is {std:?}; correct it");
        Ok(Self { rescale: options.or("rescale_factor", 1.0 / 255.0)?, mean: options.get("image_mean")?, std })
    }

    /// The normalised values of each patch: `[patches, 3 * patch * patch]`.
    pub fn patches(&self, pixels: &Pixels, patch: usize) -> Vec<f32> {
        pixels
            .patches(patch, |channel, value| (f32::from(value) * self.rescale - self.mean[channel]) / self.std[channel])
    }
}

/// The filter that `resample` names by Pillow's number.
pub fn filter(options: &Options<'_>, default: Filter) -> Result<Filter> {
    options.only("resample", &[json!(1), json!(2), json!(3)])?;
    let named: usize = options.or("resample", 0)?;
    Ok([default, Filter::Lanczos, Filter::Bilinear, Filter::Bicubic][named])
}

/// A size that is one number, or an equal height and width.
fn square(size: &Value) -> Option<usize> {
    size.as_u64().or(size["height"].as_u64().filter(|_| size["height"] == size["width"])).map(|side| side as usize)
}

impl Preprocessing {
    pub fn read(json: &Value) -> Result<Self> {
        let options = Options(json);
        let levels = Levels::read(&options)?;
        let crops = options
            .or("do_center_crop", json["image_processor_type"].as_str().is_some_and(|name| name.starts_with("Bit")))?;
        let shortest = json["size"]["shortest_edge"].as_u64().map(|side| side as usize).filter(|_| crops);
        let side = if crops {
            square(&json["crop_size"]).filter(|&side| Some(side) <= shortest)
        } else {
            square(&json["size"])
        };
        require!(side.is_some(), "size = {} is not supported; use a model that takes square images", json["size"]);
        require_within!("size", shortest.or(side).unwrap_or(0), 1..=2048);
        let filter = filter(&options, if crops { Filter::Bicubic } else { Filter::Bilinear })?;
        Ok(Self { side: side.unwrap_or(0), shortest, filter, levels })
    }

    /// The normalised values of each patch: `[patches, 3 * patch * patch]`.
    pub fn patches(&self, pixels: &Pixels, patch: usize) -> Vec<f32> {
        let size = pixels.size();
        let crop = [self.side; 2];
        let size = self.shortest.map_or(crop, |shortest| size.map(|length| shortest * length / size[0].min(size[1])));
        self.levels.patches(&pixels.resized(size, crop, self.filter), patch)
    }
}
