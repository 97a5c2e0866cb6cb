//! The trained models that the repository offers.

use super::*;

/// What the command prints, in the repository's root.
fn in_repository(arguments: &[&str]) -> String {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let output = Command::new(env!("CARGO_BIN_EXE_tacit")).args(arguments).current_dir(root).output().unwrap();
    assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn each_model_solves_new_problems_of_its_task() {
    for (task, least) in [("prosqa", 0.95), ("pathstar", 0.99)] {
        let result: Value = in_repository(&["eval", &format!("models/{task}"), "--json"]).parse().unwrap();
        assert!(result["accuracy"].as_f64().unwrap() >= least && result["examples"] == 1000, "{task}: {result}");
    }
}

#[test]
fn the_readme_shows_what_its_first_model_answers() {
    let readme = include_str!("../../../../README.md");
    let (_, shown) = readme.split_once("tacit generate models/pathstar --prompt \"").unwrap();
    let (prompt, rest) = shown.split_once('"').unwrap();
    let answer = rest.lines().next().unwrap().trim_start_matches([' ', '#']);
    assert_eq!(in_repository(&["generate", "models/pathstar", "--prompt", prompt]).trim(), answer);
}
