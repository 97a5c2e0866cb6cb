//! The scaling suite: how time and memory grow with the batch, the sequence, the file and the run.

use std::path::Path;
use std::time::Instant;

use rand::RngExt;
use serde_json::{Value, json};
use tacit_core::{Error, Result, Streams, require};

use super::peer::{arguments, run_tacit};
use super::speed::{SMALL, Size, alternate};
use crate::options::Options;
use crate::results::Results;
use crate::table::Tables;

const TITLE: &str = "Growth at ten times the size";

pub fn run(options: &Options) -> Result<Results> {
    require!(options.device == "cpu", "the scaling suite measures the CPU; use `tacit bench step` on other devices");
    let scratch = tempfile::tempdir().map_err(|cause| Error::writing(&std::env::temp_dir(), cause))?;
    let mut rows = Vec::new();
    let mut tables = Tables::default();
    let mut add = |label: &str, work: f64, [small, large]: [(f64, Option<u64>); 2]| {
        let memory = small.1.zip(large.1).map_or("?".into(), |(small, large)| format!("{small} → {large}"));
        rows.push(vec![label.into(), format!("{work:.1}"), format!("{:.1}", large.0 / small.0), memory]);
    };
    for (label, index) in [("Batch, 64 → 640", 4), ("Sequence, 48 → 480", 3)] {
        log::info!("measuring: {label}");
        let mut large = SMALL;
        large.0[index] *= 10;
        let sides = alternate(
            &options.program,
            &[SMALL, large].map(|size: Size| arguments(&format!("step {}", size.flags()), &[])),
            &mut [],
            5,
        )?;
        add(label, large.gflop() / SMALL.gflop(), [0, 1].map(|side| (sides[side].ms(), sides[side].memory_mb)));
    }

    log::info!("measuring: files and long runs");
    let train = |flags: &[&str]| {
        let start = Instant::now();
        let out = scratch.path().join("run");
        let figures: Value = run_tacit(
            &options.program,
            ["train", "--overwrite", "--out", &out.to_string_lossy()].into_iter().chain(flags.iter().copied()),
        )?;
        Ok((start.elapsed().as_secs_f64(), figures["peak_memory_mb"].as_u64()))
    };
    let from_file = |rows: u64| {
        let file = write_rows(scratch.path(), rows)?;
        train(&[
            "--method",
            "ntp",
            "--steps",
            "1",
            "--set",
            "validation_examples=8",
            "--set",
            "test_examples=8",
            "--data",
            &file,
        ])
    };
    add("File, 10,000 → 100,000 rows, to the first step", 10.0, [from_file(10_000)?, from_file(100_000)?]);
    let for_steps =
        |steps| train(&["lookahead-star", "--set", "validate_every=100", "--batch-size", "16", "--steps", steps]);
    add("Run, 500 → 5,000 steps, validated every 100", 10.0, [for_steps("500")?, for_steps("5000")?]);
    tables.add(TITLE, &["What grows", "Work, ×", "Time, ×", "Peak memory, MB"], &rows);
    Ok(tables.with_note(&format!("The first two rows start from {}.", SMALL.label())))
}

/// A file of sums with made-up words around them.
fn write_rows(folder: &Path, count: u64) -> Result<String> {
    let row = |index| {
        let mut rng = Streams::new(index).rng();
        let words: Vec<String> = (0..40).map(|_| (0..4).map(|_| rng.random_range('a'..='j')).collect()).collect();
        format!("{}\n", json!({"prompt": format!("{} {index} + 1", words.join(" ")), "answer": index + 1}))
    };
    let path = folder.join("rows.jsonl");
    tacit_train::write_atomically(&path, (0..count).map(row).collect::<String>())?;
    Ok(path.to_string_lossy().into_owned())
}
