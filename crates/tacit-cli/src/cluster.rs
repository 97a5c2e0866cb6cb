//! This process as a rank of a job that `mpirun` or `srun` started.

use tacit_core::{Result, require};
use tacit_train::Team;

/// Runs `command` and `report`s its result, which gives the exit code. A rank that fails ends the whole job.
pub fn as_rank<T>(
    can_share: bool,
    command: impl FnOnce(Team) -> Result<T>,
    report: impl FnOnce(Result<T>) -> u8,
) -> u8 {
    let size = tacit::devices::ranks_started();
    if size == 1 {
        return report(command(Team::default()));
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
        other => report(other.and_then(|()| command(Team::default()))),
    }
}

#[cfg(feature = "mpi")]
fn with_mpi<T>(size: usize, command: impl FnOnce(Team) -> Result<T>, report: impl FnOnce(Result<T>) -> u8) -> u8 {
    let mpi = match tacit_train::Mpi::start() {
        Ok(mpi) => mpi,
        Err(error) => return report(Err(error)),
    };
    let team = mpi.team();
    if !team.leads() {
        crate::console::keep_quiet();
    }
    let result = (|| {
        require!(
            team.shards() == size,
            "{size} ranks were started, and MPI joins {}; start them with mpirun, or with srun --mpi=pmix",
            team.shards()
        );
        command(team.clone())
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
