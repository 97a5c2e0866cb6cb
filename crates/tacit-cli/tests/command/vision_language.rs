//! SmolVLM and Qwen2.5-VL against what `transformers` gave for them (see tacit-hub's scripts/vlm_references.py).

use burn::prelude::Device;
use serde_json::json;
use tacit_backbone::{Continuation, Stepper};
use tacit_core::{Decoding, Example, Tokenizer, Turn};
use tacit_hub::{Hub, Pretrained, PretrainedVision, TokenizerOptions};

use super::*;

fn models() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tacit-hub/tests/vlms")
}

#[test]
fn each_vision_language_model_agrees_with_transformers_from_the_image_files_on() {
    let all = std::env::var_os("TACIT_VLM_REFERENCES").map_or(models(), PathBuf::from);
    let folders: Vec<_> = fs::read_dir(all).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!folders.is_empty());
    let mut options = TokenizerOptions::default();
    options.chat_template = true;
    for folder in folders {
        let expected: Value = fs::read_to_string(folder.join("expected.json")).unwrap().parse().unwrap();
        let (name, hub) = (expected["model"].as_str().or(folder.to_str()).unwrap(), Hub::from_env());
        let model = Pretrained::open(name, "", &hub).unwrap();
        let tokenizer = model.tokenizer_with(&options).unwrap();
        let backbone = model.load(model.config(), tokenizer.vocabulary(), &Device::flex()).unwrap();
        let encoder = PretrainedVision::open(name, "", 0, &hub, &Device::flex()).unwrap();
        for case in expected["cases"].as_array().unwrap() {
            let path = |name: &Value| folder.join(name.as_str().unwrap()).display().to_string();
            let mut images = case["images"].as_array().unwrap().iter().map(path);
            let mut example = Example::new(expected["question"].as_str().unwrap(), "");
            (example.image, example.more_images) = (images.next().unwrap_or_default(), images.collect());
            if let Some(reply) = case["reply"].as_str() {
                example.history = vec![Turn::new("user", &example.prompt), Turn::new("assistant", reply)];
                example.image_turns = vec![0, 1];
                assert_eq!(tokenizer.turn(&example, 1).unwrap().unwrap().prompt.image_places.len(), 1);
            }
            let mut prompts = [tokenizer.prompt(&example).unwrap()];
            prompts[0].image = tacit_data::images::encoded(&example, &encoder).unwrap();
            assert_eq!(prompts[0].length(), case["length"], "{name}");

            let (layouts, pass) = (backbone.prompt_layouts(&prompts).unwrap(), backbone.pass_over(&prompts, None));
            let logits = tacit_ops::read(Continuation::new(&backbone, &layouts, pass.unwrap(), 0).unwrap().logits());
            let theirs: Vec<f32> = serde_json::from_value(case["logits"].clone()).unwrap();
            let worst = logits.iter().zip(theirs).map(|(a, b)| (a - b).abs()).max_by(f32::total_cmp).unwrap();
            println!("{name} with {}: logits within {worst:.1e}", case["images"]);
            assert!(worst < 1e-3, "{name} with {}: a logit is off by {worst}", case["images"]);
            let tokens: Vec<usize> = serde_json::from_value(case["tokens"].clone()).unwrap();
            let written = backbone.generate(&prompts, &Decoding::greedy(tokens.len())).unwrap().remove(0).tokens;
            assert_eq!(written, tokens.strip_suffix(&[tokenizer.vocabulary().end]).unwrap_or(&tokens), "{name}");
        }
    }
}

/// With the model, and rows whose answer is in the order of their two images alone.
fn place_with(model: &str) -> Place {
    let place = Place::new();
    copy(&models().join(model), &place.path("model"));
    let row = |number: usize| {
        let mut images = ["model/9x31.png", "model/16x16.png"];
        images.rotate_left(number % 2);
        let answer = ["a", "b"][number % 2];
        json!({"prompt": format!("which {}", number / 2), "images": images, "answer": answer}).to_string() + "\n"
    };
    place.write("pairs.jsonl", (0..60).map(row).collect::<String>());
    place
}

#[test]
fn amvl_trains_generates_and_resumes_on_each_vision_language_model() {
    for model in ["smolvlm", "qwen2.5-vl"] {
        let place = place_with(model);
        let train = "train --method amvl --model model --data pairs.jsonl --batch-size 8 --set learning_rate=0.005 \
                     --set lora.rank=0 --set amvl.warm_up=false --set decay=constant --set warmup_steps=0 \
                     --set held_out=0.2 --set image.scale_to=16";
        let whole = place.json(&format!("{train} --steps 150 --checkpoint-every 140 --out whole"));
        assert!(whole["accuracy"] == 1.0 && whole["shuffled_accuracy"].as_f64() < Some(0.5), "{model}: {whole}");
        let uncut = place.weights("whole", 150);
        fs::remove_file(place.path("whole/checkpoints/step-00000150.safetensors")).unwrap();
        place.json("train --resume whole");
        assert!(place.weights("whole", 150) == uncut, "{model}");

        place.json("export whole --format tacit --to bundle");
        for (first, second, answer) in [("9x31", "16x16", "a"), ("16x16", "9x31", "b")] {
            let images = format!("--image model/{first}.png --image model/{second}.png");
            place.write("asked.json", r#"[{"role": "user", "content": "which 3"}]"#);
            assert_eq!(place.json(&format!("generate bundle --messages asked.json {images}"))["text"], answer);
        }
    }
}

#[test]
fn what_a_vision_language_model_cannot_do_is_refused() {
    let place = place_with("qwen2.5-vl");
    let train = "train --method ntp --data pairs.jsonl --steps 1";
    place.fails(2, &format!("{train} --model model --set image.encoder=patches"), "an image encoder of its own");
    place.fails(2, &format!("{train} --set image.encoder=model"), "give it as --model");
    place.fails(2, &format!("{train} --model model --set image.scale_to=9000"), "set image.scale_to to 224 or less");
    place.json(&format!("{train} --model model --out run"));
    place.fails(2, "export run --to out", "use --format tacit");
    let write = |image: &str| place.json(&format!("generate --model model --prompt which --max-tokens 8 {image}"));
    assert!(write("--image model/9x31.png") != write("--image model/45x30.png"));
}
