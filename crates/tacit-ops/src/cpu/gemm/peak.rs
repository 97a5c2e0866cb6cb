use std::hint::black_box;
use std::time::Instant;

use super::Instructions;
use super::isa::{FourLanes, Isa};

/// Measures the processor's peak f32 multiply-add rate, in GFLOPS, on all of the kernels' threads.
///
/// Takes under a second. The best of several tries counts, since noise only ever lowers it.
pub fn peak_gflops() -> f64 {
    let spin = match Instructions::best() {
        Instructions::FourLanes => spin::<FourLanes>,
        #[cfg(target_arch = "x86_64")]
        Instructions::Avx2 => spin::<super::x86::Avx2>,
        #[cfg(target_arch = "x86_64")]
        Instructions::Avx512 => spin::<super::x86::Avx512<1>>,
    };
    let attempt = |_| {
        let start = Instant::now();
        // SAFETY: the instruction set was detected above.
        let operations: f64 = rayon::broadcast(|_| unsafe { spin() }).into_iter().sum();
        operations / start.elapsed().as_secs_f64() / 1e9
    };
    (0..8).map(attempt).fold(0.0, f64::max)
}

/// Measures how fast all of the kernels' threads read memory that no cache holds.
pub fn peak_gigabytes_per_second() -> f64 {
    const STREAMS: usize = 4;
    let values = vec![1.0f32; 1 << 27];
    let attempt = |_| {
        let start = Instant::now();
        rayon::broadcast(|thread| {
            // One stream alone would leave some of a core's requests to memory unused.
            let length = values.len() / thread.num_threads() / STREAMS;
            let mut sums = [0.0; 16];
            let streams: [_; STREAMS] =
                std::array::from_fn(|stream| &values[(thread.index() * STREAMS + stream) * length..][..length]);
            crate::cpu::vectorised!(for line in 0..length / 16 {
                streams.iter().for_each(|stream| crate::cpu::math::add_to(&mut sums, &stream[16 * line..][..16]));
            });
            black_box(sums);
        });
        size_of_val(&values[..]) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    (0..8).map(attempt).fold(0.0, f64::max)
}

/// Runs independent chains of multiply-adds in registers, and returns how many operations that was.
unsafe fn spin<I: Isa>() -> f64 {
    const CHAINS: usize = 12;
    const ROUNDS: usize = 10_000_000;
    // SAFETY: the caller has detected `I`.
    unsafe {
        I::enter(
            #[inline(always)]
            || {
                let factor = I::splat(black_box(1e-4));
                let mut sums = black_box([factor; CHAINS]);
                for _ in 0..ROUNDS {
                    for sum in &mut sums {
                        *sum = I::multiply_add(factor, factor, *sum);
                    }
                }
                black_box(sums);
            },
        );
    }
    (2 * I::LANES * CHAINS) as f64 * ROUNDS as f64
}
