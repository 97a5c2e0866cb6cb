//! Runs a call on threads of its own, while the Python thread that made it waits without the GIL.
//!
//! All Python code runs on that thread: rewards, progress and signal handlers. So Ctrl-C is seen, a notebook's output
//! lands in its cell, and a reward may use signals or call tacit itself.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use serde_json::json;
use tacit::{Context, Error, Interrupter, Progress, Result};
use tacit_core::{Attempt, Reward};

use crate::logs;

pyo3::import_exception!(tacit._errors, InputError);
pyo3::import_exception!(tacit._errors, TacitError);

const LOOK_EVERY: Duration = Duration::from_millis(50);

/// What the work asks of the Python thread.
enum Message {
    Progress(String, Progress),
    Text(String),
    /// Attempts as JSON, and where their rewards go.
    Score(String, Sender<Vec<f64>>),
    Done,
}

/// The work's end of the channel.
#[derive(Clone)]
pub struct Link {
    messages: Sender<Message>,
    interrupter: Interrupter,
    has_reward: bool,
}

impl Link {
    pub fn context(&self) -> Context {
        let messages = self.messages.clone();
        let context = Context::default().with_interrupter(self.interrupter.clone()).with_progress(move |folder| {
            let name = folder.file_name().unwrap_or_default().display().to_string();
            let messages = messages.clone();
            move |progress| drop(messages.send(Message::Progress(name.clone(), progress)))
        });
        if self.has_reward { context.with_reward(Arc::new(self.clone())) } else { context }
    }

    pub fn wrote(&self, text: &str) -> ControlFlow<()> {
        drop(self.messages.send(Message::Text(text.into())));
        if self.interrupter.should_stop() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl Reward for Link {
    fn score(&self, attempts: &[Attempt<'_>]) -> Result<Vec<f64>> {
        let entry = |Attempt { example, answer, .. }: &Attempt<'_>| {
            let expected = example.plain_answer();
            json!({"prompt": example.prompt, "answer": expected, "tests": example.tests, "prediction": answer})
        };
        let (reply, rewards) = mpsc::channel();
        drop(
            self.messages
                .send(Message::Score(json!(attempts.iter().map(entry).collect::<Vec<_>>()).to_string(), reply)),
        );
        rewards.recv().map_err(|_| Error::Failure("the reward function failed".into()))
    }
}

/// What a call does at Ctrl-C.
#[derive(Clone, Copy, PartialEq)]
pub enum AtCtrlC {
    /// It waits for a checkpoint, or for a second Ctrl-C.
    Saves,
    /// It has nothing to save, and returns at once.
    Leaves,
}

/// `watcher` is a `tacit._watcher.Watcher`.
pub fn call<T: Send + 'static>(
    watcher: &Bound<'_, PyAny>,
    at_ctrl_c: AtCtrlC,
    work: impl FnOnce(&Link) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    logs::start();
    let py = watcher.py();
    let (messages, mut heard) = mpsc::channel();
    let interrupter = Interrupter::new();
    let link =
        Link { messages, interrupter: interrupter.clone(), has_reward: watcher.getattr("has_reward")?.extract()? };
    // A pool for each call: calls from several threads cannot block each other, and a forked process works.
    let pool = rayon::ThreadPoolBuilder::new().build().map_err(|cause| TacitError::new_err(cause.to_string()))?;
    let thread = std::thread::Builder::new().spawn(move || {
        let outcome = catch_unwind(AssertUnwindSafe(|| pool.install(|| work(&link))));
        drop(link.messages.send(Message::Done));
        outcome
    })?;

    let mut raised = None::<PyErr>;
    let mut message = None;
    while !matches!(message, Some(Message::Done)) {
        // A message stays until it is handled, so a reward that Ctrl-C broke off is asked for again.
        if message.is_none() {
            let heard = &mut heard;
            message = match py.detach(move || heard.recv_timeout(LOOK_EVERY)) {
                Err(RecvTimeoutError::Disconnected) => Some(Message::Done),
                other => other.ok(),
            };
        }
        let Err(error) = handle(watcher, &mut message) else { continue };
        interrupter.stop(None);
        if !error.is_instance_of::<PyKeyboardInterrupt>(py) {
            message.take_if(|message| !matches!(message, Message::Done));
        } else if at_ctrl_c == AtCtrlC::Leaves || raised.is_some() {
            return Err(error);
        } else {
            log::warn!(target: "tacit", "saving and stopping; interrupt again to return at once");
        }
        raised.get_or_insert(error);
    }
    let outcome = py.detach(|| thread.join()).and_then(|outcome| outcome);
    match (raised, outcome) {
        (Some(error), _) => Err(error),
        (None, Ok(Ok(result))) => Ok(result),
        (None, Ok(Err(Error::Input(message)))) => Err(InputError::new_err(message)),
        (None, Ok(Err(error))) => Err(TacitError::new_err(error.to_string())),
        (None, Err(_)) => Err(TacitError::new_err("tacit has a bug; stderr has its place")),
    }
}

/// Takes `message` once it is handled, unless it is the last.
fn handle(watcher: &Bound<'_, PyAny>, message: &mut Option<Message>) -> PyResult<()> {
    watcher.py().check_signals()?;
    logs::pass_on(watcher)?;
    match message {
        None | Some(Message::Done) => return Ok(()),
        Some(Message::Progress(name, progress)) => {
            watcher.call_method1("progress", (&*name, progress.step, progress.steps, progress.loss))?;
        }
        Some(Message::Text(text)) => drop(watcher.call_method1("text", (&*text,))?),
        Some(Message::Score(attempts, reply)) => {
            drop(reply.send(watcher.call_method1("score", (&*attempts,))?.extract()?))
        }
    }
    *message = None;
    Ok(())
}
