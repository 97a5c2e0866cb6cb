//! The speed suite: tacit and its peers in turn, and each method beside next-token training.

use std::path::Path;

use burn::prelude::*;
use serde_json::Value;
use tacit::Context;
use tacit::internal::median;
use tacit_backbone::Precision;
use tacit_core::{Result, require};

use super::peer::{PYTORCH, Peer, Python, arguments, run_tacit};
use super::pretrained::Pretrained;
use crate::options::Options;
use crate::results::Results;
use crate::table::Tables;

/// Turns that each side gets. A figure is the median of its turns' medians.
pub const ROUNDS: usize = 3;

/// Layers, width, heads, sequence, batch and vocabulary.
#[derive(Clone, Copy)]
pub struct Size(pub [usize; 6]);

pub const SMALL: Size = Size([2, 128, 4, 48, 64, 16]);
const WIDE: Size = Size([2, 768, 12, 64, 32, 16]);
const DISTILGPT2: Size = Size([6, 768, 12, 64, 4, 50_257]);

impl Size {
    pub fn flags(self) -> String {
        let [layers, dim, heads, seq, batch, vocab] = self.0;
        format!("--layers {layers} --dim {dim} --heads {heads} --seq {seq} --batch {batch} --vocab {vocab}")
    }

    pub fn label(self) -> String {
        self.0.map(|size| size.to_string()).join("/")
    }

    /// The weights in the blocks' products, and those in the logits'.
    fn weights(self) -> (f64, f64) {
        let [layers, dim, _, _, _, vocab] = self.0.map(|size| size as f64);
        (12.0 * layers * dim * dim, vocab * dim)
    }

    /// The arithmetic of a training step: three products for each layer, and causal attention.
    pub fn gflop(self) -> f64 {
        let [layers, dim, _, seq, batch, _] = self.0.map(|size| size as f64);
        let (blocks, head) = self.weights();
        6.0 * batch * seq * (blocks + head + layers * dim * seq) / 1e9
    }

    /// As many steps as take a second or a few.
    pub fn steps(self) -> usize {
        ((200.0 / self.gflop()) as usize).clamp(3, 25)
    }
}

/// The milliseconds and the peak memory of one side over its turns.
#[derive(Default)]
pub struct Turns {
    times: Vec<f64>,
    results: Vec<Value>,
    pub memory_mb: Option<u64>,
}

impl Turns {
    pub fn add(&mut self, result: &Value) {
        self.times.extend(["step_ms", "generate_ms", "ms"].iter().find_map(|key| result[key].as_f64()));
        self.results.push(result.clone());
        self.memory_mb = self.memory_mb.max(result["peak_memory_mb"].as_u64());
    }

    pub fn ms(&self) -> f64 {
        median(&self.times)
    }

    /// The median of another of its figures.
    pub fn figure(&self, key: &str) -> f64 {
        median(&self.results.iter().filter_map(|result| result[key].as_f64()).collect::<Vec<_>>())
    }

    pub fn memory(&self) -> String {
        self.memory_mb.map_or("?".into(), |megabytes| megabytes.to_string())
    }
}

/// Times each of our `commands` in turn, and after them each peer.
pub fn alternate(program: &Path, commands: &[Vec<String>], peers: &mut [Peer], count: usize) -> Result<Vec<Turns>> {
    let mut sides: Vec<Turns> = (0..commands.len() + peers.len()).map(|_| Turns::default()).collect();
    let steps = format!("--steps={count}");
    for _ in 0..ROUNDS {
        for (side, command) in sides.iter_mut().zip(commands) {
            side.add(&run_tacit(program, ["bench", &steps].into_iter().chain(command.iter().map(String::as_str)))?);
        }
        for (side, peer) in sides[commands.len()..].iter_mut().zip(&mut *peers) {
            side.add(&peer.measure(count)?);
        }
    }
    Ok(sides)
}

pub fn run(options: &Options, context: &Context, folder: &Path) -> Result<Results> {
    require!(options.device == "cpu", "the speed suite measures the CPU; use `tacit bench step` on other devices");
    let mut tables = Tables::default();
    let python = &mut Python::new(options.python.as_deref(), folder);
    let limits = (tacit_ops::peak_gflops(), tacit_ops::peak_gigabytes_per_second());
    for (title, precision) in [("Training step in f32", "f32"), ("Training step in bf16", "bf16")] {
        if precision == "bf16" && !Precision::Bf16.is_available(&Device::flex()) {
            log::warn!("this processor has no bf16 instructions, so that table is left out");
        } else if options.wants(title) {
            training(&options.program, &mut tables, title, precision, limits.0, python)?;
        }
    }
    if options.wants(GENERATION) {
        generation(&options.program, &mut tables, limits, python)?;
    }
    if options.wants(METHODS) {
        methods(&options.program, &mut tables)?;
    }
    Pretrained { options, context, folder, limits, tables: &mut tables }.run(python)?;
    let versions: Vec<_> = python.versions.iter().map(String::as_str).collect();
    Ok(tables.with_note(&format!(
        "A shape is layers/width/heads/sequence/batch/vocabulary. Times are in ms, and memory is a whole process's peak in MB.\n\
         {} threads on each side; measured peaks {:.0} GFLOPS in f32 and {:.0} GB/s of reading. {}",
        rayon::current_num_threads(),
        limits.0,
        limits.1,
        versions.join(", ")
    )))
}

fn training(
    program: &Path,
    tables: &mut Tables,
    title: &str,
    precision: &str,
    peak: f64,
    python: &mut Python<'_>,
) -> Result<()> {
    let mut rows = Vec::new();
    let lora = (precision == "f32").then_some((DISTILGPT2, " --model distilbert/distilgpt2"));
    for (size, model) in [(SMALL, ""), (WIDE, ""), (DISTILGPT2, "")].into_iter().chain(lora) {
        // Frozen weights get no gradient, which saves one product of three.
        let (label, gflop) = if model.is_empty() {
            (size.label(), size.gflop())
        } else {
            ("the same, LoRA on distilgpt2".into(), size.gflop() * 2.0 / 3.0)
        };
        let flags = format!("step {}{model} --precision {precision}", size.flags());
        let mut peers = [
            python.start(PYTORCH, &arguments(&flags, &[]))?,
            python.start(PYTORCH, &arguments(&flags, &["--compile"]))?,
        ];
        let sides = alternate(
            program,
            &[arguments(&format!("step {}{model} --set precision={precision}", size.flags()), &[])],
            &mut peers,
            size.steps(),
        )?;
        let ours = &sides[0];
        let faster = if sides[1].ms() < sides[2].ms() { &sides[1] } else { &sides[2] };
        let times = sides.iter().map(|side| format!("{:.0}", side.ms()));
        let ratios = [format!("{:.2}", faster.ms() / ours.ms()), format!("{:.0}", 1e5 * gflop / ours.ms() / peak)];
        let leaner = sides[1..].iter().min_by_key(|side| side.memory_mb).expect("two peers");
        rows.push([label].into_iter().chain(times).chain(ratios).chain([ours.memory(), leaner.memory()]).collect());
    }
    tables.add(
        title,
        &["Shape", "tacit", "Eager", "Compiled", "Speed-up", "% of f32 peak", "tacit, MB", "PyTorch, MB"],
        &rows,
    );
    Ok(())
}

const GENERATION: &str = "Greedy generation of 48 tokens after 16, in f32";

fn generation(
    program: &Path,
    tables: &mut Tables,
    (gflops, bandwidth): (f64, f64),
    python: &mut Python<'_>,
) -> Result<()> {
    let mut rows = Vec::new();
    for batch in [1, 32] {
        let mut size = DISTILGPT2;
        let (blocks, head) = DISTILGPT2.weights();
        let prompt = 16.0;
        let new = 48.0;
        size.0[4] = batch;
        let flags = arguments(&format!("generate {} --prompt {prompt}", size.flags()), &[]);
        let sides = alternate(program, std::slice::from_ref(&flags), &mut [python.start(PYTORCH, &flags)?], 2)?;
        // A pass takes at least as long as its arithmetic, and as reading every weight once.
        let least_ms = |slots: f64| {
            (2.0 * batch as f64 * (slots * blocks + head) / gflops).max(4.0 * (blocks + head) / bandwidth) / 1e6
        };
        let ours = sides[0].ms();
        let theirs = sides[1].ms();
        let limit = least_ms(prompt) + (new - 1.0) * least_ms(1.0);
        let figures = [
            format!("{ours:.0}"),
            format!("{theirs:.0}"),
            format!("{:.2}", theirs / ours),
            format!("{:.0}", 100.0 * limit / ours),
        ];
        rows.push([size.label()].into_iter().chain(figures).chain([sides[0].memory(), sides[1].memory()]).collect());
    }
    tables.add(
        GENERATION,
        &["Shape", "tacit", "transformers", "Speed-up", "% of limit", "tacit, MB", "PyTorch, MB"],
        &rows,
    );
    Ok(())
}

const METHODS: &str = "Cost of each method's step";

fn methods(program: &Path, tables: &mut Tables) -> Result<()> {
    let lookahead = "lookahead --set thoughts=1 --set latents=8";
    let recomputing = format!("{lookahead} --set cache_context=false");
    let methods = [
        ("ntp", "ntp"),
        ("pause, 8 tokens", "pause --set tokens=8"),
        ("mtp, horizon 4", "mtp"),
        ("looped, 2 loops", "looped"),
        ("mutor", "mutor"),
    ];
    let methods: Vec<_> = methods
        .into_iter()
        .chain([("lookahead, 8 latents", lookahead), ("the same, recomputing", &recomputing)])
        .collect();
    let mut rows: Vec<Vec<String>> = methods.iter().map(|(label, _)| vec![(*label).into()]).collect();
    for flags in [SMALL.flags(), format!("{} --prompt 128", Size([2, 128, 4, 136, 16, 16]).flags())] {
        log::info!("timing each method: {flags}");
        let commands: Vec<_> =
            methods.iter().map(|(_, method)| arguments(&format!("step {flags} --method {method}"), &[])).collect();
        let sides = alternate(program, &commands, &mut [], 9)?;
        rows.iter_mut().zip(&sides).for_each(|(row, side)| {
            row.extend([format!("{:.1}", side.ms()), format!("{:.2}", side.ms() / sides[0].ms())])
        });
    }
    let title = format!("{METHODS}: all targets at {}, and a 128-token prompt at 2/128/4/136/16/16", SMALL.label());
    tables.add(&title, &["Method", "All targets", "Over ntp", "Long prompt", "Over ntp there"], &rows);
    Ok(())
}
