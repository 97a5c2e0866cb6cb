//! Measures the memory that some work takes, apart from what the rest of the process does meanwhile.

use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

#[derive(Default)]
struct Counter {
    held: AtomicIsize,
    peak: AtomicIsize,
}

thread_local! {
    static COUNTER: Cell<Option<&'static Counter>> = const { Cell::new(None) };
}

/// The allocator reports each change here.
#[cfg(feature = "allocator")]
#[inline]
pub fn count(change: isize) {
    if let Some(counter) = COUNTER.get() {
        counter.peak.fetch_max(counter.held.fetch_add(change, Relaxed) + change, Relaxed);
    }
}

/// Threads whose allocations are counted together.
#[doc(hidden)]
pub struct Meter {
    pool: rayon::ThreadPool,
    counter: &'static Counter,
}

impl Meter {
    /// `None` unless the global allocator is `Metered`.
    pub fn new() -> Option<Self> {
        // The caller goes on to read the size of the process.
        #[cfg(feature = "allocator")]
        crate::allocator::release_freed_memory();
        // Its threads may outlive it.
        let counter: &'static Counter = Box::leak(Box::default());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads());
        let meter = Self { pool: pool.start_handler(move |_| COUNTER.set(Some(counter))).build().ok()?, counter };
        (meter.peak_bytes(|| std::hint::black_box(vec![0u8; 1 << 16])).1 > 0).then_some(meter)
    }

    /// Does `work`, and says how many bytes it held at most.
    pub fn peak_bytes<R: Send>(&self, work: impl FnOnce() -> R + Send) -> (R, u64) {
        self.counter.held.store(0, Relaxed);
        self.counter.peak.store(0, Relaxed);
        (self.pool.install(work), self.counter.peak.load(Relaxed) as u64)
    }
}
