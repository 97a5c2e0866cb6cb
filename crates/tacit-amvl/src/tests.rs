use burn::prelude::*;
use tacit_backbone::Positions;
use tacit_core::parameters::{self, Flat};
use tacit_core::{Decoding, Examination, Losses, Method, NEXT_TOKEN, Sequence, Step, Streams};
use tacit_testkit::{
    Expecting, Reference, assert_close, backbone, batch, check_batching, check_gradients, check_images, config,
    distance, mean, perturbed, values,
};

use super::*;

fn settings() -> AmvlConfig {
    AmvlConfig { slots: 2, channels: 3, warm_up: false, ..AmvlConfig::default() }
}

fn model(settings: &AmvlConfig) -> Amvl {
    perturbed(settings.init(backbone(&config()), 1).unwrap())
}

/// `KL(a ‖ b)` of one channel, as textbooks write it, from `(μ, σ)`.
fn textbook_kl((a, s): (f64, f64), (b, t): (f64, f64)) -> f64 {
    (t / s).ln() + (s * s + (a - b).powi(2)) / (2.0 * t * t) - 0.5
}

/// The reference runs the three sequences whole, one at a time, under a plain causal mask.
#[test]
fn the_loss_is_the_papers() {
    for positions in [Positions::Rotary, Positions::Learned] {
        let mut config = config();
        config.positions = positions;
        let model = perturbed(settings().init(backbone(&config), 1).unwrap());
        let (reference, mut step) = (Reference::of(&model, &config), Step::evaluation());
        let markers: Vec<_> = (0..4).map(|row| reference.row("markers", row)).collect();
        let head = |state: &Vec<f64>| {
            let size = (mean(&state.iter().map(|x| x * x).collect::<Vec<_>>()) + 1e-6).sqrt();
            let normed: Vec<_> = state.iter().zip(reference.weights("head.norm")).map(|(x, w)| x / size * w).collect();
            let [gate, up] = ["head.gate", "head.up"].map(|layer| reference.linear(layer, &normed));
            let inner: Vec<_> = gate.iter().zip(up).map(|(g, u)| g / (1.0 + (-g).exp()) * u).collect();
            let spreads = reference.linear("head.log_variance", &inner).into_iter().map(|log| (log / 2.0).exp());
            reference.linear("head.mean", &inner).into_iter().zip(spreads).collect::<Vec<_>>()
        };
        let [mut sampled, mut from_prior, mut forward, mut reverse] = [vec![], vec![], vec![], vec![]];
        for (row, sequence) in batch().iter().enumerate() {
            let (x, y) = (reference.embed(&sequence.prompt.tokens), reference.embed(&sequence.answer));
            let [p, q] = [&[][..], &y].map(|shown| {
                let states = reference.causal(&[&x, shown, &markers[..3]].concat(), 1);
                states[states.len() - 2..].iter().flat_map(head).collect::<Vec<_>>()
            });
            forward.push(q.iter().zip(&p).map(|(&q, &p)| textbook_kl(q, p)).sum::<f64>() / 2.0);
            reverse.push(q.iter().zip(&p).map(|(&q, &p)| textbook_kl(p, q)).sum::<f64>() / 2.0);
            let decode = |latents: Vec<f64>| {
                let injected: Vec<_> = latents.chunks(3).map(|z| reference.linear("head.injector", z)).collect();
                let states = reference.causal(&[&x, &markers[..1], &injected, &markers[3..], &y].concat(), 1);
                let losses = states[x.len() + 3..].iter().zip(&sequence.answer);
                losses.map(|(state, &token)| reference.loss(state, token)).collect::<Vec<_>>()
            };
            let noise = step.of_row(row, sequence).named("variational_latent").normals();
            sampled
                .extend(decode(q.iter().zip(noise).map(|((mean, spread), e)| mean + spread * f64::from(e)).collect()));
            from_prior.extend(decode(p.iter().map(|(mean, _)| *mean).collect()));
        }
        let losses = model.loss(&batch(), &mut step).unwrap();
        assert!(mean(&forward) > 0.01, "the two distributions must differ for this test to mean anything");
        assert_close(&values(losses.total().unwrap()), &[mean(&sampled) + mean(&forward) + 0.5 * mean(&reverse)]);
        assert_close(&[losses.value(NEXT_TOKEN)], &[mean(&from_prior)]);
    }
}

#[test]
fn the_posterior_changes_with_the_answer_and_the_prior_does_not() {
    for bidirectional in [false, true] {
        let mut config = config();
        config.bidirectional_prompt = bidirectional;
        let model = perturbed(settings().init(backbone(&config), 1).unwrap()).valid();
        let prior = model.prior(&[batch()[0].prompt.clone()]).unwrap();
        let with_answer = |answer: Vec<usize>| {
            let batch = [Sequence::new(batch()[0].prompt.tokens.clone(), answer)];
            // The prior inside the loss, where the answer is at hand, must be the one from the prompt alone.
            let posterior = model.posterior(&batch).unwrap();
            let forward = model.loss(&batch, &mut Step::evaluation()).unwrap().value(FORWARD_KL);
            assert_close(&[forward], &values(posterior.divergence_from(&prior)));
            values(posterior.mean)
        };
        assert!(distance(&with_answer(vec![2, 7, 0]), &with_answer(vec![2, 8, 0])) > 0.01);
    }
}

/// Two slots of two channels: the prior's means and log-variances, then the posterior's.
fn sides() -> [Tensor<2>; 4] {
    [[[0.0, 1.0], [-1.0, 0.5]], [[0.0, -1.0], [0.5, 0.2]], [[0.3, 0.0], [1.0, 0.5]], [[-2.0, 0.4], [0.5, 1.0]]]
        .map(|values: [[f32; 2]; 2]| Tensor::from_data(values, &Device::flex().autodiff()).require_grad())
}

fn divergences(stop_gradient: StopGradient, [a, b, c, d]: [Tensor<2>; 4]) -> Losses {
    AmvlConfig { stop_gradient, ..settings() }.divergences(&Gaussian::new(a, b), &Gaussian::new(c, d), 1.0)
}

#[test]
fn each_kl_equals_its_closed_form() {
    let [a, b, c, d] = sides().map(values);
    let pairs = || (0..4).map(|at| ((a[at], (b[at] / 2.0).exp()), (c[at], (d[at] / 2.0).exp())));
    let expected =
        [pairs().map(|(p, q)| textbook_kl(q, p) / 2.0).sum(), pairs().map(|(p, q)| textbook_kl(p, q) / 2.0).sum()];
    let losses = divergences(StopGradient::Both, sides());
    assert_close(&[FORWARD_KL, REVERSE_KL].map(|term| losses.value(term)), &expected);
}

#[test]
fn each_kl_sends_gradient_to_one_sides_mean_and_variance_only() {
    let reached = |stop_gradient| {
        [0, 1].map(|term| {
            let sides = sides();
            let gradients = divergences(stop_gradient, sides.clone()).terms()[term].mean.clone().backward();
            sides.map(|side| side.grad(&gradients).is_some_and(|gradient| values(gradient.abs().sum())[0] > 0.01))
        })
    };
    let (prior, posterior, all) = ([true, true, false, false], [false, false, true, true], [true; 4]);
    assert_eq!(reached(StopGradient::Both), [prior, posterior]);
    assert_eq!(reached(StopGradient::Forward), [prior, all]);
    assert_eq!(reached(StopGradient::Reverse), [all, posterior]);
    assert_eq!(reached(StopGradient::None), [all, all]);
}

/// In a run of 10,000 steps these are appendix E's steps 0, 1,000, 2,000 and 3,000.
#[test]
fn the_weights_follow_the_papers_schedule() {
    let weights = |settings: AmvlConfig| [0.0, 0.1, 0.2, 0.3].map(|done| settings.weights_at(done)).concat();
    assert_close(&weights(settings()), &[0.0, 0.0, 0.5, 0.0, 1.0, 0.25, 1.0, 0.5]);
    assert_close(
        &weights(AmvlConfig { reverse_first: true, ..settings() }),
        &[0.0, 0.0, 0.0, 0.25, 0.5, 0.5, 1.0, 0.5],
    );
    assert_close(&weights(AmvlConfig { ramp: 0.0, ..settings() })[..4], &[1.0, 0.0, 1.0, 0.5]);

    let mut step = Step::training(0, 0);
    step.progress = 0.15;
    let losses = model(&settings()).loss(&batch(), &mut step).unwrap();
    assert_close(&losses.terms().iter().map(|term| term.weight).collect::<Vec<_>>(), &[1.0, 0.75, 0.125]);
}

#[test]
fn latents_are_sampled_in_training_and_at_a_temperature_and_not_otherwise() {
    let varies = |settings: AmvlConfig| {
        let (model, prompts) = (model(&settings).valid(), Sequence::prompts(&batch()));
        let loss = |seed| model.loss(&batch(), &mut Step::training(seed, 0)).unwrap().value(RECONSTRUCTION);
        let answers = |seed| {
            let mut decoding = Decoding::greedy(6);
            decoding.seed = seed;
            model.predict(&prompts, &decoding).unwrap()
        };
        let from_mean = model.answer_from(&prompts, model.prior(&prompts).unwrap().mean, &Decoding::greedy(6)).unwrap();
        [loss(0) != loss(1), (0..4).any(|seed| answers(seed) != from_mean)]
    };
    assert_eq!(varies(settings()), [true, false]);
    assert_eq!(varies(AmvlConfig { latent_temperature: 10.0, ..settings() }), [true, true]);
    assert_eq!(varies(AmvlConfig { deterministic: true, ..settings() }), [false, false]);
}

#[test]
fn the_temperature_scales_the_priors_spread() {
    let prior = Gaussian::new(sides()[0].clone(), sides()[1].clone());
    let offsets = |temperature| {
        let drawn = model(&AmvlConfig { channels: 2, ..settings() }).guest.draw(
            &prior,
            temperature,
            [Streams::new(0)].into_iter(),
        );
        values((drawn - prior.mean.clone()) / temperature)
    };
    assert!(distance(&offsets(1.0), &[0.0; 4]) > 0.1);
    assert_close(&offsets(0.25), &offsets(1.0));
}

#[test]
fn between_deterministic_latents_a_kl_is_half_a_squared_distance() {
    let model = model(&AmvlConfig { deterministic: true, ..settings() }).valid();
    let gap = model.prior(&Sequence::prompts(&batch())).unwrap().mean - model.posterior(&batch()).unwrap().mean;
    let expected = values(gap).iter().map(|x| x * x / 2.0).sum::<f64>() / 6.0;
    let losses = model.loss(&batch(), &mut Step::evaluation()).unwrap();
    assert!(expected > 0.002, "{expected}");
    assert_close(&[FORWARD_KL, REVERSE_KL].map(|term| losses.value(term)), &[expected; 2]);
}

#[test]
fn the_leakage_figures_set_the_posterior_against_the_prior() {
    // Large means, so that the two sides answer differently.
    let enlarge = |name: &str, flat: Flat| {
        Flat::from_parts(flat.shape, flat.values * if name == "head.mean.weight" { 50.0 } else { 1.0 })
    };
    let (model, batch) = (parameters::map(model(&settings()).valid(), enlarge), batch());
    let (prompts, decoding) = (Sequence::prompts(&batch), Decoding::greedy(8));
    let (prior, posterior) = (model.prior(&prompts).unwrap().mean, model.posterior(&batch).unwrap().mean);
    let figures = |latents: &Tensor<2>| {
        let judge = Expecting(&batch, model.answer_from(&prompts, latents.clone(), &decoding).unwrap());
        model.figures(&Examination::new(batch.chunks(2).collect(), &[true; 3], &decoding, &judge)).unwrap()
    };
    assert!(figures(&posterior)["posterior_accuracy"] == 1.0 && figures(&prior)["posterior_accuracy"] < 1.0);
    let found = figures(&prior);
    for (name, value) in geometry(prior.reshape([3, 2, 3]), posterior.reshape([3, 2, 3])) {
        assert_close(&[found[name] / value], &[1.0]);
    }
    let log_variances = values(model.posterior(&batch).unwrap().log_variance);
    assert_close(&[found["posterior_log_variance"]], &[mean(&log_variances)]);
}

#[test]
fn a_variance_is_shifted_and_then_capped() {
    let log_variances = |settings| values(model(&settings).posterior(&batch()).unwrap().log_variance);
    let free = log_variances(settings());
    let each = |bound: fn(f64) -> f64| free.iter().copied().map(bound).collect::<Vec<_>>();
    assert!(free.iter().any(|&x| x > 0.0) && free.iter().any(|&x| x < 0.0));
    assert_close(&log_variances(AmvlConfig { max_log_variance: 0.0, ..settings() }), &each(|x| x.min(0.0)));
    // Precisions add: 1/σ² is the head's plus the cap's.
    let smooth = AmvlConfig { max_log_variance: 1.0, smooth_cap: true, start_log_variance: -2.0, ..settings() };
    assert_close(&log_variances(smooth), &each(|x| -((2.0 - x).exp() + (-1f64).exp()).ln()));
}

#[test]
fn generation_writes_what_the_loss_finds_likeliest() {
    let (model, mut decoding) = (model(&settings()).valid(), Decoding::greedy(1));
    decoding.stop_at_end = false;
    for sequence in batch() {
        let loss = |token| {
            let batch = [Sequence::new(sequence.prompt.tokens.clone(), vec![token])];
            model.loss(&batch, &mut Step::evaluation()).unwrap().value(NEXT_TOKEN)
        };
        let likeliest = (0..tacit_testkit::TOKENS).min_by(|&a, &b| loss(a).total_cmp(&loss(b)));
        assert_eq!(
            model.predict(std::slice::from_ref(&sequence.prompt), &decoding).unwrap()[0].tokens.first(),
            likeliest.as_ref()
        );
    }
}

#[test]
fn the_geometry_is_appendix_hs() {
    // Pooled over the slots, the prior is (1, 0) and (-1, 0), and the posterior (4, 4) and (-4, 4).
    let means = |values: [[[f32; 2]; 2]; 2]| Tensor::<3>::from_data(values, &Device::flex());
    let figures = geometry(
        means([[[2.0, 1.0], [0.0, -1.0]], [[-1.0, 0.0], [-1.0, 0.0]]]),
        means([[[4.0, 8.0], [4.0, 0.0]], [[-4.0, 4.0], [-4.0, 4.0]]]),
    );
    let names = ["prior_spread", "posterior_spread", "paired_distance", "paired_cosine", "mean_shift"];
    assert_close(&names.map(|name| figures[name]), &[1.0, 4.0, 5.0, 0.5f64.sqrt(), 4.0]);
}

#[test]
fn the_warm_up_is_plain_training() {
    let model = model(&AmvlConfig { warm_up: true, ..settings() });
    let losses = model.loss(&batch(), &mut Step::training(0, 0)).unwrap();
    let names: Vec<_> = losses.terms().iter().map(|term| (term.name, term.weight)).collect();
    assert_eq!((model.stages().len(), names), (2, vec![(NEXT_TOKEN, 1.0)]));
}

#[test]
fn a_warm_up_with_latents_answers_from_the_prior_alone() {
    let model = model(&AmvlConfig { warm_up: true, warm_up_latents: true, ..settings() });
    let losses = |stage, mut step: Step<'_>| {
        step.stage = stage;
        model.loss(&batch(), &mut step).unwrap()
    };
    let sampled = [0, 1].map(|seed| losses(0, Step::training(seed, 0)));
    assert_eq!(sampled[0].terms().iter().map(|term| term.name).collect::<Vec<_>>(), [NEXT_TOKEN]);
    assert_ne!(sampled[0].value(NEXT_TOKEN), sampled[1].value(NEXT_TOKEN));
    let [warm, main] = [0, 1].map(|stage| losses(stage, Step::evaluation()).value(NEXT_TOKEN));
    assert_close(&[warm], &[main]);
}

/// Finite differences cannot see a stop-gradient, so there is none here.
#[test]
fn gradients_batching_and_images_hold() {
    let settings = AmvlConfig { stop_gradient: StopGradient::None, ramp: 0.0, delay: 0.0, ..settings() };
    check_gradients(&model(&settings));
    check_gradients(&model(&AmvlConfig { max_log_variance: 0.0, smooth_cap: true, ..settings.clone() }));
    check_batching(&model(&AmvlConfig { latent_temperature: 1.0, ..settings.clone() }));
    check_images(|backbone| perturbed(settings.init(backbone, 1).unwrap()));
}
