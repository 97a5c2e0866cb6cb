//! The forward pass.

use std::collections::HashMap;
use std::iter::repeat_n;

use burn::prelude::*;
use tacit_core::{Error, Input, Result, Slot, require};
use tacit_ops::internal::{awake, ragged_dropout};
use tacit_ops::{KeyValues, gather_rows};

use crate::block::{AttentionInputs, BlockSettings};
use crate::custom::{DynCustomModel, int_tensor};
use crate::grid::Grid;
use crate::packing::Packing;
use crate::rows::{join, pick};
use crate::{Backbone, Cache, Output, Pass, Read, previous};

impl Backbone {
    /// Runs rows of slots, which may differ in length. Each attends to its row of `cache` and to itself.
    pub fn forward(&self, cache: &Cache, rows: &[impl AsRef<[Slot]>], pass: &Pass<'_>) -> Result<Output> {
        let device = self.device();
        let grid = Grid::new(rows.iter().map(AsRef::as_ref).collect(), 1, pass.bucketed.then(|| device.clone()));
        let batch = grid.rows.len();
        let cached_rows = cache.sights.len();
        require!(batch > 0 && [0, batch].contains(&cached_rows), "{batch} rows cannot run on a cache of {cached_rows}");
        require!(
            pass.layers_at
                .iter()
                .all(|slots| slots.len() == batch
                    && slots.iter().zip(grid.lengths()).all(|(&slot, length)| slot < length)),
            "layers_at must name one slot of each of the {batch} rows"
        );
        match &self.custom {
            None if device.is_autodiff() => self.run_blocks(cache, grid, pass),
            None => awake(|| self.run_blocks(cache, grid, pass)),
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
            latest: Vec::new(),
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
            let own = |x: Tensor<3>| kept(x.narrow(1, cached, grid.length), &grid, pass);
            output.layers = [inputs].into_iter().chain(layers).map(own).collect();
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

    fn run_blocks(&self, cache: &Cache, mut grid: Grid<'_>, pass: &Pass<'_>) -> Result<Output> {
        let config = self.config();
        let device = self.device();
        let packing = Packing::best(grid.lengths(), grid.length, &device);
        let packed_hooks = pass.hooks.filter(|_| packing.rows.is_some()).and_then(|hooks| {
            hooks.packed(&packing.spread(grid.lengths().enumerate().map(|(row, length)| repeat_n(row, length)), 0))
        });
        if pass.hooks.is_none() || packed_hooks.is_some() {
            grid.packing = packing;
        }
        let hooks = packed_hooks.as_deref().or(pass.hooks);
        let streams = pass.dropout.filter(|_| config.dropout > 0.0);
        let key_rows = grid.packing.rows.as_ref();
        let wanted = grid.chosen(pass.read);
        let depth = self.blocks.len() * pass.loops;
        let needs_all = pass.keep_layers || hooks.is_some() || pass.loop_gate.is_some();
        let prunes = !needs_all && wanted != grid.chosen(Read::All) && depth > 0;

        let mut x = self.embed(&grid, pass)?; // [batch, slots, width], or packed [1, all slots, width]
        let mut latest = cache.latest.clone();
        if let Some(table) = &self.previous_tokens {
            latest.resize(grid.rows.len(), None);
            x = x + grid.packing.shaped(previous::embed(table.val(), &grid, &mut latest)) * config.embedding_scale;
        }
        x = hooks.into_iter().fold(x, |x, hooks| hooks.embedded(x));
        if let Some(streams) = streams {
            x = ragged_dropout(x, key_rows, streams.named("embedding").dropout(config.dropout), None);
        }
        let mut layers = Vec::new();
        let mut memory = Vec::new();
        let mut known_rotations = HashMap::new();
        let mut known_queries = HashMap::new();
        let mut packing = grid.packing.clone();
        layers.extend(pass.keep_layers.then(|| kept(x.clone(), &grid, pass)));
        for (layer, block) in self.blocks.iter().cycle().take(depth).enumerate() {
            let extra = pass.hooks.and_then(|hooks| hooks.extra_memory(layer));
            let extra_keys = extra.as_ref().map_or(0, |extra| extra.keys.dims()[1]);
            let chosen = (prunes && layer + 1 == depth).then_some((&wanted[..], &device));
            let kind = config.layer_kind(layer);
            let key_rotation =
                known_rotations.entry(kind).or_insert_with(|| config.rotation(kind, &grid.coordinates()));
            let queries = known_queries
                .entry((extra_keys, chosen.is_some(), kind))
                .or_insert_with(|| grid.queries(chosen, cache, extra_keys, config, kind));
            packing = queries.packing.clone();
            let inputs = AttentionInputs {
                queries,
                key_rotation: key_rotation.as_ref(),
                key_rows,
                cached: cache.parts(layer),
                extra,
            };
            let dropout = streams.map(|streams| streams.at(layer as u64));
            let rows = packing.rows.as_ref();
            let settings = BlockSettings { config, precision: self.precision(), layer, dropout, rows, hooks };
            x = hooks.into_iter().fold(x, |x, hooks| hooks.block_input(layer, x));
            let own;
            let gated = pass.loop_gate.as_ref().filter(|_| layer >= self.blocks.len()).map(|gate| (gate, x.clone()));
            (x, own) = block.forward(x, &inputs, settings);
            if let Some((gate, before)) = gated {
                x = before.clone() + gate.clone() * (x - before);
            }
            memory.push(own);
            layers.extend(pass.keep_layers.then(|| kept(x.clone(), &grid, pass)));
        }

        let mut picks = Vec::new();
        let mut targets = Vec::new();
        for (row, indices) in wanted.iter().enumerate() {
            let start = packing.start(row);
            picks.extend(indices.iter().enumerate().map(|(rank, &index)| start + if prunes { rank } else { index }));
            targets.extend(indices.iter().map(|&index| grid.rows[row][index].target));
        }
        let hidden = match picks.len() {
            0 => Tensor::zeros([0, config.width], &x.device()),
            _ => self.normalised(pick(x, &picks)),
        };
        Ok(Output { hidden, targets, layers, memory, sights: grid.sights(), latest, positions: Vec::new() })
    }

    /// Each slot's input vector, with its learned position, in the grid's places.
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
        Ok(grid.packing.shaped(x))
    }
}

/// What [`Output::layers`] gets of a block's output.
fn kept(x: Tensor<3>, grid: &Grid<'_>, pass: &Pass<'_>) -> Tensor<3> {
    let Some(slots) = &pass.layers_at else { return grid.packing.unpacked(x) };
    let places: Vec<_> = slots.iter().enumerate().map(|(row, slot)| grid.packing.start(row) + slot).collect();
    gather_rows(x, &places).unsqueeze_dim(1)
}
