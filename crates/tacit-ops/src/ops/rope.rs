use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use burn::prelude::*;

use super::index_tensor;
use crate::cpu::threads::each_row;
use crate::cpu::{Buffer, Tape, fuses, lanes};

/// The angles of rotary position embedding (RoPE) for a batch of positions. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Rotation {
    half: usize,
    /// The channels of a head. Those past the pairs are left alone.
    head_size: usize,
    /// For each distinct position, `half` cosines and then `half` sines.
    table: Arc<[f32]>,
    /// Each slot's row of the table.
    rows: Arc<[usize]>,
    /// Each slot's angles on a device, for all layers.
    uploaded: Arc<OnceLock<Tensor<3>>>,
}

impl Rotation {
    /// Rotates pair `i` of every head at index `s` by `positions[s] * frequencies[i]` radians.
    pub fn new(positions: &[usize], frequencies: &[f64]) -> Self {
        Self::from_fn(positions, frequencies.len(), |position, pair| position as f64 * frequencies[pair])
    }

    /// Rotates each of a head's `pairs` by `angle(position, pair)` radians.
    pub fn from_fn(positions: &[usize], pairs: usize, angle: impl Fn(usize, usize) -> f64) -> Self {
        let mut table = Vec::new();
        let mut known = BTreeMap::new();
        let mut row_of = |&position: &usize| {
            let next = known.len();
            *known.entry(position).or_insert_with(|| {
                let angles = (0..pairs).map(|pair| angle(position, pair));
                table.extend(angles.clone().map(f64::cos).chain(angles.map(f64::sin)).map(|value| value as f32));
                next
            })
        };
        let rows = positions.iter().map(&mut row_of).collect();
        Self { half: pairs, head_size: 2 * pairs, table: table.into(), rows, uploaded: Arc::default() }
    }

    /// The same for heads of `head_size` channels, of which the first are rotated and multiplied by `magnitude`.
    #[doc(hidden)]
    pub fn within(self, head_size: usize, magnitude: f32) -> Self {
        assert!(head_size >= 2 * self.half);
        let table = self.table.iter().map(|value| value * magnitude).collect();
        Self { head_size, table, uploaded: Arc::default(), ..self }
    }

    fn turn(&self, mut values: Buffer, direction: f32) -> Buffer {
        let width = values.width();
        let half = self.half;
        each_row(
            &mut values,
            width,
            #[inline(always)]
            |slot, heads| {
                let (cos, sin) = self.table[self.rows[slot] * 2 * half..][..2 * half].split_at(half);
                for head in heads.chunks_exact_mut(self.head_size) {
                    let (first, second) = head.split_at_mut(half);
                    // Heads are often too narrow for the compiler's own vector loop to start.
                    let whole = half / 8 * 8;
                    for at in (0..whole).step_by(8) {
                        turn_pairs::<8>(&mut first[at..], &mut second[at..], &cos[at..], &sin[at..], direction);
                    }
                    for at in whole..half {
                        turn_pairs::<1>(&mut first[at..], &mut second[at..], &cos[at..], &sin[at..], direction);
                    }
                }
            },
        );
        values
    }
}

#[inline(always)]
fn turn_pairs<const N: usize>(first: &mut [f32], second: &mut [f32], cos: &[f32], sin: &[f32], direction: f32) {
    let read = |values: &[f32]| *values.first_chunk::<N>().expect("N pairs are left");
    let a = read(first);
    let b = read(second);
    let cos = read(cos);
    let sin = read(sin);
    first[..N].copy_from_slice(&lanes::<N>(|i| a[i] * cos[i] - b[i] * sin[i] * direction));
    second[..N].copy_from_slice(&lanes::<N>(|i| b[i] * cos[i] + a[i] * sin[i] * direction));
}

/// Rotary position embedding of `x` `[batch, slots, heads * head size]`.
///
/// Dimension `i` of a head pairs with dimension `i + head size / 2`, as in Hugging Face's Llama.
pub fn rope(x: Tensor<3>, rotation: &Rotation) -> Tensor<3> {
    let [batch, slots, width] = x.dims();
    let half = rotation.half;
    assert!(rotation.rows.len() == batch * slots && width.is_multiple_of(rotation.head_size));
    if !fuses(&x) {
        let device = x.device().without_autodiff();
        let upload = || {
            let table = TensorData::new(rotation.table.to_vec(), [rotation.table.len() / (2 * half), 1, 2 * half]);
            Tensor::<3>::from_data(table, &device).select(0, index_tensor(&rotation.rows, &device))
        };
        let kept = rotation.uploaded.get_or_init(upload);
        let table = if kept.device() == device { kept.clone() } else { upload() }.cast(x.dtype());
        let halves = |x: Tensor<3>| (x.clone().narrow(2, 0, half), x.narrow(2, half, half));
        let (cos, sin) = halves(table);
        let heads = x.reshape([batch * slots, width / rotation.head_size, rotation.head_size]);
        let (a, b) = halves(heads.clone());
        let mut turned = vec![a.clone() * cos.clone() - b.clone() * sin.clone(), b * cos + a * sin];
        let rest = rotation.head_size - 2 * half;
        turned.extend((rest > 0).then(|| heads.narrow(2, 2 * half, rest)));
        return Tensor::cat(turned, 2).reshape([batch, slots, width]);
    }
    let mut tape = Tape::default();
    let (x, operand) = tape.input(x);
    let rotation = rotation.clone();
    tape.finish(rotation.turn(x, 1.0), move |dy, gradients| {
        gradients.add(operand.expect("the only input"), rotation.turn(dy, -1.0));
    })
}
