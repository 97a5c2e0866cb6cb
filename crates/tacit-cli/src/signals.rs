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
    CAUGHT.call_once(|| stop_on_request(interrupter(), "saving and stopping"));
}

/// The same for a server, for which such a request is the ordinary end.
#[cfg(feature = "serve")]
pub fn requests_to_end() -> Interrupter {
    let interrupter = Interrupter::new();
    stop_on_request(interrupter.clone(), "finishing the open requests");
    interrupter
}

fn stop(interrupter: &Interrupter, doing: &str) {
    if interrupter.should_stop() {
        std::process::exit(INTERRUPTED.into());
    }
    say(&format!("{doing}; press Ctrl-C again to quit at once"));
    interrupter.stop(None);
}

#[cfg(unix)]
fn stop_on_request(interrupter: Interrupter, doing: &'static str) {
    use libc::{SIGHUP, SIGINT, SIGTERM};

    listen([SIGINT, SIGTERM].into_iter().chain((!ignores_hangup()).then_some(SIGHUP)), move |signal| {
        // A closing terminal may send several hang-ups, which must not cut the saving short.
        if signal != SIGHUP || !interrupter.should_stop() {
            stop(&interrupter, doing);
        }
    });
}

#[cfg(not(unix))]
fn stop_on_request(interrupter: Interrupter, doing: &'static str) {
    on_ctrl_c(move || stop(&interrupter, doing));
}

/// From now on Ctrl-C only calls `react`.
pub fn on_ctrl_c(react: impl Fn() + Send + 'static) {
    #[cfg(unix)]
    listen([libc::SIGINT], move |_| react());
    #[cfg(not(unix))]
    let _ = ctrlc::set_handler(react);
}

#[cfg(unix)]
fn listen(wanted: impl IntoIterator<Item = i32>, react: impl Fn(i32) + Send + 'static) {
    let Ok(mut signals) = signal_hook::iterator::Signals::new(wanted) else { return };
    let _ = std::thread::Builder::new().spawn(move || signals.forever().for_each(react));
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
