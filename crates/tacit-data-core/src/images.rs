//! Reads and writes an example's image.

use std::borrow::Cow;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use tacit_core::{Error, Example, Features, ImageEncoder, Pixels, Result, require, stable_hash};

#[cfg(feature = "images")]
use crate::image_formats::decode;

/// The most bytes in an image file.
pub const MAX_IMAGE_BYTES: u64 = 64 << 20;
/// The most pixels in an image.
pub const MAX_IMAGE_PIXELS: u64 = 64_000_000;
/// The most pixels along one side, as in JPEG. Scaling a long strip would take far more memory than it has pixels.
pub const MAX_IMAGE_SIDE: u32 = 65_535;

/// The image of an example, if it has one.
pub fn of(example: &Example) -> Result<Option<Cow<'_, Pixels>>> {
    match &example.pixels {
        Some(pixels) => Ok(Some(Cow::Borrowed(pixels))),
        None => example.has_image().then(|| open(&example.image).map(Cow::Owned)).transpose(),
    }
}

/// A PNG, JPEG or WebP image from its path or `data:` URL, as a person sees it: upright, and on white.
pub fn open(source: &str) -> Result<Pixels> {
    let name = if is_inline(source) { "the inline image".into() } else { format!("the image {source}") };
    decode(&bytes_of(source)?, &name)
}

#[cfg(not(feature = "images"))]
fn decode(_: &[u8], name: &str) -> Result<Pixels> {
    Err(Error::Input(format!("this build cannot read {name}; turn on the cargo feature `images`")))
}

pub(crate) fn is_inline(source: &str) -> bool {
    source.starts_with("data:")
}

fn bytes_of(source: &str) -> Result<Vec<u8>> {
    if is_inline(source) {
        let bytes = source.split_once(";base64,").and_then(|(_, text)| BASE64_STANDARD.decode(text).ok());
        return bytes.ok_or_else(|| Error::Input("the inline image is no data:…;base64,… URL; correct it".into()));
    }
    require!(!source.contains("://"), "the image {source} is a URL; download it and give its path");
    let unreadable = |cause| {
        Error::Input(format!(
            "cannot read the image {source}: {cause}; check its path, which is relative to the data file"
        ))
    };
    let about = std::fs::metadata(source).map_err(unreadable)?;
    require!(about.is_file(), "the image {source} is no file; give the path of one");
    require!(about.len() <= MAX_IMAGE_BYTES, "the image {source} is over {} MiB; scale it down", MAX_IMAGE_BYTES >> 20);
    std::fs::read(source).map_err(unreadable)
}

/// Where the image that a row of `file` names is.
#[doc(hidden)]
pub fn resolve(source: &str, file: &Path) -> String {
    if source.is_empty() || is_inline(source) || source.contains("://") {
        return source.into();
    }
    let beside = |source: &str| file.parent().unwrap_or(file).join(source);
    // A table that was made on Windows has backslashes.
    let path = Some(beside(source)).filter(|path| path.exists()).unwrap_or_else(|| beside(&source.replace('\\', "/")));
    std::path::absolute(&path).unwrap_or(path).display().to_string()
}

/// A hash of an example's images, wherever their files are; 0 if it has none.
pub(crate) fn key(example: &Example) -> u64 {
    let first = match &example.pixels {
        Some(pixels) => pixels.key(),
        None if example.image.is_empty() => 0,
        None => source_key(&example.image),
    };
    example.more_images.iter().fold(first, |key, source| key.rotate_left(7) ^ source_key(source))
}

pub(crate) fn source_key(source: &str) -> u64 {
    // What cannot be read is reported later, with its row.
    stable_hash(&bytes_of(source).unwrap_or_else(|_| source.into()))
}

/// The features of all of an example's images, one after another.
pub fn encoded(example: &Example, encoder: &dyn ImageEncoder) -> Result<Option<Features>> {
    require_few(example.image_count())?;
    let first = of(example)?.map(|pixels| encoder.encode(&pixels));
    let others = example.more_images.iter().map(|source| encoder.encode(&open(source)?));
    Ok(Features::joined(&first.into_iter().chain(others).collect::<Result<Vec<_>>>()?))
}

pub(crate) fn require_few(count: usize) -> Result<()> {
    const MOST: usize = 32;
    require!(count <= MOST, "an example has {count} images, past the limit of {MOST}; keep fewer");
    Ok(())
}

/// An image as a PNG file.
pub fn to_png(pixels: &Pixels) -> Vec<u8> {
    let [width, height] = pixels.size().map(|length| length as u32);
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width, height);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_compression(png::Compression::Fast);
    encoder.set_filter(png::Filter::Adaptive);
    let written = encoder.write_header().and_then(|mut writer| writer.write_image_data(pixels.values().as_flattened()));
    written.expect("pixels are whole rows, and memory takes any write");
    bytes
}

/// The example with a drawn image as a `data:` URL, in which form it can be written as JSON.
pub fn inlined(mut example: Example) -> Example {
    if let Some(pixels) = example.pixels.take() {
        example.image = format!("data:image/png;base64,{}", BASE64_STANDARD.encode(to_png(&pixels)));
    }
    example
}
