//! `tests/runs/format-N` has a run of each method, written when that format was new. Every later release must open them.

use serde_json::json;

use super::*;

const PROMPT: &str = "twice";

pub fn stored(format: u64) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/runs/format-{format}"))
}

fn methods(place: &Place) -> std::collections::BTreeSet<String> {
    place.json("recipes")["recipes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|recipe| recipe["method"].as_str().unwrap().into())
        .collect()
}

/// What a run evaluates to, generates, and resumes to.
fn behaviour(place: &Place, run: &str) -> Value {
    let (evaluated, generated) =
        (place.json(&format!("eval {run}")), place.json(&format!("generate {run} --prompt {PROMPT}")));
    let resumed = place.json(&format!("train --resume {run} --steps 5"));
    let losses = evaluated
        .as_object()
        .unwrap()
        .iter()
        .filter(|figure| figure.0.ends_with("loss"))
        .map(|figure| figure.1.clone());
    let losses: Vec<_> = losses.chain([resumed["loss"].clone(), resumed["test_loss"].clone()]).collect();
    json!({"text": generated["text"], "step": resumed["step"], "losses": losses})
}

#[test]
fn a_stored_run_of_each_method_evaluates_generates_and_resumes() {
    let place = Place::new().with_reader("bert");
    let expected: Value = serde_json::from_slice(&fs::read(stored(1).join("expected.json")).unwrap()).unwrap();
    for method in methods(&place) {
        copy(&stored(1).join(&method), &place.path(&method));
        let (found, expected) = (behaviour(&place, &method), &expected[&method]);
        let losses =
            |of: &Value| of["losses"].as_array().unwrap().iter().map(|loss| loss.as_f64().unwrap()).collect::<Vec<_>>();
        assert!(
            tacit_testkit::distance(&losses(&found), &losses(expected)) < 1e-3,
            "{method}: {found} and not {expected}"
        );
        assert_eq!([&found["text"], &found["step"]], [&expected["text"], &expected["step"]], "{method}");
    }
}

/// A small new run of `method` in the folder of its name.
fn train(place: &Place, method: &str) {
    let own = match method.rsplit('+').next().unwrap() {
        "ladi" => "vae.width=16 vae.layers=1 ladi.latents=2 ladi.channels=4 policy.updates=2",
        "i2b" => "encoder_width=16 encoder_layers=1 i2b.channels=4",
        "l2d" => "l2d.channels=8 condition_width=8",
        "star-ldm" => "encoder.model=bert planner.width=8 planner.heads=1 plan_steps=3",
        "diladiff" => {
            "slots=2 channels=4 perceiver.width=8 perceiver.heads=1 perceiver.layers=1 denoiser.width=8 denoiser.heads=1 denoiser.layers=1"
        }
        "grpo" => "grpo.answers=4 policy.kl_weight=0.1",
        "dart" => "drop_last_step=false",
        "codi" => "codi.drop_last_step=false codi.thoughts=2",
        _ if method == "dart+mutor" => "drop_last_step=false",
        _ => "",
    };
    let shared = "model.width=8 model.mlp_width=8 model.heads=1 model.layers=1 tokenizer=char eval.max_tokens=12 warmup_steps=0 data.window=12";
    let settings: String =
        shared.split(' ').chain(own.split_whitespace()).map(|setting| format!(" --set {setting}")).collect();
    place.write("lines.txt", "The tide comes in twice a day.\n".repeat(20));
    let data = if ["star-ldm", "mdlm", "diladiff"].contains(&method) { "lines.txt" } else { "sums.jsonl" };
    place.json(&format!("train --method {method} --data {data} --steps 3 --batch-size 2 {settings} --out {method}"));
}

#[test]
fn each_method_trains_evaluates_generates_exports_and_shows_its_thinking() {
    let place = Place::new().with_reader("bert");
    for method in methods(&place) {
        train(&place, &method);
        place.json(&format!("export {method} --format tacit --to exported/{method}"));
        let exported = place.json(&format!("generate exported/{method} --prompt {PROMPT}"));
        assert!(exported["text"].is_string() && behaviour(&place, &method)["text"] == exported["text"], "{method}");
        place.json(&format!("report {method} --to page.html"));
        let page = String::from_utf8(place.read("page.html")).unwrap();
        let is_plain = ["ntp", "mtp", "looped", "cot", "grpo", "i2b"].contains(&method.as_str());
        assert!(page.contains("Samples of the first seed") && page.contains("How it thinks") != is_plain, "{method}");
    }
}

#[test]
#[ignore = "writes the stored runs that are missing, for a new method or a new format"]
fn store_missing_runs() {
    let (place, path) = (Place::new().with_reader("bert"), stored(1).join("expected.json"));
    let mut expected = fs::read(&path).map_or(json!({}), |bytes| serde_json::from_slice(&bytes).unwrap());
    fs::create_dir_all(stored(1)).unwrap();
    for method in methods(&place).into_iter().filter(|method| !stored(1).join(method).exists()) {
        train(&place, &method);
        fs::remove_file(place.path(&format!("{method}/checkpoints/step-00000000.safetensors"))).unwrap();
        let (recipe, here) =
            (format!("{method}/recipe.toml"), format!("{}/", place.0.path().canonicalize().unwrap().display()));
        place.write(&recipe, String::from_utf8(place.read(&recipe)).unwrap().replace(&here, ""));
        copy(&place.path(&method), &stored(1).join(&method));
        expected[&method] = behaviour(&place, &method);
    }
    fs::write(path, format!("{expected:#}\n")).unwrap();
}
