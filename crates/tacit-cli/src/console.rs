//! All that reaches the terminal: results, logs and the progress display.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanDuration, MultiProgress, ProgressBar, ProgressStyle};
use log::{Level, LevelFilter, Metadata, Record};
use serde::Serialize;
use serde_json::{Value, json};
use tacit::{Context, DataProgress, Error, Progress, Result};
use tacit_hub::{Hub, Transfer};

use crate::escape;

/// The time between plain progress lines.
const LINE_EVERY: Duration = Duration::from_secs(10);

static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
static QUIET: AtomicBool = AtomicBool::new(false);
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A command's result, for people and for programs.
pub struct Answer {
    pub text: String,
    pub json: Value,
}

impl Answer {
    /// For a command that has printed its result as it went.
    pub fn printed() -> Self {
        Self { text: String::new(), json: Value::Null }
    }

    /// An object, shown to people as a line for each of its keys.
    pub fn figures(result: impl Serialize) -> Self {
        let json = json!(result);
        let width = json.as_object().into_iter().flatten().map(|(key, _)| key.len() + 2).max().unwrap_or(0);
        let line = |(key, value): (&String, &Value)| match value {
            Value::Null => String::new(),
            Value::Number(number) if number.is_f64() => {
                format!("{key:<width$}{:.4}\n", number.as_f64().unwrap_or_default())
            }
            Value::String(text) => format!("{key:<width$}{text}\n"),
            other => format!("{key:<width$}{other}\n"),
        };
        Self { text: json.as_object().into_iter().flatten().map(line).collect(), json }
    }

    /// The same, but the list under `key` comes first, as one JSON object a line.
    pub fn lines_and_figures(key: &str, result: impl Serialize) -> Self {
        let json = json!(result);
        let mut rest = json.clone();
        let lines: String = rest[key].take().as_array().into_iter().flatten().map(|line| format!("{line}\n")).collect();
        Self { text: lines + &Self::figures(rest).text, json }
    }

    pub fn print(&self, json: bool) -> Result<()> {
        if QUIET.load(Relaxed) || (self.text.is_empty() && self.json.is_null()) {
            return Ok(());
        }
        let mut stdout = io::stdout().lock();
        let shown = if json { format!("{}\n", self.json) } else { self.text.clone() };
        written(stdout.write_all(escape::text(&shown).as_bytes()).and_then(|()| stdout.flush()))
    }
}

/// The outcome of writing to stdout. A reader such as `head` that has had enough ends the program.
pub fn written(result: io::Result<()>) -> Result<()> {
    match result {
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => std::process::exit(0),
        other => other.map_err(|cause| Error::Failure(format!("cannot write the result: {cause}"))),
    }
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        tacit::devices::is_for_users(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        // A suite names each of its threads after the run that it trains.
        let thread = std::thread::current();
        let run = thread.name().filter(|&name| name != "main");
        let is_trial = run.is_some_and(|name| name.starts_with(tacit_bench::TRIAL));
        if !self.enabled(record.metadata()) || (is_trial && record.level() != Level::Error) {
            return;
        }
        let text = record.args().to_string();
        // Its runs share their data, and so most of what they say before and after their steps.
        let is_new = || SAID.lock().unwrap_or_else(PoisonError::into_inner).insert(text.clone());
        match (record.level(), run) {
            (Level::Error, _) => say(&format!("error: {text}")),
            (_, Some(_)) if !text.starts_with("step ") && !is_new() => {}
            (Level::Warn, Some(run)) => say(&format!("warning: {run}: {text}")),
            (Level::Warn, None) => say(&format!("warning: {text}")),
            (_, Some(run)) => say(&format!("{run}: {text}")),
            (_, None) => say(&text),
        }
    }

    fn flush(&self) {}
}

pub fn say(line: &str) {
    // A closed stderr is no reason to lose a run.
    let _ = BARS.suspend(|| writeln!(io::stderr(), "{}", escape::text(line)));
}

pub fn start_logging() {
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

/// From now on only errors are shown, as another rank shows the rest.
#[cfg(feature = "mpi")]
pub fn keep_quiet() {
    QUIET.store(true, Relaxed);
    log::set_max_level(LevelFilter::Error);
    BARS.set_draw_target(indicatif::ProgressDrawTarget::hidden());
}

/// `context`, showing downloads and training, and calling `on_training` when that begins.
pub fn attached(context: Context, on_training: fn()) -> Context {
    let hub = Hub::from_env().with_progress(download_display());
    context.with_hub(hub).with_data_progress(data_display()).with_progress(move |folder| {
        on_training();
        progress_display(&escape::text(&folder.file_name().unwrap_or_default().to_string_lossy()))
    })
}

/// Shows a download: as a bar on a terminal, and otherwise as a line at its start.
fn download_display() -> impl Fn(Transfer<'_>) + Send + Sync {
    let bar = Mutex::new(None::<ProgressBar>);
    move |transfer| {
        let mut bar = bar.lock().unwrap_or_else(PoisonError::into_inner);
        let start = || {
            say(&format!(
                "downloading {} ({})",
                transfer.name,
                transfer.total.map_or("size unknown".into(), |total| HumanBytes(total).to_string())
            ));
            let style = ProgressStyle::with_template("{bar:24} {bytes}/{total_bytes}, {eta} left")
                .expect("the template is valid");
            BARS.add(ProgressBar::new(transfer.total.unwrap_or(0)).with_style(style))
        };
        bar.get_or_insert_with(start).set_position(transfer.done);
        bar.take_if(|_| transfer.ended).iter().for_each(ProgressBar::finish_and_clear);
    }
}

/// Shows a pass over large data: as a bar on a terminal, and otherwise as a line now and then.
fn data_display() -> impl Fn(DataProgress) + Send + Sync {
    let shown = Mutex::new(None::<(ProgressBar, Option<Instant>)>);
    move |DataProgress { task, done, total, .. }| {
        let mut shown = shown.lock().unwrap_or_else(PoisonError::into_inner);
        if total == Some(done) {
            return shown.take().iter().for_each(|(bar, _)| bar.finish_and_clear());
        }
        let (bar, last_line) = shown.get_or_insert_with(|| (BARS.add(ProgressBar::no_length()), None));
        if io::stderr().is_terminal() {
            let template =
                total.map_or("{msg}: {human_pos} rows", |_| "{msg} {bar:24} {human_pos}/{human_len} rows, {eta} left");
            bar.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
            bar.set_message(task);
            bar.set_length(total.unwrap_or(0));
            bar.set_position(done);
        } else if last_line.is_none_or(|last| last.elapsed() >= LINE_EVERY) && !QUIET.load(Relaxed) {
            *last_line = Some(Instant::now());
            say(&format!("{task}: {done}{} rows", total.map_or(String::new(), |total| format!("/{total}"))));
        }
    }
}

/// Shows a run's loss and time left: as a bar on a terminal, and otherwise as a line now and then.
fn progress_display(name: &str) -> impl Fn(Progress) + Send + Sync + use<> {
    let template = "{prefix} {bar:24} {pos}/{len}  {msg}";
    let bar = BARS.add(ProgressBar::no_length().with_prefix(name.to_owned()));
    bar.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
    let name = name.to_owned();
    let has_bar = io::stderr().is_terminal() && !bar.is_hidden();
    let clocks = Mutex::new(None);
    move |Progress { step, steps, loss, .. }| {
        let mut clocks = clocks.lock().unwrap_or_else(PoisonError::into_inner);
        let (first_step, start, last_line) = clocks.get_or_insert_with(|| (step, Instant::now(), Instant::now()));
        let left =
            (step > *first_step).then(|| start.elapsed().mul_f64((steps - step) as f64 / (step - *first_step) as f64));
        let status =
            format!("loss {loss:.4}{}", left.map_or(String::new(), |left| format!(", {} left", HumanDuration(left))));
        if has_bar {
            bar.set_length(steps);
            bar.set_position(step);
            bar.set_message(status);
        } else if (step == *first_step || last_line.elapsed() >= LINE_EVERY) && !QUIET.load(Relaxed) {
            *last_line = Instant::now();
            say(&format!("{name}: step {step}/{steps}, {status}"));
        }
    }
}
