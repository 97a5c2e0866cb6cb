//! Sections 4.2.1 and 4.3: where a rollout forks, and which of the paths are kept.

use rand::seq::{IndexedRandom, SliceRandom};
use serde::{Deserialize, Serialize};
use tacit_core::{Rng, Streams};
use tacit_rl::{Rollout, advantages};

use crate::I2bConfig;

/// Equation 2's `Ω`: the positions in the top fraction `share` of a rollout by entropy, and at least one.
pub fn fork_candidates(entropies: &[f32], share: f64) -> Vec<usize> {
    let mut sorted = entropies.to_vec();
    sorted.sort_by(|a, b| b.total_cmp(a));
    // Without the margin, 5% of 60 would round up to 4.
    let count = (share * entropies.len() as f64 - 1e-9).ceil().max(1.0) as usize;
    (0..entropies.len()).filter(|&place| entropies[place] >= sorted[count.min(sorted.len()) - 1]).collect()
}

/// The second line of equation 10: the mean over tokens of advantage times entropy. The first is not equal to it.
pub fn bottleneck_score(path: &Rollout) -> f64 {
    let total: f64 = path.entropies.iter().copied().map(f64::from).sum();
    path.advantage * total / path.entropies.len().max(1) as f64
}

/// An original rollout, or a branch of one with the tokens that it shares.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Path {
    /// All its tokens. Its prefix is its prompt.
    pub whole: Rollout,
    /// How many of them were sampled without a latent.
    pub shared: usize,
    /// For a branch, its number among all branches, which is its latent's row.
    pub branch: Option<usize>,
}

impl I2bConfig {
    /// Equation 2's `t*`: the position of the first token that is resampled.
    pub(crate) fn fork(&self, entropies: &[f32], rng: &mut Rng) -> usize {
        fork_candidates(entropies, self.fork_share).choose(rng).copied().unwrap_or(0)
    }

    /// Equation 11 for each prompt. Advantages come first, from all its paths: those that are kept are mostly right.
    pub(crate) fn prune(&self, paths: Vec<Path>, rewards: &[f64], streams: Streams) -> Vec<Path> {
        let mut kept = Vec::new();
        let mut rng = streams.rng();
        for (group, advantages) in paths.chunks(self.paths()).zip(rewards.chunks(self.paths()).map(advantages)) {
            if !self.policy.keeps(&advantages) {
                continue;
            }
            let mut group = group.to_vec();
            group.iter_mut().zip(advantages).for_each(|(path, advantage)| path.whole.advantage = advantage);
            match self.prune_by_score {
                true => group.sort_by(|a, b| bottleneck_score(&b.whole).total_cmp(&bottleneck_score(&a.whole))),
                false => group.shuffle(&mut rng),
            }
            kept.extend(group.into_iter().take(self.kept));
        }
        kept
    }
}
