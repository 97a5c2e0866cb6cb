use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::Positions;
use tacit_core::{Data, Decoding, Features, Method, Prompt, Sequence, Step, Streams, noise_rows, parameters};
use tacit_diffusion::{Schedule, TransformerConfig, column};
use tacit_testkit::{
    Rewarding, assert_close, backbone, batch, check_batching, check_gradients, config, distance, mean, perturbed,
    values,
};
use tacit_train::{Session, TrainConfig};

use crate::mean_flow::average_velocity;
use crate::prior::gamma_sample;
use crate::unmasking::unmask;
use crate::*;

fn masked(settings: MdlmConfig) -> Mdlm {
    let mut shape = config();
    shape.positions = Positions::Learned;
    settings.init(backbone(&shape), 0).unwrap()
}

fn of_length(length: usize) -> MdlmConfig {
    MdlmConfig { length, decode_steps: 3, ..MdlmConfig::default() }
}

fn small() -> DiladiffConfig {
    let shape = TransformerConfig::new(1, 16, 2);
    DiladiffConfig { slots: 2, channels: 8, perceiver: shape, denoiser: shape, ..DiladiffConfig::default() }
}

fn begun(model: Diladiff, stages: usize) -> Diladiff {
    (0..stages).fold(model.valid(), |model, stage| model.begin_stage(stage, &Rewarding::VARIED).unwrap()).train()
}

fn sampling() -> Decoding {
    let mut decoding = Decoding::greedy(8);
    decoding.temperature = 1.0;
    decoding
}

#[test]
fn the_masked_models_gradients_and_batching_hold() {
    check_gradients(&masked(of_length(7)));
    check_batching(&masked(of_length(7)));
}

#[test]
fn both_losses_equal_their_sums_over_all_masks() {
    let (model, sequence) = (masked(of_length(2)).valid(), Sequence::new(vec![4, 1], vec![7, 0]));
    // The model never sees a masked token, so these passes cannot leak one.
    let surprise = |text: [Option<usize>; 2], place: usize| {
        let states = model.states(&[[&[Some(4), Some(1)], &text[..]].concat()], |_, at| at == 2 + place, None, None);
        let logits = values(model.backbone.logits(states.unwrap()));
        logits.iter().map(|logit| logit.exp()).sum::<f64>().ln() - logits[sequence.answer[place]]
    };
    let (alone, both) =
        (surprise([None, Some(0)], 0) + surprise([Some(7), None], 1), surprise([None; 2], 0) + surprise([None; 2], 1));
    // Over t, one given mask has the chance ∫ t (1 - t) = 1/6, and both 1/3. With 1 / t, each has 1/2.
    let expected = [alone / 6.0 + both / 3.0, (alone + both) / 4.0];
    let losses = model.loss(&vec![sequence.clone(); 20_000], &mut Step::training(0, 0)).unwrap();
    assert!(distance(&[losses.value(MASKED), losses.value(BOUND)], &expected) < 0.015, "{losses:?} {expected:?}");
    assert_close(&values(losses.total().unwrap()), &[losses.value(MASKED)]);
    let weighted =
        masked(MdlmConfig { bound_weight: true, ..of_length(7) }).loss(&batch(), &mut Step::training(0, 0)).unwrap();
    assert_close(&values(weighted.total().unwrap()), &[weighted.value(BOUND)]);
}

#[test]
fn the_samplers_frequencies_match_its_probabilities_and_written_tokens_stay() {
    // A perfect model of the texts 00 (3 in 4) and 11: a token copies the other once that is written.
    for (steps, order, apart) in [(1, Order::Random, 1.0), (4, Order::Random, 0.25), (2, Order::Confidence, 0.0)] {
        let (mut canvases, mut before) =
            (vec![vec![Some(9), None, None]; 20_000], vec![vec![Some(9), None, None]; 20_000]);
        let mut generators: Vec<_> = (0..20_000).map(|row| Streams::new(row).rng()).collect();
        let stay = |old: &[Vec<Option<usize>>], new: &[Vec<_>]| {
            old.concat().iter().zip(new.concat()).all(|(old, new)| old.is_none() || *old == new)
        };
        let logits = |canvases: &[Vec<Option<usize>>], places: &[Vec<usize>]| {
            assert!(stay(&before, canvases));
            before = canvases.into();
            let of = |canvas: &[Option<usize>], place: usize| {
                canvas[3 - place].map_or([0.75, 0.25], |token| [1.0 - token as f32, token as f32])
            };
            let logits: Vec<_> = canvases
                .iter()
                .zip(places)
                .flat_map(|(canvas, places)| places.iter().flat_map(move |&place| of(canvas, place)))
                .map(f32::ln)
                .collect();
            Ok(Tensor::<1>::from_data(&logits[..], &Device::flex()).reshape([-1, 2]))
        };
        unmask(&mut canvases, &mut generators, (steps, order), &sampling(), logits).unwrap();
        assert!(stay(&before, &canvases));
        let shares = [[0, 0], [0, 1], [1, 1]]
            .map(|text| canvases.iter().filter(|it| it[1..] == text.map(Some)).count() as f64 / 20_000.0);
        // Both are written in one step with the chance 1 / steps. By confidence, 1 comes first only if both draw it.
        let expected = match order {
            Order::Random => [0.75 - 0.1875 * apart, 0.1875 * apart, 0.25 - 0.1875 * apart],
            _ => [0.9375, 0.0, 0.0625],
        };
        assert!(distance(&shares, &expected) < 0.01, "{order:?} {steps}: {shares:?}");
    }
}

#[test]
fn the_decoder_is_the_masked_model_when_its_stage_starts() {
    let plain = masked(of_length(7));
    let (model, mut step, prompts) =
        (begun(small().init(plain.clone(), 0).unwrap(), 2), Step::training(0, 0), Sequence::prompts(&batch()));
    step.stage = 1;
    let [expected, loss] =
        [plain.loss(&batch(), &mut step), model.loss(&batch(), &mut step)].map(|it| it.unwrap().value(MASKED));
    assert!((loss - expected).abs() < 1e-5, "{loss} is not {expected}");
    assert_eq!(
        model.valid().predict(&prompts, &sampling()).unwrap(),
        plain.valid().predict(&prompts, &sampling()).unwrap()
    );
}

#[test]
fn features_of_any_length_give_the_latent_that_they_give_alone() {
    let (settings, mut batch) = (DiladiffConfig { feature_width: 3, ..small() }, batch());
    let mut model = settings.init(masked(of_length(7)), 0).unwrap().valid();
    assert!(model.encode(&batch).unwrap_err().to_string().contains("train autoencoder first"));
    for (sequence, places) in batch.iter_mut().zip([4, 1, 20]) {
        sequence.features = Some(Features::new(places, Streams::new(0).normals().take(3 * places).collect()));
    }
    model = model.begin_stage(1, &tacit_testkit::Expecting(&batch, Vec::new())).unwrap();
    let alone: Vec<_> = batch.chunks(1).flat_map(|row| values(model.encode(row).unwrap())).collect();
    assert_close(&values(model.encode(&batch).unwrap()), &alone);
    assert!(model.begin_stage(3, &Rewarding::VARIED).unwrap_err().to_string().contains("train prior first"));
}

#[test]
fn the_regularisers_act_in_the_papers_shares() {
    let (settings, draws) = (small(), (0..4000).map(Streams::new).collect::<Vec<_>>());
    let share = |values: &[f64], wanted: f64| {
        values.iter().filter(|&&value| value == wanted).count() as f64 / values.len() as f64
    };
    let features = values(settings.corrupt_features(Tensor::ones([4000, 2, 5], &Device::flex()), &draws));
    let noised: Vec<_> = features
        .iter()
        .filter(|&&value| value != 0.0 && value != 1.0)
        .map(|value| (value - 0.75f64.sqrt()).powi(2))
        .collect();
    assert!(distance(&[share(&features, 0.0), share(&features, 1.0), mean(&noised)], &[0.35, 0.15, 0.25]) < 0.02);
    let latents = values(settings.corrupt_latents(Tensor::ones([4000, 10], &Device::flex()), &draws));
    assert!(distance(&[share(&latents, 0.0), share(&latents, 1.0)], &[0.35, 0.15 + 0.125]) < 0.02);
    let times: Vec<_> = draws.iter().map(|&draw| settings.two_times(draw)).collect();
    let equal = mean(&times.iter().map(|(time, end)| f64::from(time == end)).collect::<Vec<_>>());
    assert!(times.iter().all(|(time, end)| time >= end) && (equal - 0.25).abs() < 0.02);
}

#[test]
fn each_stage_uses_its_regularisers_its_self_conditioning_and_its_tangent() {
    let loss = |stage, config: DiladiffConfig| {
        let model = perturbed(begun(config.init(masked(of_length(7)), 0).unwrap(), 4));
        let (mut step, batch) = (Step::training(0, 0), Rewarding::VARIED.training(0..24).unwrap());
        (step.stage, step.progress) = (stage, 0.1);
        values(model.loss(&batch, &mut step).unwrap().total().unwrap())
    };
    let changes = [
        (1, DiladiffConfig { feature_mask: 0.0, feature_noise: 0.0, ..small() }),
        (1, DiladiffConfig { latent_mask: 0.0, latent_dropout: 0.0, ..small() }),
        (2, DiladiffConfig { self_conditioning: 0.0, ..small() }),
        (3, DiladiffConfig { self_conditioning: 0.0, ..small() }),
        (3, DiladiffConfig { tangent_warm_up: 1e-3, ..small() }),
    ];
    for (stage, changed) in changes {
        assert!(distance(&loss(stage, changed.clone()), &loss(stage, small())) > 1e-5, "{changed:?}");
    }
}

#[test]
fn the_mean_flow_target_is_right_on_a_flow_with_a_known_average_velocity() {
    // Where dz/dt = 2 t z, z at r is z exp(r² - t²).
    let (device, times, ends) = (Device::flex(), [0.9, 0.5, 0.6], [0.1, 0.2, 0.3]);
    let truth = |z: Tensor<2>, times: &[f64]| {
        z * column(
            &times.iter().zip(ends).map(|(t, r)| (1.0 - f64::exp(r * r - t * t)) / (t - r)).collect::<Vec<_>>(),
            &device,
        )
    };
    let z = Tensor::<2>::from_data([[1.0, -2.0], [0.5, 0.3], [-1.0, 0.0]], &device);
    let target = |average: &dyn Fn(Tensor<2>, &[f64]) -> Tensor<2>| {
        values(mean_flow_target(z.clone(), z.clone() * column(&times, &device) * 2.0, [&times, &ends], average))
    };
    assert!(distance(&target(&truth), &values(truth(z.clone(), &times))) < 1e-3);
    // For the wrong guess u = z, the target is v (1 - (t - r)).
    assert!(distance(&target(&|z, _| z), &[0.36, -0.72, 0.35, 0.21, -0.84, 0.0]) < 1e-3);
}

#[test]
fn the_velocity_at_one_time_is_equation_41_and_the_limit_of_short_steps() {
    let row = |value: f64| column(&[value], &Device::flex());
    let velocity = |end| values(average_velocity(Schedule::COSINE, row(1.232051), row(2.0), [&[1.0 / 3.0], &[end]]));
    // Data 2 and noise -1 move as π/2 (-2 sin - cos), at 30°.
    assert_close(&[velocity(1.0 / 3.0), velocity(1.0 / 3.0 - 1e-5)].concat(), &[-2.931146; 2]);
}

#[test]
fn gamma_sampling_with_the_exact_flow_gives_the_data_in_few_steps() {
    // For data N(2, 0.5²), the ODE keeps (z - mean) / spread.
    let schedule = Schedule::shifted(3.0);
    let exact = |z: Tensor<2>, time, end| {
        let [from, to] = [time, end].map(|time| schedule.level(time));
        let spread = |level: tacit_diffusion::Level| (0.25 * level.signal.powi(2) + level.noise.powi(2)).sqrt();
        let (there, [kept, added]) =
            ((z.clone() - 2.0 * from.signal) * (spread(to) / spread(from)) + 2.0 * to.signal, from.toward(to));
        (there - z * kept) / added
    };
    let noise = |index| noise_rows([Streams::new(index)], 8000, &Device::flex());
    let samples = [0.0, 0.8, 1.0].map(|gamma| values(gamma_sample(schedule, 3, gamma, noise, exact)));
    for x in &samples {
        let spread = mean(&x.iter().map(|x| (x - 2.0).powi(2)).collect::<Vec<_>>()).sqrt();
        assert!((mean(x) - 2.0).abs() < 0.02 && (spread - 0.5).abs() < 0.015);
    }
    assert!(distance(&samples[0], &samples[1]) > 0.5);
}

#[test]
fn the_student_starts_as_its_teacher_and_each_stage_trains_only_its_parts() {
    let mut model = begun(small().init(masked(of_length(7)), 0).unwrap(), 3);
    model.teacher = perturbed(model.teacher);
    let model = model.valid().begin_stage(3, &Rewarding::VARIED).unwrap();
    let z = model.config.noise([Streams::new(0)], &Device::flex());
    let [teacher, student] =
        [&model.teacher, &model.student].map(|it| values(it.forward(z.clone(), &[0.4], &[0.1], z.clone())));
    assert_eq!(teacher, student);

    let mut train = TrainConfig::default();
    (train.steps, train.batch_size, train.weight_decay) = (3, 8, 0.0);
    let mut session =
        Session::new(small().init(masked(of_length(7)), 0).unwrap(), Arc::new(Rewarding::VARIED), &train, 0).unwrap();
    for expected in ["backbone backbone.tokens mask", "backbone perceiver bridge", "teacher", "student"] {
        session.step().unwrap();
        let before = parameters::values(&session.model());
        (0..2).for_each(|_| drop(session.step().unwrap()));
        let changed = before
            .into_iter()
            .zip(parameters::values(&session.model()))
            .filter(|(old, new)| values(old.1.values.clone()) != values(new.1.values.clone()));
        let part = |name: String| if name == "backbone.tokens" { name } else { name.split('.').next().unwrap().into() };
        let parts: std::collections::BTreeSet<_> = changed.map(|(old, _)| part(old.0)).collect();
        assert_eq!(parts, expected.split(' ').map(String::from).collect());
    }
}

/// Each text is one token, six times.
fn runs() -> Vec<Sequence> {
    [2, 3, 4].map(|token| Sequence::new(vec![1], vec![token; 6])).into()
}

#[test]
fn in_one_decoding_step_only_a_drawn_latent_makes_the_tokens_agree() {
    let (mut train, data): (_, Arc<dyn Data>) = (TrainConfig::default(), Arc::new(Rewarding(|_| 0.0, runs)));
    (train.stage_steps, train.steps, train.batch_size, train.warmup_steps) = (vec![60, 300, 400], 100, 24, 10);
    (train.stage_rates, train.learning_rate) = (vec![1e-2; 3], 1e-3);
    let model = small().init(masked(MdlmConfig { decode_steps: 1, ..of_length(6) }), 0).unwrap();
    let mut session = Session::new(model, data, &train, 0).unwrap();
    (0..860).for_each(|_| drop(session.step().unwrap()));
    let mut model = session.model();
    let figures = model.probe(&runs(), 3).unwrap();
    assert_eq!((figures["own_latent_recovery"], figures["other_latent_recovery"]), (1.0, 0.0));
    let path = model.interpolate([runs().remove(0), runs().remove(2)], 3).unwrap();
    let path = model.decode(&Sequence::prompts(&runs()), path, &Decoding::greedy(6)).unwrap();
    assert_eq!([&path[0].tokens, &path[2].tokens], [&[2; 6], &[4; 6]]);

    for (prior, range) in [(PriorKind::Noise, 0..15), (PriorKind::Teacher, 15..50), (PriorKind::Student, 15..50)] {
        model.config.prior = prior;
        let written = model.predict(&vec![Prompt::new(vec![1]); 100], &sampling()).unwrap();
        let counts = runs().into_iter().map(|run| written.iter().filter(|it| it.tokens == run.answer).count());
        assert!(counts.clone().all(|count| range.contains(&count)), "{prior:?}: {:?}", counts.collect::<Vec<_>>());
    }
}

/// Two prompts have the same two answers. The first has the first five times in six, and the second once.
fn answered_runs() -> Vec<Sequence> {
    let run = |at: usize| Sequence::new(vec![[6, 7][at / 6], 1], vec![if at < 5 || at == 6 { 2 } else { 3 }; 6]);
    (0..12).map(run).collect()
}

#[test]
fn a_prompted_prior_draws_each_answers_latent_as_often_as_its_prompt_has_it() {
    let mut train = TrainConfig::default();
    (train.stage_steps, train.steps, train.batch_size, train.warmup_steps) = (vec![150, 300, 500], 100, 24, 10);
    (train.stage_rates, train.learning_rate) = (vec![1e-2; 3], 1e-3);
    // How many more of 100 latents are the first answer's after the first prompt than after the second.
    let leads = |prompted| {
        let settings = DiladiffConfig { prompted, ..small() };
        let model = settings.init(masked(MdlmConfig { decode_steps: 1, ..of_length(6) }), 0).unwrap();
        let mut session = Session::new(model, Arc::new(Rewarding(|_| 0.0, answered_runs)), &train, 0).unwrap();
        (0..1050).for_each(|_| drop(session.step().unwrap()));
        let mut model = session.model();
        let known = values(model.encode(&answered_runs()).unwrap());
        [PriorKind::Teacher, PriorKind::Student].map(|prior| {
            model.config.prior = prior;
            let [first, second] = [[0, 5], [6, 7]].map(|[one, other]| {
                let gap = |latent: &[f64], row: usize| distance(latent, &known[16 * row..][..16]);
                let drawn = values(model.draw_latents(&vec![answered_runs()[one].prompt.clone(); 100], 0).unwrap());
                drawn.chunks(16).filter(|latent| gap(latent, one) < gap(latent, other)).count() as i64
            });
            first - second
        })
    };
    let [prompted, blind] = [true, false].map(leads);
    assert!(prompted.iter().all(|&lead| lead > 40) && blind.iter().all(|&lead| lead < 25), "{prompted:?} {blind:?}");

    let settings = DiladiffConfig { prompted: true, ..small() };
    let text = masked(MdlmConfig { running_text: true, ..of_length(6) });
    assert!(settings.init(text, 0).unwrap_err().to_string().contains("diladiff.prompted = false"));
}
