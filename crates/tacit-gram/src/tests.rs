use std::collections::{HashMap, HashSet};

use burn::prelude::*;
use tacit_backbone::{Activation, BackboneConfig, Bias, NormKind, NormPlacement, Positions};
use tacit_core::parameters::{self, Flat};
use tacit_core::{Carry, Decoding, Method, Prediction, Prompt, Sequence, Step, Streams, Vocabulary};
use tacit_testkit::{Expecting, TOKENS, assert_close, distance, mean, perturbed, values};

use crate::training::branches;
use crate::*;

const CELLS: usize = 4;
const WIDTH: usize = 8;

fn model(change: impl FnOnce(&mut GramConfig)) -> Gram {
    let (mut config, mut shape) = (GramConfig { cells: CELLS, ..GramConfig::default() }, BackboneConfig::default());
    (shape.layers, shape.width, shape.heads, shape.mlp_width, shape.init_std) = (1, WIDTH, 2, 6, 0.3);
    (shape.norm, shape.norm_placement, shape.bias) = (NormKind::Rms, NormPlacement::Post, Bias::None);
    (shape.activation, shape.positions) = (Activation::Swiglu, Positions::Rotary);
    change(&mut config);
    perturbed(config.init(&shape, Vocabulary::new(TOKENS, 0, 1), 3, &Device::flex().autodiff()).unwrap())
}

fn batch() -> Vec<Sequence> {
    vec![Sequence::new(vec![4, 2, 2, 5, 1], vec![4, 6, 7, 5, 0]), Sequence::new(vec![3, 9, 1], vec![8, 10, 0])]
}

fn carried(carry: &Carry, name: &str) -> Vec<f64> {
    values(carry.0[name].values.clone())
}

/// The carry after `count` updates' losses on `batch`.
fn after(model: &Gram, batch: &[Sequence], count: u64) -> Carry {
    (0..count).fold(Carry::default(), |carry, number| {
        let mut step = Step::training(1, number);
        step.carry = carry;
        model.loss(batch, &mut step).unwrap().total().unwrap().backward();
        step.carry
    })
}

type Matrix = Vec<Vec<f64>>;

fn zip(a: &Matrix, b: &Matrix, join: impl Fn(f64, f64) -> f64) -> Matrix {
    a.iter().zip(b).map(|(a, b)| a.iter().zip(b).map(|(&a, &b)| join(a, b)).collect()).collect()
}

fn plus(a: &Matrix, b: &Matrix) -> Matrix {
    zip(a, b, |a, b| a + b)
}

/// The paper's equations in f64, for one example and one token-mixing block.
struct ByHand(HashMap<String, Vec<f64>>);

impl ByHand {
    fn linear(&self, name: &str, x: &Matrix) -> Matrix {
        let weight = self.0.get(name).unwrap_or_else(|| &self.0[&format!("{name}.weight")]);
        let bias = |output: usize| self.0.get(&format!("{name}.bias")).map_or(0.0, |bias| bias[output]);
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        x.iter().map(|x| weight.chunks(x.len()).enumerate().map(|(at, row)| dot(row, x) + bias(at)).collect()).collect()
    }

    fn gated(&self, name: &str, x: &Matrix) -> Matrix {
        let [gate, up] = ["gate", "up"].map(|part| self.linear(&format!("{name}.{part}"), x));
        zip(&gate, &up, |gate, up| gate / (1.0 + (-gate).exp()) * up)
    }

    fn network(&self, name: &str, x: Matrix) -> Matrix {
        ["slots", "channels"].into_iter().fold(x, |x, part| {
            let x: Matrix = (0..x[0].len()).map(|column| x.iter().map(|row| row[column]).collect()).collect();
            let name = format!("{name}.mixers.0.{part}");
            let normed = |row: &Vec<f64>| {
                let size = (mean(&row.iter().map(|x| x * x).collect::<Vec<_>>()) + 1e-5).sqrt();
                row.iter().zip(&self.0[&format!("{name}.norm.weight")]).map(|(x, weight)| x / size * weight).collect()
            };
            plus(&x, &self.linear(&format!("{name}.down"), &self.gated(&name, &x))).iter().map(normed).collect()
        })
    }

    fn gaussian(&self, name: &str, x: &Matrix) -> [Matrix; 2] {
        let [mean, raw] = ["mean", "spread"].map(|part| self.linear(&format!("{name}.{part}"), &self.gated(name, x)));
        [mean, zip(&raw, &raw, |raw, _| (raw - 1.0).exp().ln_1p() + 0.02)]
    }

    fn rows(&self, table: &str, rows: [usize; CELLS], scale: f64) -> Matrix {
        rows.map(|row| self.0[table][row * WIDTH..][..WIDTH].iter().map(|x| x * scale).collect()).into()
    }

    /// The reconstruction loss and the KL of the first supervision step, with K = 2 and T = 2.
    fn bound(
        model: &Gram,
        prompt: [usize; CELLS],
        target: [usize; CELLS],
        counted: usize,
        streams: Streams,
    ) -> [f64; 2] {
        let this =
            Self(parameters::values(model).into_iter().map(|(name, flat)| (name, values(flat.values))).collect());
        let (scale, upper) = ((WIDTH as f64).sqrt(), if model.config.separate_networks { "high" } else { "low" });
        let (mut high, mut low, mut kl) =
            (this.rows("start", [0; CELLS], 1.0), this.rows("start", [1; CELLS], 1.0), 0.0);
        for transition in 0..2 {
            for _ in 0..2 {
                low = this.network("low", plus(&low, &plus(&high, &this.rows("tokens", prompt, scale))));
            }
            high = this.network(upper, plus(&high, &low));
            if model.config.guidance == Guidance::None {
                continue;
            }
            let [mut mean, mut spread] = this.gaussian("prior", &high);
            if transition == 1 {
                let posterior = this.gaussian("posterior", &plus(&high, &this.rows("answers", target, scale)));
                let [p_mean, p_spread, q_mean, q_spread] =
                    [&mean, &spread, &posterior[0], &posterior[1]].map(|x| x.concat());
                for at in 0..CELLS * WIDTH {
                    let squares = q_spread[at].powi(2) + (q_mean[at] - p_mean[at]).powi(2);
                    kl += (p_spread[at] / q_spread[at]).ln() + squares / (2.0 * p_spread[at].powi(2)) - 0.5;
                }
                [mean, spread] = posterior;
            }
            let noise: Vec<_> =
                streams.at(transition).named("guidance").normals().take(CELLS * WIDTH).map(f64::from).collect();
            let noise = noise.chunks(WIDTH).map(<[_]>::to_vec).collect();
            high = plus(&high, &plus(&mean, &zip(&spread, &noise, |spread, noise| spread * noise)));
        }
        let surprise = |(logits, token): (&Vec<f64>, usize)| {
            logits.iter().map(|logit| logit.exp()).sum::<f64>().ln() - logits[token]
        };
        [
            mean(&this.linear("head", &high).iter().zip(target).take(counted).map(surprise).collect::<Vec<_>>()),
            kl / counted as f64,
        ]
    }
}

#[test]
fn the_bound_of_gram_trm_and_hrm_is_the_one_worked_out_by_hand() {
    for kind in [GramConfig::default(), GramConfig::trm(), GramConfig::hrm()] {
        let model =
            model(|config| *config = GramConfig { cells: CELLS, inner_steps: 2, outer_steps: 2, beta: 0.7, ..kind });
        let mut step = Step::training(1, 0);
        let [reconstruction, kl] = ByHand::bound(&model, [3, 9, 0, 0], [8, 10, 0, 0], 3, step.streams.at(0));
        let losses = model.loss(&batch()[1..], &mut step).unwrap();
        assert_close(&[losses.value(RECONSTRUCTION), losses.value(KL)], &[reconstruction, kl]);
        let total = reconstruction + 0.7 * kl + 0.5 * losses.value(HALTING) + losses.value(REWARD);
        assert_close(&values(losses.total().unwrap()), &[total]);
        assert_eq!(kl > 0.01, model.prior.is_some());
    }
}

fn answers(model: &Gram, seed: u64) -> Vec<Prediction> {
    let mut decoding = Decoding::greedy(CELLS);
    decoding.seed = seed;
    model.valid().predict(&Sequence::prompts(&batch()), &decoding).unwrap()
}

fn zeroed(model: &Gram, parts: &[&str]) -> Gram {
    parameters::map(model.clone(), |name, flat| match parts.iter().any(|part| parameters::is_within(name, part)) {
        true => Flat::from_parts(flat.shape, flat.values.zeros_like()),
        false => flat,
    })
}

#[test]
fn with_its_mean_and_its_noise_off_gram_is_trm() {
    let trm = model(|config| config.guidance = Guidance::None);
    let quiet = model(|config| config.guidance = Guidance::ZeroVariance);
    let high = |model: &Gram| carried(&after(model, &batch(), 3), "learners.high");
    let off = zeroed(&quiet, &["prior.mean", "posterior.mean"]);
    assert_eq!((high(&off), answers(&off, 0)), (high(&trm), answers(&trm, 0)));
    assert!(distance(&high(&quiet), &high(&trm)) > 0.01);
}

#[test]
fn without_the_residual_the_next_state_is_the_guidance_alone() {
    let high = |guidance| {
        let (model, streams) = (model(|config| config.guidance = guidance).valid(), [Streams::new(0)]);
        let input = model.encode(&[&model.board(&batch()[0].prompt).unwrap()]);
        values(model.transition(model.start(&streams), input, &streams).high)
    };
    let [full, update, guidance] = [Guidance::Full, Guidance::None, Guidance::NoResidual].map(high);
    assert_close(&full, &update.iter().zip(&guidance).map(|(a, b)| a + b).collect::<Vec<_>>());
}

#[test]
fn neither_prediction_nor_the_judges_rollouts_see_the_target() {
    let model = model(|config| (config.outer_steps, config.rollouts) = (2, 1.0));
    let blind = zeroed(&model, &["posterior", "answers"]);
    (0..5).for_each(|seed| assert_eq!(answers(&model, seed), answers(&blind, seed)));

    let mut other = batch();
    other[0].answer = vec![9, 9, 3, 2, 0];
    let [one, other] = [batch(), other].map(|batch| after(&model, &batch, 1));
    // The low level is set before the last transition's noise, so only an earlier one could change it.
    for name in ["learners.low", "rollouts.low", "rollouts.high"] {
        assert_eq!(carried(&one, name), carried(&other, name), "{name}");
    }
    assert_ne!(carried(&one, "learners.high"), carried(&other, "learners.high"));
}

fn gradients(model: &Gram, step: &mut Step<'_>, terms: &[&str]) -> HashMap<String, Vec<f64>> {
    let losses = model.loss(&batch(), step).unwrap();
    let chosen = losses.terms().iter().filter(|term| terms.contains(&term.name)).map(|term| term.mean.clone());
    let gradients = parameters::gradients(model, chosen.reduce(|sum, term| sum + term).unwrap().backward());
    gradients.into_iter().map(|(name, flat)| (name, values(flat.values))).collect()
}

#[test]
fn gradients_flow_through_the_last_transition_only() {
    let trm = |outer_steps| model(|config| (config.guidance, config.outer_steps) = (Guidance::None, outer_steps));
    let whole = gradients(&trm(3), &mut Step::training(1, 0), &[RECONSTRUCTION]);
    let mut step = Step::training(1, 0);
    step.carry = after(&trm(2), &batch(), 1);
    let last = gradients(&trm(1), &mut step, &[RECONSTRUCTION]);
    assert!(whole.len() == last.len() && whole.contains_key("tokens") && !whole.contains_key("start"));
    whole.iter().for_each(|(name, gradient)| assert_close(gradient, &last[name]));

    // The prior draws the earlier transitions' guidance, and the posterior the last one's.
    let guided = gradients(&model(|config| config.outer_steps = 3), &mut Step::training(1, 0), &[RECONSTRUCTION]);
    assert!(guided.contains_key("posterior.mean.weight") && !guided.keys().any(|name| name.starts_with("prior.")));
}

#[test]
fn hrm_has_a_gradient_through_one_low_level_update() {
    let of = |inner_steps, one_step_gradient| {
        let model =
            model(|config| *config = GramConfig { cells: CELLS, inner_steps, one_step_gradient, ..GramConfig::hrm() });
        gradients(&model, &mut Step::training(1, 0), &[RECONSTRUCTION])
    };
    let name = |level| format!("{level}.mixers.0.channels.up.weight");
    assert_eq!(of(1, true), of(1, false));
    assert_close(&of(3, true)[&name("high")], &of(3, false)[&name("high")]);
    assert!(distance(&of(3, true)[&name("low")], &of(3, false)[&name("low")]) > 1e-3);
}

#[test]
fn the_balance_shares_out_the_gradient_of_the_kl_and_the_judge_moves_only_itself() {
    let of = |balance| gradients(&model(|config| config.kl_balance = balance), &mut Step::training(1, 0), &[KL]);
    for (name, share, alone) in [("prior.mean.weight", 0.8, 1.0), ("posterior.spread.weight", 0.2, 0.0)] {
        assert_close(&of(0.8)[name], &of(alone)[name].iter().map(|slope| share * slope).collect::<Vec<_>>());
        assert!(of(alone)[name].iter().any(|slope| slope.abs() > 0.01));
    }
    let judged = gradients(&model(|_| {}), &mut Step::training(1, 0), &[HALTING, REWARD]);
    assert!(judged.len() == 8 && judged.keys().all(|name| name.starts_with("judge.")));
}

#[test]
fn training_memory_does_not_grow_with_supervision_steps() {
    let peak_bytes = |supervision_steps: usize, inner_steps: usize| {
        let model = model(|config| (config.supervision_steps, config.inner_steps) = (supervision_steps, inner_steps));
        // What is allocated once and kept is not a step's memory.
        after(&model, &batch(), 2);
        allocation_counter::measure(|| drop(after(&model, &batch(), 40))).bytes_max as f64
    };
    let (shallow, deep, inside_the_graph) = (peak_bytes(2, 1), peak_bytes(40, 1), peak_bytes(2, 40));
    assert!(deep < 1.2 * shallow && inside_the_graph > 2.0 * shallow, "{shallow} {deep} {inside_the_graph}");
}

/// The updates at which each row takes a fresh example.
fn turnover(model: &Gram) -> [Vec<u64>; 2] {
    let (mut carry, mut taken) = (Carry::default(), [Vec::new(), Vec::new()]);
    for number in 0..9 {
        let mut step = Step::training(1, number);
        step.carry = carry;
        model.loss(&vec![Sequence::new(vec![2 + number as usize, 1], vec![5, 0]); 2], &mut step).unwrap();
        carry = step.carry;
        for (row, taken) in carried(&carry, "learners.rows").chunks(3 + 2 * CELLS).zip(&mut taken) {
            taken.extend((row[3] == 2.0 + number as f64).then_some(number));
        }
    }
    taken
}

/// A model whose halting head is sure, one way or the other.
fn sure(solved: bool, change: impl FnOnce(&mut GramConfig)) -> Gram {
    parameters::map(model(change), |name, flat| match name {
        "judge.halting.bias" => Flat::from_parts(flat.shape, flat.values + if solved { 30.0 } else { -30.0 }),
        _ => flat,
    })
}

#[test]
fn examples_leave_the_batch_in_turn_or_when_they_halt() {
    let with = |solved, halting, exploration| {
        turnover(&sure(solved, |config| {
            (config.supervision_steps, config.halting, config.exploration) = (4, halting, exploration)
        }))
    };
    assert_eq!(with(true, false, 0.0), [vec![0, 4, 8], vec![0, 2, 6]]);
    assert_eq!(with(false, true, 0.0), with(true, false, 0.0));
    assert_eq!(with(true, true, 0.0)[0], (0..9).collect::<Vec<_>>());
    assert!(with(true, true, 1.0).iter().all(|taken| taken.windows(2).all(|pair| pair[1] - pair[0] >= 2)));
}

#[test]
fn the_judge_learns_whether_the_verifier_accepts_the_priors_answer() {
    let (model, batch) = (zeroed(&model(|config| config.outer_steps = 2), &["judge"]), &batch()[..1]);
    let (plain, streams) = (model.valid(), [Step::training(1, 0).streams.at(0).named("rollouts")]);
    let input = plain.encode(&[&plain.board(&batch[0].prompt).unwrap()]);
    let end = (0..2)
        .fold(plain.start(&streams), |state, index| plain.transition(state, input.clone(), &branches(&streams, index)));
    let cells = plain.read(&end, &Decoding::greedy(0), &streams).remove(0);
    let share = cells.iter().zip(&batch[0].answer).filter(|(cell, target)| cell == target).count() as f64 / 4.0;
    assert!(share < 1.0);
    // With no weights the value is 0 after both transitions, and the halting logit is -5.
    for (accepted, reward, entropy) in [(Prediction::default(), share, -5.0), (plain.prediction(&cells), 1.0, 5.0f64)] {
        let (data, mut step) = (Expecting(batch, vec![accepted]), Step::training(1, 0));
        step.data = Some(&data);
        let losses = model.loss(batch, &mut step).unwrap();
        assert_close(&[losses.value(REWARD), losses.value(HALTING)], &[2.0 * reward * reward, entropy.exp().ln_1p()]);
    }
}

fn tries(model: &Gram, prompts: &[Prompt], temperature: f64) -> Vec<Vec<Trajectory>> {
    let mut decoding = Decoding::greedy(CELLS);
    decoding.temperature = temperature;
    model.valid().sample(prompts, &decoding).unwrap()
}

#[test]
fn tries_differ_only_where_something_is_sampled_and_never_by_their_batch() {
    let prompts = Sequence::prompts(&batch());
    let varies = |guidance, random_start, temperature, mixing| {
        let model = model(|config| {
            *config = GramConfig { guidance, random_start, mixing, trajectories: 6, depth: 2, ..config.clone() }
        });
        let (together, alone) = (tries(&model, &prompts, temperature), tries(&model, &prompts[1..], temperature));
        let worth = |tries: &[Trajectory]| tries.iter().map(|one| f64::from(one.value)).collect::<Vec<_>>();
        assert_close(&worth(&together[1]), &worth(&alone[0]));
        let looks = together[0].iter().map(|one| ((one.value * 1e4) as i64, &one.prediction.tokens));
        looks.collect::<HashSet<_>>().len() > 1
    };
    for mixing in [Mixing::Mlp, Mixing::Attention] {
        assert!(
            [Guidance::Full, Guidance::ZeroMean, Guidance::NoResidual]
                .iter()
                .all(|&kind| varies(kind, false, 0.0, mixing))
        );
        assert!(varies(Guidance::None, true, 0.0, mixing) && varies(Guidance::None, false, 1.0, mixing));
        assert!(!varies(Guidance::None, false, 0.0, mixing) && !varies(Guidance::ZeroVariance, false, 0.0, mixing));
    }
}

#[test]
fn a_try_goes_to_its_depth_unless_it_halts() {
    let steps = |solved, depth, halt_above| {
        tries(
            &sure(solved, |config| (config.depth, config.halt_above) = (depth, halt_above)),
            &Sequence::prompts(&batch()),
            0.0,
        )[1][0]
            .steps
    };
    assert_eq!(
        [steps(true, 0, 1.0), steps(true, 20, 1.0), steps(false, 20, 0.9), steps(true, 20, 0.9)],
        [8, 20, 20, 1]
    );
}

#[test]
fn a_try_is_the_same_whichever_others_halt_before_it() {
    let followed = |depth, halt_above| {
        let model = model(|config| (config.trajectories, config.depth, config.halt_above) = (64, depth, halt_above));
        tries(&model, &Sequence::prompts(&batch()), 0.0).concat()
    };
    let is_mixed = |tries: &Vec<Trajectory>| tries.iter().map(|one| one.steps).collect::<HashSet<_>>().len() == 3;
    // A fresh halting head is far from sure, so the thresholds crowd towards 0.
    let halted = (1..200).map(|step| followed(3, 0.96f64.powi(step))).find(is_mixed).expect("a splitting threshold");
    let unhalted = [1, 2, 3].map(|depth| followed(depth, 1.0));
    for (row, one) in halted.iter().enumerate() {
        let expected = &unhalted[one.steps - 1][row];
        assert_eq!(one.prediction, expected.prediction);
        assert_close(&[f64::from(one.value)], &[f64::from(expected.value)]);
    }
}

#[test]
fn a_vote_counts_answers_and_the_reward_model_ranks_them() {
    let one = |(token, value)| Trajectory { prediction: model(|_| {}).prediction(&[token]), value, steps: 1 };
    let tries = [(5, 0.1), (6, 0.2), (7, 0.9), (6, 0.3), (5, 0.9), (6, 0.0)].map(one);
    assert_eq!(
        [Selection::Vote, Selection::Reward].map(|selection| selection.choose(tries.to_vec()).tokens),
        [[6], [7]]
    );
}

#[test]
fn a_puzzle_has_its_own_embedding_and_an_unconditional_model_has_no_input() {
    let input = |model: &Gram, token, puzzle| {
        let mut prompt = Prompt::new(vec![token, 1]);
        prompt.puzzle = puzzle;
        model.board(&prompt).map(|board| values(model.encode(&[&board])))
    };
    let (puzzles, blind) =
        (model(|config| (config.puzzles, config.puzzle_slots) = (2, 3)), model(|config| config.unconditional = true));
    let [first, second] = [0, 1].map(|puzzle| input(&puzzles, 4, Some(puzzle)).unwrap());
    assert!(first[..3 * WIDTH] != second[..3 * WIDTH] && first[3 * WIDTH..] == second[3 * WIDTH..]);
    assert!(input(&puzzles, 4, Some(2)).is_err() && input(&puzzles, 4, None).is_err());
    assert_eq!(input(&blind, 4, None).unwrap(), input(&blind, 5, None).unwrap());
    assert!(model(|_| {}).board(&Prompt::new(vec![4; 5])).unwrap_err().to_string().contains("4 cells"));
}

#[test]
fn each_patch_writes_its_own_pixels_and_the_encoder_learns() {
    let model = model(|config| (config.cells, config.patch_size) = (16, 2));
    let logits = |patch: usize| {
        let high = Tensor::zeros([1, 4, WIDTH], &Device::flex()).slice_fill(s![.., patch..patch + 1, ..], 1.0);
        values(model.valid().logits(&State { low: high.clone(), high }))
    };
    let [first, second] = [0, 2].map(logits);
    let changed = first.chunks(TOKENS).zip(second.chunks(TOKENS)).map(|(a, b)| if a == b { '.' } else { 'x' });
    assert_eq!(changed.collect::<String>(), "xx..xx..xx..xx..");
    assert!(
        gradients(&model, &mut Step::training(1, 0), &[KL])["patches.blocks.0.weight"]
            .iter()
            .any(|slope| *slope != 0.0)
    );
}
