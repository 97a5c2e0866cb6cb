//! The suite `l2d`: accuracy against the evaluations of each token, beside further training of the same base.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use burn::prelude::*;
use serde_json::{Value, json};
use tacit_backbone::LoraConfig;
use tacit_baselines::NextToken;
use tacit_core::{Data, Decoding, Error, Prediction, Result, Sequence};
use tacit_data::Dataset;
use tacit_l2d::L2dConfig;
use tacit_train::{TrainConfig, Trainer};

use super::runner::{Runner, interrupted};
use super::table::{by_seed, cell, each, markdown};
use crate::arguments::Bench;
use crate::console::{self, Answer};
use crate::measure::measure;
use crate::model::Model;
use crate::recipe::FORMAT;
use crate::run::Run;

const EVALUATIONS: [usize; 5] = [1, 3, 7, 15, 31];

/// The training stream from where the base left it, as the path gets it.
struct Later(Arc<Dataset>, u64);

impl Data for Later {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        self.0.training(range.start + self.1..range.end + self.1)
    }

    fn validation(&self) -> &[Sequence] {
        self.0.validation()
    }

    fn decoding(&self) -> Option<Decoding> {
        self.0.decoding()
    }

    fn is_right(&self, sequence: &Sequence, prediction: &Prediction) -> Option<bool> {
        self.0.is_right(sequence, prediction)
    }
}

/// Adds a row for each way of answering, and of training the base for as many steps as the path had.
fn add_rows(run: &Run, figures: &mut Value) -> Result<()> {
    let data = run.encode(&run.splits()?)?;
    let recipe = &run.recipe;
    let mut rows = Vec::new();
    let mut add = |name: String, model: &dyn Model, seconds: f64| {
        let mut row = measure(model, &data, data.test(), run)?.0;
        row.extend([("name".into(), name.into()), ("seconds".into(), seconds.into())]);
        rows.push(Value::from(row));
        Ok::<_, Error>(())
    };
    let model =
        run.best("l2d", |backbone, recipe| recipe.method_settings::<L2dConfig>()?.init(backbone, recipe.seed))?;
    let config = recipe.method_settings::<L2dConfig>()?;
    let base = model.backbone();
    add("Base".into(), &NextToken::new(base.clone()), 0.0)?;

    let mut train: TrainConfig = recipe.train.clone();
    let mut lora = LoraConfig::default();
    (train.stage_steps, train.stage_batch_sizes, train.stage_rates) = Default::default();
    let first = recipe.train.of_stage(0);
    let later = Arc::new(Later(data.clone(), first.steps * (first.batch_size * first.accumulation) as u64));
    for (name, rank) in [("LoRA fine-tuning", config.path_rank.max(1)), ("Full fine-tuning", 0)] {
        lora.rank = rank;
        lora.alpha = config.path_alpha;
        let folder = tempfile::tempdir_in(&run.folder).map_err(|cause| Error::writing(&run.folder, cause))?;
        let start = Instant::now();
        let tuned = NextToken::new(base.valid().with_lora(&lora, recipe.seed)?);
        let trainer =
            Trainer::new(train.clone(), recipe.seed, folder.path()).with_interrupter(console::catch_interrupts());
        let trained = Box::new(tuned).fit(&trainer, later.clone())?;
        if trained.interrupted {
            figures["interrupted"] = true.into();
            return Ok(());
        }
        add(name.into(), &*trained.model, start.elapsed().as_secs_f64())?;
    }

    let fixed = EVALUATIONS.map(|count| (format!("L2D, {count}"), format!("l2d.evaluations={count}")));
    for (name, assignment) in fixed.into_iter().chain([("L2D, adaptive".into(), "l2d.solver=adaptive".into())]) {
        let model = Run::open(&run.folder, &[assignment], &run.device)?.best_model()?.0;
        add(name, &*model, figures["seconds"].as_f64().unwrap_or_default())?;
    }
    figures["rows"] = rows.into();
    Ok(())
}

pub fn run(arguments: &Bench, folder: &Path) -> Result<Answer> {
    let mut runner = Runner::new(arguments, folder)?;
    runner.after = add_rows;
    let jobs = runner.jobs("l2d-arithmetic", &[])?;
    if !runner.complete(jobs.clone())? {
        return Ok(interrupted());
    }
    let runs = runner.figures(&jobs)?;
    let line = |index: usize| {
        let rows: Vec<_> = runs.iter().map(|run| run["rows"][index].clone()).collect();
        let evaluations = Some(each(&rows, "evaluations")).filter(|counts| !counts.is_empty());
        vec![
            rows[0]["name"].as_str().unwrap_or_default().into(),
            evaluations.map_or(String::new(), |counts| cell(&counts, 1.0, 1, false)),
            cell(&each(&rows, "accuracy"), 100.0, 1, true),
            by_seed(&each(&rows, "accuracy")),
            cell(&each(&rows, "seconds"), 1.0, 0, false),
            cell(&each(&rows, "latency_ms"), 1.0, 1, false),
        ]
    };
    let lines: Vec<_> = (0..runs[0]["rows"].as_array().map_or(0, Vec::len)).map(line).collect();
    let train = &jobs[0].recipe.train;
    let title = format!("A base of {} steps, and {} more steps of each kind", train.of_stage(0).steps, train.steps);
    let headings = ["Model", "Evaluations", "Accuracy, %", "By seed", "Training, s", "Latency, ms"];
    let notes = "Accuracy is of whole generated answers on the test split, ± the standard deviation over seeds.\n\
                 L2D's training time includes the base's. On a CPU each run has one thread.\n";
    Ok(Answer { text: markdown(&title, &headings, &lines) + notes, json: json!({"format": FORMAT, "runs": runs}) })
}
