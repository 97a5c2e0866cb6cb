//! One forward and backward pass, on one device or data-parallel.

use std::panic::resume_unwind;
use std::sync::mpsc::channel;

use burn::prelude::*;
use burn::train::{TrainOutput, TrainStep};
use rayon::{ThreadPool, ThreadPoolBuilder};
use tacit_core::{Error, Method, Result};

use crate::Team;
use crate::learner::{Batch, Counts, Item, Learnable, SumCounts, add_up};
use crate::replica::Replica;

pub fn pool(threads: usize) -> Result<ThreadPool> {
    let pool = ThreadPoolBuilder::new().num_threads(threads.max(1)).build();
    pool.map_err(|cause| Error::Failure(format!("cannot start a thread: {cause}")))
}

pub enum Workers {
    /// The model's own device, perhaps as one of several ranks.
    Own(Team),
    Devices(Vec<Worker>),
}

/// One of several devices, with its share of the threads. Burn's own workers would copy frozen weights at each pass.
pub struct Worker {
    device: Device,
    replica: Replica,
    threads: ThreadPool,
}

impl Workers {
    pub fn new(team: &Team) -> Result<Self> {
        if team.devices.is_empty() {
            return Ok(Self::Own(team.clone()));
        }
        let worker = |device: &Device| {
            let threads = pool(rayon::current_num_threads() / team.devices.len())?;
            Ok(Worker { device: device.clone().without_autodiff(), replica: Replica::on(device), threads })
        };
        team.devices.iter().map(worker).collect::<Result<_>>().map(Self::Devices)
    }

    /// For when frozen weights may have changed.
    pub fn forget_frozen(&mut self) {
        if let Self::Devices(workers) = self {
            workers.iter_mut().for_each(|worker| worker.replica.forget());
        }
    }

    /// The outcome of each of this process's shards, in order, wherever it was computed.
    pub fn run<M: Method>(&mut self, model: &Learnable<M>, mut shards: Vec<Batch>) -> Vec<TrainOutput<Item>> {
        let workers = match self {
            Self::Own(team) => {
                let mut shard = shards.remove(0);
                let team = team.clone();
                shard.sum_counts = Box::new(move |own| team.agree(own).map(total));
                return vec![TrainStep::step(model, shard)];
            }
            Self::Devices(workers) => workers,
        };
        std::thread::scope(|scope| {
            let shards = shards.into_iter().zip(count_exchanges(workers.len()));
            let mut running = Vec::new();
            for (worker, (shard, sum_counts)) in workers.iter_mut().zip(shards) {
                let model = model.clone();
                running.push(scope.spawn(move || worker.step(&model, Batch { sum_counts, ..shard })));
            }
            running.into_iter().map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic))).collect()
        })
    }
}

impl Worker {
    fn step<M: Method>(&mut self, model: &Learnable<M>, mut shard: Batch) -> TrainOutput<Item> {
        let Self { device, replica, threads } = self;
        threads.install(|| {
            shard.step.carry.0.values_mut().for_each(|flat| flat.values = flat.values.clone().to_device(device));
            TrainStep::step(&replica.of(model), shard)
        })
    }
}

fn total(each: impl IntoIterator<Item = Counts>) -> Counts {
    add_up(each.into_iter().flatten())
}

/// Each thread sends its target counts to all. One that fails drops its senders, so the others never wait for it.
fn count_exchanges(count: usize) -> Vec<SumCounts> {
    let (senders, receivers): (Vec<_>, Vec<_>) = (0..count).map(|_| channel::<Counts>()).unzip();
    let sum_counts = |receiver: std::sync::mpsc::Receiver<Counts>| {
        let senders = senders.clone();
        Box::new(move |own: Result<Counts>| {
            let own = own?;
            senders.into_iter().for_each(|sender| drop(sender.send(own.clone())));
            Ok(total(receiver))
        }) as SumCounts
    };
    receivers.into_iter().map(sum_counts).collect()
}
