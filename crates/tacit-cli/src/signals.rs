//! Ctrl-C and the other requests to stop.

use std::sync::{LazyLock, Once};

use tacit::Interrupter;

use crate::console::say;

/// The exit code of a program that Ctrl-C stopped, by the shell's convention.
pub const INTERRUPTED: u8 = 130;

static INTERRUPTER: LazyLock<Interrupter> = LazyLock::new(Interrupter::new);

pub fn interrupter() -> Interrupter {
    INTERRUPTER.clone()
}

pub fn was_interrupted() -> bool {
    INTERRUPTER.should_stop()
}

/// From now on the first request makes training save and stop, and the second ends the program.
///
/// Until training starts there is nothing to save, and any request ends the program at once.
pub fn catch() {
    static CAUGHT: Once = Once::new();
    CAUGHT.call_once(listen);
}

fn stop() {
    if was_interrupted() {
        std::process::exit(INTERRUPTED.into());
    }
    say("saving and stopping; press Ctrl-C again to quit at once");
    INTERRUPTER.stop(None);
}

#[cfg(unix)]
fn listen() {
    use libc::{SIGHUP, SIGINT, SIGTERM};

    let wanted = [SIGINT, SIGTERM].into_iter().chain((!ignores_hangup()).then_some(SIGHUP));
    let Ok(mut signals) = signal_hook::iterator::Signals::new(wanted) else { return };
    // A closing terminal may send several hang-ups, which must not cut the saving short.
    let is_request = |&signal: &i32| signal != SIGHUP || !was_interrupted();
    let _ = std::thread::Builder::new().spawn(move || signals.forever().filter(is_request).for_each(|_| stop()));
}

#[cfg(not(unix))]
fn listen() {
    let _ = ctrlc::set_handler(stop);
}

/// Whether `nohup` started this process.
#[cfg(unix)]
#[allow(unsafe_code, reason = "no safe interface reads a signal's action")]
fn ignores_hangup() -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only writes the present one into it.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}
