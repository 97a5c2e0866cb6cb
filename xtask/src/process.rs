//! Starting other programs. An error is the exit code to end with.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::process::Command;

pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// Cargo with the words of `command`.
pub fn cargo_command(command: &str) -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args(command.split_whitespace());
    // `ring` watches these, so passing ours on would rebuild it after each plain `cargo build`.
    let is_ours = |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_ours)) {
        cargo.env_remove(name);
    }
    cargo
}

pub fn run(command: &mut Command) -> Result<(), u8> {
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(status.code().map_or(1, |code| code as u8)),
        Err(cause) => Err(failed(&format!("cannot start {}", command.get_program().display()), cause)),
    }
}

pub fn failed(what: &str, cause: impl Display) -> u8 {
    eprintln!("error: {what}: {cause}");
    1
}
