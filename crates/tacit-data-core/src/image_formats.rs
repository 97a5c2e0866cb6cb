//! Decodes PNG, JPEG and WebP.

use std::io::Cursor;

use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader, ImageResult};
use tacit_core::{Error, Pixels, Result, require};

use crate::images::{MAX_IMAGE_PIXELS, MAX_IMAGE_SIDE};

/// The pixels of an image file. Messages call it `name`.
pub fn decode(bytes: &[u8], name: &str) -> Result<Pixels> {
    let damaged = |cause: &dyn std::fmt::Display| {
        Error::Input(format!("{name} is damaged or cut short ({cause}); save it again as PNG, JPEG or WebP"))
    };
    let format = image::guess_format(bytes).ok().filter(ImageFormat::reading_enabled);
    let format =
        format.ok_or_else(|| Error::Input(format!("{name} is no PNG, JPEG or WebP file; convert it to one")))?;
    let decoder =
        ImageReader::with_format(Cursor::new(bytes), format).into_decoder().map_err(|cause| damaged(&cause))?;
    let (width, height) = decoder.dimensions();
    require!(
        (1..=MAX_IMAGE_PIXELS).contains(&(u64::from(width) * u64::from(height))) && width.max(height) <= MAX_IMAGE_SIDE,
        "{name} has {width}×{height} pixels, and the limit is {} million, with {MAX_IMAGE_SIDE} on a side; scale it down",
        MAX_IMAGE_PIXELS / 1_000_000
    );
    if format == ImageFormat::Jpeg && !jpeg_ends(bytes) {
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
