use std::sync::Arc;

use burn::prelude::*;
use tacit_core::{Decoding, Method, Prompt, Sequence, Streams, parameters};
use tacit_rl::{POLICY, REFERENCE_KL, Rollout, Stems, advantages};
use tacit_testkit::*;
use tacit_train::{Session, TrainConfig};

use crate::branching::Path;
use crate::*;

const INJECTIONS: [Injection; 5] =
    [Injection::Psa, Injection::Norm, Injection::KeyValue, Injection::Input, Injection::Logits];

fn small() -> I2bConfig {
    let (rollouts, branches, kept, channels) = (2, 3, 4, 3);
    I2bConfig {
        rollouts,
        branches,
        kept,
        channels,
        encoder_layers: 1,
        encoder_width: 16,
        first_strength: 0.5,
        ..I2bConfig::default()
    }
}

fn model(settings: &I2bConfig) -> I2b {
    perturbed(settings.init(backbone(&config()), 1).unwrap())
}

fn paths(model: &I2b) -> Vec<Path> {
    model.valid().branch(&Sequence::prompts(&batch()), 0.5, &Rewarding::VARIED.step(2)).unwrap().0
}

fn with_entropies(entropies: &[f32]) -> Path {
    let mut whole = Rollout::given(0, vec![2; entropies.len()]);
    whole.entropies = entropies.into();
    Path { whole, shared: 0, branch: None }
}

#[test]
fn forks_are_the_highest_twentieth_of_a_rollouts_entropies() {
    let entropies: Vec<_> = (0..60).map(|place| (place * 7 % 60) as f32).collect();
    // 7 × 17, 7 × 34 and 7 × 51 leave 59, 58 and 57.
    assert_eq!(fork_candidates(&entropies, 0.05), [17, 34, 51]);
    assert_eq!([0.05, 1.0].map(|share| fork_candidates(&[0.1, 0.9, 0.3], share)), [vec![1], vec![0, 1, 2]]);
    assert!(fork_candidates(&[], 0.05).is_empty());
    assert_close(&[0.0, 0.5, 1.0].map(|done| 1e3 * I2bConfig::default().strength_at(done)), &[50.0, 5.0, 0.5]);
}

#[test]
fn branches_share_their_originals_tokens_up_to_its_least_sure_one() {
    let at_the_peak = |fork_share| {
        let (paths, mut count) = (paths(&model(&I2bConfig { fork_share, ..small() })), 0);
        assert!(paths.len() == 3 * 8 && paths.iter().all(|path| path.whole.tokens.len() <= 6));
        for family in paths.chunks(4) {
            let (original, fork) = (&family[0].whole, family[1].shared);
            assert!(family[0].branch.is_none() && family[1..].iter().any(|it| it.whole.tokens != original.tokens));
            assert!(
                family[1..].iter().all(|it| it.shared == fork && it.whole.tokens[..fork] == original.tokens[..fork])
            );
            count += usize::from(original.entropies.iter().all(|&entropy| entropy <= original.entropies[fork]));
        }
        count
    };
    assert!(at_the_peak(0.05) == 6 && at_the_peak(1.0) < 6);
}

#[test]
fn pruning_keeps_the_best_scores_with_the_whole_groups_advantages() {
    let group = [&[1.0, 3.0][..], &[0.5], &[0.2, 0.4], &[4.0], &[1.0]].map(with_entropies);
    let settings = I2bConfig { rollouts: 1, branches: 4, kept: 3, ..small() };
    let rewards = [0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0, 1.0];
    let kept = |settings: &I2bConfig, seed| {
        let kept = settings.prune([group.clone(), group.clone()].concat(), &rewards, Streams::new(seed));
        kept.iter().map(|path| bottleneck_score(&path.whole)).collect::<Vec<_>>()
    };
    // The advantages are 2 and -0.5, and the second group's rewards are all equal.
    assert_close(&kept(&settings, 0), &[2.0 * 0.5, -0.5 * 0.3, -0.5 * 1.0]);
    let at_random = I2bConfig { prune_by_score: false, ..settings };
    assert!((0..8).any(|seed| kept(&at_random, seed).iter().any(|&score| score < -1.9)));
}

#[test]
fn each_injection_equals_a_textbook_transformer_with_the_latent_in_it() {
    // One token, so that every slot is steered.
    let (prompts, tokens, latent) = ([Prompt::new(vec![4])], [7, 2, 9], [0.5, -1.0, 2.0]);
    for injection in INJECTIONS {
        let model = model(&I2bConfig { injection, ..small() });
        let plain = Reference::of(&model, &config());
        let (mut reference, mut inputs) = (Reference::of(&model, &config()), plain.embed(&[4, 7, 2]));
        let add = |to: &mut [f64], layer, factor: f64| {
            to.iter_mut().zip(plain.linear(layer, &latent)).for_each(|(to, added)| *to += factor * added);
        };
        if [Injection::Psa, Injection::Norm].contains(&injection) {
            add(reference.weights_mut("blocks.1.attention_norm.weight"), "injector.norm", 0.3);
        }
        if [Injection::Psa, Injection::KeyValue].contains(&injection) {
            let both = plain.linear("injector.memories.0", &latent);
            reference.extra_memory.insert(1, [both[..16].into(), both[16..].into()]);
        }
        inputs.iter_mut().filter(|_| injection == Injection::Input).for_each(|input| add(input, "injector.input", 1.0));
        let mut states = reference.causal(&inputs, 1);
        states
            .iter_mut()
            .filter(|_| injection == Injection::Logits)
            .for_each(|state| add(state, "injector.logits", 1.0));
        let expected: Vec<_> = states.iter().zip(tokens).map(|(state, token)| -reference.loss(state, token)).collect();

        let steering = model.injector.steering(tacit_rl::constant(latent, &Device::flex()).unsqueeze(), 0.3);
        let (stems, given) = (Stems::new(model.backbone(), &prompts).unwrap(), [Rollout::given(0, tokens.into())]);
        assert_close(&values(stems.score(&given, Some(&steering), 1.0, false).unwrap().log_probabilities), &expected);
        assert!(distance(&values(stems.score(&given, None, 1.0, false).unwrap().log_probabilities), &expected) > 1e-2);
    }
}

#[test]
fn every_ratio_is_one_before_the_first_update_and_not_after_it() {
    for injection in INJECTIONS.into_iter().chain([Injection::None]) {
        let (mut settings, mut train) = (I2bConfig { injection, kept: 8, ..small() }, TrainConfig::default());
        (settings.policy.updates, settings.policy.kl_weight) = (2, 0.1);
        (train.stage_steps, train.steps, train.batch_size, train.warmup_steps) = (vec![0, 0], 4, 3, 0);
        let mut session = Session::new(model(&settings), Arc::new(Rewarding::VARIED), &train, 0).unwrap();
        let [first, second, third] = [(); 3].map(|()| session.step().unwrap());
        let drifts = [&first, &second, &third].map(|report| report.figures["ratio_drift"]);
        assert!(drifts[0] < 1e-4 && drifts[1] > 1e-3 && drifts[2] < 1e-4, "{injection:?}: {drifts:?}");
        assert!(first.terms[REFERENCE_KL] < 1e-6 && second.terms[REFERENCE_KL] > 1e-5);
    }
}

#[test]
fn the_objective_equals_one_worked_out_from_the_samplers_own_numbers() {
    let (model, mut kept) = (model(&small()), Vec::new());
    for group in paths(&model).chunks(8) {
        let rewards: Vec<_> = group.iter().map(|path| Rewarding::VARIED.0(&path.whole.prediction(0).tokens)).collect();
        let entropy = |path: &Path| mean(&path.whole.entropies.iter().map(|&it| it.into()).collect::<Vec<_>>());
        let row =
            |(path, advantage): (&Path, f64)| [advantage * entropy(path), advantage, path.whole.tokens.len() as f64];
        let mut rows: Vec<_> = group.iter().zip(advantages(&rewards)).map(row).collect();
        rows.sort_by(|a, b| b[0].total_cmp(&a[0]));
        kept.extend(rows.into_iter().take(4));
    }
    let sum = |of: fn(&[f64; 3]) -> f64| kept.iter().map(of).sum::<f64>();
    let (policy, score) = (sum(|row| row[1] * row[2]) / sum(|row| row[2]), sum(|row| row[0]) / 12.0);
    let losses = model.loss(&batch(), &mut Rewarding::VARIED.step(2)).unwrap();
    assert_close(&[losses.value(POLICY), losses.value(BOTTLENECK)], &[-policy, -score]);
    assert_close(&values(losses.total().unwrap()), &[-policy - 0.003 * score]);
    let slopes = parameters::gradients(&model, losses.weighted(POLICY, 0.0).total().unwrap().backward());
    assert!(
        slopes.iter().any(|(name, _)| name == "backbone.tokens") && !slopes.iter().any(|it| it.0.starts_with("cvae"))
    );
}

#[test]
fn the_cvae_learns_latents_that_steer_a_frozen_policy_which_then_answers_without_them() {
    let settings = I2bConfig { cvae_kl_weight: 0.1, fork_share: 1.0, ..small() };
    let ways = || [7, 8].map(|token| Sequence::new(vec![4, 1], vec![token])).to_vec();
    let (model, mut train) = (model(&settings), TrainConfig::default());
    (train.stage_steps, train.batch_size, train.warmup_steps, train.learning_rate) = (vec![0, 80], 8, 0, 0.02);
    let mut session = Session::new(model.clone(), Arc::new(Rewarding(|_| 0.0, ways)), &train, 0).unwrap();
    (0..80).for_each(|_| drop(session.step().unwrap()));

    let (trained, prompts) = (session.model(), Sequence::prompts(&ways()));
    let chances = |told: [&[usize]; 2]| {
        let latents = trained.cvae.posterior(&[vec![4, 1], vec![4, 1]], &told).unwrap().mean;
        let (steering, given) =
            (trained.injector.steering(latents, 0.5), [0, 1].map(|way| Rollout::given(way, vec![7 + way])));
        let scores = Stems::new(trained.backbone(), &prompts).unwrap().score(&given, Some(&steering), 1.0, false);
        values(scores.unwrap().log_probabilities.exp())
    };
    let (own, swapped) = (chances([&[7], &[8]]), chances([&[8], &[7]]));
    assert!(own.iter().zip(&swapped).all(|(own, swapped)| *own > 3.0 * swapped), "{own:?} {swapped:?}");
    let (prompts, decoding) = (Sequence::prompts(&batch()), Decoding::greedy(8));
    assert_eq!(
        trained.predict(&prompts, &decoding).unwrap(),
        model.backbone().valid().generate(&prompts, &decoding).unwrap()
    );
}

#[test]
fn the_elbos_kl_is_the_gaussians_for_each_token_and_only_the_posterior_sees_the_answer() {
    let (model, context) = (model(&small()), [vec![4, 9, 1]]);
    let losses = model.loss(&[Sequence::new(context[0].clone(), vec![0])], &mut Rewarding::VARIED.step(1)).unwrap();
    let [prior, posterior, other] = [None, Some(0), Some(5)].map(|answer| {
        let side =
            answer.map_or(model.cvae.prior(&context), |token| model.cvae.posterior(&context, &[&[token]])).unwrap();
        (values(side.mean), values((side.log_variance / 2.0).exp()))
    });
    let kl = |at: usize| {
        let ([m, s], [n, t]) = ([posterior.0[at], posterior.1[at]], [prior.0[at], prior.1[at]]);
        (t / s).ln() + (s * s + (m - n).powi(2)) / (2.0 * t * t) - 0.5
    };
    assert_close(&[losses.value(CVAE_KL)], &[(0..3).map(kl).sum()]);
    assert!(distance(&posterior.0, &other.0) > 1e-3);
    check_rollouts_ignore_answers(&model);
    check_batching(&model);
}

#[test]
fn scoring_in_several_passes_gives_the_scores_and_gradients_of_one() {
    for injection in INJECTIONS {
        let model = model(&I2bConfig { injection, ..small() }).train();
        let given = |index: usize| Rollout::given(index % 3, vec![2 + index; 1 + index % 4]);
        let rollouts: Vec<_> = (0..5).map(given).collect();
        let measured = |tokens| {
            let noise = tacit_core::noise_rows((0..5).map(Streams::new), 3, &model.backbone.device());
            let steering = model.injector.steering(noise, 0.5);
            let stems = Stems::new(&model.backbone, &Sequence::prompts(&batch())).unwrap().in_passes_of(tokens);
            let scores = stems.score(&rollouts, Some(&steering), 1.0, false).unwrap().log_probabilities;
            let gradients = parameters::gradients(&model, scores.clone().sum().backward());
            assert!(gradients.iter().any(|(name, _)| name.starts_with("injector")));
            let all = gradients.into_iter().map(|(_, flat)| flat.values).chain([scores.without_autodiff()]);
            all.flat_map(tacit_ops::read).map(f64::from).collect::<Vec<_>>()
        };
        assert_close(&measured(8), &measured(usize::MAX));
    }
}

#[test]
fn sampling_in_several_passes_gives_the_rollouts_of_one() {
    let model = model(&small()).valid();
    let prompts = Sequence::prompts(&batch());
    let mut decoding = tacit_core::Decoding::greedy(6);
    decoding.temperature = 1.0;
    let sampled = |tokens| {
        let noise =
            tacit_core::noise_rows((0..3 * prompts.len() as u64).map(Streams::new), 3, &model.backbone.device());
        let steering = model.injector.steering(noise, 0.5);
        let stems = Stems::new(&model.backbone, &prompts).unwrap().in_passes_of(tokens);
        let rollouts = stems.sample(3, Some(&steering), &decoding).unwrap();
        let logs: Vec<_> = rollouts.iter().flat_map(|it| it.log_probabilities.clone()).map(f64::from).collect();
        (rollouts.into_iter().map(|it| it.tokens).collect::<Vec<_>>(), logs)
    };
    assert_eq!(tacit_rl::sampled_together(6, 2), 2);
    let (apart, together) = (sampled(2), sampled(usize::MAX));
    assert_eq!(apart.0, together.0);
    assert_close(&apart.1, &together.1);
}
