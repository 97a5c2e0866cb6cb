//! Turns a GPU back end's panic into an error. Burn has no other way to say that a device is lost or out of memory.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Mutex, PoisonError};

use tacit_core::{Error, Result};

/// What the back end has panicked with. It catches some panics itself, as of a kernel that it is only trying.
static CAUSES: Mutex<Vec<String>> = Mutex::new(Vec::new());
const MOST_SHOWN: usize = 3;

fn is_of_back_end(file: &str) -> bool {
    let starts = ["cubecl", "cubek", "wgpu", "cudarc", "burn-cubecl", "burn-fusion"];
    file.split(['/', '\\']).any(|part| starts.iter().any(|start| part.starts_with(&format!("{start}-"))))
}

pub fn as_error<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let cause = panic.payload_as_str().unwrap_or_default();
        // An error that a kernel left behind shows when a tensor is read.
        if !panic.location().is_some_and(|place| is_of_back_end(place.file())) && !cause.contains("ExecutionError") {
            // A panic of our own is no result of one that the back end has got over.
            if panic.location().is_some_and(|place| place.file().contains("tacit-")) {
                CAUSES.lock().unwrap_or_else(PoisonError::into_inner).clear();
            }
            return usual(panic);
        }
        let mut causes = CAUSES.lock().unwrap_or_else(PoisonError::into_inner);
        if causes.len() == MOST_SHOWN {
            causes.remove(0);
        }
        causes.push(cause.lines().take(4).map(str::trim).collect::<Vec<_>>().join(" "));
    }));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let mut causes = std::mem::take(&mut *CAUSES.lock().unwrap_or_else(PoisonError::into_inner));
        if causes.is_empty() {
            resume_unwind(panic);
        }
        causes.dedup();
        Err(Error::Failure(format!(
            "the GPU failed ({}); if it is out of memory, lower train.batch_size or eval.batch_size, or set \
             model.activation_checkpointing = true. A saved checkpoint still resumes",
            causes.join("; ")
        )))
    })
}
