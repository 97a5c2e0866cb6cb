//! BERT and DistilBERT against what the reference libraries gave for them (see scripts/text_references.py).

mod stored;

use std::fs;
use std::path::{Path, PathBuf};

use burn::prelude::*;
use serde_json::Value;
use tacit_core::TextEncoder;
use tacit_hub::{Hub, PretrainedText, Reading, TextClassifier};

fn readers() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/readers")
}

fn open(model: impl AsRef<Path>, reading: Reading) -> PretrainedText {
    PretrainedText::open(model.as_ref().to_str().unwrap(), "", reading, &Hub::from_env(), &Device::flex()).unwrap()
}

fn flat(encoder: &PretrainedText, texts: &[String]) -> Vec<f64> {
    encoder.encode(texts).unwrap().iter().flat_map(|features| features.values()).map(|&value| value.into()).collect()
}

#[test]
fn each_reader_agrees_with_its_reference_from_the_text_on() {
    let folder = std::env::var_os("TACIT_TEXT_REFERENCES").map_or(readers(), PathBuf::from);
    let folders: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!folders.is_empty());
    for folder in folders {
        let expected: Value = fs::read_to_string(folder.join("expected.json")).unwrap().parse().unwrap();
        let model = expected["model"].as_str().map_or(folder.clone(), PathBuf::from);
        let texts: Vec<String> = serde_json::from_value(expected["texts"].clone()).unwrap();
        let check = |key: &str, ours: Vec<f64>| {
            let theirs: Vec<f64> = serde_json::from_value(expected[key].clone()).unwrap();
            let worst = ours.iter().zip(&theirs).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap();
            println!("{:?}: {key} within {worst:.1e}", folder.file_name().unwrap());
            assert!(ours.len() == theirs.len() && worst < 1e-3, "{folder:?}: {key} are off by {worst}");
        };
        check("tokens", flat(&open(&model, Reading::Tokens), &texts[..1]));
        check("sentences", flat(&open(&model, Reading::Sentence), &texts));
        if expected["probabilities"].is_array() {
            let judge = TextClassifier::open(model.to_str().unwrap(), &Hub::from_env(), &Device::flex()).unwrap();
            check("probabilities", judge.probabilities(&texts).unwrap().concat());
        }
    }
}

#[test]
fn stored_embeddings_are_used_unless_they_are_stale() {
    let (file, texts) = (tempfile::NamedTempFile::new().unwrap(), ["the tide".to_owned()]);
    let first = open(readers().join("bert"), Reading::Sentence);
    flat(&first, &texts);
    first.save_features(file.path()).unwrap();
    let is_used = |last: f32, name, reading, text: &str| {
        stored::set_last_value(file.path(), last);
        let encoder = open(readers().join(name), reading);
        encoder.load_features(file.path());
        flat(&encoder, &[text.into()]).iter().any(|value| value.is_nan() || *value == 99.0)
    };
    assert!(is_used(99.0, "bert", Reading::Sentence, "the tide"));
    assert!(
        !is_used(99.0, "bert", Reading::Sentence, "the tides") && !is_used(99.0, "bert", Reading::Tokens, "the tide")
    );
    assert!(
        !is_used(99.0, "distilbert", Reading::Sentence, "the tide")
            && !is_used(f32::NAN, "bert", Reading::Sentence, "the tide")
    );
}

#[test]
fn a_text_whose_tokens_do_not_fit_is_refused_with_a_count() {
    let error = open(readers().join("bert"), Reading::Tokens).encode(&["a".into(), "a ".repeat(95)]).unwrap_err();
    assert!(error.to_string().starts_with("1 texts have more than the 96 tokens"), "{error}");
}
