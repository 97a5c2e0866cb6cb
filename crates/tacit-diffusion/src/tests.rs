use std::collections::HashMap;

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Linear, Precision};
use tacit_core::parameters::{self, Flat};
use tacit_core::{Streams, noise_rows};
use tacit_ops::{AdamW, Moments, gelu};
use tacit_testkit::{assert_close, mean, values};

use crate::*;

fn row<const N: usize>(values: [f32; N]) -> Tensor<2> {
    Tensor::from_data([values], &Device::flex())
}

fn noise(count: u64, streams: Streams) -> Tensor<2> {
    noise_rows((0..count).map(|row| streams.at(row)), 1, &Device::flex())
}

#[track_caller]
fn check(sampler: Sampler, [t, next]: [f64; 2], expected: [f64; 2]) {
    let step = sampler.step(t, next);
    assert_close(&[values(step.mean(row([2.0]), row([-1.0])))[0], step.spread], &expected);
}

#[test]
fn steps_equal_the_papers_equations_worked_by_hand() {
    check(Sampler::Ode, [0.8, 0.6], [2.2, 0.0]);
    // σ² = 0.25 · 0.8 / 0.2 = 1, so the drift is -1 + (2 - 0.2) / 1.6 = 0.125.
    check(Sampler::Sde(0.5), [0.8, 0.6], [1.975, 0.2f64.sqrt()]);
    // σ² = 0.25 / 0.2 = 1.25, and the drift is -1 + 0.625 · 2.
    check(Sampler::Sde(0.5), [1.0, 0.8], [1.95, 0.5]);
    // The data is 2.8 and the noise 1.8; η = 2/3 is an angle of 60°.
    check(Sampler::Cps(2.0 / 3.0), [0.8, 0.6], [0.4 * 2.8 + 0.6 * 0.5 * 1.8, 0.6 * 0.75f64.sqrt()]);
    check(Sampler::Cps(0.0), [0.8, 0.6], [2.2, 0.0]);
    [Sampler::Sde(0.5), Sampler::Cps(0.8)].into_iter().for_each(|sampler| check(sampler, [0.2, 0.0], [2.2, 0.0]));
    assert_close(&values(guide(row([3.0]), row([1.0]), 2.5)), &[6.0]);
    assert_close(&[0.0, 0.5, 1.0].map(|time| flow::shifted(time, 3.0)), &[0.0, 0.75, 1.0]);
    // Just short of 1, the SDE's noise would be all but infinite.
    assert_eq!([0.05, 0.3].map(|shift| flow::shifted(1.0, shift)), [1.0; 2]);
}

#[test]
fn an_sde_steps_log_probability_is_the_gaussians() {
    let (step, next, mean) = (Sampler::Sde(0.5).step(1.0, 0.8), row([1.5, -1.0]), row([1.0, 0.0]));
    // The standard normal's density is 0.2419707 at 1 and 0.0539910 at 2, and the standard deviation is 0.5.
    let expected = (0.2419707f64 / 0.5).ln() + (0.0539910f64 / 0.5).ln();
    assert_close(&values(step.log_probability(next.clone(), mean.clone()).unwrap()), &[expected]);
    assert!(Sampler::Sde(0.5).step(0.2, 0.0).log_probability(next, mean).is_none());
}

#[test]
fn the_ode_and_the_sde_end_at_the_same_gaussian() {
    // For data N(2, 0.5²), x_t has this mean and variance, and the velocity is linear in it.
    let velocity = |x: Tensor<2>, t: f64| {
        let (mean, variance) = (2.0 * (1.0 - t), 0.25 * (1.0 - t).powi(2) + t * t);
        (x - mean) * ((t - 0.25 * (1.0 - t)) / variance) - 2.0
    };
    for sampler in [Sampler::Ode, Sampler::Sde(0.7)] {
        let mut x = noise(4000, Streams::new(0));
        for (index, (t, next)) in flow::intervals(100).enumerate() {
            let step = sampler.step(t, next);
            x = step.draw(step.mean(x.clone(), velocity(x, t)), noise(4000, Streams::new(1).at(index as u64)));
        }
        let (x, spread) =
            (values(x), |x: &[f64]| mean(&x.iter().map(|x| (x - 2.0).powi(2)).collect::<Vec<_>>()).sqrt());
        assert!((mean(&x) - 2.0).abs() < 0.03 && (spread(&x) - 0.5).abs() < 0.03, "{sampler:?}");
    }
}

#[test]
fn schedules_and_weightings_equal_values_worked_by_hand() {
    let third = Schedule::COSINE.level(1.0 / 3.0);
    assert_close(&[third.signal, third.noise, third.log_snr, third.angle()], &[0.866025, 0.5, 1.098612, 1.0 / 3.0]);
    // -dλ/dt is π / (α σ), and sigmoid(-λ) is σ².
    let weights = [Weighting::Bound, Weighting::Sigmoid(0.0), Weighting::Uniform].map(|weighting| weighting.of(third));
    assert_close(&weights, &[2.720699, 0.680175, 1.0]);
    assert_close(
        &[Schedule::shifted(3.0).level(0.5).noise, Schedule::warped(4.0).level(1.0 / 3.0).noise],
        &[0.948683, 0.316228],
    );
    for schedule in [Schedule::shifted(10.0), Schedule::warped(10.0)] {
        let [before, at, after] = [0.29999, 0.3, 0.30001].map(|time| schedule.level(time));
        assert_close(&[schedule.time_of(at.log_snr), (before.log_snr - after.log_snr) / 2e-5], &[0.3, at.speed]);
    }
    // With data 2 and noise -1, z is 1.232051 and v is -1.866025.
    let (levels, data, noise) = (Schedule::COSINE.levels(&[1.0 / 3.0]), row([2.0]), row([-1.0]));
    assert_close(&values(levels.data_of(levels.noised(data.clone(), noise.clone()), row([-1.866025]))), &[2.0]);
    assert_close(&values(levels.losses(row([0.133975]), data, noise, Weighting::Bound)), &[4.0 * 2.720699]);
}

/// The best prediction of data from N(2, 0.5²).
fn gaussian(z: Tensor<2>, level: Level) -> Tensor<2> {
    (z - 2.0 * level.signal) * (0.25 * level.signal / (0.25 * level.signal.powi(2) + level.noise.powi(2))) + 2.0
}

/// The mean and the standard deviation of 8,000 samples.
fn moments(sampler: Reversal, steps: usize, denoise: impl Fn(Tensor<2>, Level) -> Tensor<2>) -> [f64; 2] {
    let draw = |index| noise_rows([Streams::new(0).at(index)], 8000, &Device::flex()).reshape([8000, 1]);
    let x = values(
        sampler.sample(Schedule::COSINE, steps, draw, |z, t| Ok(denoise(z, Schedule::COSINE.level(t)))).unwrap(),
    );
    [mean(&x), (mean(&x.iter().map(|x| x * x).collect::<Vec<_>>()) - mean(&x).powi(2)).sqrt()]
}

#[test]
fn every_sampler_recovers_a_gaussian_and_the_second_order_needs_fewer_steps() {
    for [first, second] in [[Reversal::Ddim, Reversal::DpmSolver], [Reversal::Ddpm, Reversal::DpmSolverSde]] {
        for [mean, spread] in [first, second].map(|sampler| moments(sampler, 1000, gaussian)) {
            assert!((mean - 2.0).abs() < 0.02 && (spread - 0.5).abs() < 0.015, "{first:?}: {mean} ± {spread}");
        }
        let [rough, fine] = [first, second].map(|sampler| (moments(sampler, 15, gaussian)[1] - 0.5).abs());
        assert!(fine < rough / 2.0, "{first:?}: {rough} and {fine}");
    }
}

#[test]
fn classifier_guidance_gives_the_posterior() {
    // A label with p(y | x) ∝ exp(2 x) moves the mean by 2 · 0.5², and log p(y | z) is 2 E[x | z] and a constant.
    let guided = |z: Tensor<2>, level| {
        follow_classifier(gaussian(z.clone(), level), z, level, 1.0, |z| gaussian(z, level).squeeze_dim(1) * 2.0)
    };
    let [mean, spread] = moments(Reversal::Ddpm, 1000, guided);
    assert!((mean - 2.5).abs() < 0.02 && (spread - 0.5).abs() < 0.015, "{mean} ± {spread}");
}

/// `dx/dt = 2 t x`, whose solution from time 1 down to 0 divides `x` by e.
fn shrinking(x: Tensor<2>, times: &[f64]) -> tacit_core::Result<Tensor<2>> {
    Ok(x * column(times, &Device::flex()) * 2.0)
}

#[test]
fn each_solver_has_its_order_of_convergence() {
    for (solver, steps, order) in [(Solver::Euler, 32, 1.0), (Solver::Midpoint, 32, 2.0), (Solver::RungeKutta, 5, 4.0)]
    {
        let error = |steps| {
            let mut calls = 0;
            let counted = |x, times: &[f64]| shrinking(x, times).inspect(|_| calls += 1);
            let end = values(solver.solve(row([1.0]), [1.0, 0.0], steps, counted).unwrap())[0];
            assert_eq!(calls, steps * solver.evaluations());
            (end - (-1f64).exp()).abs()
        };
        let measured = (error(steps) / error(2 * steps)).log2();
        assert!((measured - order).abs() < 0.4, "{solver:?}: {measured}");
    }
}

#[test]
fn the_adaptive_solver_meets_its_tolerance_row_by_row_and_keeps_to_its_cap() {
    let solve = |start: &[f64], tolerance, cap| {
        let (end, evaluations) =
            solve_adaptively(column(start, &Device::flex()), [1.0, 0.0], tolerance, cap, shrinking).unwrap();
        (values(end), evaluations)
    };
    let costs = [1e-2, 1e-3, 1e-4].map(|tolerance| {
        let (end, evaluations) = solve(&[1.0, 0.01], tolerance, 1000);
        assert!(
            (end[0] - (-1f64).exp()).abs() < tolerance && evaluations[1] < evaluations[0],
            "{end:?} {evaluations:?}"
        );
        assert_eq!(solve(&[0.01], tolerance, 1000), (vec![end[1]], vec![evaluations[1]]));
        evaluations[0]
    });
    assert!(costs[0] < costs[1] && costs[1] < costs[2], "{costs:?}");
    let (end, evaluations) = solve(&[1.0], 1e-9, 10);
    assert!(evaluations == [20] && (end[0] - (-1f64).exp()).abs() < 1e-2, "{end:?} {evaluations:?}");
}

#[derive(Module, Debug)]
struct Field {
    time: TimeEmbedding,
    layers: Vec<Linear>,
}

impl Field {
    fn velocity(&self, x: Tensor<2>, times: &[f64]) -> Tensor<2> {
        let first = self.layers[0].forward(x.clone(), None, Precision::F32) + self.time.forward(times, &x.device());
        self.layers[1..].iter().fold(first, |x, layer| layer.forward(gelu(x), None, Precision::F32))
    }
}

#[test]
fn flow_matching_recovers_both_modes_of_a_mixture() {
    let (device, streams) = (Device::flex().autodiff(), Streams::new(0));
    let layer =
        |dims: [usize; 2]| Linear::new(dims, true, (dims[1] as f64).powf(-0.5), streams.at(dims[0] as u64), &device);
    let layers = [[32, 1], [32, 32], [1, 32]].map(layer).into();
    let (mut field, mut moments) =
        (Field { time: TimeEmbedding::new(32, 1.0, streams, &device), layers }, HashMap::new());
    for step in 1..=1000 {
        let mut rng = streams.at(step).rng();
        let modes: Vec<_> = (0..128).map(|_| if rng.random_bool(0.7) { 2.0 } else { -2.0 }).collect();
        let times: Vec<f64> = (0..128).map(|_| rng.random()).collect();
        let [data, noise] = [column(&modes, &Device::flex()), noise(128, streams.at(step))];
        let velocity = field.velocity(flow::noised(data.clone(), noise.clone(), &times), &times);
        let gradients = parameters::gradients(&field, flow::loss(velocity, data, noise).backward());
        let (mut gradients, adamw) = (gradients.into_iter(), AdamW::new(step, 1e-5 * (1001 - step) as f64));
        field = parameters::map(field, |name, Flat { shape, values, .. }| {
            let old =
                moments.remove(name).unwrap_or_else(|| Moments::new(values.zeros_like(), values.zeros_like(), None));
            let (values, new) = adamw.update(values, gradients.next().unwrap().1.values, old);
            moments.insert(name.to_owned(), new);
            Flat::from_parts(shape, values)
        });
    }
    let (field, mut x) = (field.valid(), noise(2000, Streams::new(9)));
    for (t, next) in flow::intervals(40) {
        x = Sampler::Ode.step(t, next).mean(x.clone(), field.velocity(x, &[t]));
    }
    let near = |mode: f64| values(x.clone()).iter().filter(|x| (*x - mode).abs() < 0.4).count() as f64 / 2000.0;
    assert!((near(2.0) - 0.7).abs() < 0.06 && (near(-2.0) - 0.3).abs() < 0.06, "{} and {}", near(2.0), near(-2.0));
}
