//! The second embedding of [`BackboneConfig::previous_token`](crate::BackboneConfig::previous_token).

use burn::prelude::*;
use tacit_core::{Input, Slot, Token};
use tacit_ops::gather_rows;

use crate::grid::Grid;

/// Whether a slot holds the text itself, and is none that a method has inserted.
fn is_text(slot: &Slot) -> bool {
    slot.sight.after == 0 && slot.sight.group.is_none() && !slot.sight.hidden
}

/// The token before `slot`, given the `latest` slot of the text. It comes from the inputs, so a masked one stays hidden.
fn token_before(slot: &Slot, latest: &mut Option<Slot>) -> Option<Token> {
    let before = if is_text(slot) { latest.replace(*slot)? } else { return None };
    match (before.input, slot.input) {
        (Input::Token(token), Input::Token(_)) if slot.sight.sees(&before.sight) => Some(token),
        _ => None,
    }
}

/// What `table` adds to each place of the grid, `[places, width]`. It moves each row's `latest` slot on.
pub fn embed(table: Tensor<2>, grid: &Grid<'_>, latest: &mut [Option<Slot>]) -> Tensor<2> {
    let rows = grid.rows.iter().zip(latest).map(|(row, latest)| row.iter().map(|slot| token_before(slot, latest)));
    let (tokens, kept): (Vec<_>, Vec<_>) = grid
        .packing
        .spread(rows, None)
        .into_iter()
        .map(|token| (token.unwrap_or(0), f32::from(token.is_some())))
        .unzip();
    let kept = Tensor::from_data(TensorData::new(kept, [tokens.len(), 1]), &table.device());
    gather_rows(table, &tokens) * kept
}
