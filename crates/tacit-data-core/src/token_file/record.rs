//! One sequence as bytes. Its numbers are LEB128, and its features little-endian f32.

use std::ops::Range;

use tacit_core::{Features, Sequence, Token};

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
        write_number(bytes, tokens.len() as u64);
        tokens.iter().for_each(|&token| write_number(bytes, token as u64));
    }
    for features in [&sequence.prompt.image, &sequence.features] {
        features.as_ref().map_or([0; 2], Features::shape).into_iter().for_each(|size| write_number(bytes, size as u64));
        bytes.extend(features.iter().flat_map(Features::values).flat_map(|value| value.to_le_bytes()));
    }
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
    for features in [&mut sequence.prompt.image, &mut sequence.features] {
        let slots = read_number(bytes)? as usize;
        let length = slots.checked_mul(read_number(bytes)? as usize)?.checked_mul(4)?;
        let values = bytes.split_off(..length)?.as_chunks().0.iter().map(|&value| f32::from_le_bytes(value));
        *features = (slots > 0).then(|| Features::new(slots, values.collect()));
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
    sequence.prompt.image = Some(Features::new(2, vec![0.5, -1.0, 3.0, 1e-9]));
    sequence.source = Some(Default::default());
    let mut bytes = Vec::new();
    write(&mut bytes, &sequence, &Origin { row: 1 << 40..(1 << 40) + 77, answer: 3 });
    let (mut found, origin) = read(&bytes).unwrap();
    found.source = sequence.source.clone();
    assert_eq!((found, origin.row.end, origin.answer), (sequence, (1 << 40) + 77, 3));
    assert!((0..bytes.len()).all(|length| read(&bytes[..length]).is_none()));
}
