use rand::{RngExt, SeedableRng};
use tacit_ops::Dropout;

/// The random generator. Its output is fixed by its seed on every platform.
pub type Rng = rand_chacha::ChaCha8Rng;

/// Seeded random generators, derived from one seed like JAX's PRNG keys.
///
/// Each method returns an independent child generator. Its output depends only on its path, such as (seed, step,
/// purpose), and never on what was drawn before. That is why a resumed run repeats an uninterrupted one.
#[doc(alias("rng", "seed", "PRNGKey"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Streams {
    key: u64,
    first_row: usize,
}

impl Streams {
    /// The root generator of a seed.
    pub fn new(seed: u64) -> Self {
        Self { key: mix(seed), first_row: 0 }
    }

    /// The child for an index, such as a step or a layer.
    #[doc(alias = "fold_in")]
    pub fn at(self, index: u64) -> Self {
        Self { key: mix(self.key.rotate_left(23) ^ mix(index)), ..self }
    }

    /// The child for a row of the batch. It is the same however the batch is split among devices.
    pub fn row(self, row: usize) -> Self {
        self.at((self.first_row + row) as u64).starting_at(0)
    }

    /// This generator for a batch in which each row is repeated `times` times consecutively.
    pub fn repeated(self, times: usize) -> Self {
        self.starting_at(self.first_row * times)
    }

    /// The child for draws that span all of this device's rows. They depend on how the batch is split.
    pub fn shard(self) -> Self {
        if self.first_row == 0 { self } else { self.row(0) }
    }

    /// One dropout mask with probability `rate`, for this device's rows.
    pub fn dropout(self, rate: f64) -> Dropout {
        Dropout::new(rate, self.key).starting_at(self.first_row)
    }

    pub(crate) fn starting_at(self, first_row: usize) -> Self {
        Self { first_row, ..self }
    }

    /// The child for a named purpose.
    pub fn named(self, purpose: &str) -> Self {
        self.at(stable_hash(purpose.as_bytes()))
    }

    /// This generator's seed, as one random number.
    pub fn key(self) -> u64 {
        self.key
    }

    /// Endless draws from the standard normal distribution.
    pub fn normals(self) -> impl Iterator<Item = f32> {
        let mut rng = self.rng();
        std::iter::repeat_with(move || rng.sample(rand_distr::StandardNormal))
    }

    /// A [`Rng`] seeded from this generator.
    pub fn rng(self) -> Rng {
        Rng::seed_from_u64(self.key)
    }
}

/// A hash that never changes between releases, since data splits depend on it: FNV-1a, then mixed.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    mix(bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)))
}

/// One step of SplitMix64.
fn mix(state: u64) -> u64 {
    let bits = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_mixer_gives_splitmix64s_first_output() {
        assert_eq!(mix(0), 0xe220_a839_7b1d_cdaf);
    }

    #[test]
    fn every_path_has_its_own_stream() {
        let mut keys = HashSet::new();
        for (seed, step) in (0..30).flat_map(|seed| (0..30).map(move |step| (seed, step))) {
            for purpose in ["dropout", "offsets"] {
                assert!(keys.insert(Streams::new(seed).at(step).named(purpose).key()));
            }
        }
    }
}
