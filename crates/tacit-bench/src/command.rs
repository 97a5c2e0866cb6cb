//! The command that a user can paste into a shell.

use std::path::Path;

use tacit::internal::RECIPE;

use crate::runner::Runner;

/// Trains the recipe in a file, with those of the options that a recipe does not hold.
pub fn train_command(recipe: &Path, tuned: &[String], runner: &Runner<'_>) -> String {
    let options = runner.options;
    // A path that starts with a hyphen would read as a flag.
    let path =
        |path: &Path| if path.to_string_lossy().starts_with('-') { Path::new(".").join(path) } else { path.into() };
    let mut words = vec!["tacit".into(), "train".into(), path(recipe).display().to_string()];
    if let Some(run) = options.model.as_ref().map(Path::new).filter(|run| run.join(RECIPE).is_file()) {
        words.extend(["--model".into(), path(run).display().to_string()]);
        // That run's own settings win over a recipe's, and only flags over those.
        let shared = tuned.iter().chain(&options.set).filter(|assignment| !runner.is_of_a_method(assignment));
        words.extend(shared.flat_map(|assignment| ["--set".into(), assignment.clone()]));
    }
    if options.device != "cpu" {
        words.extend(["--device".into(), options.device.clone()]);
    }
    shlex::Quoter::new().allow_nul(true).join(words.iter().map(String::as_str)).unwrap_or_default()
}

#[test]
fn a_path_stays_one_word() {
    let options = crate::Options::default();
    let context = tacit::Context::default();
    let command =
        train_command(Path::new("-my $(runs)/it's.toml"), &[], &Runner::new(&options, &context, Path::new("")));
    assert_eq!(shlex::split(&command).unwrap(), ["tacit", "train", "./-my $(runs)/it's.toml"]);
}
