//! Multi-process training with ranks that `mpirun` or `srun` started.

use std::mem::ManuallyDrop;

use mpi::Threading;
use mpi::collective::SystemOperation;
use mpi::datatype::PartitionMut;
use mpi::environment::Universe;
use mpi::topology::SimpleCommunicator;
use mpi::traits::*;
use tacit_core::{Error, Result};

use crate::{Ranks, Team};

/// An initialised MPI environment. End it with [`Self::finish`] or [`Self::abort`].
///
/// Dropping it does not wait for the other ranks, so one that panics ends the job and does not hang it.
pub struct Mpi(ManuallyDrop<Universe>);

impl Mpi {
    /// Starts MPI, which a process can do once.
    pub fn start() -> Result<Self> {
        match mpi::initialize_with_threading(Threading::Serialized) {
            Some((universe, threading)) if threading >= Threading::Serialized => Ok(Self(ManuallyDrop::new(universe))),
            Some(_) => {
                Err(Error::Failure("this MPI takes calls from one thread only; use one built with threads".into()))
            }
            None => Err(Error::Failure("MPI has been started before; start it once".into())),
        }
    }

    /// The data-parallel group of all ranks of the job.
    pub fn team(&self) -> Team {
        Team::of_ranks(std::sync::Arc::new(World))
    }

    /// Waits for the other ranks, and ends MPI. Call it on the thread that started it.
    pub fn finish(self) {
        drop(ManuallyDrop::into_inner(self.0));
    }

    /// Ends every rank of the job with this exit code.
    pub fn abort(self, code: i32) -> ! {
        self.0.world().abort(code)
    }
}

struct World;

impl Ranks for World {
    fn rank(&self) -> usize {
        SimpleCommunicator::world().rank() as usize
    }

    fn size(&self) -> usize {
        SimpleCommunicator::world().size() as usize
    }

    fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let world = SimpleCommunicator::world();
        let mut lengths = vec![0; self.size()];
        let count = |length: usize| i32::try_from(length).expect("MPI sends less than 2 GiB at once");
        world.all_gather_into(&count(bytes.len()), &mut lengths[..]);
        let start = |rank: usize| lengths[..rank].iter().map(|&length| length as usize).sum::<usize>();
        let starts: Vec<_> = (0..lengths.len()).map(start).map(count).collect();
        let mut all = vec![0; start(lengths.len())];
        world.all_gather_varcount_into(bytes, &mut PartitionMut::new(&mut all[..], &lengths[..], &starts[..]));
        (0..lengths.len()).map(|rank| all[start(rank)..start(rank + 1)].into()).collect()
    }

    fn sum(&self, values: &[f32]) -> Vec<f32> {
        let mut sums = vec![0.0; values.len()];
        SimpleCommunicator::world().all_reduce_into(values, &mut sums[..], SystemOperation::sum());
        sums
    }
}
