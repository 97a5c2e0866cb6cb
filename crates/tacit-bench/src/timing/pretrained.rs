//! The speed suite's tables on pretrained models: uneven rows, LoRA beside PEFT, and generation beside llama.cpp.

use std::path::Path;

use burn::prelude::*;
use serde_json::json;
use tacit::Context;
use tacit_backbone::Precision;
use tacit_core::Result;

use super::peer::{LLAMA_CPP, PYTORCH, Python, arguments};
use super::rows;
use super::speed::{Turns, alternate};
use crate::options::Options;
use crate::table::Tables;

const MODEL: &str = "HuggingFaceTB/SmolLM2-135M";
const DATA: &str = "gsm8k";
const UNEVEN: &str = "Uneven rows of 20 to 360 tokens, against even ones: LoRA on distilgpt2";
const LORA: &str = "LoRA on worked solutions, in real tokens a second";
const GENERATION: &str = "Beside llama.cpp, in tokens a second";
/// Rows of the file that PEFT groups by length.
const GROUPED: u64 = 1000;

pub struct Pretrained<'a> {
    pub options: &'a Options,
    pub context: &'a Context,
    pub folder: &'a Path,
    /// The processor's GFLOPS, and its GB/s of reading.
    pub limits: (f64, f64),
    pub tables: &'a mut Tables,
}

fn memory_ratio(side: &Turns, other: &Turns) -> String {
    side.memory_mb.zip(other.memory_mb).map_or("?".into(), |(own, other)| format!("{:.2}", own as f64 / other as f64))
}

impl Pretrained<'_> {
    pub fn run(mut self, python: &mut Python<'_>) -> Result<()> {
        if self.options.wants(UNEVEN) {
            self.uneven()?;
        }
        if self.options.wants(LORA) {
            self.lora(python)?;
        }
        if self.options.wants(GENERATION) {
            self.generation(python)?;
        }
        Ok(())
    }

    fn model(&self) -> &str {
        self.options.model.as_deref().unwrap_or(MODEL)
    }

    fn uneven(&mut self) -> Result<()> {
        let mut rows = Vec::new();
        for (method, settings) in [("ntp", ""), ("mutor", ""), ("lookahead", ""), ("dart", "--set dart.warm_up=false")]
        {
            log::info!("timing uneven rows: {method}");
            let even = format!(
                "step --model distilbert/distilgpt2 --batch 4 --seq 190 --prompt 10 --method {method} {settings}"
            );
            let commands = [arguments(&even, &[]), arguments(&even, &["--shortest=20"])];
            let sides = alternate(&self.options.program, &commands, &mut [], 2)?;
            let [even, uneven] = [&sides[0], &sides[1]];
            let times =
                [format!("{:.0}", even.ms()), format!("{:.0}", uneven.ms()), format!("{:.2}", uneven.ms() / even.ms())];
            rows.push(
                [method.into()].into_iter().chain(times).chain([even.memory(), memory_ratio(uneven, even)]).collect(),
            );
        }
        self.tables.add(UNEVEN, &["Method", "Even", "Uneven", "Time, ×", "Even, MB", "Memory, ×"], &rows);
        Ok(())
    }

    fn lora(&mut self, python: &mut Python<'_>) -> Result<()> {
        const STEPS: &str = "data.write_steps=true";
        let data = self.options.data.as_deref().unwrap_or(DATA);
        let read = rows::read(data, self.model(), &[STEPS.into()], GROUPED, self.context)?;
        let file = self.folder.join("rows.json");
        let pairs: Vec<_> = read.iter().map(|row| [&row.prompt.tokens, &row.answer]).collect();
        tacit_train::write_atomically(&file, json!(pairs).to_string())?;

        let precisions = if Precision::Bf16.is_available(&Device::flex()) { &["f32", "bf16"][..] } else { &["f32"] };
        let settings: Vec<_> =
            precisions.iter().map(|precision| ("auto", *precision)).chain([("int8", "f32")]).collect();
        let model = format!("--model={}", self.model());
        let ours = |(weights, precision): &(&str, &str)| {
            let words =
                format!("step --batch 8 --set {STEPS} --set pretrained.weights={weights} --set precision={precision}");
            arguments(&words, &[&model, &format!("--data={data}")])
        };
        let rows_flag = format!("--rows={}", file.display());
        let theirs = |precision| {
            python.start(PYTORCH, &arguments(&format!("rows --batch 8 --precision {precision}"), &[&model, &rows_flag]))
        };
        let mut peers = precisions.iter().map(theirs).collect::<Result<Vec<_>>>()?;
        let sides = alternate(&self.options.program, &settings.iter().map(ours).collect::<Vec<_>>(), &mut peers, 3)?;
        let speed = |side: &Turns| side.figure("tokens_per_second");
        let best =
            sides[settings.len()..].iter().max_by(|a, b| speed(a).total_cmp(&speed(b))).expect("one peer at least");
        let row = |((weights, precision), side): (&(&str, &str), &Turns)| {
            let speeds = [
                format!("{:.0}", speed(side)),
                format!("{:.0}", speed(best)),
                format!("{:.2}", speed(side) / speed(best)),
            ];
            let rest = [format!("{:.0}", 100.0 * side.figure("gflops") / self.limits.0), side.memory(), best.memory()];
            [weights.to_string(), precision.to_string()].into_iter().chain(speeds).chain(rest).collect()
        };
        let rows: Vec<_> = settings.iter().zip(&sides).map(row).collect();
        let columns = ["Weights", "Precision", "tacit", "PEFT", "Speed-up", "% of f32 peak", "tacit, MB", "PEFT, MB"];
        self.tables.add(&format!("{LORA}: {}", self.model()), &columns, &rows);
        Ok(())
    }

    fn generation(&mut self, python: &mut Python<'_>) -> Result<()> {
        let model = format!("--model={}", self.model());
        let mut rows = Vec::new();
        for (label, [batch, prompt, seq]) in
            [("Batch 1", [1, 1, 65]), ("Batch 16", [16, 1, 33]), ("Prompt of 256", [1, 256, 257])]
        {
            for (weights, bytes) in [("f32", 4.0), ("bf16", 2.0), ("int8", 1.0)] {
                let sizes = format!("--batch {batch} --prompt {prompt} --seq {seq}");
                let ours = arguments(&format!("generate {sizes} --set pretrained.weights={weights}"), &[&model]);
                let theirs = |flag| {
                    python.start(LLAMA_CPP, &arguments(&format!("{sizes} --weights {weights} {flag}"), &[&model]))
                };
                let mut peers = ["", "--flash-attention"].map(theirs).into_iter().collect::<Result<Vec<_>>>()?;
                let sides = alternate(&self.options.program, &[ours], &mut peers, 3)?;
                let [ours, theirs] = [&sides[0], if sides[1].ms() < sides[2].ms() { &sides[1] } else { &sides[2] }];
                let speed = |side: &Turns| format!("{:.0}", 1e3 * f64::from(batch * (seq - 1)) / side.ms());
                let read = f64::from(seq - 1) * ours.figure("parameters") * bytes / ours.ms() / 1e6;
                let share =
                    if batch * prompt == 1 { format!("{:.0}", 100.0 * read / self.limits.1) } else { String::new() };
                let figures = [
                    speed(ours),
                    speed(theirs),
                    format!("{:.2}", theirs.ms() / ours.ms()),
                    share,
                    ours.memory(),
                    theirs.memory(),
                ];
                rows.push([label.into(), weights.into()].into_iter().chain(figures).collect());
            }
        }
        let columns =
            ["Work", "Weights", "tacit", "llama.cpp", "Speed-up", "% of bandwidth", "tacit, MB", "llama.cpp, MB"];
        self.tables.add(&format!("{GENERATION}: {}", self.model()), &columns, &rows);
        Ok(())
    }
}
