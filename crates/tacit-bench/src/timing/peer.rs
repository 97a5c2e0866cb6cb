//! The processes that the speed suites time: the `tacit` command, and PyTorch.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tacit_core::{Error, Result};

const SCRIPT: &str = include_str!("../../scripts/peer.py");
const PACKAGES: [&str; 4] = ["torch", "transformers", "peft", "numpy"];

fn failed(what: &str, cause: impl std::fmt::Display) -> Error {
    Error::Failure(format!("{what} failed: {cause}"))
}

/// The JSON result of the `tacit` command with these arguments. A new process has a peak memory of its own.
pub fn run_tacit<'a>(program: &Path, arguments: impl IntoIterator<Item = &'a str>) -> Result<Value> {
    let output = Command::new(program).args(arguments).arg("--json").output();
    let output = output.map_err(|cause| failed(&format!("starting {}", program.display()), cause))?;
    serde_json::from_slice(&output.stdout).map_err(|_| failed("a measurement", String::from_utf8_lossy(&output.stderr)))
}

/// A Python with the peer's packages, and the peer's script.
pub struct Python {
    program: PathBuf,
    script: PathBuf,
}

impl Python {
    /// Uses `given`, or else makes a virtual environment in `folder`.
    pub fn prepare(given: Option<&Path>, folder: &Path) -> Result<Self> {
        let script = folder.join("peer.py");
        let environment = folder.join("venv");
        tacit_train::write_atomically(&script, SCRIPT)?;
        let program = given
            .map_or(environment.join(if cfg!(windows) { "Scripts/python.exe" } else { "bin/python" }), PathBuf::from);
        let run = |command: &mut Command| match command.stdout(std::io::stderr()).status() {
            Ok(status) if status.success() => Ok(()),
            other => Err(Error::Input(format!(
                "cannot set up PyTorch ({other:?}); install python3 with venv, or give --python"
            ))),
        };
        if given.is_none() {
            log::info!("installing {} from PyPI into {}", PACKAGES.join(", "), environment.display());
            run(Command::new("python3").args(["-m", "venv"]).arg(&environment))?;
            run(Command::new(&program).args(["-m", "pip", "install", "--quiet"]).args(PACKAGES))?;
        }
        Ok(Self { program, script })
    }

    /// Starts a peer and waits until it is warm. It stays alive, so that it compiles only once.
    pub fn start(&self, arguments: &str) -> Result<Peer> {
        let mut command = Command::new(&self.program);
        command
            .arg(&self.script)
            .args(arguments.split(' '))
            .args(["--threads", &rayon::current_num_threads().to_string()]);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut peer = Peer(child.map_err(|cause| {
            Error::Input(format!("cannot start {}: {cause}; check --python", self.program.display()))
        })?);
        peer.answer()?;
        Ok(peer)
    }
}

pub struct Peer(Child);

impl Peer {
    /// Has the peer time `count` runs.
    pub fn measure(&mut self, count: usize) -> Result<Value> {
        writeln!(self.0.stdin.as_mut().expect("piped"), "{count}").map_err(|cause| failed("PyTorch", cause))?;
        self.answer()
    }

    fn answer(&mut self) -> Result<Value> {
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().expect("piped"))
            .read_line(&mut line)
            .map_err(|cause| failed("PyTorch", cause))?;
        serde_json::from_str(&line)
            .map_err(|_| failed("PyTorch", "see its message above (torch.compile needs a C++ compiler)"))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // Waiting closes the peer's input, which ends it.
        let _ = self.0.wait();
    }
}
