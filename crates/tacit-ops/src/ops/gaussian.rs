use burn::prelude::*;

use super::activation::pointwise;
use crate::cpu::math::ln;
use crate::cpu::{Buffer, Tape, fuses};

/// `KL(q ‖ p)` of each element, for Gaussians given as `[mean, standard deviation]` of one shape.
///
/// KL balancing: the gradient of `p` is scaled by `balance`, and that of `q` by `1 - balance`.
pub fn gaussian_kl<const D: usize>(q: [Tensor<D>; 2], p: [Tensor<D>; 2], balance: f32) -> Tensor<D> {
    assert!(q.iter().chain(&p).all(|part| part.dims() == q[0].dims()));
    if !fuses(&q[0]) {
        let damped = |share: f32| move |x: Tensor<D>| x.clone() * share + x.detach() * (1.0 - share);
        let [q_mean, q_spread] = q.map(damped(1.0 - balance));
        let [p_mean, p_spread] = p.map(damped(balance));
        let ratio = q_spread / p_spread.clone();
        let shift = (q_mean - p_mean) / p_spread;
        return (ratio.clone().square() + shift.square() - 1.0) * 0.5 - ratio.log();
    }
    let mut tape = Tape::default();
    let [(q_mean, q_mean_operand), (q_spread, q_spread_operand)] = q.map(|part| tape.input(part));
    let [(p_mean, p_mean_operand), (p_spread, p_spread_operand)] = p.map(|part| tape.input(part));
    let divergence = pointwise!(q_mean, q_spread, p_mean, p_spread => {
        let ratio = q_spread / p_spread;
        let shift = (q_mean - p_mean) / p_spread;
        0.5 * (ratio * ratio + shift * shift - 1.0) - ln(ratio)
    });
    tape.finish(divergence, move |dy, gradients| {
        for (operand, share) in [(q_mean_operand, 1.0 - balance), (p_mean_operand, -balance)] {
            let Some(operand) = operand else { continue };
            let slope = pointwise!(q_mean, p_mean, p_spread, dy; share => {
                share * dy * (q_mean - p_mean) / (p_spread * p_spread)
            });
            gradients.add(operand, slope);
        }
        if let Some(operand) = q_spread_operand {
            let slope = pointwise!(q_spread, p_spread, dy; balance => {
                (1.0 - balance) * dy * (q_spread / (p_spread * p_spread) - 1.0 / q_spread)
            });
            gradients.add(operand, slope);
        }
        if let Some(operand) = p_spread_operand {
            let slope = pointwise!(q_mean, q_spread, p_mean, p_spread, dy; balance => {
                let squares = q_spread * q_spread + (q_mean - p_mean) * (q_mean - p_mean);
                balance * dy * (1.0 - squares / (p_spread * p_spread)) / p_spread
            });
            gradients.add(operand, slope);
        }
    })
}
