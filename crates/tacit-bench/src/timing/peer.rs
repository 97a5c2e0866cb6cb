//! The processes that the speed suites time: the `tacit` command, PyTorch and llama.cpp.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tacit_core::{Error, Result};

const TURNS: (&str, &str) = ("turns.py", include_str!("../../scripts/turns.py"));

/// Another program that does the same work: its script, and what pip installs for it.
#[derive(Clone, Copy, PartialEq)]
pub struct Rival {
    script: (&'static str, &'static str),
    packages: &'static [&'static str],
}

pub const PYTORCH: Rival = Rival {
    script: ("peer.py", include_str!("../../scripts/peer.py")),
    packages: &["torch", "transformers", "peft", "numpy"],
};
/// Built from its source, which makes it for this processor. A generic build is several times slower.
pub const LLAMA_CPP: Rival = Rival {
    script: ("llama_peer.py", include_str!("../../scripts/llama_peer.py")),
    packages: &["torch", "transformers", "gguf", "llama-cpp-python", "--no-binary=llama-cpp-python"],
};

fn failed(what: &str, cause: impl std::fmt::Display) -> Error {
    Error::Failure(format!("{what} failed: {cause}"))
}

/// The JSON result of the `tacit` command with these arguments. A new process has a peak memory of its own.
pub fn run_tacit<'a>(program: &Path, arguments: impl IntoIterator<Item = &'a str>) -> Result<Value> {
    let output = Command::new(program).args(arguments).arg("--json").output();
    let output = output.map_err(|cause| failed(&format!("starting {}", program.display()), cause))?;
    serde_json::from_slice(&output.stdout).map_err(|_| failed("a measurement", String::from_utf8_lossy(&output.stderr)))
}

/// The Python that runs the peers: one that was given, or else a virtual environment that is made when it is needed.
pub struct Python<'a> {
    given: Option<&'a Path>,
    folder: &'a Path,
    prepared: Vec<Rival>,
    /// Of the packages that were measured.
    pub versions: BTreeSet<String>,
}

impl<'a> Python<'a> {
    pub fn new(given: Option<&'a Path>, folder: &'a Path) -> Self {
        Self { given, folder, prepared: Vec::new(), versions: BTreeSet::new() }
    }

    fn program(&self) -> PathBuf {
        let own = if cfg!(windows) { "venv/Scripts/python.exe" } else { "venv/bin/python" };
        self.given.map_or(self.folder.join(own), PathBuf::from)
    }

    fn prepare(&mut self, rival: Rival) -> Result<()> {
        [TURNS, rival.script]
            .iter()
            .try_for_each(|(name, text)| tacit_train::write_atomically(&self.folder.join(name), text))?;
        let run = |command: &mut Command| match command.stdout(std::io::stderr()).status() {
            Ok(status) if status.success() => Ok(()),
            other => Err(Error::Input(format!(
                "cannot set up the peer ({other:?}); install python3 with venv and a C++ compiler, or give --python"
            ))),
        };
        if self.given.is_none() {
            let environment = self.folder.join("venv");
            log::info!("running pip install {} in {}", rival.packages.join(" "), environment.display());
            run(Command::new("python3").args(["-m", "venv"]).arg(&environment))?;
            run(Command::new(self.program()).args(["-m", "pip", "install", "--quiet"]).args(rival.packages))?;
        }
        self.prepared.push(rival);
        Ok(())
    }

    /// Starts a peer and waits until it is warm. It stays alive, so that it compiles only once.
    pub fn start(&mut self, rival: Rival, arguments: &[String]) -> Result<Peer> {
        if !self.prepared.contains(&rival) {
            self.prepare(rival)?;
        }
        log::info!("starting {} {}", rival.script.0, arguments.join(" "));
        let mut command = Command::new(self.program());
        command
            .arg(self.folder.join(rival.script.0))
            .args(arguments)
            .arg(format!("--threads={}", rayon::current_num_threads()));
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut peer = Peer(child.map_err(|cause| {
            Error::Input(format!("cannot start {}: {cause}; check --python", self.program().display()))
        })?);
        self.versions
            .extend(peer.answer()?["versions"].as_str().into_iter().flat_map(|all| all.split(", ")).map(String::from));
        Ok(peer)
    }
}

/// A command's arguments: `words`, which hold no text of a user's, and then each of `more` as one.
pub fn arguments(words: &str, more: &[&str]) -> Vec<String> {
    words.split_whitespace().chain(more.iter().copied()).map(String::from).collect()
}

pub struct Peer(Child);

impl Peer {
    /// Has the peer time `count` runs.
    pub fn measure(&mut self, count: usize) -> Result<Value> {
        writeln!(self.0.stdin.as_mut().expect("piped"), "{count}").map_err(|cause| failed("the peer", cause))?;
        self.answer()
    }

    fn answer(&mut self) -> Result<Value> {
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().expect("piped"))
            .read_line(&mut line)
            .map_err(|cause| failed("the peer", cause))?;
        serde_json::from_str(&line)
            .map_err(|_| failed("the peer", "see its message above (torch.compile needs a C++ compiler)"))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // Waiting closes the peer's input, which ends it.
        let _ = self.0.wait();
    }
}
