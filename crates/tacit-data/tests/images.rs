//! Images as people have them, and what becomes of bad ones.

use std::fs;
use std::io::Cursor;
use std::path::Path;
use std::sync::Arc;

use image::codecs::jpeg::JpegEncoder;
use image::{DynamicImage, ImageBuffer, ImageEncoder, ImageFormat, Luma, LumaA, Rgb, RgbImage, Rgba};
use tacit_core::{Data, Error, Example, Pixels, Result};
use tacit_data::{DataConfig, Dataset, Patches, Split, Splits, TokenizerKind, TrainedTokenizer, files, images};

/// Dark on the left and light on the right.
fn level(x: u32) -> u8 {
    if x < 16 { 40 } else { 255 }
}

fn halves() -> RgbImage {
    RgbImage::from_fn(32, 16, |x, _| Rgb([level(x); 3]))
}

fn encoded(image: impl Into<DynamicImage>, format: ImageFormat) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    image.into().write_to(&mut bytes, format).unwrap();
    bytes.into_inner()
}

fn open(bytes: &[u8]) -> Result<Pixels> {
    // The name says nothing of the format.
    let file = tempfile::NamedTempFile::with_suffix(".png").unwrap();
    fs::write(&file, bytes).unwrap();
    images::open(file.path().to_str().unwrap())
}

#[track_caller]
fn check(bytes: Vec<u8>, tolerance: u8) {
    let pixels = open(&bytes).unwrap();
    assert_eq!(pixels.size(), [32, 16]);
    assert!(pixels.values().as_flattened().iter().zip(halves().as_raw()).all(|(a, b)| a.abs_diff(*b) <= tolerance));
}

#[test]
fn every_form_reads_as_a_person_sees_it() {
    check(encoded(halves(), ImageFormat::Png), 0);
    check(encoded(halves(), ImageFormat::WebP), 0);
    check(encoded(halves(), ImageFormat::Jpeg), 3);
    check(encoded(ImageBuffer::from_fn(32, 16, |x, _| Luma([level(x)])), ImageFormat::Png), 0);
    check(encoded(ImageBuffer::from_fn(32, 16, |x, _| Luma([256 * u16::from(level(x)) + 128])), ImageFormat::Png), 0);
    // Black ink that is partly or wholly transparent.
    check(encoded(ImageBuffer::from_fn(32, 16, |x, _| Rgba([0, 0, 0, 255 - level(x)])), ImageFormat::WebP), 0);
    check(encoded(ImageBuffer::from_fn(32, 16, |x, _| LumaA([0, 255 - level(x)])), ImageFormat::Png), 0);
}

#[test]
fn a_photograph_is_turned_as_its_exif_says() {
    let (stored, mut bytes) = (image::imageops::rotate270(&halves()), Vec::new());
    let mut encoder = JpegEncoder::new(&mut bytes);
    // One entry: the orientation, 6, which is a quarter turn clockwise.
    encoder.set_exif_metadata(b"II*\0\x08\0\0\0\x01\0\x12\x01\x03\0\x01\0\0\0\x06\0\0\0\0\0\0\0".into()).unwrap();
    encoder.encode_image(&stored).unwrap();
    check(bytes, 3);
}

#[test]
fn a_damaged_or_oversized_image_is_refused() {
    let noise = RgbImage::from_fn(64, 64, |x, y| Rgb([(x * y * 37) as u8, (x * 91 + y) as u8, (y * y) as u8]));
    let mut cases: Vec<_> = [ImageFormat::Png, ImageFormat::Jpeg, ImageFormat::WebP]
        .map(|format| encoded(noise.clone(), format))
        .map(|bytes| (bytes[..bytes.len() * 2 / 3].to_vec(), "damaged or cut short"))
        .into();
    let mut huge = encoded(halves(), ImageFormat::Jpeg);
    let frame = huge.windows(2).position(|pair| pair == [0xff, 0xc0]).unwrap();
    huge[frame + 5..frame + 9].copy_from_slice(&[0x27, 0x10, 0x27, 0x10]);
    cases.extend([(huge, "10000×10000 pixels"), (b"GIF89a".into(), "no PNG, JPEG or WebP"), (Vec::new(), "no PNG")]);
    cases.push((encoded(RgbImage::new(1, 70_000), ImageFormat::Png), "1×70000 pixels"));
    for (bytes, words) in cases {
        assert!(matches!(open(&bytes), Err(Error::Input(message)) if message.contains(words)), "{words}");
    }
}

/// Thirty pictures, all with one question, in a table beside their folder.
fn album(folder: &Path) -> DataConfig {
    fs::create_dir(folder.join("pictures")).unwrap();
    let row = |number: u8| {
        fs::write(folder.join(format!("pictures/{number}.png")), images::to_png(&Pixels::new(1, vec![[number; 3]])))
            .unwrap();
        format!("pictures\\{number}.png,How light?,{number}\n")
    };
    let mut config = DataConfig::default();
    config.file = folder.join("album.csv").display().to_string();
    fs::write(&config.file, format!("Image,question,answer\n{}", (0..30).map(row).collect::<String>())).unwrap();
    config
}

fn dataset(splits: &Splits, config: &DataConfig) -> Result<Dataset> {
    let tokenizer = TrainedTokenizer::train(TokenizerKind::Char, 99, splits.examples(Split::Train))?;
    Dataset::new(splits, None, Arc::new(tokenizer), Some(Arc::new(Patches::new(2, 1)?)), config, 64, 0)
}

#[test]
fn splits_go_by_the_picture_and_keep_a_copy_of_it() {
    let [first, second, stored] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let [splits, elsewhere] = [&first, &second].map(|folder| Splits::from_files(&album(folder.path())).unwrap());
    let answers = |splits: &Splits| splits.examples(Split::Test).map(|it| it.answer.clone()).collect::<Vec<_>>();
    assert_eq!((splits.rows(Split::Train).len(), answers(&splits)), (28, answers(&elsewhere)));

    splits.save(stored.path()).unwrap();
    drop(first);
    let data = dataset(&Splits::load(stored.path()).unwrap(), &DataConfig::default()).unwrap();
    for sequence in data.training(0..28).unwrap() {
        let (image, level) = (sequence.prompt.image.unwrap(), sequence.source.unwrap().answer.parse::<f32>().unwrap());
        assert_eq!(image.values(), [level / 127.5 - 1.0; 12]);
    }
}

#[test]
fn a_missing_image_is_named_with_its_row() {
    let folder = tempfile::tempdir().unwrap();
    let config = album(folder.path());
    fs::remove_file(folder.path().join("pictures/7.png")).unwrap();
    let message = dataset(&Splits::from_files(&config).unwrap(), &config).err().unwrap().to_string();
    assert!(message.contains("album.csv, line 9") && message.contains("7.png"), "{message}");
}

#[test]
fn a_drawn_image_survives_json() {
    let (mut example, file) = (Example::new("?", "!"), tempfile::NamedTempFile::with_suffix(".jsonl").unwrap());
    example.pixels = Some(Arc::new(Pixels::new(2, vec![[1, 2, 3], [4, 5, 6]])));
    fs::write(&file, serde_json::to_string(&images::inlined(example.clone())).unwrap()).unwrap();
    let read = files::read(file.path(), &DataConfig::default()).unwrap().remove(0).example;
    assert_eq!(images::of(&read).unwrap().as_deref(), example.pixels.as_deref());
}
