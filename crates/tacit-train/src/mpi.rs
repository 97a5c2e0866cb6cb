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
        // MPI counts a message's bytes in 31 bits, and small pieces also need little room to arrive in.
        gather_in_pieces(bytes, 1 << 18)
    }

    fn sum_own_part(&self, values: &[f32]) -> Vec<f32> {
        let mut sums = vec![0.0; values.len() / self.size()];
        SimpleCommunicator::world().reduce_scatter_block_into(values, &mut sums[..], SystemOperation::sum());
        sums
    }

    fn sum(&self, values: &[f32]) -> Vec<f32> {
        let mut sums = vec![0.0; values.len()];
        SimpleCommunicator::world().all_reduce_into(values, &mut sums[..], SystemOperation::sum());
        sums
    }
}

/// Each rank sends at most `piece` bytes at once.
fn gather_in_pieces(bytes: &[u8], piece: usize) -> Vec<Vec<u8>> {
    let world = SimpleCommunicator::world();
    let mut lengths = vec![0; world.size() as usize];
    world.all_gather_into(&bytes.len(), &mut lengths[..]);
    let mut all: Vec<Vec<u8>> = lengths.iter().map(|&length| Vec::with_capacity(length)).collect();
    for first in (0..lengths.iter().copied().max().unwrap_or(0)).step_by(piece) {
        let counts: Vec<_> = lengths.iter().map(|length| length.saturating_sub(first).min(piece) as i32).collect();
        let starts: Vec<i32> = (0..counts.len()).map(|rank| counts[..rank].iter().sum()).collect();
        let mut received = vec![0; counts.iter().sum::<i32>() as usize];
        let own = &bytes[first.min(bytes.len())..bytes.len().min(first + piece)];
        world.all_gather_varcount_into(own, &mut PartitionMut::new(&mut received[..], &counts[..], &starts[..]));
        for ((all, &start), &count) in all.iter_mut().zip(&starts).zip(&counts) {
            all.extend_from_slice(&received[start as usize..][..count as usize]);
        }
    }
    all
}
