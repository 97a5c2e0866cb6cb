//! An allocator that caches large blocks. The system allocator maps and unmaps each large tensor, which costs a third
//! of a small step.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::OnceLock;

pub use mimalloc::MiMalloc;

use crate::meter::count;

static ON_FAILURE: OnceLock<fn()> = OnceLock::new();

/// [`MiMalloc`], counting what it hands out. As the global allocator, it lets training measure the memory that a batch
/// needs, and split one that would not fit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Metered;

impl Metered {
    /// Calls `handler` when the system refuses memory, before Rust aborts. It must neither allocate nor unwind.
    pub fn on_failure(handler: fn()) {
        let _ = ON_FAILURE.set(handler);
    }
}

#[inline]
fn counted(block: *mut u8, change: isize) -> *mut u8 {
    if !block.is_null() {
        count(change);
    } else if let Some(handler) = ON_FAILURE.get() {
        handler();
    }
    block
}

// These are not inlined, so that they stay optimised in a program that is not.
// SAFETY: each call goes to `MiMalloc` unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Metered {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        counted(unsafe { MiMalloc.alloc(layout) }, layout.size() as isize)
    }

    #[inline(never)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        counted(unsafe { MiMalloc.alloc_zeroed(layout) }, layout.size() as isize)
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        counted(unsafe { MiMalloc.realloc(block, layout, size) }, size as isize - layout.size() as isize)
    }
}

/// `mi_option_purge_delay` in mimalloc.h, versions 2 and 3. The bindings do not name it.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// Makes [`MiMalloc`] keep freed memory for a minute, unless `MIMALLOC_PURGE_DELAY` says otherwise.
///
/// By itself it gives memory back within a second, so a longer step has all its pages cleared again.
/// Call this before the program starts a thread.
pub fn keep_freed_memory() {
    if std::env::var_os("MIMALLOC_PURGE_DELAY").is_none() {
        // SAFETY: it stores one integer. A thread that reads it meanwhile gets the old delay or the new.
        unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, 60_000) };
    }
}

/// Gives the memory that [`keep_freed_memory`] has kept back to the system now.
pub fn release_freed_memory() {
    // SAFETY: it may be called from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) };
}
