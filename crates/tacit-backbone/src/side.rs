//! A second stream through the blocks, which reads the first one's keys and values and adds none.

use std::collections::HashMap;

use burn::prelude::*;
use tacit_core::{Result, Slot, require};
use tacit_ops::Mask;

use crate::block::BlockSettings;
use crate::grid::{Grid, Queries};
use crate::packing::Packing;
use crate::rotary::LayerKind;
use crate::standing::Standing;
use crate::{Backbone, Cache, SidePath};

impl Backbone {
    /// The final states of a side stream with the inputs `x` `[rows, longest row or more, width]`, in that shape.
    /// Without padding, `x` is `[1, slots of all rows, width]`.
    ///
    /// Each place stands beside a slot of `rows`: it has that slot's position, and sees in `cache` what that slot does.
    pub fn beside(
        &self,
        cache: &Cache,
        rows: &[impl AsRef<[Slot]>],
        x: Tensor<3>,
        path: &dyn SidePath,
    ) -> Result<Tensor<3>> {
        self.require_built_in("a second residual stream, as L2D has,")?;
        let config = self.config();
        let [batch, length, _] = x.dims();
        let is_packed = batch == 1 && rows.len() > 1;
        let mut grid = Grid::new(rows.iter().map(AsRef::as_ref).collect(), if is_packed { 1 } else { length }, None);
        if is_packed {
            grid.packing = Packing::packed(grid.lengths(), grid.length, grid.lengths().sum());
        }
        let expected = [grid.packing.dims[0], grid.packing.dims[1], config.width];
        require!(
            !rows.is_empty() && rows.len() == cache.sights.len() && x.dims() == expected,
            "a side stream of {:?} does not fit its slots and its cache of {} rows; give {expected:?}",
            x.dims(),
            cache.sights.len()
        );
        let dims = [rows.len(), grid.length, cache.sights[0].len()];
        let queries_of = |kind: LayerKind| {
            let visible = grid.sights().into_iter().zip(&cache.sights).flat_map(|(own, cached)| {
                let sees = |own: Option<Standing>| {
                    cached
                        .iter()
                        .map(move |other| own.zip(*other).is_some_and(|(own, other)| own.sees(&other, kind.window)))
                };
                own.into_iter().flat_map(sees)
            });
            let mask = Mask::ragged(dims, visible.collect(), grid.packing.rows.clone());
            let rotation = config.rotation(kind, &grid.coordinates());
            Queries { picks: None, rotation, mask, packing: grid.packing.clone() }
        };
        let mut known_queries = HashMap::new();
        let x = self.blocks.iter().enumerate().fold(x, |x, (layer, block)| {
            let queries = known_queries.entry(config.layer_kind(layer)).or_insert_with_key(|&kind| queries_of(kind));
            let settings = BlockSettings {
                config,
                precision: self.precision(),
                layer,
                dropout: None,
                rows: None,
                hooks: Some(path),
            };
            block.beside(x, queries, &cache.parts(layer), settings, path)
        });
        Ok(self.final_norm.iter().fold(x, |x, norm| norm.forward(x, config)))
    }
}
