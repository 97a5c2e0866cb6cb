//! One sequence as bytes. Its numbers are LEB128, and its features little-endian f32.
//!
//! Frames come before their image. They start with 0 and their number, which no shape of features does.

use std::ops::Range;

use tacit_core::{Features, Piece, Sequence, Token};

/// Where a sequence's example is: the bytes of its row in the split's file, and the number of its answer in that row.
pub struct Origin {
    pub row: Range<u64>,
    pub answer: usize,
}

pub fn write(bytes: &mut Vec<u8>, sequence: &Sequence, origin: &Origin) {
    // A window of plain text has no example, which an empty row stands for.
    let row = if sequence.source.is_some() { origin.row.clone() } else { 0..0 };
    for number in [row.start, row.end - row.start, origin.answer as u64, sequence.steps.len() as u64] {
        write_number(bytes, number);
    }
    for tokens in [&sequence.prompt.tokens, &sequence.answer].into_iter().chain(&sequence.steps) {
        write_tokens(bytes, tokens);
    }
    if let Some(image) = sequence.prompt.image.as_ref().filter(|image| image.is_framed()) {
        [0, image.frames().len() as u64].into_iter().for_each(|number| write_number(bytes, number));
        write_tokens(bytes, &sequence.prompt.image_places);
        image
            .frames()
            .iter()
            .for_each(|frame| write_tokens(bytes, &frame.iter().flat_map(numbers_of).collect::<Vec<_>>()));
    }
    for features in [&sequence.prompt.image, &sequence.features] {
        features.as_ref().map_or([0; 2], Features::shape).into_iter().for_each(|size| write_number(bytes, size as u64));
        bytes.extend(features.iter().flat_map(Features::values).flat_map(|value| value.to_le_bytes()));
    }
}

fn numbers_of(piece: &Piece) -> [usize; 3] {
    match *piece {
        Piece::Token(token) => [0, token, 0],
        Piece::Grid([rows, columns]) => [2, rows.into(), columns.into()],
        other => [1, other.vectors(), 0],
    }
}

fn piece_of(numbers: &[usize]) -> Option<Piece> {
    match *numbers {
        [0, token, 0] => Some(Piece::Token(token)),
        [1, count, 0] => Some(Piece::Line(count)),
        [2, rows, columns] => Some(Piece::Grid([rows.try_into().ok()?, columns.try_into().ok()?])),
        _ => None,
    }
}

fn write_tokens(bytes: &mut Vec<u8>, tokens: &[Token]) {
    write_number(bytes, tokens.len() as u64);
    tokens.iter().for_each(|&token| write_number(bytes, token as u64));
}

fn write_number(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

/// The sequence at the start of `bytes`, without its example. `None` if they hold none.
pub fn read(mut bytes: &[u8]) -> Option<(Sequence, Origin)> {
    let bytes = &mut bytes;
    let start = read_number(bytes)?;
    let origin = Origin { row: start..start.checked_add(read_number(bytes)?)?, answer: read_number(bytes)? as usize };
    let steps = read_number(bytes)?;
    let mut sequence = Sequence::new(read_tokens(bytes)?, read_tokens(bytes)?);
    sequence.steps = (0..steps).map(|_| read_tokens(bytes)).collect::<Option<_>>()?;
    let mut frames = Vec::new();
    if let [0, 1..=u8::MAX, ..] = **bytes {
        bytes.split_off_first();
        let count = read_number(bytes)?;
        sequence.prompt.image_places = read_tokens(bytes)?;
        let frame = |_| read_tokens(bytes)?.chunks(3).map(piece_of).collect::<Option<Vec<_>>>();
        frames = (0..count).map(frame).collect::<Option<_>>()?;
    }
    for features in [&mut sequence.prompt.image, &mut sequence.features] {
        let slots = read_number(bytes)? as usize;
        let length = slots.checked_mul(read_number(bytes)? as usize)?.checked_mul(4)?;
        let values = bytes.split_off(..length)?.as_chunks().0.iter().map(|&value| f32::from_le_bytes(value));
        *features = (slots > 0).then(|| Features::new(slots, values.collect()));
    }
    if !frames.is_empty() {
        let vectors = frames.iter().flatten().try_fold(0, |sum: usize, piece| sum.checked_add(piece.vectors()))?;
        sequence.prompt.image = Some(sequence.prompt.image.filter(|image| image.shape()[0] == vectors)?.framed(frames));
    }
    Some((sequence, origin))
}

fn read_tokens(bytes: &mut &[u8]) -> Option<Vec<Token>> {
    (0..read_number(bytes)?).map(|_| read_number(bytes).map(|token| token as Token)).collect()
}

fn read_number(bytes: &mut &[u8]) -> Option<u64> {
    let length = 1 + bytes.iter().take(10).position(|&byte| byte < 0x80)?;
    Some(bytes.split_off(..length)?.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

#[test]
fn a_record_comes_back_whole_and_no_part_of_it_reads_as_one() {
    let mut sequence = Sequence::new(vec![0, 127, 128, 151_935], vec![5]);
    sequence.steps = vec![vec![], vec![300, 2]];
    sequence.source = Some(Default::default());
    let image = Features::new(4, vec![0.5, -1.0, 3.0, 1e-9]);
    let frames = vec![vec![Piece::Token(200), Piece::Line(2)], vec![Piece::Grid([2, 1])]];
    for (image, places) in [(None, vec![]), (Some(image.clone()), vec![]), (Some(image.framed(frames)), vec![1, 3])] {
        (sequence.prompt.image, sequence.prompt.image_places) = (image, places);
        let mut bytes = Vec::new();
        write(&mut bytes, &sequence, &Origin { row: 1 << 40..(1 << 40) + 77, answer: 3 });
        let (mut found, origin) = read(&bytes).unwrap();
        found.source = sequence.source.clone();
        assert_eq!((&found, origin.row.end, origin.answer), (&sequence, (1 << 40) + 77, 3));
        assert!((0..bytes.len()).all(|length| read(&bytes[..length]).is_none()));
    }
}
