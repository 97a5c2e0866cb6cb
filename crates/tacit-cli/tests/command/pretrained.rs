use super::*;

const FINE_TUNE: &str = "train --model model --data sums.jsonl --steps 30 --set learning_rate=0.02 --set validate_every=10 --set held_out=0.2";

#[test]
fn every_method_fine_tunes_and_exports_unless_it_needs_our_inference() {
    for (family, ranks) in [("gpt2", [4, 0]), ("qwen3", [0, 4])] {
        let place = Place::new().with_model(family);
        for (method, rank) in ["ntp", "pause", "mtp", "looped", "cot", "lookahead", "mutor", "amvl"]
            .into_iter()
            .zip(ranks.into_iter().cycle())
        {
            place.json(&format!("{FINE_TUNE} --method {method} --set rank={rank} --out {method}"));
            let lines = String::from_utf8(place.read(&format!("{method}/metrics.jsonl"))).unwrap();
            let losses: Vec<_> = lines
                .lines()
                .filter(|line| line.contains("validation"))
                .map(|line| line.parse::<Value>().unwrap()["next_token_loss"].as_f64())
                .collect();
            assert!(losses[2] < losses[0], "{method}: {losses:?}");
            if ["pause", "looped", "lookahead", "amvl"].contains(&method) {
                place.fails(2, &format!("export {method} --to out"), "own inference code");
                continue;
            }
            place.json(&format!("export {method} --to {method}-export"));
            let write = |source: &str| place.json(&format!("generate {source} --prompt twice --max-tokens 8"));
            assert!(
                write(method) == write(&format!("--model {method}-export")) && write(method) != write("--model model"),
                "{method}"
            );
        }
    }
}

#[test]
fn l2d_stores_its_path_alone_and_with_one_evaluation_is_the_base() {
    let place = Place::new().with_model("gpt2");
    place.write(
        "kinds.csv",
        (0..40).fold("prompt,answer,kind\n".into(), |all: String, n| {
            format!("{all}twice {n},{},{}\n", 2 * n, ["even", "odd"][n % 2])
        }),
    );
    let train =
        "train --method l2d --model model --data kinds.csv --steps 30 --set learning_rate=0.02 --set class_column=kind";
    place.fails(2, &format!("{train} --set lora.rank=0"), "l2d.path_rank = 0");
    assert!(place.json(&format!("{train} --out run"))["base_accuracy"].is_f64());
    let checkpoint = String::from_utf8_lossy(&place.read("run/checkpoints/best.safetensors")).into_owned();
    assert!(checkpoint.contains("weights/path.gate") && !checkpoint.contains("weights/backbone"));

    let write = |source: &str| place.json(&format!("generate {source} --prompt twice --max-tokens 8"));
    assert!(write("run --set evaluations=1") == write("--model model") && write("run") != write("--model model"));
    assert!(place.json("eval run --set solver=adaptive --set max_steps=4")["evaluations"].as_f64() <= Some(9.0));
    write("run --set class=odd --set guidance=2");
    place.fails(2, "generate run --prompt twice --set class=prime", r#"use one of ["even", "odd"]"#);
}

#[test]
fn a_lora_run_holds_its_adapter_alone_and_insists_on_its_base() {
    let place = Place::new().with_model("gpt2");
    place.fails(2, &format!("{FINE_TUNE} --method ntp --set layers=5"), "has 2");
    place.json(&format!("{FINE_TUNE} --method mutor --out lora"));
    place.json(&format!("{FINE_TUNE} --method mutor --out full --set rank=0"));
    let checkpoint = String::from_utf8_lossy(&place.read("lora/checkpoints/best.safetensors")).into_owned();
    assert!(
        checkpoint.contains("query.lora.up")
            && checkpoint.contains("model@sha256:")
            && !checkpoint.contains("query.weight")
    );
    place.json("export lora --to adapter --adapter");
    assert_eq!(serde_json::from_slice::<Value>(&place.read("adapter/adapter_config.json")).unwrap()["r"], 24);
    place.fails(2, "export full --to other --adapter", "no adapters");

    fs::rename(place.path("model"), place.path("moved")).unwrap();
    place.fails(2, "eval lora", "--set pretrained.model=FOLDER");
    place.json("train --resume full --steps 32");
    place.json("train --resume lora --steps 32 --set pretrained.model=moved");
    let mut weights = place.read("moved/model.safetensors");
    *weights.last_mut().unwrap() ^= 1;
    place.write("moved/model.safetensors", weights);
    place.fails(2, "eval lora", "not those that this run started from");
}

#[test]
fn adapters_train_on_small_weights_and_export_what_they_computed() {
    let place = Place::new().with_model("qwen3");
    let loss = |weights: &str| {
        let run = format!("{FINE_TUNE} --method mutor --steps 4 --set pretrained.weights={weights} --out {weights}");
        place.json(&run.replace("--steps 30", ""))["loss"].as_f64().unwrap()
    };
    let [exact, stored, rounded] = ["f32", "auto", "int8"].map(loss);
    assert!(
        (stored - exact).abs() < 1e-3 && (1e-6..0.1).contains(&(rounded - exact).abs()),
        "{exact} {stored} {rounded}"
    );

    place.json("export int8 --to merged");
    let write = |source: &str| place.json(&format!("generate {source} --prompt twice --max-tokens 8"));
    assert_eq!(write("int8"), write("--model merged"));
    place.json("eval f32 --set pretrained.weights=int8");
    place.fails(
        2,
        &format!("{FINE_TUNE} --method ntp --set rank=0 --set pretrained.weights=int8"),
        "is for frozen weights",
    );
    place.fails(2, "train --method ntp --task star --set pretrained.weights=bf16", "needs a pretrained model");
}
