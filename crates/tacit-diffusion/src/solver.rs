//! ODE solvers for `dx/dt = field(x, t)`. A field takes rows `[n, channels]` and each row's time.

use burn::prelude::*;
use tacit_core::Result;

use crate::column;

/// The adaptive solver's first step, as a fraction of the interval.
const FIRST_STEP: f64 = 0.1;

/// A fixed-step ODE solver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Solver {
    /// Euler's method, of first order.
    Euler,
    /// The midpoint method, of second order. Like Euler's, it never evaluates the field at the final time.
    Midpoint,
    /// The classic Runge-Kutta method, of fourth order.
    RungeKutta,
}

impl Solver {
    /// The number of function evaluations in one step.
    #[doc(alias = "nfe")]
    pub fn evaluations(self) -> usize {
        match self {
            Self::Euler => 1,
            Self::Midpoint => 2,
            Self::RungeKutta => 4,
        }
    }

    /// Integrates `x` from time `from` to `to` in `steps` steps.
    pub fn solve(
        self,
        mut x: Tensor<2>,
        [from, to]: [f64; 2],
        steps: usize,
        mut field: impl FnMut(Tensor<2>, &[f64]) -> Result<Tensor<2>>,
    ) -> Result<Tensor<2>> {
        let size = (to - from) / steps as f64;
        let rows = x.dims()[0];
        for t in (0..steps).map(|step| from + step as f64 * size) {
            let first = field(x.clone(), &vec![t; rows])?;
            let mut ahead = |slope: &Tensor<2>, share: f64| {
                field(x.clone() + slope.clone() * (share * size), &vec![t + share * size; rows])
            };
            let slope = match self {
                Self::Euler => first,
                Self::Midpoint => ahead(&first, 0.5)?,
                Self::RungeKutta => {
                    let second = ahead(&first, 0.5)?;
                    let third = ahead(&second, 0.5)?;
                    (ahead(&third, 1.0)? + first + (second + third) * 2.0) / 6.0
                }
            };
            x = x + slope * size;
        }
        Ok(x)
    }
}

/// Adaptive Heun's method: each row's step size keeps its difference from an Euler step within `tolerance (1 + |x|)`.
///
/// Returns the rows at time `to`, and the evaluations that each needed: two for each step that it tried. No row tries
/// more than `max_steps`, since a step is never shorter than an equal part of the remaining interval.
pub fn solve_adaptively(
    mut x: Tensor<2>,
    [from, to]: [f64; 2],
    tolerance: f64,
    max_steps: usize,
    mut field: impl FnMut(Tensor<2>, &[f64]) -> Result<Tensor<2>>,
) -> Result<(Tensor<2>, Vec<usize>)> {
    let rows = x.dims()[0];
    let device = x.device();
    // Both are fractions of the whole interval.
    let mut left = vec![1.0f64; rows];
    let mut sizes = vec![FIRST_STEP; rows];
    let mut evaluations = vec![0; rows];
    for tries in (1..=max_steps.max(1)).rev() {
        let least: Vec<_> = left.iter().map(|left| left / tries as f64).collect();
        (0..rows).for_each(|row| sizes[row] = sizes[row].clamp(least[row], left[row]));
        let times =
            |share: f64| (0..rows).map(|row| to + (from - to) * (left[row] - share * sizes[row])).collect::<Vec<_>>();
        let steps = column(&sizes, &device) * (to - from);
        let first = field(x.clone(), &times(0.0))?;
        let euler = first * steps.clone();
        let change = (field(x.clone() + euler.clone(), &times(1.0))? * steps + euler.clone()) / 2.0;
        let errors = ((change.clone() - euler) / (x.clone().abs() + 1.0)).square().mean_dim(1).sqrt() / tolerance;

        let mut taken = vec![0.0; rows];
        for (row, error) in tacit_ops::read(errors).into_iter().map(f64::from).enumerate() {
            evaluations[row] += 2 * usize::from(left[row] > 0.0);
            if error <= 1.0 || sizes[row] <= least[row] {
                taken[row] = 1.0;
                left[row] -= sizes[row];
            }
            // The error grows with the square of the step size. A NaN error shortens the step.
            sizes[row] *= if error.is_nan() { 0.2 } else { (0.9 / error.sqrt()).clamp(0.2, 5.0) };
        }
        x = x + change * column(&taken, &device);
        if left.iter().all(|&left| left == 0.0) {
            break;
        }
    }
    Ok((x, evaluations))
}
