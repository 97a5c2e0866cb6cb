//! This process as a rank of a job that `mpirun` or `srun` started.

use std::sync::OnceLock;

use tacit_core::{Result, require};
use tacit_train::Team;

/// Where Open MPI, MPICH and Slurm state a job's ranks, and a rank's place on its machine.
const SIZE: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];
const LOCAL_RANK: [&str; 3] = ["OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID"];

static TEAM: OnceLock<Team> = OnceLock::new();

fn stated(names: [&str; 3]) -> Option<usize> {
    names.iter().find_map(|name| std::env::var(name).ok()?.parse().ok())
}

pub fn team() -> Team {
    TEAM.get().cloned().unwrap_or_default()
}

pub fn local_rank() -> usize {
    TEAM.get().and(stated(LOCAL_RANK)).unwrap_or(0)
}

/// Runs `command` and `report`s its result, which gives the exit code. A rank that fails ends the whole job.
pub fn as_rank<T>(can_share: bool, command: impl FnOnce() -> Result<T>, report: impl FnOnce(Result<T>) -> u8) -> u8 {
    let size = stated(SIZE).unwrap_or(1);
    if size == 1 {
        return report(command());
    }
    let check = || {
        require!(can_share, "only `train` and `bench step` run on several ranks; start this command once");
        require!(
            cfg!(feature = "mpi"),
            "this is one of {size} ranks, and this build has no MPI; build it with --features mpi, or start it once"
        );
        Ok(())
    };
    match check() {
        #[cfg(feature = "mpi")]
        Ok(()) => with_mpi(size, command, report),
        other => report(other.and_then(|()| command())),
    }
}

#[cfg(feature = "mpi")]
fn with_mpi<T>(size: usize, command: impl FnOnce() -> Result<T>, report: impl FnOnce(Result<T>) -> u8) -> u8 {
    let mpi = match tacit_train::Mpi::start() {
        Ok(mpi) => mpi,
        Err(error) => return report(Err(error)),
    };
    let team = TEAM.get_or_init(|| mpi.team());
    if !team.leads() {
        crate::console::keep_quiet();
    }
    let result = (|| {
        require!(
            team.shards() == size,
            "{size} ranks were started, and MPI joins {}; start them with mpirun, or with srun --mpi=pmix",
            team.shards()
        );
        command()
    })();
    if result.is_ok() {
        let code = report(result);
        mpi.finish();
        return code;
    }
    // Most errors reach every rank, and the first rank's message is then enough.
    if !team.leads() {
        std::thread::sleep(std::time::Duration::from_secs(2));
    }
    mpi.abort(report(result).into())
}
