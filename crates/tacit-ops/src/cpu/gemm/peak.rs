use std::hint::black_box;
use std::time::Instant;

use rayon::prelude::*;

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
    // One stream alone leaves half of a core's requests to memory unused, and so do streams a power of two apart.
    const STREAMS: usize = 6;
    const LINES: usize = 3001;
    let values = vec![1.0f32; 1 << 27];
    let stretches: Vec<_> = values.chunks_exact(STREAMS * LINES * 16).collect();
    let attempt = |_| {
        let start = Instant::now();
        stretches.par_iter().for_each(|stretch| {
            let lines = stretch.as_chunks::<16>().0;
            let mut sums = [[0.0; 16]; STREAMS];
            crate::cpu::vectorised!(for line in 0..LINES {
                for (stream, sums) in sums.iter_mut().enumerate() {
                    let values = &lines[stream * LINES + line];
                    crate::cpu::prefetch(values.as_ptr().wrapping_add(256));
                    *sums = crate::cpu::lanes(|lane| sums[lane] + values[lane]);
                }
            });
            black_box(sums);
        });
        (stretches.len() * size_of_val(stretches[0])) as f64 / start.elapsed().as_secs_f64() / 1e9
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
