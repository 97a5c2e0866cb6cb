//! Each family of pretrained models under the methods that reach into its blocks.

use super::*;

const FAMILIES: [&str; 8] = ["gemma2", "gemma3", "smollm3", "mistral", "phi3", "olmo2", "neox", "qwen2-yarn"];

#[test]
fn every_family_takes_adapters_and_its_export_writes_the_same() {
    for family in FAMILIES {
        let place = Place::new().with_model(family);
        let train = "train --model model --data sums.jsonl --steps 20 --set learning_rate=0.03 --set lora.rank=2";
        place.json(&format!("{train} --method mutor --out run"));
        place.json("export run --to merged");
        place.json("export run --adapter --to adapter");
        let write = |source: &str| place.json(&format!("generate {source} --prompt twice --max-tokens 12"));
        assert!(write("run") == write("--model merged") && write("run") != write("--model model"), "{family}");
    }
}

#[test]
fn every_family_trains_with_the_methods_that_loop_hook_or_run_beside_its_blocks() {
    for family in FAMILIES {
        let place = Place::new().with_model(family);
        for method in ["looped", "lookahead", "amvl", "dart --set dart.drop_last_step=false", "l2d", "coconut"] {
            let sizes = "--batch-size 2 --set eval.max_tokens=8 --set model.activation_checkpointing=true";
            let trained =
                place.json(&format!("train --model model --data sums.jsonl --steps 2 {sizes} --method {method}"));
            assert!(trained["loss"].is_f64() && trained["accuracy"].is_f64(), "{family} {method}: {trained}");
        }
    }
}
