//! The suite `l2d`: accuracy against the evaluations of each token, beside further training of the same base.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use burn::prelude::*;
use serde_json::{Value, json};
use tacit::internal::FORMAT;
use tacit::{Dataset, Model, Run};
use tacit_backbone::LoraConfig;
use tacit_baselines::NextToken;
use tacit_core::{Data, Decoding, Error, Prediction, Result, Sequence, storage};
use tacit_l2d::L2dConfig;
use tacit_train::TrainConfig;

use crate::results::Results;
use crate::runner::Runner;
use crate::table::{by_seed, cell, each, markdown};

const EVALUATIONS: [usize; 5] = [1, 3, 7, 15, 31];
const MOST_RANK: usize = 1024;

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
    let data = run.dataset(&run.splits()?)?;
    let recipe = run.recipe();
    let mut rows = Vec::new();
    let mut add = |name: String, model: &Model, seconds: f64| {
        let mut row = json!(run.measure(model, &data, data.test())?);
        row["name"] = name.into();
        row["seconds"] = seconds.into();
        rows.push(row);
        Ok::<_, Error>(())
    };
    let model = run.method::<L2dConfig>()?;
    let config = recipe.section::<L2dConfig>(&recipe.method)?;
    let base = model.backbone();
    add("Base".into(), &Model::new(NextToken::new(base.clone())), 0.0)?;

    let mut train: TrainConfig = recipe.train.clone();
    let mut lora = LoraConfig::default();
    (train.stage_steps, train.stage_batch_sizes, train.stage_rates) = Default::default();
    let first = recipe.train.of_stage(0);
    let later = Arc::new(Later(data.clone(), first.steps * (first.batch_size * first.accumulation) as u64));
    lora.rank = 1;
    let per_rank = base.valid().with_lora(&lora, recipe.seed)?.num_params() - base.num_params();
    let same_rank = config.path_rank.max(1);
    // The path has embeddings and modulations beside its LoRA.
    let as_many = (model.num_params() - base.num_params()).div_ceil(per_rank);
    figures["base_parameters"] = base.num_params().into();
    figures["matched_rank"] = as_many.into();
    // A step of the path takes about as long as two of LoRA.
    let rivals = [
        ("LoRA fine-tuning", same_rank, 1),
        ("Full fine-tuning", 0, 1),
        ("LoRA of as many weights, twice the steps", as_many.min(MOST_RANK), 2),
    ];
    for (name, rank, times) in rivals {
        train.steps = times * recipe.train.steps;
        lora.rank = rank;
        lora.alpha = config.path_alpha * rank.max(1) as f64 / same_rank as f64;
        // A killed suite may have left it.
        let folder = run.folder().join("fine-tuning").with_extension(storage::DRAFT);
        storage::remove(&folder)?;
        let start = Instant::now();
        let tuned = NextToken::new(base.valid().with_lora(&lora, recipe.seed)?);
        let trainer = run.context().trainer(train.clone(), recipe.seed, &folder);
        let trained = trainer.fit(Model::new(tuned), later.clone());
        let trained = storage::remove(&folder).and(trained)?;
        if trained.interrupted {
            figures["interrupted"] = true.into();
            return Ok(());
        }
        add(name.into(), &trained.model, start.elapsed().as_secs_f64())?;
    }

    let fixed = EVALUATIONS.map(|count| (format!("L2D, {count}"), format!("l2d.evaluations={count}")));
    for (name, assignment) in fixed.into_iter().chain([("L2D, adaptive".into(), "l2d.solver=adaptive".into())]) {
        let changed = Run::open_with(run.folder(), &[assignment], run.context())?;
        add(name, changed.model()?, figures["seconds"].as_f64().unwrap_or_default())?;
    }
    // Rows are matched across seeds by their place, and stored runs may lack the larger LoRA, so it goes last.
    rows[rivals.len()..].rotate_left(1);
    figures["rows"] = rows.into();
    Ok(())
}

pub fn run(mut runner: Runner<'_>) -> Result<Results> {
    runner.after = add_rows;
    let jobs = runner.jobs(&format!("l2d-{}", runner.options.task.as_deref().unwrap_or("arithmetic")))?;
    if !runner.complete(jobs.clone())? {
        return Ok(Results::interrupted());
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
    Ok(Results::new(markdown(&title, &headings, &lines) + notes, json!({"format": FORMAT, "runs": runs})))
}
