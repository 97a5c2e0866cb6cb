//! The `tacit` binary as a user or a script drives it.

mod bad_input;
mod chats;
mod composition;
mod controls;
mod damage;
mod diffusion;
mod exports;
mod families;
mod footprint;
mod generation;
#[cfg(feature = "wgpu")]
mod gpu;
mod hub;
mod images;
mod import_circles;
#[cfg(target_os = "linux")]
mod kills;
mod large_data;
mod library;
mod memory;
mod models;
mod ownership;
mod pretrained;
mod public_tasks;
#[cfg(all(unix, feature = "mpi"))]
mod ranks;
mod recursive;
mod reinforcement;
mod report;
mod scaling;
mod score;
#[cfg(feature = "serve")]
mod serve;
#[cfg(unix)]
mod server;
mod silent;
mod stored_runs;
mod suite_file;
mod training;
mod verdict;
mod vision_language;
mod workspace;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

const TINY: &str = "--batch-size 4 --set model.width=16 --set layers=1 \
                    --set validation_examples=6 --set test_examples=6 --set eval.max_tokens=6";

/// Small steps, under which another device's rounding stays small too.
#[cfg(any(feature = "wgpu", feature = "mpi"))]
const GENTLE: &str = "--set learning_rate=2e-3 --set init_std=0.02 --set decay=cosine --set beta2=0.999 \
                      --set weight_decay=0.01 --set tokenizer=bpe --set max_offset=4";

/// A scratch folder to run commands in.
struct Place(tempfile::TempDir);

impl Place {
    fn new() -> Self {
        let place = Self(tempfile::tempdir().unwrap());
        let row = |number| {
            format!("{{\"question\": \"twice {number}\", \"answer\": \"{number}+{number}\\n#### {}\"}}\n", 2 * number)
        };
        place.write("sums.jsonl", (0..40).map(row).collect::<String>());
        let pair = |colour: u8| serde_json::json!({"input": [[colour, 0]], "output": [[0], [colour]]});
        place.write("arc.json", serde_json::json!({"train": [pair(1), pair(2)], "test": [pair(3)]}).to_string());
        fs::create_dir(place.path("digits")).unwrap();
        for digit in [0, 1] {
            let levels: Vec<_> = (0..4 * 784).map(|at| u8::from(at % (5 + at / 784 + 4 * digit) == 1)).collect();
            place.write(&format!("digits/{digit}.json"), serde_json::json!({"data": levels}).to_string());
        }
        place.write("prose.txt", "The tide comes in and the tide goes out.\n".repeat(60));
        place
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tacit"));
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command
    }

    #[track_caller]
    fn text(&self, arguments: &str) -> String {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        assert!(status.success(), "{arguments}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, arguments: &str) -> Value {
        self.text(&format!("{arguments} --json")).parse().unwrap()
    }

    #[track_caller]
    fn fails(&self, code: i32, arguments: &str, words: &str) {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        let message = String::from_utf8_lossy(&stderr);
        assert!(
            status.code() == Some(code) && stdout.is_empty() && message.contains(words),
            "{arguments}: {status}: {message}"
        );
    }

    /// The same command, which a shell starts after `setup`.
    #[cfg(unix)]
    fn command_after(&self, setup: &str, arguments: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{setup}; exec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_tacit")]);
        shell.args(arguments.split_whitespace()).current_dir(self.0.path());
        shell
    }

    /// The contents of every file under a folder, by its path from there. An empty folder has a path that ends in `/`.
    fn tree(&self, folder: &str) -> BTreeMap<String, Vec<u8>> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(self.path(folder)).unwrap().flatten() {
            let name = entry.file_name().into_string().unwrap();
            if entry.path().is_file() {
                files.insert(name, fs::read(entry.path()).unwrap());
                continue;
            }
            let mut inside = self.tree(&format!("{folder}/{name}"));
            inside.extend(inside.is_empty().then(Default::default));
            files.extend(inside.into_iter().map(|(path, bytes)| (format!("{name}/{path}"), bytes)));
        }
        files
    }

    /// Starts a long run, and returns once it has logged its 30th line.
    fn start(&self, arguments: &str, run: &str) -> std::process::Child {
        let mut child = self
            .command(&format!("{arguments} --out {run}"))
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        while fs::read_to_string(self.path(run).join("metrics.jsonl")).map_or(0, |text| text.lines().count()) < 30 {
            assert!(child.try_wait().unwrap().is_none(), "the run ended early");
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        child
    }

    /// The weights in a run's checkpoint of a step, one after another.
    fn weights(&self, run: &str, step: u64) -> Vec<f64> {
        let bytes = self.read(&format!("{run}/checkpoints/step-{step:08}.safetensors"));
        let mut tensors = safetensors::SafeTensors::deserialize(&bytes).unwrap().tensors();
        tensors.retain(|tensor| tensor.0.starts_with("weights/"));
        tensors.sort_by(|a, b| a.0.cmp(&b.0));
        let numbers = tensors.iter().flat_map(|tensor| tensor.1.data().as_chunks().0);
        numbers.map(|bytes| f32::from_le_bytes(*bytes).into()).collect()
    }

    /// Copies one of tacit-hub's tiny text encoders in, under its name.
    fn with_reader(self, name: &str) -> Self {
        copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tacit-hub/tests/readers").join(name), &self.path(name));
        self
    }

    /// Copies one of tacit-hub's tiny models in as `model`.
    fn with_model(self, family: &str) -> Self {
        copy(
            &Path::new(env!("CARGO_MANIFEST_DIR")).join("../tacit-hub/tests/models").join(family),
            &self.path("model"),
        );
        self
    }
}

/// Runs a command to its end, and gives its exit code and its stderr.
fn ending(command: &mut Command) -> (Option<i32>, String) {
    let output = command.output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stderr).into())
}

fn copy(from: &Path, to: &Path) {
    if from.is_file() {
        fs::copy(from, to).unwrap();
        return;
    }
    fs::create_dir(to).unwrap();
    fs::read_dir(from).unwrap().flatten().for_each(|entry| copy(&entry.path(), &to.join(entry.file_name())));
}
