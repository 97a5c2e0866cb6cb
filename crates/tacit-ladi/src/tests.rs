use std::sync::Arc;

use burn::prelude::*;
use tacit_core::{Decoding, Losses, Method, Prompt, Sequence, Step, Streams, noise_rows, parameters};
use tacit_rl::{POLICY, REFERENCE_KL};
use tacit_testkit::*;
use tacit_train::{Session, TrainConfig};

use crate::exploration::pair_distances;
use crate::vae::chains;
use crate::*;

fn small() -> LadiConfig {
    let vae = VaeConfig { layers: 1, width: 16, ..VaeConfig::default() };
    LadiConfig {
        slots: 2,
        channels: 3,
        latents: 4,
        answers: 3,
        rollout_steps: 4,
        eval_steps: 3,
        vae,
        ..LadiConfig::default()
    }
}

fn model(settings: &LadiConfig) -> Ladi {
    perturbed(settings.init(backbone(&config()), 1).unwrap())
}

fn rows<const N: usize, const D: usize>(values: [[f32; D]; N]) -> Tensor<2> {
    Tensor::from_data(values, &Device::flex())
}

fn reinforce(model: &Ladi) -> Losses {
    model.loss(&batch(), &mut Rewarding::VARIED.step(2)).unwrap()
}

fn training(stage_steps: [u64; 2], learning_rate: f64) -> TrainConfig {
    let mut train = TrainConfig::default();
    (train.stage_steps, train.batch_size, train.warmup_steps, train.learning_rate) =
        (stage_steps.into(), 3, 0, learning_rate);
    train
}

#[test]
fn repulsion_equals_equation_4_worked_by_hand() {
    // The distances are 1, 3 and 4, so σ = 3. The second group's blocks are all the same.
    let force = repulsion(rows([[0.0, 5.0], [1.0, 5.0], [4.0, 5.0], [7.0, 7.0], [7.0, 7.0], [7.0, 7.0]]), 3);
    let push = |d: f64| 2.0 * (1.0 - d * d / 18.0) * (-d * d / 18.0).exp() * d / 2.0;
    let expected = [-push(1.0) - push(4.0), push(1.0) - push(3.0), push(4.0) + push(3.0), 0.0, 0.0, 0.0];
    assert_close(&values(force), &expected.map(|along| [along, 0.0]).concat());
    // Here the distances are 1, 1, 2, 8, 9 and 10, so σ = 5, and the far block is pulled in.
    let push = |d: f64| 2.0 * (1.0 - d * d / 50.0) * (-d * d / 50.0).exp() * d / 3.0;
    let far = values(repulsion(rows([[0.0], [1.0], [2.0], [10.0]]), 4))[3];
    assert_close(&[far, far.signum()], &[push(8.0) + push(9.0) + push(10.0), -1.0]);
}

#[test]
fn repulsion_spreads_a_group_without_blowing_it_up() {
    let model = model(&LadiConfig { latents: 16, ..small() }).valid();
    let questions = model.ask(&Sequence::prompts(&batch()), None).unwrap().repeated(16);
    let [with, without] = [0.8, 0.0].map(|repulsion| {
        let settings = LadiConfig { repulsion, ..model.config.clone() };
        let (blocks, _) = settings.explore(&questions, 48, Streams::new(0), &Device::flex()).unwrap();
        [pair_distances(blocks.clone(), 16), blocks.square().sum_dim(1).sqrt()].map(|each| mean(&values(each)))
    });
    assert!(with[0] > 1.05 * without[0] && with[1] < 2.0 * without[1], "{with:?} {without:?}");
}

#[test]
fn a_step_is_scored_by_equation_24_and_the_last_never_is() {
    let (to, mean) = (rows([[1.0, 2.0, 3.0, 0.0, 0.0, 0.0]]), rows([[0.0, 2.0, 1.0, 0.0, 0.0, -2.0]]));
    for index in 0..2 {
        assert_close(&values(small().score(&small().noisy_step(index).1, to.clone(), mean.clone())), &[-9.0 / 6.0]);
    }
    let (model, mut windows) = (model(&small()).valid(), std::collections::BTreeSet::new());
    let questions = model.ask(&Sequence::prompts(&batch()[..1]), None).unwrap().repeated(4);
    for seed in 0..12 {
        let (_, moves) = small().explore(&questions, 4, Streams::new(seed), &Device::flex()).unwrap();
        assert_eq!(values(moves[0].to.clone()), values(moves[1].from.clone()));
        windows.insert(moves.iter().map(|taken| taken.index).collect::<Vec<_>>());
    }
    assert_eq!(windows, [vec![0, 1], vec![1, 2]].into());
}

#[test]
fn blocks_compete_by_mean_reward_and_answers_within_their_block() {
    let settings = LadiConfig { latents: 2, answers: 2, ..small() };
    let rewards = [1.0, 0.0, 0.0, 1.0, 1.0, 1.0, 0.0, 1.0];
    assert_eq!(settings.block_advantages(&rewards), [(2, 1.0), (3, -1.0)]);
    let answers: Vec<_> = (0..8).map(|index| tacit_rl::Rollout::given(index / 2, vec![2])).collect();
    let within: Vec<_> =
        settings.policy.advantaged(&answers, &rewards, 2).iter().map(|it| (it.stem, it.advantage)).collect();
    assert_eq!(within, [(0, 1.0), (0, -1.0), (1, -1.0), (1, 1.0), (3, -1.0), (3, 1.0)]);
}

#[test]
fn every_ratio_is_one_before_the_first_update_and_not_after_it() {
    let strong = LadiConfig { repulsion: 3.0, time_shift: 2.0, ..small() };
    let others =
        [LadiConfig { sampler: SamplerKind::Sde, ..strong.clone() }, LadiConfig { regression: true, ..small() }];
    for mut settings in others.into_iter().chain([strong]) {
        (settings.policy.updates, settings.policy.kl_weight) = (2, 0.1);
        let mut session =
            Session::new(model(&settings), Arc::new(Rewarding::VARIED), &training([0, 0], 0.01), 0).unwrap();
        let [first, second] = [(); 2].map(|()| session.step().unwrap());
        for name in ["ratio_drift", "latent_ratio_drift"] {
            assert!(first.figures[name] < 1e-4 && second.figures[name] > 1e-3, "{name}: {first:?} {second:?}");
        }
        assert!(first.figures["latent_clipped_share"] == 0.0 && second.figures["latent_clipped_share"] > 0.0);
        assert!([LATENT_KL, REFERENCE_KL].iter().all(|&name| first.terms[name] < 1e-6 && second.terms[name] > 1e-5));
    }
}

#[test]
fn alpha_shares_the_objective_between_the_two_policies() {
    let terms = |latent_weight| {
        let losses = reinforce(&model(&LadiConfig { latent_weight, ..small() }));
        let term = |term: &tacit_core::Term| {
            (term.name, term.weight, term.count, term.mean.is_autodiff() && term.mean.is_tracked())
        };
        losses.terms().iter().map(term).collect::<Vec<_>>()
    };
    // Steps are summed for each of the 3 × 4 blocks, and tokens for each of their 3 answers.
    assert_eq!(terms(0.75), [(LATENT_POLICY, 0.75, 12, true), (POLICY, 0.25, 36, true)]);
    assert_eq!(terms(1.0), [(LATENT_POLICY, 1.0, 12, true), (POLICY, 0.0, 36, false)]);
    assert_eq!(terms(0.0), [(POLICY, 1.0, 36, true), (LATENT_POLICY, 0.0, 12, false)]);
}

#[test]
fn the_gradient_ratio_is_that_of_the_two_weighted_terms() {
    let model = model(&LadiConfig { gradient_ratio: 0.5, ..small() });
    let [latent, text] = [LATENT_POLICY, POLICY].map(|name| {
        let alone = reinforce(&model).scaled(|term| f64::from(term.name == name)).total().unwrap();
        let gradients = parameters::gradients(&model, alone.backward());
        gradients.into_iter().flat_map(|(_, gradient)| values(gradient.values)).map(|x| x * x).sum::<f64>().sqrt()
    });
    assert_close(&[latent / text], &[0.5]);
    assert_close(&[reinforce(&model).figure("text_gradient_norm").unwrap() * 0.1 / text], &[1.0]);
}

#[test]
fn blank_questions_and_separate_inputs_each_change_one_term_of_the_cold_start() {
    let terms = |settings: LadiConfig, zeroed: &str| {
        let zero = |name: &str, flat: parameters::Flat| {
            parameters::Flat::from_parts(flat.shape, flat.values * f64::from(name != zeroed))
        };
        let mut step = Step::training(0, 0);
        step.stage = 1;
        let losses = parameters::map(model(&settings), zero).loss(&with_steps(), &mut step).unwrap();
        [FLOW, ANSWER].map(|term| losses.value(term))
    };
    let changed = |a: [f64; 2], b: [f64; 2]| [0, 1].map(|term| (a[term] - b[term]).abs() > 1e-5);
    assert_eq!(changed(terms(small(), ""), terms(LadiConfig { blank_questions: 0.99, ..small() }, "")), [true, false]);
    let separate = |zeroed| terms(LadiConfig { separate_inputs: true, ..small() }, zeroed);
    assert_eq!(changed(separate(""), separate("bridge.input.weight")), [true, false]);
    assert_eq!(changed(separate(""), separate("bridge.answer_input.weight")), [false, true]);
}

#[test]
fn with_uncoupled_weights_rewards_change_the_blocks_and_not_how_they_are_answered() {
    let (prompts, decoding) = (Sequence::prompts(&batch()), Decoding::greedy(8));
    let answers_stay = |uncoupled| {
        let settings = LadiConfig { uncoupled, latent_weight: 1.0, answers: 1, ..small() };
        let mut session =
            Session::new(model(&settings), Arc::new(Rewarding::VARIED), &training([0, 3], 0.05), 0).unwrap();
        let [cold, rewarded] = [3, 10].map(|steps| {
            (0..steps).for_each(|_| drop(session.step().unwrap()));
            session.model()
        });
        let [blocks, later] = [&cold, &rewarded].map(|model| model.think(&prompts, &decoding).unwrap());
        assert!(distance(&values(blocks.clone()), &values(later.clone())) > 0.1);
        assert_eq!(
            rewarded.predict(&prompts, &decoding).unwrap(),
            rewarded.answer_from(&prompts, later, &decoding).unwrap()
        );
        // As a resumed run, or one that goes on from this one, begins the stage.
        let again = rewarded.begin_stage(2, &Rewarding::VARIED).unwrap();
        let [before, after] =
            [cold, again].map(|model| model.answer_from(&prompts, blocks.clone(), &decoding).unwrap());
        before == after
    };
    assert!(answers_stay(true) && !answers_stay(false));
}

/// One question with two chains, each with its own answer. Only the first answer is rewarded.
const TWO_WAYS: Rewarding = Rewarding(
    |tokens| f64::from(tokens == [7]),
    || {
        let mut ways = [7, 8].map(|answer| Sequence::new(vec![4, 1], vec![answer, 0]));
        (ways[0].steps, ways[1].steps) = (vec![vec![2]], vec![vec![3]]);
        ways.into()
    },
);

#[test]
fn the_latent_policy_alone_moves_blocks_toward_the_rewarded_chain() {
    let settings = LadiConfig { latent_weight: 1.0, latents: 8, flow_draws: 4, ..small() };
    let (model, mut train) = (settings.init(backbone(&config()), 1).unwrap(), training([100, 300], 0.01));
    train.batch_size = 8;
    let mut session = Session::new(model, Arc::new(TWO_WAYS), &train, 0).unwrap();
    (0..400).for_each(|_| drop(session.step().unwrap()));
    let rewarded = |model: Ladi| {
        let answers = model.predict(&vec![Prompt::new(vec![4, 1]); 200], &Decoding::greedy(3)).unwrap();
        answers.iter().filter(|answer| answer.tokens == [7]).count()
    };
    // With all else held, the answers can change only through the blocks.
    let mut train = training([0, 0], 0.02);
    train.frozen =
        ["backbone", "bridge.input", "bridge.places", "bridge.markers", "bridge.time"].map(String::from).into();
    let mut rewarding = Session::new(session.model(), Arc::new(TWO_WAYS), &train, 0).unwrap();
    (0..60).for_each(|_| drop(rewarding.step().unwrap()));
    let [before, after] = [session.model(), rewarding.model()].map(rewarded);
    assert!((60..140).contains(&before) && after > 180, "{before} and {after} of 200");
}

#[test]
fn the_cold_start_equals_a_textbook_transformers() {
    let (model, sequence) = (model(&small()), with_steps().remove(0));
    let (reference, step) = (Reference::of(&model, &config()), Step::evaluation());
    let data = values(model.vae().valid().encode(&chains(std::slice::from_ref(&sequence))).unwrap().mean);
    let draws = step.of_row(0, &sequence).at(0);
    let (t, noise): (f64, _) =
        (rand::RngExt::random(&mut draws.named("time").rng()), values(noise_rows([draws], 6, &Device::flex())));

    // The three tokens, <BOT>, two latents that see each other, <EOT>, and the answer.
    let states = |block: &[f64], t: f64| {
        let time = values(model.bridge.time.valid().forward(&[t], &Device::flex()));
        let latent = |slot: usize| {
            let (input, place) =
                (reference.linear("bridge.input", &block[3 * slot..][..3]), reference.row("bridge.places", slot));
            (0..16).map(|at| input[at] + place[at] + time[at]).collect()
        };
        let middle = vec![reference.row("bridge.markers", 0), latent(0), latent(1), reference.row("bridge.markers", 1)];
        let inputs = [reference.embed(&sequence.prompt.tokens), middle, reference.embed(&sequence.answer)].concat();
        reference
            .run(&inputs, &(0..inputs.len()).collect::<Vec<_>>(), |query, key| key <= query || (query, key) == (4, 5))
    };
    let noised: Vec<_> = (0..6).map(|at| (1.0 - t) * data[at] + t * noise[at]).collect();
    let velocity: Vec<_> =
        states(&noised, t)[4..6].iter().flat_map(|state| reference.linear("bridge.velocity", state)).collect();
    let flow = mean(&(0..6).map(|at| (velocity[at] - noise[at] + data[at]).powi(2)).collect::<Vec<_>>());
    let answer: Vec<_> = states(&data, 0.0)[6..]
        .iter()
        .zip(&sequence.answer)
        .map(|(state, &token)| reference.loss(state, token))
        .collect();

    let mut step = Step::evaluation();
    step.stage = 1;
    let losses = model.loss(&[sequence], &mut step).unwrap();
    assert_close(&[losses.value(FLOW), losses.value(ANSWER)], &[flow, mean(&answer)]);
    assert_close(&values(losses.total().unwrap()), &[5.0 * flow + mean(&answer)]);
}

#[test]
fn the_stages_teach_it_to_think_each_chain_and_answer_from_it() {
    let (batch, decoding) = (with_steps(), Decoding::greedy(8));
    let model = LadiConfig { eval_steps: 8, flow_draws: 4, ..small() }.init(backbone(&config()), 1).unwrap();
    let mut session = Session::new(model, Arc::new(Rewarding::VARIED), &training([150, 300], 0.01), 0).unwrap();
    (0..450).for_each(|_| drop(session.step().unwrap()));
    let (model, prompts) = (session.model(), Sequence::prompts(&batch));
    assert_eq!(model.thoughts(&prompts, &decoding).unwrap(), chains(&batch));
    let answers = model.predict(&prompts, &decoding).unwrap();
    assert!(
        answers.iter().zip(&batch).all(|(answer, sequence)| [&answer.tokens[..], &[0]].concat() == sequence.answer)
    );
}

#[test]
fn an_answer_depends_on_its_block_and_guidance_on_the_prompt() {
    let (model, prompts, mut decoding) = (model(&small()).valid(), Sequence::prompts(&batch()), Decoding::greedy(8));
    let blocks = model.think(&prompts, &decoding).unwrap();
    assert_ne!(
        model.answer_from(&prompts, blocks.clone() * -3.0, &decoding).unwrap(),
        model.predict(&prompts, &decoding).unwrap()
    );
    decoding.guidance = 3.0;
    let guided = model.think(&prompts, &decoding).unwrap();
    // The last prompt is a separator alone, which blanking leaves as it is.
    assert!(distance(&values(guided.clone())[..12], &values(blocks.clone())[..12]) > 1e-2);
    assert_close(&values(guided)[12..], &values(blocks.clone())[12..]);
    assert!(model.answer_from(&prompts[..2], blocks, &decoding).unwrap_err().to_string().contains("give [2, 6]"));
}

#[test]
fn chains_and_answers_never_reach_a_rollout_and_rows_keep_to_themselves() {
    check_rollouts_ignore_answers(&model(&small()));
    check_batching(&model(&small()));
}
