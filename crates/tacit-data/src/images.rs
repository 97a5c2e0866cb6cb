//! Reads and writes an example's image.

use std::borrow::Cow;
use std::io::Cursor;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use image::codecs::png::PngEncoder;
use image::{DynamicImage, ExtendedColorType, ImageDecoder, ImageEncoder, ImageFormat, ImageReader, ImageResult};
use tacit_core::{Error, Example, Pixels, Result, require, stable_hash};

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
    let damaged = |cause: &dyn std::fmt::Display| {
        Error::Input(format!("{name} is damaged or cut short ({cause}); save it again as PNG, JPEG or WebP"))
    };
    let bytes = bytes_of(source)?;
    let format = image::guess_format(&bytes).ok().filter(ImageFormat::reading_enabled);
    let format =
        format.ok_or_else(|| Error::Input(format!("{name} is no PNG, JPEG or WebP file; convert it to one")))?;
    let decoder =
        ImageReader::with_format(Cursor::new(&bytes), format).into_decoder().map_err(|cause| damaged(&cause))?;
    let (width, height) = decoder.dimensions();
    require!(
        (1..=MAX_IMAGE_PIXELS).contains(&(u64::from(width) * u64::from(height))) && width.max(height) <= MAX_IMAGE_SIDE,
        "{name} has {width}×{height} pixels, and the limit is {} million, with {MAX_IMAGE_SIDE} on a side; scale it down",
        MAX_IMAGE_PIXELS / 1_000_000
    );
    if format == ImageFormat::Jpeg && !jpeg_ends(&bytes) {
        return Err(damaged(&"it has no end marker"));
    }
    upright(decoder).map(on_white).map_err(|cause| damaged(&cause))
}

fn upright(mut decoder: impl ImageDecoder) -> ImageResult<DynamicImage> {
    let orientation = decoder.orientation()?;
    let mut image = DynamicImage::from_decoder(decoder)?;
    image.apply_orientation(orientation);
    Ok(image)
}

fn on_white(image: DynamicImage) -> Pixels {
    let blend = |&[red, green, blue, alpha]: &[u8; 4]| {
        [red, green, blue].map(|value| 255 - ((u32::from(255 - value) * u32::from(alpha) + 127) / 255) as u8)
    };
    Pixels::new(image.width() as usize, image.into_rgba8().as_chunks().0.iter().map(blend).collect())
}

/// The decoder fills a JPEG that is cut short with grey, and says nothing.
fn jpeg_ends(bytes: &[u8]) -> bool {
    // Segments are skipped by their lengths, as one may hold a thumbnail with markers of its own.
    let mut rest = &bytes[2..];
    while let [0xff, marker, high, low, ..] = *rest {
        match marker {
            0xda => break,
            0xff => rest = &rest[1..],
            _ => rest = rest.get(2 + usize::from(u16::from_be_bytes([high, low]))..).unwrap_or_default(),
        }
    }
    rest.windows(2).any(|pair| pair == [0xff, 0xd9])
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
pub(crate) fn resolve(source: &str, file: &Path) -> String {
    if source.is_empty() || is_inline(source) || source.contains("://") {
        return source.into();
    }
    let beside = |source: &str| file.parent().unwrap_or(file).join(source);
    // A table that was made on Windows has backslashes.
    let path = Some(beside(source)).filter(|path| path.exists()).unwrap_or_else(|| beside(&source.replace('\\', "/")));
    std::path::absolute(&path).unwrap_or(path).display().to_string()
}

/// A hash of an example's image, wherever its file is; 0 if it has none.
pub(crate) fn key(example: &Example) -> u64 {
    match &example.pixels {
        Some(pixels) => pixels.key(),
        None if example.image.is_empty() => 0,
        // What cannot be read is reported later, with its row.
        None => stable_hash(&bytes_of(&example.image).unwrap_or_else(|_| example.image.clone().into())),
    }
}

/// An image as a PNG file.
pub fn to_png(pixels: &Pixels) -> Vec<u8> {
    let [width, height] = pixels.size().map(|length| length as u32);
    let mut bytes = Vec::new();
    let written =
        PngEncoder::new(&mut bytes).write_image(pixels.values().as_flattened(), width, height, ExtendedColorType::Rgb8);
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
