use std::ops::Range;
use std::sync::{Arc, OnceLock};

use burn::prelude::*;
use rayon::prelude::*;

use crate::Ragged;
use crate::cpu::math::LANES;
use crate::device_mask::DeviceMask;

/// Queries whose scores are computed together.
const BAND: usize = 48;

/// An attention mask: which keys each query may attend to, `[batch, queries, keys]`. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Mask(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    dims: [usize; 3],
    visible: Vec<bool>,
    queries: Option<Ragged>,
    bands: OnceLock<Vec<Vec<Band>>>,
    uploaded: OnceLock<Arc<DeviceMask>>,
}

/// Some neighbouring queries, with only the keys that one of them attends to. The other keys are skipped.
#[derive(Debug)]
pub(crate) struct Band {
    pub queries: Range<usize>,
    pub spans: Vec<Range<usize>>,
    /// The spans' total length, rounded up to whole vectors.
    pub stride: usize,
    /// `[queries, stride]`, with the spans side by side.
    pub visible: Vec<bool>,
}

impl Mask {
    /// A mask from its values in row-major order; `true` lets a query attend to a key.
    ///
    /// # Panics
    /// If `visible` does not have `batch * queries * keys` values.
    pub fn new(dims: [usize; 3], visible: Vec<bool>) -> Self {
        Self::ragged(dims, visible, None)
    }

    /// The same for packed queries, whose rows are given. Its dimensions are still those of the padded batch.
    #[doc(hidden)]
    pub fn ragged(dims: [usize; 3], visible: Vec<bool>, queries: Option<Ragged>) -> Self {
        assert!(queries.iter().all(|queries| [queries.rows().len(), queries.length()] == dims[..2]));
        assert_eq!(visible.len(), dims.iter().product::<usize>(), "a mask of {dims:?}");
        Self(Arc::new(Inner { dims, visible, queries, bands: OnceLock::new(), uploaded: OnceLock::new() }))
    }

    /// A mask from `sees(row of the batch, query, key)`.
    pub fn from_fn(dims: [usize; 3], mut sees: impl FnMut(usize, usize, usize) -> bool) -> Self {
        let mut visible = Vec::with_capacity(dims.iter().product());
        for row in 0..dims[0] {
            for query in 0..dims[1] {
                visible.extend((0..dims[2]).map(|key| sees(row, query, key)));
            }
        }
        Self::new(dims, visible)
    }

    /// `[batch, queries, keys]`.
    pub fn dims(&self) -> [usize; 3] {
        self.0.dims
    }

    /// Where packed queries are.
    #[doc(hidden)]
    pub fn queries(&self) -> Option<&Ragged> {
        self.0.queries.as_ref()
    }

    /// Where a row's queries are among all.
    pub(crate) fn queries_of(&self, row: usize) -> Range<usize> {
        Ragged::slots_of(self.queries(), row, self.dims()[1])
    }

    /// The mask as Burn's attention modules take it: `true` hides a key.
    pub fn hidden(&self, device: &Device) -> Tensor<3, Bool> {
        let hidden: Vec<bool> = self.0.visible.iter().map(|visible| !visible).collect();
        Tensor::from_data(TensorData::new(hidden, self.dims()), device)
    }

    /// The mask on `device`, padded to `keys` keys. All layers share one upload.
    pub(crate) fn on(&self, device: &Device, keys: usize) -> Arc<DeviceMask> {
        let upload = || Arc::new(DeviceMask::new(&self.0.visible, self.dims(), keys, device));
        let kept = self.0.uploaded.get_or_init(upload);
        if kept.sees_any.device() == *device && kept.keys == keys { kept.clone() } else { upload() }
    }

    /// The bands of each row of the batch, worked out once for all heads and layers.
    pub(crate) fn bands(&self) -> &[Vec<Band>] {
        let [batch, queries, keys] = self.dims();
        let bands_of = |row: usize| {
            let count = self.queries_of(row).len();
            let band = |first: usize| {
                let range = first..count.min(first + BAND);
                Band::new(&self.0.visible[(row * queries + first) * keys..][..range.len() * keys], range, keys)
            };
            (0..count).step_by(BAND).map(band).collect()
        };
        self.0.bands.get_or_init(|| {
            (0..batch).into_par_iter().with_min_len(1 + (1 << 16) / (queries * keys).max(1)).map(bands_of).collect()
        })
    }
}

impl Band {
    fn new(rows: &[bool], queries: Range<usize>, keys: usize) -> Self {
        let mut seen = vec![false; keys];
        for row in rows.chunks_exact(keys) {
            seen.iter_mut().zip(row).for_each(|(seen, visible)| *seen |= visible);
        }
        let mut spans: Vec<Range<usize>> = Vec::new();
        for key in (0..keys).filter(|&key| seen[key]) {
            match spans.last_mut() {
                // Skipping a gap narrower than a vector saves nothing.
                Some(span) if key < span.end + LANES => span.end = key + 1,
                _ => spans.push(key..key + 1),
            }
        }
        let stride = spans.iter().map(Range::len).sum::<usize>().max(1).next_multiple_of(LANES);
        let mut visible = Vec::with_capacity(queries.len() * stride);
        for (index, row) in rows.chunks_exact(keys).enumerate() {
            spans.iter().for_each(|span| visible.extend_from_slice(&row[span.clone()]));
            visible.resize((index + 1) * stride, false);
        }
        Self { queries, spans, stride, visible }
    }
}
