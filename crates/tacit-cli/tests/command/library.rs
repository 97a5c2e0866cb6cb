//! The library gives what the command does.

use tacit::{Context, Query, Run};

use super::*;

/// Holds the library's answer to that of `tacit generate`, greedy and sampled.
fn assert_same_text(place: &Place, run: &str, image: Option<&str>) {
    for settings in [&[][..], &["eval.temperature=1.5".to_owned(), "seed=5".into()]] {
        let mut flags: String = settings.iter().map(|setting| format!(" --set {setting}")).collect();
        flags.extend(image.map(|image| format!(" --image {image}")));
        let expected = place.json(&format!("generate {run} --prompt twice{flags}"));
        let query = image.map_or("twice".into(), |image| Query::about(place.path(image), "twice"));
        let found = Run::open_with(place.path(run), settings, Context::default()).unwrap().generate(query).unwrap();
        assert_eq!(serde_json::json!(found), expected, "{run}");
    }
}

#[test]
fn every_stored_run_opens_and_gives_the_text_of_its_release() {
    let place = Place::new();
    let stored = stored_runs::stored(1);
    let expected: Value = serde_json::from_slice(&fs::read(stored.join("expected.json")).unwrap()).unwrap();
    let runs: Vec<_> = fs::read_dir(&stored).unwrap().flatten().filter(|entry| entry.path().is_dir()).collect();
    assert_eq!(runs.len(), expected.as_object().unwrap().len());
    for entry in runs {
        let name = entry.file_name().into_string().unwrap();
        copy(&entry.path(), &place.path(&name));
        let run = Run::open(place.path(&name), &tacit::Device::flex()).unwrap();
        assert_eq!(run.generate("twice").unwrap().text, expected[&name]["text"], "{name}");
        assert_same_text(&place, &name, None);
    }
}

#[test]
fn a_lora_an_image_and_a_combined_run_give_the_commands_text() {
    let place = Place::new().with_model("gpt2");
    place.json("train --method mutor --model model --data sums.jsonl --steps 8 --set learning_rate=0.05 --out lora");
    assert_eq!(Run::open(place.path("lora"), Context::default()).unwrap().recipe().lora.rank, 8);
    assert_same_text(&place, "lora", None);

    place.json("data --task scenes --count 40 --out album");
    place.json(&format!("train --method amvl --data album --steps 4 {TINY} --out image"));
    assert_same_text(&place, "image", Some("album/images/000001.png"));

    place.json(&format!("train --method amvl+dart+mutor+grpo --task arithmetic --steps 2 {TINY} --out combined"));
    assert_same_text(&place, "combined", None);
}
