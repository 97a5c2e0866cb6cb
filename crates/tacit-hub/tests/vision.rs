//! ViT and DINOv2 against what `transformers` gave for them (see scripts/vision_references.py).

mod stored;

use std::fs;
use std::path::{Path, PathBuf};

use burn::prelude::*;
use serde_json::Value;
use tacit_core::{ImageEncoder, Pixels, Result};
use tacit_hub::{Hub, PretrainedVision};

fn encoders() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/encoders")
}

fn open(model: impl AsRef<Path>, grid: usize) -> Result<PretrainedVision> {
    PretrainedVision::open(model.as_ref().to_str().unwrap(), "", grid, &Hub::from_env(), &Device::flex())
}

/// As the script draws it.
fn picture([width, height]: [usize; 2]) -> Pixels {
    let pixel =
        |x: usize, y: usize| [0, 1, 2].map(|c| (x * (7 + c) + y * y * (3 - c) + (x / 5 + y / 3) % 2 * 90) as u8);
    Pixels::new(width, (0..width * height).map(|at| pixel(at % width, at / width)).collect())
}

#[test]
fn each_encoder_agrees_with_transformers_from_the_pixels_on() {
    let folder = std::env::var_os("TACIT_VISION_REFERENCES").map_or(encoders(), PathBuf::from);
    let folders: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!folders.is_empty());
    for folder in folders {
        let expected: Value = fs::read_to_string(folder.join("expected.json")).unwrap().parse().unwrap();
        let encoder = open(expected["model"].as_str().map_or(folder.clone(), PathBuf::from), 0).unwrap();
        for case in expected["cases"].as_array().unwrap() {
            let ours = encoder.encode(&picture(serde_json::from_value(case["size"].clone()).unwrap())).unwrap();
            let theirs: Vec<f32> = serde_json::from_value(case["features"].clone()).unwrap();
            let worst = ours.values().iter().zip(&theirs).map(|(a, b)| (a - b).abs()).max_by(f32::total_cmp).unwrap();
            println!("{:?} at {}: features within {worst:.1e}", folder.file_name().unwrap(), case["size"]);
            assert!(ours.values().len() == theirs.len() && worst < 1e-3, "{folder:?}: a feature is off by {worst}");
        }
    }
}

#[test]
fn a_grid_keeps_the_class_token_and_averages_neighbouring_patches() {
    let [all, pooled] =
        [0, 2].map(|grid| open(encoders().join("dinov2"), grid).unwrap().encode(&picture([9, 9])).unwrap());
    assert_eq!((all.shape(), pooled.shape(), &pooled.values()[..8]), ([17, 8], [5, 8], &all.values()[..8]));
    // The top right quarter.
    let mean = [2, 3, 6, 7].map(|patch| all.values()[8 * (1 + patch)]).iter().sum::<f32>() / 4.0;
    assert!((pooled.values()[8 * 2] - mean).abs() < 1e-5);
}

#[test]
fn stored_features_are_used_unless_they_are_another_encoders() {
    let (file, image) = (tempfile::NamedTempFile::new().unwrap(), picture([9, 9]));
    let first = open(encoders().join("dinov2"), 2).unwrap();
    first.encode(&image).unwrap();
    first.save_features(file.path()).unwrap();
    stored::set_last_value(file.path(), 99.0);
    let last_value = |name| {
        let encoder = open(encoders().join(name), 2).unwrap();
        encoder.load_features(file.path());
        encoder.encode(&image).unwrap().values()[5 * 8 - 1]
    };
    assert!(last_value("dinov2") == 99.0 && last_value("vit") != 99.0);
}

/// A copy of the tiny DINOv2 with one setting changed.
fn edited(file: &str, key: &str, value: Value) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(encoders().join("dinov2")).unwrap().flatten() {
        fs::copy(entry.path(), folder.path().join(entry.file_name())).unwrap();
    }
    let mut json: Value = fs::read_to_string(folder.path().join(file)).unwrap().parse().unwrap();
    json[key] = value;
    fs::write(folder.path().join(file), json.to_string()).unwrap();
    folder
}

#[test]
fn a_folders_revision_covers_its_preprocessing() {
    let [first, again, other] = [0.5, 0.5, 0.25].map(|level| {
        let folder = edited("preprocessor_config.json", "image_mean", vec![level; 3].into());
        open(&folder, 0).unwrap().revision().to_owned()
    });
    assert!(first == again && first != other);
}

#[test]
fn an_encoder_that_would_be_computed_otherwise_is_refused() {
    for (file, key, value, words) in [
        ("config.json", "use_swiglu_ffn", Value::from(true), "use_swiglu_ffn"),
        ("config.json", "model_type", "clip".into(), "use vit or dinov2"),
        ("config.json", "num_hidden_layers", 1.into(), "has no place"),
        ("preprocessor_config.json", "resample", 0.into(), "resample"),
        ("preprocessor_config.json", "crop_size", 99.into(), "not supported"),
    ] {
        assert!(open(edited(file, key, value), 0).err().unwrap().to_string().contains(words), "{key}");
    }
}
