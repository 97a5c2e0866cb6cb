//! Handwritten digits of 28×28 pixels, binarised: MNIST's IDX files, or `0.json` to `9.json`.
//!
//! The prompt is the digit, and the answer is the picture, one character for each square patch in row order.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;

use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, require, require_within, stable_hash};

use super::archive::{self, Member};
use super::{Place, Row};
use crate::Split;

/// What prompts and pictures are written in.
pub const SYMBOLS: &str = "0123456789abcdef";
/// Pixels along a side.
pub const SIDE: usize = 28;
const PIXELS: usize = SIDE * SIDE;
const IMAGES: [u8; 4] = [0, 0, 8, 3];
const LABELS: [u8; 4] = [0, 0, 8, 1];
const FORM: &str = r#"{"data": [784 numbers from 0 to 1 for each image]}"#;

/// How a picture is written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DigitsConfig {
    /// The side of the patch that one character holds: 1 or 2. Default 2.
    pub patch: usize,
}

impl Default for DigitsConfig {
    fn default() -> Self {
        Self { patch: 2 }
    }
}

#[derive(Deserialize)]
struct Levels {
    data: Vec<f32>,
}

fn is_idx(name: &str) -> bool {
    name.to_lowercase().contains("ubyte")
}

fn digit_of(member: &Member<'_>) -> Option<u8> {
    member.stem().parse().ok().filter(|&digit| digit < 10 && member.is_json())
}

/// Whether a file, folder or archive holds digits.
pub fn is_at(path: &Path) -> bool {
    archive::starts_with(path, |member| {
        is_idx(&member.name) || (digit_of(member).is_some() && member.head().starts_with(r#"{"data":[0"#))
    })
}

/// The items of an IDX file whose dimensions after the first are `inner`.
fn items<'a>(bytes: &'a [u8], inner: &[usize], place: &Place) -> Result<&'a [u8]> {
    let (header, body) = bytes.split_at(bytes.len().min(8 + 4 * inner.len()));
    let dims: Vec<_> = header[4..].as_chunks().0.iter().map(|bytes| u32::from_be_bytes(*bytes) as usize).collect();
    require!(dims.get(1..) == Some(inner), "{place} has the dimensions {dims:?}; give images of {SIDE}×{SIDE} pixels");
    let expected = dims[0] * inner.iter().product::<usize>();
    require!(
        body.len() == expected,
        "{place} has {} bytes of data and should have {expected}; fetch it again",
        body.len()
    );
    Ok(body)
}

impl DigitsConfig {
    /// The digits at `path`. Those in a file whose name says `test` or `t10k` are the test split.
    pub fn read(&self, path: &Path) -> Result<Vec<Row>> {
        require_within!("digits.patch", self.patch, 1..=2);
        let mut rows = Vec::new();
        let mut images = Vec::new();
        let mut labels = BTreeMap::new();
        let mut read = |mut member: Member<'_>| {
            let place = member.place.clone();
            let name = member.name.rsplit('/').next().unwrap_or_default().to_owned();
            if let Some(digit) = digit_of(&member) {
                let Levels { data } = member.json(FORM)?;
                let is_whole =
                    data.len().is_multiple_of(PIXELS) && data.iter().all(|level| (0.0..=1.0).contains(level));
                require!(is_whole, "{place} has a broken image or a number out of range; write it as {FORM}");
                let pictures = data.chunks(PIXELS).map(|levels| levels.iter().map(|&level| level > 0.5).collect());
                rows.extend(pictures.zip(1..).map(|(ink, number)| self.row(digit, ink, place.row(number), None)));
            } else if is_idx(&name) {
                let end = name.find("-images").or(name.find("-labels")).unwrap_or(0);
                let bytes = member.bytes()?;
                let set = name[..end].to_owned();
                match bytes.first_chunk() {
                    Some(&IMAGES) => images.push((set, items(&bytes, &[SIDE; 2], &place)?.to_vec(), place)),
                    Some(&LABELS) => {
                        let digits = items(&bytes, &[], &place)?;
                        let (known, first) = labels.entry(set).or_insert((digits.to_vec(), place.clone()));
                        require!(known == digits, "{first} and {place} label different sets; give the folder of one");
                    }
                    _ => return Err(place.error("this is no IDX file of images or labels; fetch it again")),
                }
            }
            Ok(ControlFlow::Continue(()))
        };
        archive::each_member(path, &mut read)?;
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        let beside = path.with_file_name(file.replace("images", "labels").replace("idx3", "idx1"));
        if beside != path && beside.is_file() {
            archive::each_member(&beside, &mut read)?;
        }
        // A folder may hold a set both packed and unpacked.
        images.dedup_by(|a, b| a.0 == b.0);
        for (set, pixels, place) in images {
            let digits = labels.get(&set).map_or(&[][..], |(digits, _)| digits);
            require!(
                digits.len() * PIXELS == pixels.len() && digits.iter().all(|&digit| digit < 10),
                "{place} needs a label from 0 to 9 for each image; put {set}-labels-idx1-ubyte beside it"
            );
            let split = if set.contains("t10k") { Some(Split::Test) } else { Split::mentioned_in(&set) };
            for ((levels, &digit), number) in pixels.chunks(PIXELS).zip(digits).zip(1..) {
                rows.push(self.row(digit, levels.iter().map(|&level| level > 127).collect(), place.row(number), split));
            }
        }
        require!(!rows.is_empty(), "{} holds no digits; give MNIST's IDX files, or 0.json to 9.json", path.display());
        Ok(rows)
    }

    /// The character that holds a pixel, and the pixel's bit in it.
    fn place(&self, pixel: usize) -> (usize, usize) {
        let row = pixel / SIDE;
        let column = pixel % SIDE;
        let patch = self.patch;
        (row / patch * (SIDE / patch) + column / patch, row % patch * patch + column % patch)
    }

    fn row(&self, digit: u8, ink: Vec<bool>, place: Place, split: Option<Split>) -> Row {
        let mut patches = vec![0; PIXELS / self.patch.pow(2)];
        (0..PIXELS)
            .filter(|&pixel| ink[pixel])
            .map(|pixel| self.place(pixel))
            .for_each(|(at, bit)| patches[at] |= 1 << bit);
        let picture: String = patches.iter().map(|&patch: &usize| char::from(SYMBOLS.as_bytes()[patch])).collect();
        // The picture, not the prompt, tells one row from another. Its pixels do, so that a split suits any patch.
        let image_key = stable_hash(&ink.into_iter().map(u8::from).collect::<Vec<_>>()).into();
        Row { example: Example::new(digit.to_string(), picture), place, split, image_key }
    }

    /// Whether each pixel of a written picture has ink. What is missing or unreadable has none.
    pub fn pixels(&self, picture: &str) -> Vec<bool> {
        let patches: Vec<_> = picture.chars().map(|symbol| symbol.to_digit(16).unwrap_or(0)).collect();
        (0..PIXELS)
            .map(|pixel| self.place(pixel))
            .map(|(at, bit)| patches.get(at).is_some_and(|patch| patch >> bit & 1 == 1))
            .collect()
    }
}
