//! The workspace's chores. It has no dependencies, so it starts at once.

mod process;
mod semver;

use std::process::ExitCode;

const USAGE: &str = "usage: cargo xtask TASK

  bench [SUITE] [FLAGS]  compare the methods; `bench --help` lists the suites and flags
  test [ARGUMENTS]       run the tests; --features wgpu,mpi adds those that need a driver and Open MPI
  ci                     check format, lints and docs, and run the tests
  semver [ARGUMENTS]     check that the latest release's API is kept; needs cargo-semver-checks
  package                pack the crates for publishing";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    // All in release: the tests train models, and one profile means that Burn is built once.
    let result = match arguments[..] {
        ["bench", ref rest @ ..] => {
            cargo(&format!("run --release --package tacit-cli {} -- bench", features(rest)), rest)
        }
        ["test", ref rest @ ..] => cargo("test --release --workspace", rest),
        ["ci"] => [
            "fmt --all --check",
            "clippy --release --workspace --all-targets -- -D warnings",
            "doc --release --workspace --no-deps",
            "test --release --workspace",
        ]
        .iter()
        .try_for_each(|command| cargo(command, &[])),
        ["semver", ref rest @ ..] => semver::check(rest),
        ["package", ref rest @ ..] => cargo("package --workspace --exclude xtask --exclude tacit-testkit", rest),
        [] | ["help" | "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => {
            eprintln!("{USAGE}");
            Err(2)
        }
    };
    ExitCode::from(result.err().unwrap_or(0))
}

/// The flag that builds the back end which `--device` names.
fn features(arguments: &[&str]) -> &'static str {
    let mut words = arguments.iter().flat_map(|argument| argument.split(['=', ':']));
    match words.find(|&word| word == "--device").and_then(|_| words.next()) {
        Some("wgpu") => "--features wgpu",
        Some("cuda") => "--features cuda",
        Some("vulkan") => "--features vulkan",
        Some("metal") => "--features metal",
        Some("rocm") => "--features rocm",
        _ => "",
    }
}

/// Runs cargo on this workspace. The error is its exit code.
fn cargo(command: &str, rest: &[&str]) -> Result<(), u8> {
    let mut cargo = process::cargo_command(command);
    cargo.args(rest).env("RUSTDOCFLAGS", "-D warnings");
    // Paths in `bench` flags are relative to where the user stands; the rest is about the whole workspace.
    if !command.starts_with("run") {
        cargo.current_dir(process::root());
    }
    process::run(&mut cargo)
}

#[test]
fn the_device_picks_the_feature() {
    let found = [&["planning", "--device", "cuda:1"][..], &["--device=wgpu"], &["--device", "cpu"], &["--out", "cuda"]]
        .map(features);
    assert_eq!(found, ["--features cuda", "--features wgpu", "", ""]);
}
