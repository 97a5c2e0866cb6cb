//! One forward and backward pass, on one device or data-parallel.

use std::sync::Arc;
use std::sync::mpsc::channel;

use burn::data::dataloader::{DataLoaderIterator, Progress};
use burn::data::dataset::DatasetError;
use burn::prelude::*;
use burn::train::train::MultiDevicesTrainStep;
use burn::train::{TrainOutput, TrainStep};
use rayon::{ThreadPool, ThreadPoolBuilder};
use tacit_core::{Error, Method, Result};

use crate::Team;
use crate::learner::{Batch, Counts, Item, Learnable, SumCounts, add_up};

pub fn pool(threads: usize) -> Result<ThreadPool> {
    let pool = ThreadPoolBuilder::new().num_threads(threads.max(1)).build();
    pool.map_err(|cause| Error::Failure(format!("cannot start a thread: {cause}")))
}

pub enum Workers<M: Method> {
    /// The model's own device, perhaps as one of several ranks.
    Own(Team),
    /// Burn's workers, which copy the model to their devices for each micro-batch. Each has its share of the threads.
    Devices(MultiDevicesTrainStep<Learnable<M>>, Vec<(Device, Arc<ThreadPool>)>),
}

impl<M: Method> Workers<M> {
    pub fn new(team: &Team) -> Result<Self> {
        if team.devices.is_empty() {
            return Ok(Self::Own(team.clone()));
        }
        let devices: Vec<_> = team.devices.iter().map(|device| device.clone().without_autodiff().autodiff()).collect();
        let with_threads =
            |device: &Device| Ok((device.clone(), Arc::new(pool(rayon::current_num_threads() / devices.len())?)));
        Ok(Self::Devices(
            MultiDevicesTrainStep::new(&devices),
            devices.iter().map(with_threads).collect::<Result<_>>()?,
        ))
    }

    /// The outcome of each of this process's shards, in order, wherever it was computed.
    pub fn run(&self, model: &Learnable<M>, mut shards: Vec<Batch>) -> Result<Vec<TrainOutput<Item>>> {
        let (workers, places) = match self {
            Self::Own(team) => {
                let mut shard = shards.remove(0);
                let team = team.clone();
                shard.sum_counts = Box::new(move |own| team.agree(own).map(total));
                return Ok(vec![TrainStep::step(model, shard)]);
            }
            Self::Devices(workers, places) => (workers, places),
        };
        let mut loaders: Vec<Box<dyn DataLoaderIterator<Batch>>> = Vec::new();
        for ((mut shard, sum_counts), (device, threads)) in
            shards.into_iter().zip(count_exchanges(places.len())).zip(places)
        {
            let device = device.clone().without_autodiff();
            shard.step.carry.0.values_mut().for_each(|flat| flat.values = flat.values.clone().to_device(&device));
            loaders.push(Box::new(Once(Some(Batch { sum_counts, threads: Some(threads.clone()), ..shard }))));
        }
        let (outputs, _) = workers.step(&mut loaders, model).map_err(|cause| Error::Failure(cause.to_string()))?;
        let mut outputs: Vec<_> = outputs.into_iter().map(|output| output.output).collect();
        outputs.sort_by_key(|output| output.item.first_row);
        Ok(outputs)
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

/// A loader of at most one item.
pub struct Once<T>(pub Option<T>);

impl<T> Iterator for Once<T> {
    type Item = Result<T, DatasetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl<T> DataLoaderIterator<T> for Once<T> {
    fn progress(&self) -> Progress {
        Progress::new(0, 0, None)
    }
}
