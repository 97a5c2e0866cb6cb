//! Each family against what `transformers` gave for it (see scripts/references.py), and bad models.

use std::fs;
use std::path::{Path, PathBuf};

use burn::prelude::*;
use serde_json::{Value, json};
use tacit_backbone::{Backbone, Continuation, Pass, Stepper};
use tacit_core::{Decoding, Error, Example, Result, Tokenizer, Turn, parameters};
use tacit_hub::{Export, Hub, Pretrained};

#[path = "hub/fetching.rs"]
mod fetching;
#[path = "hub/weights.rs"]
mod weights;

fn models() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/models")
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn open(folder: &Path) -> Result<Pretrained> {
    Pretrained::open(folder.to_str().unwrap(), "", &Hub::from_env())
}

fn load(model: &Pretrained) -> Result<Backbone> {
    model.load(model.config(), model.tokenizer(false)?.vocabulary(), &Device::flex())
}

#[test]
fn each_family_agrees_with_transformers() {
    let folders: Vec<_> =
        fs::read_dir(std::env::var_os("TACIT_REFERENCES").map_or(models(), PathBuf::from)).unwrap().flatten().collect();
    assert!(!folders.is_empty());
    for folder in folders.iter().map(fs::DirEntry::path) {
        let expected = read_json(&folder.join("expected.json"));
        let model = expected["model"]
            .as_str()
            .map_or_else(|| open(&folder), |id| Pretrained::open(id, "", &Hub::from_env()))
            .unwrap();
        let (tokenizer, backbone, mut worst) = (model.tokenizer(false).unwrap(), load(&model).unwrap(), 0.0);
        for case in expected["cases"].as_array().unwrap() {
            let prompts = [tokenizer.prompt(&Example::new(case["prompt"].as_str().unwrap(), "")).unwrap()];
            assert_eq!(json!(prompts[0].tokens), case["ids"], "{folder:?}");
            let logits = Continuation::new(&backbone, &backbone.prompt_layouts(&prompts).unwrap(), Pass::default(), 0)
                .unwrap()
                .logits()
                .into_data();
            let gaps = logits
                .iter::<f64>()
                .zip(case["logits"].as_array().unwrap())
                .map(|(ours, theirs)| (ours - theirs.as_f64().unwrap()).abs());
            worst =
                gaps.inspect(|gap| assert!(*gap < 1e-3, "{folder:?}: a logit is off by {gap}")).fold(worst, f64::max);
            let written = backbone.generate(&prompts, &Decoding::greedy(32)).unwrap();
            assert_eq!(tokenizer.decode(&written[0].tokens), case["text"], "{folder:?}");
        }
        println!("{:?}: logits within {worst:.1e}", folder.file_name().unwrap());
        if !expected["chat_ids"].is_null() {
            let mut chat = Example::new("The tide?", "");
            chat.history = vec![Turn::new("user", "Hello"), Turn::new("assistant", "Hi")];
            let mut options = tacit_hub::TokenizerOptions::default();
            options.chat_template = true;
            // A real model's template may name the day on which it was recorded.
            let tokenizer = match expected["date"].as_str() {
                Some(date) => {
                    options.date = date.into();
                    model.tokenizer_with(&options)
                }
                None => model.tokenizer(true),
            };
            assert_eq!(json!(tokenizer.unwrap().prompt(&chat).unwrap().tokens), expected["chat_ids"], "{folder:?}");
        }
    }
}

#[test]
fn an_export_loads_as_the_same_weights() {
    for folder in fs::read_dir(models()).unwrap().flatten() {
        let (base, scratch) = (open(&folder.path()).unwrap(), tempfile::tempdir().unwrap());
        let export = Export::fine_tuned(&load(&base).unwrap(), &base).unwrap();
        export.write(scratch.path()).unwrap();
        assert!(export.write(scratch.path()).unwrap_err().to_string().contains("not empty"));
        let [before, after] =
            [base, open(scratch.path()).unwrap()].map(|model| parameters::values(&load(&model).unwrap()));
        for ((name, before), (_, after)) in before.into_iter().zip(after) {
            assert!((before.values - after.values).abs().max().into_scalar::<f32>() < 1e-6, "{name} of {folder:?}");
        }
    }
}

#[test]
fn text_that_spells_a_control_token_stays_text() {
    for family in ["llama3", "gemma", "llama2"] {
        let (tokenizer, text) =
            (open(&models().join(family)).unwrap().tokenizer(true).unwrap(), "a<|over|><|turn|>b</s>c");
        let control = |text| {
            tokenizer
                .prompt(&Example::new(text, ""))
                .unwrap()
                .tokens
                .into_iter()
                .filter(|&token| token < 5)
                .collect::<Vec<_>>()
        };
        assert_eq!(control(text), control("plain"));
        assert!(tokenizer.decode(&tokenizer.prompt(&Example::new(text, "")).unwrap().tokens).contains(text));
        assert_eq!(tokenizer.decode(&tokenizer.answer(text).unwrap()).trim(), text);
        // A chat model ends its answer with <|over|>, and the other with </s>.
        assert_eq!(tokenizer.vocabulary().end, if family == "llama2" { 2 } else { 4 });
    }
}

#[track_caller]
fn refused(family: &str, spoil: impl FnOnce(&Path), words: &str) {
    let folder = tempfile::tempdir().unwrap();
    for file in fs::read_dir(models().join(family)).unwrap().flatten() {
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    spoil(folder.path());
    let result = open(folder.path())
        .and_then(|model| load(&model).and_then(|_| model.tokenizer(true)?.prompt(&Example::new("a", ""))));
    assert!(matches!(&result, Err(Error::Input(message)) if message.contains(words)), "{result:?}");
}

fn setting(file: &'static str, key: &'static str, value: Value) -> impl FnOnce(&Path) {
    move |folder| {
        let mut json = read_json(&folder.join(file));
        json[key] = value;
        fs::write(folder.join(file), json.to_string()).unwrap();
    }
}

#[test]
fn a_model_that_would_be_wrong_is_refused() {
    for (family, key, value, words) in [
        ("llama2", "model_type", json!("mamba"), "architecture mamba"),
        ("llama2", "architectures", json!(["LlamaForSequenceClassification"]), "no language model"),
        ("llama2", "hidden_act", json!("relu"), "hidden_act = \"relu\""),
        ("llama2", "rope_scaling", json!({"type": "dynamic", "factor": 2}), "RoPE scaling dynamic"),
        ("llama2", "quantization_config", json!({"bits": 4}), "quantization_config"),
        ("llama2", "hidden_size", json!("wide"), "hidden_size is \"wide\""),
        ("llama2", "intermediate_size", json!(13), "gate_proj.weight is [12, 8]"),
        ("llama2", "num_hidden_layers", json!(1), "model.layers.1.input_layernorm.weight has no place"),
        ("llama2", "tie_word_embeddings", json!(true), "lm_head.weight differs"),
        ("llama2", "vocab_size", json!(20), "do not belong together"),
        ("smollm", "tie_word_embeddings", json!(false), "lm_head.weight is missing"),
        ("llama2", "use_sliding_window", json!(true), "use_sliding_window"),
        ("gemma2", "layer_types", json!(["full_attention", "linear_attention"]), "linear_attention"),
        ("gemma3", "use_bidirectional_attention", json!(true), "use_bidirectional_attention"),
        ("smollm3", "no_rope_layers", json!([1]), "no_rope_layers"),
        ("phi3", "rope_scaling", json!({"type": "su", "short_factor": [1]}), "rope_divisors has 1 items"),
        ("neox", "hidden_act", json!("relu"), "hidden_act"),
        ("mistral", "num_attention_heads", json!(0), "model.heads"),
        ("gpt2", "scale_attn_by_inverse_layer_idx", json!(true), "scale_attn_by_inverse_layer_idx"),
    ] {
        refused(family, setting("config.json", key, value), words);
    }
    let huge = |folder: &Path| {
        [("n_embd", 16_384), ("n_layer", 250)]
            .into_iter()
            .for_each(|(key, size)| setting("config.json", key, json!(size))(folder))
    };
    refused("gpt2", huge, "needs at least 3221.");
    for shard in ["../model.safetensors", "/tmp/model.safetensors", "weights.bin"] {
        refused(
            "llama2",
            setting("model.safetensors.index.json", "weight_map", json!({"a": shard})),
            "in its own folder",
        );
    }
    refused(
        "gpt2",
        |folder| fs::rename(folder.join("model.safetensors"), folder.join("pytorch_model.bin")).unwrap(),
        "never loaded",
    );
    refused(
        "gpt2",
        |folder| fs::File::options().write(true).open(folder.join("model.safetensors")).unwrap().set_len(9000).unwrap(),
        "cut short",
    );
    let endless = "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}";
    refused("qwen3", |folder| fs::write(folder.join("chat_template.jinja"), endless).unwrap(), "chat template failed");
}
