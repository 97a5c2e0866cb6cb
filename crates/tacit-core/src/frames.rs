//! How a vision-language model's images stand among the tokens of a prompt.

use crate::{IMAGE, Input, Piece, Prompt, Sight, Slot};

/// The causal slots of a prompt whose images are framed.
///
/// A grid takes fewer positions than slots. Rotary positions are relative, so all are shifted until the last slot's is
/// its index, as methods expect.
pub(crate) fn slots(prompt: &Prompt) -> Vec<Slot> {
    let mut pieces: Vec<_> = prompt.tokens.iter().copied().map(Piece::Token).collect();
    for (index, frame) in prompt.image.iter().flat_map(|image| image.frames().iter().enumerate()).rev() {
        // Another prompt's images may be more than this one has places for.
        let place = prompt.image_places.get(index).or(prompt.image_places.last()).copied().unwrap_or(0);
        let place = place.min(prompt.tokens.len() - 1);
        pieces.splice(place..place, frame.iter().copied());
    }
    let mut slots = Vec::new();
    let mut position = 0;
    let mut rows = 0..;
    for piece in pieces {
        for at in 0..piece.slots() {
            let input = match piece {
                Piece::Token(token) => Input::Token(token),
                _ => Input::Vector { source: IMAGE, row: rows.next().expect("it has no end") },
            };
            let mut slot = Slot::new(input, position + at, Sight::of_token(slots.len()));
            if let Piece::Grid([_, columns]) = piece {
                slot.position = position;
                slot.cell = [at / usize::from(columns), at % usize::from(columns)].map(|index| index as u16);
            }
            slots.push(slot);
        }
        position += if let Piece::Grid([rows, columns]) = piece { rows.max(columns).into() } else { piece.slots() };
    }
    let shift = slots.len() - position;
    slots.iter_mut().for_each(|slot| slot.position += shift);
    slots
}

#[test]
fn images_stand_at_their_places_and_a_grid_takes_its_longer_side_in_positions() {
    let frames = vec![vec![Piece::Grid([2, 3])], vec![Piece::Token(9), Piece::Line(2)]];
    let mut prompt = Prompt::new(vec![5, 6, 7]);
    prompt.image = Some(crate::Features::new(8, vec![0.0; 8]).framed(frames));
    prompt.image_places = vec![1, 2];
    let slots = slots(&prompt);
    assert_eq!(slots.iter().map(|slot| slot.position).collect::<Vec<_>>(), [3, 4, 4, 4, 4, 4, 4, 7, 8, 9, 10, 11]);
    assert_eq!((slots.len(), slots[5].cell, slots[8].input), (prompt.length(), [1, 1], Input::Token(9)));
    assert_eq!(slots[10].input, Input::Vector { source: IMAGE, row: 7 });
}
