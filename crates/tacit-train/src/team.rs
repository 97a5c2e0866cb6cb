//! Data parallelism: several devices of one process, or several processes, split each batch.

use std::sync::Arc;

use burn::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tacit_core::{Error, Result, require};

use crate::TrainConfig;

/// Collective operations among the processes of one run. Each must make the same calls in the same order. The feature
/// `mpi` has an implementation, `Mpi`.
#[doc(alias("ProcessGroup", "communicator"))]
pub trait Ranks: Send + Sync {
    /// This process's number, from 0.
    fn rank(&self) -> usize;

    /// The number of processes.
    #[doc(alias = "world_size")]
    fn size(&self) -> usize;

    /// Every rank's bytes, in rank order.
    #[doc(alias = "all_gather")]
    fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>>;

    /// The sum of every rank's values, with the same bits on each.
    #[doc(alias = "all_reduce")]
    fn sum(&self, values: &[f32]) -> Vec<f32>;

    /// This rank's part of that sum, which divides into equal parts in rank order.
    #[doc(alias = "reduce_scatter")]
    fn sum_own_part(&self, values: &[f32]) -> Vec<f32> {
        let length = values.len() / self.size();
        self.sum(values)[self.rank() * length..][..length].to_vec()
    }
}

/// A data-parallel group: the devices or processes among which each batch is split, in equal shards. The default is the
/// model's own device alone.
#[doc(alias("data parallel", "DDP"))]
#[derive(Clone, Default)]
pub struct Team {
    pub(crate) ranks: Option<Arc<dyn Ranks>>,
    /// Empty, or at least two.
    pub(crate) devices: Vec<Device>,
}

impl Team {
    /// Devices of this process. The optimiser stays on the model's own device.
    pub fn of_devices(devices: &[Device]) -> Self {
        Self { ranks: None, devices: if devices.len() > 1 { devices.into() } else { Vec::new() } }
    }

    /// Processes with a device each. All of them read the run folder, and rank 0 alone writes it.
    pub fn of_ranks(ranks: Arc<dyn Ranks>) -> Self {
        Self { ranks: Some(ranks).filter(|ranks| ranks.size() > 1), devices: Vec::new() }
    }

    /// Whether this process is rank 0, which writes the run folder.
    #[doc(alias = "is_main_process")]
    pub fn leads(&self) -> bool {
        self.rank() == 0
    }

    /// The number of shards that a batch is split into.
    #[doc(alias = "world_size")]
    pub fn shards(&self) -> usize {
        self.size() * self.local_shards()
    }

    /// Refuses a batch that does not divide among the shards.
    pub fn check(&self, config: &TrainConfig) -> Result<()> {
        let shards = self.shards();
        let what = if self.ranks.is_some() { "ranks" } else { "devices" };
        require!(
            !config.shard || self.devices.is_empty(),
            "train.shard splits a model among ranks; start one for each device with mpirun, or set it to false"
        );
        for stage in 0..=config.stage_batch_sizes.len() {
            let size = config.of_stage(stage).batch_size;
            let is_listed = stage < config.stage_batch_sizes.len();
            let key = if is_listed { "an item of train.stage_batch_sizes" } else { "train.batch_size" };
            require!(
                size.is_multiple_of(shards) || (is_listed && config.of_stage(stage).steps == 0),
                "{key} is {size}, which does not divide among {shards} {what}; use a multiple of {shards}, such as {}",
                size.next_multiple_of(shards)
            );
        }
        Ok(())
    }

    /// Gathers every rank's value in order. If any rank failed, all get the first error, so all continue or all stop.
    #[doc(alias = "all_gather")]
    pub fn agree<T: Serialize + DeserializeOwned>(&self, own: Result<T>) -> Result<Vec<T>> {
        let Some(ranks) = &self.ranks else { return own.map(|own| vec![own]) };
        let own = own.map_err(|error| (matches!(error, Error::Input(_)), error.to_string()));
        let theirs = |(rank, bytes): (usize, &Vec<u8>)| match serde_json::from_slice::<Result<T, (bool, String)>>(bytes)
        {
            Ok(Ok(value)) => Ok(value),
            Ok(Err((is_input, message))) => {
                let error = if is_input { Error::Input(message) } else { Error::Failure(message) };
                Err(if rank == 0 { error } else { error.at(format_args!("rank {rank}")) })
            }
            Err(_) => {
                Err(Error::Failure(format!("rank {rank} is out of sync; start every rank with the same command")))
            }
        };
        ranks.gather(&serde_json::to_vec(&own).expect("plain data")).iter().enumerate().map(theirs).collect()
    }

    pub(crate) fn rank(&self) -> usize {
        self.ranks.as_ref().map_or(0, |ranks| ranks.rank())
    }

    /// The number of processes.
    pub fn size(&self) -> usize {
        self.ranks.as_ref().map_or(1, |ranks| ranks.size())
    }

    pub(crate) fn local_shards(&self) -> usize {
        self.devices.len().max(1)
    }

    /// This rank's slice of `items`.
    pub(crate) fn share<'a, T>(&self, items: &'a [T]) -> &'a [T] {
        &items[items.len() * self.rank() / self.size()..items.len() * (self.rank() + 1) / self.size()]
    }
}
