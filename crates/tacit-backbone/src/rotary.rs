//! The angles of rotary positions, and the layers that differ in them or in how far they see.

use std::collections::BTreeMap;

use tacit_core::{Result, Slot, require, require_within};
use tacit_ops::Rotation;

use crate::{BackboneConfig, Positions, RopeScaling};

/// A slot's position, and its row and column if it is part of an image.
pub type Coordinates = (usize, [usize; 2]);

pub fn coordinates(slot: &Slot) -> Coordinates {
    (slot.position, slot.cell.map(usize::from))
}

/// What sets a block's mask and angles apart from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LayerKind {
    pub window: Option<usize>,
    is_rotated: bool,
}

impl LayerKind {
    pub const PLAIN: Self = Self { window: None, is_rotated: true };
}

impl BackboneConfig {
    /// With loops, `layer` counts on past the last block.
    pub(crate) fn layer_kind(&self, layer: usize) -> LayerKind {
        let block = layer % self.layers;
        let is_sliding = self.sliding_window > 0 && !self.full_layers.contains(&block);
        let is_rotated = !self.unrotated_layers.contains(&block);
        LayerKind { window: is_sliding.then_some(self.sliding_window), is_rotated }
    }

    /// The pairs of a head's channels that are rotated.
    fn rotary_pairs(&self) -> usize {
        (if self.rotary_channels == 0 { self.head_channels() } else { self.rotary_channels }) / 2
    }

    pub(crate) fn check_layer_kinds(&self) -> Result<()> {
        require_within!("model.sliding_window", self.sliding_window, 0..=1 << 20);
        require_within!("model.rotary_channels", self.rotary_channels, 0..=self.head_channels());
        require!(self.rotary_channels.is_multiple_of(2), "model.rotary_channels is odd; they are rotated in pairs");
        require_within!("model.rope_magnitude", self.rope_magnitude, 1e-3..=1e3);
        if self.sliding_rope_base != 0.0 {
            require_within!("model.sliding_rope_base", self.sliding_rope_base, 1.0..=1e12);
        }
        for (key, layers) in [("full_layers", &self.full_layers), ("unrotated_layers", &self.unrotated_layers)] {
            for &layer in layers {
                require_within!(format!("an item of model.{key}"), layer, 0..self.layers);
            }
        }
        for &divisor in &self.rope_divisors {
            require_within!("an item of model.rope_divisors", divisor, 1e-6..=1e9);
        }
        let pairs = self.rotary_pairs();
        require!(
            [0, pairs].contains(&self.rope_divisors.len()),
            "model.rope_divisors has {} items; give one for each of the {pairs} rotated pairs",
            self.rope_divisors.len()
        );
        require!(
            self.rope_sections.is_empty()
                || (self.rope_sections.len() == 3
                    && self.rope_sections.iter().fold(0, |sum: usize, &section| sum.saturating_add(section)) == pairs),
            "model.rope_sections is {:?}; give three numbers that add up to the {pairs} rotated pairs",
            self.rope_sections
        );
        Ok(())
    }

    /// On a grid, pairs take turns to follow the row and the column, each two at one frequency.
    pub(crate) fn rotation(&self, kind: LayerKind, places: &[Coordinates]) -> Option<Rotation> {
        if self.positions != Positions::Rotary || !kind.is_rotated {
            return None;
        }
        let (frequencies, magnitude) = self.frequencies(kind);
        let mut numbers = BTreeMap::new();
        let mut distinct = Vec::new();
        let mut number = |&place: &Coordinates| {
            *numbers.entry(place).or_insert_with(|| {
                distinct.push(place);
                distinct.len() - 1
            })
        };
        let numbered: Vec<_> = places.iter().map(&mut number).collect();
        let angle = |number: usize, pair: usize| {
            let (position, [row, column]) = distinct[number];
            if self.grid_width > 0 {
                let place = |cell| [cell / self.grid_width, cell % self.grid_width][pair % 2] as f64;
                return position.checked_sub(self.grid_start).map_or(-1.0, place) * frequencies[pair / 2 * 2];
            }
            let offset = match self.rope_sections[..] {
                [first, second, _] if pair >= first + second => column,
                [first, ..] if pair >= first => row,
                _ => 0,
            };
            (position + offset) as f64 * frequencies[pair]
        };
        Some(Rotation::from_fn(&numbered, frequencies.len(), angle).within(self.head_channels(), magnitude as f32))
    }

    /// Each pair's radians for one position, and what the pairs are multiplied by.
    fn frequencies(&self, kind: LayerKind) -> (Vec<f64>, f64) {
        let pairs = self.rotary_pairs();
        let plain = |base: f64| (0..pairs).map(move |pair| base.powf(-(pair as f64) / pairs as f64));
        if kind.window.is_some() && self.sliding_rope_base > 0.0 {
            return (plain(self.sliding_rope_base).collect(), 1.0);
        }
        let RopeScaling { factor, original_context, low_turns, high_turns } = self.rope_scaling;
        let stretched = |(pair, plain): (usize, f64)| {
            let turns = plain * original_context / std::f64::consts::TAU;
            let kept = ((turns - low_turns) / (high_turns - low_turns)).clamp(0.0, 1.0);
            plain * (kept + (1.0 - kept) / factor) / self.rope_divisors.get(pair).unwrap_or(&1.0)
        };
        (plain(self.rope_base).enumerate().map(stretched).collect(), self.rope_magnitude)
    }
}
