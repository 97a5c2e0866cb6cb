//! ProsQA's graphs, after algorithm 1 of its paper.

use rand::RngExt;
use rand::seq::IndexedRandom;
use tacit_core::{Rng, stable_hash};

/// The paper gives no number of nodes. This range, and the chance that a node without parents is drawn again, give the
/// nodes, edges and people that the public validation file has.
const NODES: std::ops::RangeInclusive<usize> = 21..=25;
const REDRAWN: f64 = 0.8;
const MEAN_PARENTS: f64 = 1.5;
/// The chance that a node's parents come from outside the first person's family, and again for the second's.
const EXCLUSIVE: f64 = 0.35;
/// There are names for this many.
const MOST_PEOPLE: usize = 8;

/// A directed graph of at most 64 nodes: each node's parents, as bits.
pub struct Dag(pub Vec<u64>);

fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        lowest
    })
}

fn poisson(rng: &mut Rng) -> usize {
    let products = std::iter::successors(Some(1.0), |product| Some(product * rng.random::<f64>()));
    products.skip(1).take_while(|&product| product > (-MEAN_PARENTS).exp()).count()
}

impl Dag {
    /// Starts from two people, 0 and 1, and adds nodes that prefer deep parents.
    pub fn grown(rng: &mut Rng) -> Self {
        let mut parents = vec![0u64; 2];
        let mut families = [1u64, 2];
        let mut depths = vec![0; 2];
        for node in 2..rng.random_range(NODES) {
            let is_full = parents.iter().filter(|&&own| own == 0).count() >= MOST_PEOPLE;
            let mut count = poisson(rng);
            while count == 0 && (is_full || rng.random_bool(REDRAWN)) {
                count = poisson(rng);
            }
            let barred = families.get((rng.random::<f64>() / EXCLUSIVE) as usize).copied().unwrap_or(0);
            let mut own = 0;
            for _ in 0..count {
                let open = ((1 << node) - 1) & !barred & !own;
                // In proportion to 1.5 × depth + 1.
                let weight = |parent: usize| 3 * depths[parent] + 2;
                let mut left = rng.random_range(0..members(open).map(weight).sum::<i64>().max(1));
                let is_drawn = |&parent: &usize| {
                    left -= weight(parent);
                    left < 0
                };
                own |= members(open).find(is_drawn).map_or(0, |parent| 1 << parent);
            }
            families.iter_mut().filter(|family| **family & own != 0).for_each(|family| *family |= 1 << node);
            depths.push(members(own).map(|parent| depths[parent] + 1).min().unwrap_or(0));
            parents.push(own);
        }
        Self(parents)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn edges(&self) -> impl Iterator<Item = [usize; 2]> {
        self.0.iter().enumerate().flat_map(|(node, &parents)| members(parents).map(move |parent| [parent, node]))
    }

    pub fn is_person(&self, node: usize) -> bool {
        self.0[node] == 0
    }

    pub fn is_leaf(&self, node: usize) -> bool {
        self.0.iter().all(|parents| parents >> node & 1 == 0)
    }

    /// Each node's distance from the nearest of `sources`, if one reaches it.
    pub fn hops_from(&self, sources: &[usize]) -> Vec<Option<usize>> {
        let mut hops = vec![None; self.len()];
        let mut frontier = sources.iter().fold(0u64, |set, source| set | 1 << source);
        let mut distance = 0;
        while frontier != 0 {
            members(frontier).for_each(|node| hops[node] = Some(distance));
            let next = (0..self.len()).filter(|&node| hops[node].is_none() && self.0[node] & frontier != 0);
            frontier = next.fold(0, |set, node| set | 1 << node);
            distance += 1;
        }
        hops
    }

    /// The concepts that `person` reaches, and nobody else.
    pub fn own_nodes(&self, person: usize) -> impl Iterator<Item = usize> {
        let others: Vec<_> = (0..self.len()).filter(|&node| self.is_person(node) && node != person).collect();
        let theirs = self.hops_from(&others);
        (0..self.len()).filter(move |&node| node != person && theirs[node].is_none())
    }

    /// One of the shortest paths to a `goal` that `start` reaches, with both ends.
    pub fn shortest_path(&self, start: usize, goal: usize, rng: &mut Rng) -> Vec<usize> {
        let hops = self.hops_from(&[start]);
        let before = |&node: &usize| {
            let nearer = hops[node]?.checked_sub(1)?;
            members(self.0[node])
                .filter(|&parent| hops[parent] == Some(nearer))
                .collect::<Vec<_>>()
                .choose(rng)
                .copied()
        };
        let mut path: Vec<_> = std::iter::successors(Some(goal), before).collect();
        path.reverse();
        path
    }

    /// Equal for graphs that differ in their names alone: a sum over the edges, of a hash of their ends' degrees.
    pub fn identity(&self) -> String {
        let mut degrees = vec![[0u8; 2]; self.len()];
        for [from, to] in self.edges() {
            degrees[from][0] += 1;
            degrees[to][1] += 1;
        }
        let hashes = self.edges().map(|edge| stable_hash(edge.map(|node| degrees[node]).as_flattened()));
        format!("{:x}", hashes.fold(0, u64::wrapping_add))
    }
}
