//! An allocator that caches large blocks. The system allocator maps and unmaps each large tensor, which costs a third
//! of a small step.

pub use mimalloc::MiMalloc;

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
