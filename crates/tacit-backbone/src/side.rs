//! A second stream through the blocks, which reads the first one's keys and values and adds none.

use burn::prelude::*;
use tacit_core::{Result, Slot, require};
use tacit_ops::Mask;

use crate::block::BlockSettings;
use crate::grid::{Grid, Queries};
use crate::{Backbone, Cache, SidePath};

impl Backbone {
    /// The final states of a side stream with the inputs `x` `[rows, longest row or more, width]`, in that shape.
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
        let mut grid = Grid::new(rows.iter().map(AsRef::as_ref).collect());
        let config = self.config();
        grid.length = grid.length.max(x.dims()[1]);
        let expected = [cache.sights.len(), grid.length, config.width];
        require!(
            !rows.is_empty() && rows.len() == expected[0] && x.dims() == expected,
            "a side stream of {:?} does not fit its cache and slots; give {expected:?}",
            x.dims()
        );
        let cached = cache.sights.iter().flat_map(|row| std::iter::repeat_n(row, grid.length));
        let visible = grid.places().zip(cached).flat_map(|(slot, cached)| {
            cached.iter().map(move |other| slot.zip(*other).is_some_and(|(slot, other)| slot.sight.sees(&other)))
        });
        let mask = Mask::new([rows.len(), grid.length, cache.sights[0].len()], visible.collect());
        let queries = Queries { picks: None, rotation: config.rotation(&grid.positions()), mask };
        let x = self.blocks.iter().enumerate().fold(x, |x, (layer, block)| {
            let settings =
                BlockSettings { config, precision: self.precision(), layer, dropout: None, hooks: Some(path) };
            block.beside(x, &queries, &cache.memory(layer), settings, path)
        });
        Ok(self.final_norm.iter().fold(x, |x, norm| norm.forward(x, config)))
    }
}
