//! The trained models that the repository offers.

use super::*;

fn place_with_models() -> Place {
    let place = Place::new();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../../models"), &place.path("models"));
    place
}

#[test]
fn each_model_solves_new_problems_of_its_task() {
    let place = place_with_models();
    for (task, least) in [("prosqa", 0.95), ("pathstar", 0.99), ("mult4", 0.98), ("mult5", 0.98), ("countdown4", 0.2)] {
        let result = place.json(&format!("eval models/{task}"));
        assert!(result["accuracy"].as_f64().unwrap() >= least && result["examples"] == 1000, "{task}: {result}");
    }
}

#[test]
fn the_readme_shows_what_its_first_model_answers() {
    let readme = include_str!("../../../../README.md");
    let (_, shown) = readme.split_once("tacit generate models/pathstar --prompt \"").unwrap();
    let (prompt, rest) = shown.split_once('"').unwrap();
    let answer = rest.lines().next().unwrap().trim_start_matches([' ', '#']);
    assert_eq!(place_with_models().text(&format!("generate models/pathstar --prompt {prompt}")).trim(), answer);
}
