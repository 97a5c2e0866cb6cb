use rand::seq::SliceRandom;
use tacit_core::Rng;

/// A random permutation of `0..labels`.
pub fn shuffled_labels(labels: usize, rng: &mut Rng) -> Vec<usize> {
    let mut labels: Vec<_> = (0..labels).collect();
    labels.shuffle(rng);
    labels
}
