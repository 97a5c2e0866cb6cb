//! Opens and resumes a stored run whose checkpoints are the input.
#![no_main]

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use tacit::{Device, Run, Training};

const KEPT: [&str; 6] = [
    "recipe.toml",
    "tokenizer.json",
    "metrics.jsonl",
    "splits/train.jsonl",
    "splits/validation.jsonl",
    "splits/test.jsonl",
];

static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates/tacit-cli/tests/runs/format-1/lookahead");
    let folder = FOLDER.path().join("run");
    let _ = fs::remove_dir_all(&folder);
    for name in ["splits", "checkpoints"] {
        fs::create_dir_all(folder.join(name)).unwrap();
    }
    for name in KEPT {
        fs::copy(stored.join(name), folder.join(name)).unwrap();
    }
    for name in ["best", "step-00000003"] {
        fs::write(folder.join(format!("checkpoints/{name}.safetensors")), bytes).unwrap();
    }
    // Most inputs end here, which is far quicker than building a model first.
    if tacit_core::Checkpoint::from_bytes(bytes, &folder).is_ok() {
        let _ = Run::open(&folder, &Device::flex()).unwrap().step();
        let _ = Training::resume(&folder, &["train.steps=4".into()], &Device::flex()).and_then(Training::train);
    }
});
