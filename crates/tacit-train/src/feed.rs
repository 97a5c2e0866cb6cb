//! Loads this process's sequences for each update. While a GPU works, a thread prefetches the next.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use rayon::ThreadPool;
use tacit_core::{Data, Result, Sequence};

use crate::Team;
use crate::workers::pool;

/// Which training examples one update takes.
#[derive(Clone, Copy, PartialEq)]
pub struct Request {
    pub start: u64,
    pub batch_size: usize,
    pub passes: usize,
    pub rewarded: bool,
}

/// The sequences of each micro-batch.
type Passes = Vec<Vec<Sequence>>;

pub struct Feed {
    data: Arc<dyn Data>,
    /// Its own threads, since the trainer blocks a thread of the shared pool while it waits.
    pool: Option<ThreadPool>,
    ahead: Option<(Request, Receiver<Result<Passes>>)>,
}

impl Feed {
    pub fn new(data: Arc<dyn Data>, prefetches: bool) -> Result<Self> {
        Ok(Self { data, pool: prefetches.then(|| pool(rayon::current_num_threads())).transpose()?, ahead: None })
    }

    /// The sequences for `now`. Those for `next` are made in the background.
    pub fn take(&mut self, now: Request, next: Request, team: &Team) -> Result<Passes> {
        let made = self.ahead.take().filter(|ahead| ahead.0 == now).and_then(|ahead| ahead.1.recv().ok());
        let passes = made.unwrap_or_else(|| fetch(&*self.data, now, team.rank(), team.size()))?;
        if let Some(pool) = &self.pool {
            let (sender, receiver) = channel();
            let data = self.data.clone();
            let rank = team.rank();
            let size = team.size();
            pool.spawn(move || drop(sender.send(fetch(&*data, next, rank, size))));
            self.ahead = Some((next, receiver));
        }
        Ok(passes)
    }
}

fn fetch(
    data: &dyn Data,
    Request { start, batch_size, passes, rewarded }: Request,
    rank: usize,
    size: usize,
) -> Result<Passes> {
    let own = rank * batch_size / size..(rank + 1) * batch_size / size;
    let pass = |first: u64| match rewarded {
        false => data.training(first + own.start as u64..first + own.end as u64),
        true => Ok(number_copies(data.training(first..first + batch_size as u64)?).drain(own.clone()).collect()),
    };
    (start..).step_by(batch_size).take(passes).map(pass).collect()
}

/// Rollouts are seeded by their prompt, so equal prompts need copy numbers that do not depend on the sharding.
fn number_copies(mut batch: Vec<Sequence>) -> Vec<Sequence> {
    let mut seen = HashMap::new();
    for sequence in &mut batch {
        sequence.prompt.copy +=
            *seen.entry(sequence.prompt.clone()).and_modify(|earlier| *earlier += 1).or_insert(0) << 32;
    }
    batch
}
