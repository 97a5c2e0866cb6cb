//! The forward pass.

use std::collections::HashMap;

use burn::prelude::*;
use tacit_core::{Error, Input, Result, Slot, require};
use tacit_ops::{KeyValues, dropout, gather_rows};

use crate::block::{AttentionInputs, BlockSettings};
use crate::custom::{DynCustomModel, int_tensor};
use crate::grid::Grid;
use crate::rows::{join, pick};
use crate::{Backbone, Cache, Output, Pass, Read};

impl Backbone {
    /// Runs rows of slots, which may differ in length. Each attends to its row of `cache` and to itself.
    pub fn forward(&self, cache: &Cache, rows: &[impl AsRef<[Slot]>], pass: &Pass<'_>) -> Result<Output> {
        let grid = Grid::new(rows.iter().map(AsRef::as_ref).collect());
        let grid = if pass.bucketed { grid.bucketed(self.device()) } else { grid };
        let batch = grid.rows.len();
        let cached_rows = cache.sights.len();
        require!(batch > 0 && [0, batch].contains(&cached_rows), "{batch} rows cannot run on a cache of {cached_rows}");
        match &self.custom {
            None => self.run_blocks(cache, grid, pass),
            Some(model) => self.run_custom(&**model, cache, grid, pass),
        }
    }

    /// A custom model has no key-value cache, so the cache holds its inputs, and it reads them again.
    fn run_custom(&self, model: &dyn DynCustomModel, cache: &Cache, grid: Grid<'_>, pass: &Pass<'_>) -> Result<Output> {
        require!(
            pass.hooks.is_none() && pass.loops == 1,
            "this method works inside the blocks, which a custom model does not expose; \
             use the built-in backbone, or for DART set rem to none"
        );
        let config = self.config();
        let device = self.device();
        let new = self.embed(&grid, pass)?;
        let earlier = cache.memory(0).into_iter().map(|part| part.keys);
        let inputs = Tensor::cat(earlier.chain([new.clone()]).collect(), 1); // [batch, cached + slots, width]
        let mut output = Output {
            hidden: Tensor::zeros([0, config.width], &device),
            targets: Vec::new(),
            layers: Vec::new(),
            memory: vec![KeyValues::new(new.clone(), new)],
            sights: grid.sights(),
            positions: grid.positions().chunks(grid.length).map(<[_]>::to_vec).collect(),
        };
        let [batch, length, _] = inputs.dims();
        let (positions, is_masked) = cache.replay(&output);
        let positions: Vec<_> = positions.into_iter().map(|position| position.min(config.context - 1)).collect();
        let positions = int_tensor(&positions, [batch, length], &device);
        let mask = Tensor::from_data(TensorData::new(is_masked, [batch, length, length]), &device);

        let cached = length - grid.length;
        let states = if pass.keep_layers {
            let (layers, states) = model.forward_layers(inputs.clone(), positions, mask);
            output.layers = [inputs].into_iter().chain(layers).map(|x| x.narrow(1, cached, grid.length)).collect();
            states
        } else {
            model.forward(inputs, positions, mask)
        };
        let mut picks = Vec::new();
        for (row, indices) in grid.chosen(pass.read).iter().enumerate() {
            picks.extend(indices.iter().map(|index| row * length + cached + index));
            output.targets.extend(indices.iter().map(|&index| grid.rows[row][index].target));
        }
        if !picks.is_empty() {
            output.hidden = pick(states, &picks);
        }
        Ok(output)
    }

    fn run_blocks(&self, cache: &Cache, grid: Grid<'_>, pass: &Pass<'_>) -> Result<Output> {
        let config = self.config();
        let streams = pass.dropout.filter(|_| config.dropout > 0.0);
        let key_rotation = config.rotation(&grid.positions());
        let every = grid.chosen(Read::All);
        let wanted = grid.chosen(pass.read);
        let depth = self.blocks.len() * pass.loops;
        let prunes = !pass.keep_layers && pass.hooks.is_none() && wanted != every && depth > 0;

        let mut x = pass.hooks.into_iter().fold(self.embed(&grid, pass)?, |x, hooks| hooks.embedded(x)); // [batch, slots, width]
        if let Some(streams) = streams {
            x = dropout(x, streams.named("embedding").dropout(config.dropout), None);
        }
        let mut layers = Vec::new();
        let mut memory = Vec::new();
        let mut known_queries = HashMap::new();
        layers.extend(pass.keep_layers.then(|| x.clone()));
        for (layer, block) in self.blocks.iter().cycle().take(depth).enumerate() {
            let extra = pass.hooks.and_then(|hooks| hooks.extra_memory(layer));
            let extra_keys = extra.as_ref().map_or(0, |extra| extra.keys.dims()[1]);
            let pruned = prunes && layer + 1 == depth;
            let queries = known_queries
                .entry((extra_keys, pruned))
                .or_insert_with(|| grid.queries(if pruned { &wanted } else { &every }, cache, extra_keys, config));
            let inputs =
                AttentionInputs { queries, key_rotation: key_rotation.as_ref(), cached: cache.memory(layer), extra };
            let dropout = streams.map(|streams| streams.at(layer as u64));
            let settings = BlockSettings { config, precision: self.precision(), layer, dropout, hooks: pass.hooks };
            x = pass.hooks.into_iter().fold(x, |x, hooks| hooks.block_input(layer, x));
            let own;
            (x, own) = block.forward(x, &inputs, settings);
            memory.push(own);
            layers.extend(pass.keep_layers.then(|| x.clone()));
        }

        let stride = x.dims()[1];
        let mut picks = Vec::new();
        let mut targets = Vec::new();
        for (row, indices) in wanted.iter().enumerate() {
            picks.extend(
                indices.iter().enumerate().map(|(rank, &index)| row * stride + if prunes { rank } else { index }),
            );
            targets.extend(indices.iter().map(|&index| grid.rows[row][index].target));
        }
        let hidden = match picks.len() {
            0 => Tensor::zeros([0, config.width], &x.device()),
            _ => self.final_norm.iter().fold(pick(x, &picks), |x, norm| norm.forward(x, config)),
        };
        Ok(Output { hidden, targets, layers, memory, sights: grid.sights(), positions: Vec::new() })
    }

    /// Each slot's input vector, with its learned position: `[batch, slots, width]`.
    fn embed(&self, grid: &Grid<'_>, pass: &Pass<'_>) -> Result<Tensor<3>> {
        let config = self.config();
        // Table 0 is the tokens'. Each is looked up once; `places` then says where in which look-up a slot's vector is.
        let rows_of = |(_, table): &(_, Tensor<2>)| table.dims()[0];
        let sizes: Vec<_> = [self.vocabulary().size].into_iter().chain(pass.vectors.iter().map(rows_of)).collect();
        let mut lookups = vec![Vec::new(); sizes.len()];
        let mut places = Vec::new();
        for slot in grid.places() {
            let (table, row) = match slot.map_or(Input::Token(0), |slot| slot.input) {
                Input::Token(token) => (0, token),
                Input::Vector { source, row } => match pass.vectors.iter().position(|(name, _)| *name == source) {
                    Some(index) => (index + 1, row),
                    None => return Err(Error::Input(format!("no vectors are named {source}; add them to the pass"))),
                },
                other => return Err(Error::Input(format!("this backbone cannot read {other:?}"))),
            };
            require!(row < sizes[table], "a slot asks for row {row} of a table of {} input vectors", sizes[table]);
            places.push((table, lookups[table].len()));
            lookups[table].push(row);
        }
        let starts: Vec<usize> = (0..sizes.len()).map(|table| lookups[..table].iter().map(Vec::len).sum()).collect();
        let used = lookups.iter().enumerate().filter(|(_, rows)| !rows.is_empty());
        let look_up = |(table, rows): (usize, &Vec<_>)| match table {
            0 => self.embeddings(rows),
            _ => gather_rows(pass.vectors[table - 1].1.clone(), rows),
        };
        let found = join(used.map(look_up).collect());
        let mut x = pick(found, &places.iter().map(|&(table, rank)| starts[table] + rank).collect::<Vec<_>>());
        if let Some(table) = &self.positions {
            let positions: Vec<_> = grid.positions().iter().map(|&position| position.min(config.context - 1)).collect();
            x = x + gather_rows(table.val(), &positions);
        }
        Ok(x.reshape([grid.rows.len(), grid.length, config.width]))
    }
}
