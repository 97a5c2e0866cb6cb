//! Each call: from its arguments to the library, and from the result to JSON.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use serde_json::value::RawValue;
use tacit::internal::{Schedule, as_run, query_of_messages};
use tacit::{Context, EvalOptions, Length, Plan, PretrainedModel, Query, Recipe, Result, Run, Training};

use crate::worker::{AtCtrlC, InputError, call};

type Watcher<'py> = Bound<'py, PyAny>;

fn parsed<T: DeserializeOwned>(json: &str) -> PyResult<T> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json)).map_err(|error| {
        // The caller has seen no JSON, so its line and column would only confuse.
        let message = error.to_string();
        InputError::new_err(message.rsplit_once(" at line ").map_or(&*message, |(what, _)| what).to_owned())
    })
}

#[derive(Deserialize)]
struct Source {
    path: String,
    is_run: bool,
    settings: Vec<String>,
    device: String,
}

impl Source {
    fn run(&self, context: Context) -> Result<Run> {
        Run::open_with(&self.path, &self.settings, context.with_device(&self.device)?)
    }

    fn pretrained(&self, context: Context) -> Result<PretrainedModel> {
        PretrainedModel::open(&self.path, &self.settings, context.with_device(&self.device)?)
    }
}

/// A run or a pretrained model whose weights are loaded.
#[pyclass(frozen)]
pub struct Loaded {
    run: Arc<Run>,
    /// Its recipe and its budgets.
    #[pyo3(get)]
    about: String,
}

#[derive(Deserialize)]
struct Asked {
    prompt: Option<String>,
    messages: Option<Box<RawValue>>,
    image: Option<PathBuf>,
    thought: bool,
    max_tokens: Option<usize>,
    temperature: Option<f64>,
    top_k: Option<usize>,
    top_p: Option<f64>,
    seed: Option<u64>,
    stop: Vec<String>,
    budgets: BTreeMap<String, usize>,
}

#[pymethods]
impl Loaded {
    #[new]
    fn new(source: &str, watcher: &Watcher<'_>) -> PyResult<Self> {
        let source: Source = parsed(source)?;
        call(watcher, AtCtrlC::Leaves, move |_| {
            let context = Context::default();
            let run = if source.is_run { source.run(context)? } else { as_run(source.pretrained(context)?) };
            let about = json!({"recipe": run.recipe(), "budgets": run.budgets()?}).to_string();
            Ok(Self { run: Arc::new(run), about })
        })
    }

    fn generate(&self, asked: &str, watcher: &Watcher<'_>) -> PyResult<String> {
        let asked: Asked = parsed(asked)?;
        let run = self.run.clone();
        call(watcher, AtCtrlC::Leaves, move |link| {
            let (mut query, warnings) = match &asked.messages {
                Some(messages) => query_of_messages(messages.get())?,
                None => (Query::from(asked.prompt.unwrap_or_default()), Vec::new()),
            };
            tacit_core::require!(
                query.image.is_none() || asked.image.is_none(),
                "the messages have an image already; leave image out"
            );
            query.image = query.image.or(asked.image);
            query.thought = asked.thought;
            query.max_tokens = asked.max_tokens;
            query.temperature = asked.temperature;
            query.top_k = asked.top_k;
            query.top_p = asked.top_p;
            query.seed = asked.seed;
            query.stop = asked.stop;
            query.budgets = asked.budgets;
            let generation = run.stream(query, |text| link.wrote(text))?;
            warnings.iter().chain(&generation.warnings).for_each(|warning| log::warn!(target: "tacit", "{warning}"));
            let mut result = json!(generation);
            result["board"] = generation.board.into();
            Ok(result.to_string())
        })
    }

    fn export(&self, to: PathBuf, format: String, watcher: &Watcher<'_>) -> PyResult<()> {
        let run = self.run.clone();
        call(watcher, AtCtrlC::Leaves, move |_| match format.as_str() {
            "tacit" => run.export_tacit(to).map(drop),
            "gguf" => run.export_gguf(to).map(drop),
            "adapter" => run.export_adapter(to).map(drop),
            _ => run.export(to).map(drop),
        })
    }
}

#[pyfunction]
pub fn evaluate(source: &str, data: Option<String>, watcher: &Watcher<'_>) -> PyResult<String> {
    let source: Source = parsed(source)?;
    call(watcher, AtCtrlC::Leaves, move |link| {
        let mut options = EvalOptions::default();
        options.data = data;
        let result = match source.is_run {
            true => source.run(link.context())?.evaluate_with(&options)?,
            false => source.pretrained(link.context())?.evaluate_with(&options)?,
        };
        Ok(json!({"metrics": result, "predictions": result.predictions}).to_string())
    })
}

#[derive(Deserialize)]
struct Train {
    recipe: Option<String>,
    method: Option<String>,
    task: Option<String>,
    data: Option<String>,
    model: Option<String>,
    resume: Option<PathBuf>,
    weights_of: Option<PathBuf>,
    out: Option<PathBuf>,
    overwrite: bool,
    steps: Option<u64>,
    batch_size: Option<usize>,
    epochs: Option<f64>,
    minutes: Option<f64>,
    settings: Vec<String>,
    device: String,
}

impl Train {
    fn open(&self, context: &Context) -> Result<Training> {
        let schedule = Schedule { steps: self.steps, batch_size: self.batch_size, checkpoint_every: None };
        let settings = [self.settings.clone(), schedule.assignments()].concat();
        let length = self.epochs.map(Length::Epochs).or(self.minutes.map(Length::Minutes));
        let mut recipe = match (&self.resume, &self.recipe, &self.method, length) {
            (Some(run), .., Some(length)) => return Training::resume_for(run, &settings, length, context),
            (Some(run), ..) => return Training::resume(run, &settings, context),
            (_, Some(name), ..) => context.registry().recipe(name)?,
            (_, _, Some(method), _) => Recipe::new(method),
            _ => Recipe::after(self.weights_of.clone().unwrap_or_default()),
        };
        recipe = self.task.as_deref().into_iter().fold(recipe, Recipe::with_task);
        recipe = self.data.iter().fold(recipe, Recipe::with_data);
        recipe = self.model.iter().fold(recipe, Recipe::with_model);
        recipe = self.weights_of.iter().fold(recipe, Recipe::with_weights_of);
        recipe = length.into_iter().fold(recipe, Recipe::with_length);
        let recipe = recipe.set_all(schedule.for_all_stages()).set_all(settings).resolve(context.registry())?;
        let plan = match &self.out {
            None => Plan::in_new_folder(&recipe, context),
            Some(folder) if self.overwrite => Plan::overwriting(&recipe, folder, context),
            Some(folder) => Plan::new(&recipe, folder, context),
        };
        plan?.create()
    }
}

#[pyfunction]
pub fn train(arguments: &str, watcher: &Watcher<'_>) -> PyResult<String> {
    let arguments: Train = parsed(arguments)?;
    call(watcher, AtCtrlC::Saves, move |link| {
        let result = arguments.open(&link.context().with_devices(&arguments.device)?)?.train()?;
        if result.interrupted {
            let folder = result.run.display().to_string();
            log::warn!(target: "tacit", "saved step {}; tacit.train(resume={folder:?}) goes on", result.step);
        }
        Ok(json!(result).to_string())
    })
}

#[derive(Deserialize)]
struct Compare {
    methods: Vec<String>,
    data: Option<String>,
    task: Option<String>,
    model: Option<String>,
    out: PathBuf,
    overwrite: bool,
    minutes: Option<f64>,
    seconds: Option<f64>,
    steps: Option<u64>,
    batch_size: Option<usize>,
    seeds: u64,
    seed: Option<u64>,
    settings: Vec<String>,
    device: String,
}

#[pyfunction]
pub fn compare(arguments: &str, watcher: &Watcher<'_>) -> PyResult<String> {
    let arguments: Compare = parsed(arguments)?;
    let mut options = tacit_bench::Options::default();
    options.methods = arguments.methods;
    options.data = arguments.data;
    options.task = arguments.task;
    options.model = arguments.model;
    options.out = Some(arguments.out);
    options.overwrite = arguments.overwrite;
    options.minutes = arguments.minutes;
    options.seconds = arguments.seconds;
    options.steps = arguments.steps;
    options.batch_size = arguments.batch_size;
    options.seeds = arguments.seeds;
    options.seed = arguments.seed;
    options.set = arguments.settings;
    options.device = arguments.device;
    call(watcher, AtCtrlC::Saves, move |link| {
        let results = tacit_bench::run_suite("compare", &options, link.context())?;
        Ok(json!({"results": results, "markdown": results.markdown}).to_string())
    })
}

#[pyfunction]
pub fn report(folders: Vec<PathBuf>, to: PathBuf, watcher: &Watcher<'_>) -> PyResult<()> {
    call(watcher, AtCtrlC::Leaves, move |link| tacit_bench::write_report(&folders, &to, link.context()))
}
