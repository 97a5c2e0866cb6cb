//! Small models use cores best as one run on each, so a CPU trains several at once.

use std::sync::{Mutex, PoisonError};

use tacit::Context;
use tacit_core::{Error, Result};

/// How some runs share the machine.
#[derive(Clone, Copy)]
pub struct Sharing {
    pub at_once: usize,
    pub threads: usize,
}

impl Sharing {
    /// One thread for each run on a CPU.
    pub fn thinly(runs: usize, context: &Context) -> Self {
        let cores = rayon::current_num_threads();
        match tacit_ops::is_cpu(context.device()) {
            true => Self { at_once: cores.min(runs).max(1), threads: 1 },
            false => Self { at_once: 1, threads: cores },
        }
    }

    /// The same, but spare cores are shared out.
    pub fn fully(runs: usize, context: &Context) -> Self {
        let at_once = Self::thinly(runs, context).at_once;
        Self { at_once, threads: rayon::current_num_threads() / at_once }
    }

    /// How many runs follow one another on a core.
    pub fn waves(self, runs: usize) -> f64 {
        runs.div_ceil(self.at_once) as f64
    }

    /// Runs `work` with one run's threads, which have this name for the log.
    pub fn install<T: Send>(self, name: &str, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let name = name.to_owned();
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads).thread_name(move |_| name.clone()).build();
        pool.map_err(|cause| Error::Failure(format!("cannot start a thread: {cause}")))?.install(work)
    }

    /// Does `work` on each named job, the last first, until one fails or the context is interrupted.
    pub fn each<J: Send + Sync>(
        self,
        jobs: Vec<(String, J)>,
        context: &Context,
        work: impl Fn(&J) -> Result<()> + Sync,
    ) -> Result<()> {
        let queue = Mutex::new(jobs);
        let queue = || queue.lock().unwrap_or_else(PoisonError::into_inner);
        let next = || queue().pop().filter(|_| !context.is_interrupted());
        let worker = || {
            while let Some((name, job)) = next() {
                self.install(&name, || work(&job)).map_err(|error| error.at(&name)).inspect_err(|_| queue().clear())?;
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..self.at_once).map(|_| scope.spawn(worker)).collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}
