//! Holds this tree's public API to the latest release's.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::{cargo_command, failed, root, run};

/// The commit of the latest release.
const RELEASE: &str = "a374d7f";
const JSON: &str =
    "-Z unstable-options --output-format json --document-private-items --document-hidden-items --cap-lints allow";

/// `flags` go to cargo, such as `--features mpi`.
pub fn check(flags: &[&str]) -> Result<(), u8> {
    if !cargo_command("semver-checks --version").output().is_ok_and(|output| output.status.success()) {
        return Err(failed(
            "cargo-semver-checks is missing",
            "install it with `cargo install --locked cargo-semver-checks`",
        ));
    }
    let scratch = root().join("target/semver");
    let released = scratch.join("released");
    let current = scratch.join("current");
    let in_tree = |command: &str, tree: &Path| {
        let mut cargo = cargo_command(command);
        cargo.args(flags).current_dir(tree).env("CARGO_TARGET_DIR", scratch.join("build"));
        cargo
    };
    let files = |result: std::io::Result<()>| result.map_err(|cause| failed("cannot write target/semver", cause));

    files([&released, &current].into_iter().try_for_each(|tree| emptied(tree)))?;
    run(Command::new("git")
        .args(["archive", RELEASE, "--output"])
        .arg(scratch.join("released.tar"))
        .current_dir(root()))?;
    // With -m the files are new, so that cargo takes nothing for fresh that it built from the other tree.
    run(Command::new("tar").args(["-xmf", "../released.tar"]).current_dir(&released))?;
    files(hide_moved_traits(&released))?;
    for tree in [&released, &current] {
        if *tree == current {
            files(
                ["Cargo.toml", "Cargo.lock", "crates", "xtask"]
                    .iter()
                    .try_for_each(|it| copy(&root().join(it), &tree.join(it))),
            )?;
        }
        let mut rustdoc = in_tree("doc --workspace --lib --no-deps --locked", tree);
        files(emptied(&scratch.join("build/doc")))?;
        run(rustdoc.env("RUSTC_BOOTSTRAP", "1").env("RUSTDOCFLAGS", JSON))?;
        files(copy(&scratch.join("build/doc"), &tree.join("api")))?;
    }
    files(follow_data_facade(&current.join("api")))?;

    let mut outcome = Ok(());
    for package in entries(&released.join("crates")).filter(|package| !package.ends_with("tacit-testkit")) {
        let name = package.file_name().unwrap_or_default();
        let api = format!("api/{}.json", name.to_string_lossy().replace('-', "_"));
        let mut compare = cargo_command("semver-checks --release-type minor --baseline-rustdoc");
        outcome = outcome.and(run(compare.arg(released.join(&api)).arg("--current-rustdoc").arg(current.join(&api))));
        if package.join("examples").is_dir() {
            files(copy(&package.join("examples"), &current.join("crates").join(name).join("examples")))?;
        }
    }
    outcome.and(run(in_tree("check --workspace --examples --locked", &current).env("RUSTC_BOOTSTRAP", "1")))?;
    println!("The API of {RELEASE} is kept, and its examples compile unchanged.");
    Ok(())
}

// cargo-semver-checks cannot follow a re-export into another crate, and there are two of those.

/// `tacit-cli` re-exports two traits from `tacit-ml`. The released examples implement both, which checks them.
fn hide_moved_traits(released: &Path) -> std::io::Result<()> {
    let path = released.join("crates/tacit-cli/src/lib.rs");
    fs::write(&path, fs::read_to_string(&path)?.replace("pub use registry::", "#[doc(hidden)] pub use registry::"))
}

/// `tacit-data` re-exports all of `tacit-data-core`, whose API then stands for its own.
fn follow_data_facade(api: &Path) -> std::io::Result<()> {
    let core = fs::read_to_string(api.join("tacit_data_core.json"))?;
    fs::write(api.join("tacit_data.json"), core.replace("tacit_data_core", "tacit_data"))
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn emptied(folder: &Path) -> std::io::Result<()> {
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    fs::create_dir_all(folder)
}

fn copy(from: &Path, to: &Path) -> std::io::Result<()> {
    if !from.is_dir() {
        return fs::write(to, fs::read(from)?);
    }
    fs::create_dir_all(to)?;
    entries(from).try_for_each(|path| copy(&path, &to.join(path.file_name().unwrap_or_default())))
}
