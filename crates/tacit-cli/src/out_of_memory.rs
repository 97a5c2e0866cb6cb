//! Ends the program with advice where it would be aborted or killed for its memory.
//!
//! Training fits its batches beforehand. This is for what cannot be measured first, such as one huge example.

use std::io::Write;
use std::sync::{Once, OnceLock};
use std::time::Duration;

use tacit_core::{MemoryLimit, Result, process_memory};
use tacit_ops::allocator::{Metered, release_freed_memory};

/// The parts of the limit at which freed memory is given back, and at which the program ends.
const RELEASING: f64 = 0.9;
const ENDING: f64 = 0.97;
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// It is made beforehand, as nothing can be allocated then.
static MESSAGE: OnceLock<String> = OnceLock::new();

pub fn end_with_advice() -> Result<()> {
    let Some(limit) = MemoryLimit::of_process()? else { return Ok(()) };
    let _ = MESSAGE.set(format!(
        "error: out of memory, as {limit}; lower train.batch_size or eval.batch_size, the length of the examples \
         (data.window, eval.max_tokens), or the sizes of the model or of the method; a saved checkpoint still resumes\n"
    ));
    Metered::on_failure(end);
    // A container's limit refuses no allocation: the kernel kills the process when it has touched too much.
    let exceeds = move |share: f64| Some(process_memory("RssAnon")? as f64 > share * limit.bytes as f64);
    let watch = move || {
        while let Some(is_close) = exceeds(RELEASING) {
            if is_close {
                release_freed_memory();
                if exceeds(ENDING) == Some(true) {
                    end();
                }
            }
            std::thread::sleep(LOOK_EVERY);
        }
    };
    let _ = std::thread::Builder::new().spawn(watch);
    Ok(())
}

fn end() {
    static SAID: Once = Once::new();
    SAID.call_once(|| drop(std::io::stderr().write_all(MESSAGE.get().map_or("", String::as_str).as_bytes())));
    std::process::exit(2);
}
