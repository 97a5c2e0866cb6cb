use std::sync::Arc;

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Cache, Pass};
use tacit_core::{Data, Decoding, Features, Input, Method, Prediction, Prompt, Sequence, Step, Streams, parameters};
use tacit_diffusion::TransformerConfig;
use tacit_testkit::{
    Rewarding, assert_close, backbone, check_batching_on, check_gradients_on, config, distance, perturbed, values,
};
use tacit_train::{Session, TrainConfig};

use crate::*;

fn settings() -> StarLdmConfig {
    let planner = TransformerConfig::new(1, 8, 2);
    StarLdmConfig {
        channels: 3,
        slots: 2,
        planner,
        plan_steps: 4,
        plan_draws: 8,
        language_draws: 2,
        ..StarLdmConfig::default()
    }
}

fn model(settings: StarLdmConfig) -> StarLdm {
    let mut model = settings.init(backbone(&config()), 1).unwrap();
    model.planner = perturbed(model.planner);
    model.statistics = model.statistics.no_grad();
    model
}

fn batch() -> Vec<Sequence> {
    let mut batch = tacit_testkit::batch();
    for (sequence, row) in batch.iter_mut().zip(0..) {
        sequence.features = Some(Features::new(1, Streams::new(row).normals().take(3).collect()));
    }
    batch
}

#[test]
fn gradients_and_batching_hold() {
    check_gradients_on(&model(StarLdmConfig { null_share: 0.5, ..settings() }), &batch());
    check_batching_on(&model(settings()), batch());
}

#[test]
fn both_losses_equal_those_of_passes_made_one_token_at_a_time() {
    let (model, sequence, mut step) = (model(settings()).valid(), batch().remove(0), Step::evaluation());
    let draw = step.of_row(0, &sequence).named(PLAN);
    let time: f64 = draw.named("time").rng().random();
    let (sigma, alpha) = (std::f64::consts::FRAC_PI_2 * time).sin_cos();
    let (plan, noise) = (model.plans_of(std::slice::from_ref(&sequence)).unwrap(), model.noise([draw]));
    let soft = model.planner.prompt(plan.clone() * alpha + noise.clone() * sigma, &[time]);

    let tokens = |tokens: &[usize]| tokens.iter().map(|&token| Input::Token(token)).collect::<Vec<_>>();
    let inputs =
        [tokens(&[4, 9, 1]), (0..2).map(|row| Input::Vector { source: PLAN, row }).collect(), tokens(&[2, 7, 5, 8, 3])]
            .concat();
    let state = |last: usize| {
        let slot = |at: usize| tacit_core::Slot::new(inputs[at], at, tacit_core::Sight::of_token(at));
        let pass = Pass::default().with_vectors(PLAN, soft.tokens.clone()).reading(tacit_backbone::Read::Last);
        model.backbone.forward(&Cache::default(), &[(0..=last).map(slot).collect::<Vec<_>>()], &pass).unwrap().hidden
    };
    let surprise = |(last, token): (usize, usize)| {
        let logits = values(model.backbone.logits(state(last)));
        logits.iter().map(|logit| logit.exp()).sum::<f64>().ln() - logits[token]
    };
    let language =
        [(0, 9), (1, 1), (4, 2), (5, 7), (6, 5), (7, 8), (8, 3), (9, 0)].map(surprise).iter().sum::<f64>() / 8.0;
    // Equation 6 on the noise, with sigmoid(-λ) = σ² and -dλ/dt = π / (α σ).
    let v = model.planner.denoise(&soft, Tensor::cat(vec![state(3), state(4)], 0), &[1.0]);
    let predicted = (plan * alpha + noise.clone() * sigma) * sigma + v * alpha;
    let diffusion = values((predicted - noise).square().mean())[0] * 0.5 * sigma * std::f64::consts::PI / alpha;

    let losses = model.loss(&[sequence], &mut step).unwrap();
    assert_close(&[losses.value(LANGUAGE), losses.value(PLAN)], &[language, diffusion]);
    assert_close(&values(losses.total().unwrap()), &[language + 5.0 * diffusion]);
}

#[test]
fn the_denoiser_sees_the_prefix_but_no_token_of_the_continuation() {
    let plan_loss = |null_share, change: fn(&mut Sequence)| {
        let mut batch = batch();
        batch.iter_mut().for_each(change);
        vec![
            model(StarLdmConfig { null_share, ..settings() })
                .loss(&batch, &mut Step::training(0, 0))
                .unwrap()
                .value(PLAN),
        ]
    };
    assert_close(&plan_loss(0.0, |_| {}), &plan_loss(0.0, |sequence| sequence.answer.fill(6)));
    assert!(distance(&plan_loss(0.0, |_| {}), &plan_loss(0.0, |sequence| sequence.prompt.tokens.fill(6))) > 1e-3);
    assert_close(&plan_loss(1.0, |_| {}), &plan_loss(1.0, |sequence| sequence.prompt.tokens.fill(6)));
}

#[test]
fn the_diffusion_loss_trains_the_language_model() {
    let model = model(StarLdmConfig { null_share: 0.0, ..settings() });
    let losses = model.loss(&batch(), &mut Step::training(0, 0)).unwrap().weighted(LANGUAGE, 0.0);
    let gradients = parameters::gradients(&model, losses.total().unwrap().backward());
    let (_, slope) = gradients.into_iter().find(|(name, _)| name == "backbone.blocks.0.value.weight").unwrap();
    assert!(values(slope.values).iter().any(|slope| slope.abs() > 1e-5));
}

#[test]
fn the_cache_changes_no_plan_and_guidance_0_forgets_the_prefix() {
    let (prompts, decoding) = (Sequence::prompts(&batch()), Decoding::greedy(6));
    let [cached, uncached] =
        [true, false].map(|cache_prefix| model(StarLdmConfig { cache_prefix, ..settings() }).valid());
    assert_close(
        &values(cached.plan(&prompts, &decoding).unwrap()),
        &values(uncached.plan(&prompts, &decoding).unwrap()),
    );
    assert_eq!(cached.predict(&prompts, &decoding).unwrap(), uncached.predict(&prompts, &decoding).unwrap());

    let v = |row: usize, guidance| {
        let stopped = cached.stop(&prompts[row..=row], 0).unwrap();
        values(cached.predict_v(&stopped, cached.noise([Streams::new(0)]), &[0.5], guidance).unwrap())
    };
    assert_close(&v(0, 0.0), &v(1, 0.0));
    assert!(distance(&v(0, 1.0), &v(1, 1.0)) > 1e-3);
    assert_close(
        &v(0, 2.0),
        &v(0, 1.0).iter().zip(v(0, 0.0)).map(|(with, without)| 2.0 * with - without).collect::<Vec<_>>(),
    );
}

/// After 1 comes a run of 2s or of 3s, and after 4 one of 5s. An embedding, far from unit size, names the run.
fn runs() -> Vec<Sequence> {
    let run = |(first, token, label): (usize, usize, &str)| {
        let mut sequence = Sequence::new(vec![first], vec![token, token, 0]);
        sequence.features =
            Some(Features::new(1, [2, 3, 5].map(|it| 0.01 * f32::from(u8::from(it == token)) + 7.0).into()));
        sequence.prompt.class = label.into();
        sequence
    };
    [(1, 2, "two"), (1, 3, "three"), (4, 5, "five")].map(run).into()
}

fn trained<M: Method>(model: M, steps: u64) -> M {
    let mut train = TrainConfig::default();
    (train.steps, train.batch_size, train.learning_rate, train.warmup_steps) = (steps, 24, 1e-2, 10);
    let data: Arc<dyn Data> = Arc::new(Rewarding(|_| 0.0, runs));
    let mut session = Session::new(model, data, &train, 0).unwrap();
    (0..steps).for_each(|_| drop(session.step().unwrap()));
    session.model()
}

#[test]
fn a_trained_model_follows_its_plan_and_a_classifier_steers_it() {
    let settings =
        StarLdmConfig { plan_steps: 20, plan_draws: 64, planner: TransformerConfig::new(1, 16, 2), ..settings() };
    let model = trained(settings.init(backbone(&config()), 0).unwrap(), 500);
    let figures = model.probe(&runs()[..2], 2).unwrap();
    assert!(figures["own_plan_loss"] < 0.05 && figures["other_plan_loss"] > 1.0, "{figures:?}");
    assert!(figures["loss_at_log_snr_minus_15"] > 0.15, "{figures:?}");

    let (prompts, decoding) = (vec![Prompt::new(vec![1]); 100], Decoding::greedy(4));
    let twos =
        |model: &StarLdm| model.predict(&prompts, &decoding).unwrap().iter().filter(|it| it.tokens == [2, 2]).count();
    let labels = ["five", "three", "two"].map(String::from).into();
    let classifier = trained(model.classifier(labels, [1, 16], 0).unwrap(), 200);
    let steered = |direction| model.clone().steered(&classifier, direction, 3.0);
    let shares = [Direction::Toward("two"), Direction::Away("two")].map(|direction| twos(&steered(direction).unwrap()));
    assert!((25..75).contains(&twos(&model)) && shares[0] > 90 && shares[1] < 10, "{} {shares:?}", twos(&model));
    let texts: Vec<_> = runs()[..2].iter().filter_map(|run| run.features.clone()).collect();
    let favour = steered(Direction::Toward("two")).unwrap().favour(&texts).unwrap();
    assert!(favour[0] > 0.5f32.ln() && favour[1] < 0.5f32.ln() && model.favour(&texts).is_err(), "{favour:?}");
    assert!(steered(Direction::Toward("six")).unwrap_err().to_string().contains(r#"["five", "three", "two"]"#));
    assert!(self::model(settings).steered(&classifier, Direction::Toward("two"), 1.0).is_err());
    let followed = model.follow(&prompts[..2], model.plans_of(&runs()[..2]).unwrap(), &decoding).unwrap();
    assert_eq!(followed, [vec![2, 2], vec![3, 3]].map(Prediction::new));

    let score = |mut choice: Sequence| {
        choice.prompt = Prompt::new(vec![4]);
        model.score(&choice, 0).unwrap()
    };
    let [wrong, _, right] = runs().into_iter().map(score).collect::<Vec<_>>()[..] else { unreachable!() };
    assert!(right.plan < wrong.plan && right.language < wrong.language, "{right:?} {wrong:?}");
}

#[test]
fn an_untrained_planner_scores_a_plan_as_the_standard_normal_does() {
    // With v = 0 the bound is the divergence of N(α x, σ²) from N(0, 1), at the log-SNR of -2.
    let (model, choice) = (
        StarLdmConfig { plan_draws: 1024, ..settings() }.init(backbone(&config()), 0).unwrap().valid(),
        batch().remove(0),
    );
    let (squares, signal) =
        (values(model.plans_of(std::slice::from_ref(&choice)).unwrap().square().sum())[0], 0.119203);
    let expected = 0.5 * (signal * squares - 3.0 * signal - 3.0 * f64::ln(1.0 - signal));
    let measured =
        tacit_testkit::mean(&(0..8).map(|seed| model.score(&choice, seed).unwrap().plan).collect::<Vec<_>>());
    assert!((measured / expected - 1.0).abs() < 0.03, "{measured} and {expected}");
}
