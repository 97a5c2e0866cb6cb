//! An image as pixels, and as the vectors that a model reads.

use std::ops::Range;
use std::sync::Arc;

use crate::{Result, Token, stable_hash};

/// Fractional bits of a fixed-point resampling weight. Pillow has as many, so the two round alike.
const WEIGHT_BITS: u32 = 22;

/// An image in 8-bit RGB.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pixels {
    width: usize,
    values: Vec<[u8; 3]>,
}

/// The resampling filter for resizing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Filter {
    /// A triangle.
    Bilinear,
    /// The Catmull-Rom cubic.
    Bicubic,
    /// A sinc with three lobes.
    Lanczos,
}

impl Pixels {
    /// An image from its rows, top to bottom.
    ///
    /// # Panics
    /// If it is empty, or `values` are not whole rows.
    pub fn new(width: usize, values: Vec<[u8; 3]>) -> Self {
        assert!(!values.is_empty() && values.len().is_multiple_of(width), "whole rows of {width}");
        Self { width, values }
    }

    /// `[width, height]`.
    pub fn size(&self) -> [usize; 2] {
        [self.width, self.values.len() / self.width]
    }

    /// The pixels, row after row.
    pub fn values(&self) -> &[[u8; 3]] {
        &self.values
    }

    /// A hash of its contents that never changes between releases.
    pub fn key(&self) -> u64 {
        stable_hash(self.values.as_flattened()) ^ self.width as u64
    }

    /// Resizes the image to `size`, then takes a centre crop of `crop`; both are `[width, height]`.
    ///
    /// It rounds as Pillow does, since pretrained encoders were given Pillow's pixels.
    ///
    /// # Panics
    /// If `crop` is empty or larger than `size`.
    pub fn resized(&self, size: [usize; 2], crop: [usize; 2], filter: Filter) -> Self {
        let [across, down] = [0, 1].map(|axis| {
            let first = size[axis].checked_sub(crop[axis]).expect("the crop fits") / 2;
            (first..first + crop[axis]).map(|at| filter.taps(at, self.size()[axis], size[axis])).collect::<Vec<_>>()
        });
        let top = down[0].0.start;
        let bottom = down[crop[1] - 1].0.end;
        let rows = self.values[top * self.width..bottom * self.width].chunks(self.width);
        let narrowed: Vec<_> = rows.flat_map(|row| across.iter().map(|taps| blend(taps, |x| row[x]))).collect();
        let pixel = |taps, x| blend(taps, |y| narrowed[(y - top) * crop[0] + x]);
        Self::new(crop[0], down.iter().flat_map(|taps| (0..crop[0]).map(move |x| pixel(taps, x))).collect())
    }

    /// Its square patches in row order, each as `[3, side, side]`, with `level(channel, value)` for each value.
    pub fn patches(&self, side: usize, level: impl Fn(usize, u8) -> f32) -> Vec<f32> {
        let [columns, rows] = self.size().map(|length| length / side);
        let mut values = Vec::new();
        for patch in 0..rows * columns {
            let corner = (patch / columns * self.width + patch % columns) * side;
            for (channel, y) in (0..3).flat_map(|channel| (0..side).map(move |y| (channel, y))) {
                let line = &self.values[corner + y * self.width..][..side];
                values.extend(line.iter().map(|pixel| level(channel, pixel[channel])));
            }
        }
        values
    }
}

/// The source pixels of one new pixel along one axis, and their weights.
type Taps = (Range<usize>, Vec<i32>);

impl Filter {
    fn taps(self, at: usize, old: usize, new: usize) -> Taps {
        let scale = old as f64 / new as f64;
        // In shrinking, the filter widens so that every pixel counts.
        let centre = (at as f64 + 0.5) * scale;
        let stretch = scale.max(1.0);
        let reach = stretch
            * match self {
                Self::Bilinear => 1.0,
                Self::Bicubic => 2.0,
                Self::Lanczos => 3.0,
            };
        let sources = (centre - reach + 0.5) as usize..old.min((centre + reach + 0.5) as usize);
        let weight = |source: usize| match (self, ((source as f64 + 0.5 - centre) / stretch).abs()) {
            (Self::Bilinear, x) => (1.0 - x).max(0.0),
            (Self::Bicubic, x @ ..1.0) => (1.5 * x - 2.5) * x * x + 1.0,
            (Self::Bicubic, x @ ..2.0) => ((2.5 - 0.5 * x) * x - 4.0) * x + 2.0,
            (Self::Lanczos, x @ ..3.0) => sinc(x) * sinc(x / 3.0),
            (Self::Bicubic | Self::Lanczos, _) => 0.0,
        };
        let unit = f64::from(1 << WEIGHT_BITS) / sources.clone().map(weight).sum::<f64>();
        (sources.clone(), sources.map(|source| (weight(source) * unit).round() as i32).collect())
    }
}

fn sinc(x: f64) -> f64 {
    let angle = x * std::f64::consts::PI;
    if x == 0.0 { 1.0 } else { angle.sin() / angle }
}

fn blend((sources, weights): &Taps, pixel: impl Fn(usize) -> [u8; 3]) -> [u8; 3] {
    let mut sums = [1 << (WEIGHT_BITS - 1); 3];
    for (source, weight) in sources.clone().zip(weights) {
        sums.iter_mut().zip(pixel(source)).for_each(|(sum, value)| *sum += weight * i32::from(value));
    }
    sums.map(|sum| (sum >> WEIGHT_BITS).clamp(0, 255) as u8)
}

/// A part of what an image becomes in a prompt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Piece {
    /// A token that marks the image, or a tile of it.
    Token(Token),
    /// This many of its vectors, each at a position of its own.
    Line(usize),
    /// `[rows, columns]` of its vectors. They share a position, and each has its [cell](crate::Slot::cell).
    Grid([u16; 2]),
}

impl Piece {
    /// The vectors that it takes.
    pub fn vectors(self) -> usize {
        match self {
            Self::Token(_) => 0,
            Self::Line(count) => count,
            Self::Grid([rows, columns]) => usize::from(rows) * usize::from(columns),
        }
    }

    pub(crate) fn slots(self) -> usize {
        if let Self::Token(_) = self { 1 } else { self.vectors() }
    }
}

/// An encoded image: one vector for each sequence position that it takes. Cheap to clone.
#[doc(alias = "image embeddings")]
#[derive(Clone, Debug)]
pub struct Features {
    slots: usize,
    values: Arc<[f32]>,
    key: u64,
    frames: Arc<[Vec<Piece>]>,
}

impl Features {
    /// `values` as `[slots, channels]`.
    ///
    /// # Panics
    /// If `values` does not divide evenly among the slots.
    pub fn new(slots: usize, values: Vec<f32>) -> Self {
        assert!(slots > 0 && values.len().is_multiple_of(slots), "{} values for {slots} slots", values.len());
        let key = values.iter().fold(0u64, |key, value| key.wrapping_mul(0x100_0000_01b3) ^ u64::from(value.to_bits()));
        Self { slots, values: values.into(), key, frames: Arc::default() }
    }

    /// The same as a vision-language model's input vectors. Each image's frame says how it stands in a prompt.
    ///
    /// # Panics
    /// If the frames do not take all the vectors.
    pub fn framed(self, frames: Vec<Vec<Piece>>) -> Self {
        assert_eq!(frames.iter().flatten().map(|piece| piece.vectors()).sum::<usize>(), self.slots);
        Self { frames: frames.into(), ..self }
    }

    /// The frame of each image; none unless it is [framed](Self::framed).
    pub fn frames(&self) -> &[Vec<Piece>] {
        &self.frames
    }

    /// Whether it has frames.
    pub fn is_framed(&self) -> bool {
        !self.frames.is_empty()
    }

    /// The slots that it takes in a prompt.
    pub(crate) fn length(&self) -> usize {
        if self.is_framed() { self.frames.iter().flatten().map(|piece| piece.slots()).sum() } else { self.slots }
    }

    /// Several images of one encoder, one after another. `None` of none.
    pub fn joined(images: &[Self]) -> Option<Self> {
        if images.len() < 2 {
            return images.first().cloned();
        }
        let values = images.iter().map(Self::values).collect::<Vec<_>>().concat();
        let frames = images.iter().flat_map(Self::frames).cloned().collect();
        Some(Self { frames, ..Self::new(images.iter().map(|image| image.slots).sum(), values) })
    }

    /// `[slots, channels]`.
    pub fn shape(&self) -> [usize; 2] {
        [self.slots, self.values.len() / self.slots]
    }

    /// The vectors, one after another.
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// A hash of its values.
    pub fn key(&self) -> u64 {
        self.key
    }
}

impl PartialEq for Features {
    fn eq(&self, other: &Self) -> bool {
        (self.shape(), &self.frames) == (other.shape(), &other.frames)
            && self.values.iter().zip(other.values()).all(|(a, b)| a.to_bits() == b.to_bits())
    }
}

impl Eq for Features {}

impl std::hash::Hash for Features {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}

/// Turns pixels into features. It is frozen; the backbone trains a projector on top of it.
pub trait ImageEncoder: Send + Sync {
    /// The `[slots, channels]` of every image. Slots of 0 say that its features are [framed](Features::framed), and
    /// need no projector.
    fn shape(&self) -> [usize; 2];

    /// One image's features.
    fn encode(&self, pixels: &Pixels) -> Result<Features>;
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grey(width: usize, levels: &[u8]) -> Pixels {
        Pixels::new(width, levels.iter().map(|&level| [level; 3]).collect())
    }

    #[test]
    fn resizing_gives_the_values_worked_out_by_hand() {
        let ramp = grey(2, &[0, 200]);
        assert_eq!(ramp.resized([4, 1], [4, 1], Filter::Bilinear), grey(4, &[0, 50, 150, 200]));
        assert_eq!(ramp.resized([4, 3], [2, 1], Filter::Bilinear), grey(2, &[50, 150]));
        assert_eq!(ramp.resized([2, 1], [2, 1], Filter::Bicubic), ramp);
        // Weights 3/7, 3/7 and 1/7, and their mirror image.
        assert_eq!(grey(1, &[0, 70, 140, 210]).resized([1, 2], [1, 2], Filter::Bilinear), grey(1, &[50, 160]));
    }

    #[test]
    fn patches_go_row_by_row_and_channel_by_channel() {
        let patches =
            grey(4, &[0, 1, 2, 3, 4, 5, 6, 7]).patches(2, |channel, value| (10 * channel as u8 + value).into());
        assert_eq!(patches[..8], [0.0, 1.0, 4.0, 5.0, 10.0, 11.0, 14.0, 15.0]);
        assert_eq!(patches[12..16], [2.0, 3.0, 6.0, 7.0]);
    }
}
