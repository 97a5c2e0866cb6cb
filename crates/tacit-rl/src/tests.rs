use std::sync::Arc;

use burn::prelude::*;
use tacit_core::{Decoding, Example, Losses, Method, Prompt, Sequence, parameters};
use tacit_testkit::*;
use tacit_train::{Session, TrainConfig};

use crate::metrics::{distinct, pass_at, self_bleu};
use crate::*;

fn grpo(change: impl FnOnce(&mut PolicyConfig)) -> Grpo {
    let mut settings = GrpoConfig::default();
    change(&mut settings.policy);
    settings.init(backbone(&config())).unwrap()
}

fn sampling(temperature: f64) -> Decoding {
    let mut decoding = Decoding::greedy(6);
    decoding.temperature = temperature;
    decoding
}

#[test]
fn advantages_are_standard_scores_and_zero_among_equals() {
    assert_close(&advantages(&[1.0, 0.0, 0.0, 0.0, 0.0]), &[2.0, -0.5, -0.5, -0.5, -0.5]);
    assert_eq!([advantages(&[0.1; 3]), advantages(&[0.0; 3])], [[0.0; 3]; 2]);

    let (rollouts, rewards) = ([0, 0, 1, 1].map(|stem| Rollout::given(stem, vec![2])), [1.0, 1.0, 0.0, 3.0]);
    let kept = |drop_equal_groups| {
        let policy = PolicyConfig { drop_equal_groups, ..PolicyConfig::default() };
        policy.advantaged(&rollouts, &rewards, 2).iter().map(|it| (it.stem, it.advantage)).collect::<Vec<_>>()
    };
    assert_eq!(kept(true), [(1, -1.0), (1, 1.0)]);
    assert_eq!(kept(false), [(0, 0.0), (0, 0.0), (1, -1.0), (1, 1.0)]);
}

#[test]
fn each_bound_stops_the_gradient_on_its_own_side_only() {
    let ratios = [1.25, 1.5, 0.5, 0.75, 1.5, 0.9f64];
    let logs = constant(ratios.map(f64::ln), &Device::flex().autodiff()).require_grad();
    let losses = clipped(logs.clone(), &[2.0, 2.0, 2.0, -1.0, -1.0, -1.0], [0.2, 0.28], ["term", "share", "drift"]);
    assert_close(&[losses.value("term")], &[-(2.5 + 2.56 + 1.0 - 0.8 - 1.5 - 0.9) / 6.0]);
    assert_close(&["share", "drift"].map(|name| losses.figure(name).unwrap()), &[2.0 / 6.0, 0.5]);
    let slopes = values(logs.grad(&losses.total().unwrap().backward()).unwrap());
    assert_close(&slopes, &[-2.5, 0.0, -1.0, 0.0, 1.5, 0.9].map(|slope| slope / 6.0));
}

#[test]
fn the_objective_equals_a_worked_case() {
    let (device, mut rollout) = (Device::flex(), Rollout::given(0, vec![2, 3]));
    (rollout.log_probabilities, rollout.advantage) = (vec![0.5f32.ln(); 2], 1.0);
    let scores = |chances: [f64; 2]| Scores {
        log_probabilities: constant(chances.map(f64::ln), &device),
        entropies: Some(constant([1.0, 2.0], &device)),
    };
    let policy = PolicyConfig { kl_weight: 0.1, entropy_weight: 0.01, ..PolicyConfig::default() };
    let losses = policy.objective(&[rollout], &scores([0.5, 0.25]), Some(scores([0.5, 0.5])));
    let kl = (2.0 - 2f64.ln() - 1.0) / 2.0;
    assert_close(&values(losses.total().unwrap()), &[-0.75 + 0.1 * kl - 0.015]);
}

#[test]
fn shared_stems_sample_and_score_as_a_textbook_transformer_does() {
    for bidirectional in [false, true] {
        let mut shape = config();
        shape.bidirectional_prompt = bidirectional;
        let (model, prompts) = (backbone(&shape), Sequence::prompts(&batch()));
        let mut rollouts = Stems::new(&model.valid(), &prompts).unwrap().sample(4, None, &sampling(2.0)).unwrap();
        assert!(rollouts.iter().any(|it| it.tokens.last() == Some(&0)) && rollouts[0].tokens != rollouts[1].tokens);
        rollouts.push(rollouts[5].clone());

        let (reference, mut logs, mut entropies) = (Reference::of(&model, &shape), Vec::new(), Vec::new());
        for rollout in &rollouts {
            let prompt = &prompts[rollout.stem].tokens;
            let inputs = reference.embed(&[&prompt[..], &rollout.tokens].concat());
            let sees = |query, key| key <= query || (bidirectional && key < prompt.len());
            let states = reference.run(&inputs, &(0..inputs.len()).collect::<Vec<_>>(), sees);
            for (state, &token) in states[prompt.len() - 1..].iter().zip(&rollout.tokens) {
                let weights: Vec<_> = reference.logits(state).iter().map(|logit| (logit / 2.0).exp()).collect();
                let chances: Vec<_> = weights.iter().map(|weight| weight / weights.iter().sum::<f64>()).collect();
                logs.push(chances[token].ln());
                entropies.push(chances.iter().map(|chance| -chance * chance.ln()).sum());
            }
        }
        let scores = Stems::new(&model, &prompts).unwrap().score(&rollouts, None, 2.0, true).unwrap();
        let sampled =
            |part: fn(&Rollout) -> &[f32]| rollouts.iter().flat_map(part).map(|&it| it.into()).collect::<Vec<_>>();
        assert_close(&sampled(|it| &it.log_probabilities), &logs);
        assert_close(&sampled(|it| &it.entropies), &entropies);
        assert_close(&values(scores.log_probabilities), &logs);
        assert_close(&values(scores.entropies.unwrap()), &entropies);
    }
}

#[test]
fn gradients_flow_through_the_shared_prompt() {
    let (model, batch) = (backbone(&config()), batch());
    let given: Vec<_> = (0..3).map(|stem| Rollout::given(stem, batch[stem].answer.clone())).collect();
    let scores = Stems::new(&model, &Sequence::prompts(&batch)).unwrap().score(&given, None, 1.0, false).unwrap();
    let plain = supervised_loss(&model, &batch, &tacit_core::Step::evaluation()).unwrap().total().unwrap();
    let [shared, plain] = [scores.log_probabilities.mean().neg(), plain].map(|loss| {
        parameters::gradients(&model, loss.backward())
            .into_iter()
            .flat_map(|it| values(it.1.values))
            .collect::<Vec<_>>()
    });
    assert_close(&shared, &plain);
}

#[test]
fn the_ratio_starts_at_one_and_moves_with_later_updates_on_the_same_rollouts() {
    let mut shape = config();
    (shape.dropout, shape.logit_cap) = (0.3, 2.0);
    let policy = PolicyConfig { updates: 2, kl_weight: 0.1, temperature: 0.7, ..PolicyConfig::default() };
    let model = GrpoConfig { answers: 4, policy }.init(backbone(&shape)).unwrap();
    let mut train = TrainConfig::default();
    (train.stage_steps, train.batch_size, train.warmup_steps, train.learning_rate) = (vec![1], 3, 0, 0.02);
    let mut session = Session::new(model, Arc::new(Rewarding::VARIED), &train, 0).unwrap();
    let [_, first, second, third] = [(); 4].map(|()| session.step().unwrap());
    assert!(first.figures["ratio_drift"] < 1e-4 && first.figures["clipped_share"] == 0.0, "{first:?}");
    assert!(second.figures["clipped_share"] > 0.0 && second.figures["reward"] == first.figures["reward"], "{second:?}");
    assert!(third.figures["ratio_drift"] < 1e-4 && third.figures["reward"] != first.figures["reward"], "{third:?}");
    // The reference is the model at the stage's start, and stays so.
    assert!(first.terms[REFERENCE_KL] < 1e-6 && third.terms[REFERENCE_KL] > 1e-3);
}

/// The chance of each first token after training on a bandit whose best arm is 7.
fn after_bandit(model: Grpo) -> [f64; TOKENS] {
    let mut train = TrainConfig::default();
    (train.stage_steps, train.steps, train.batch_size) = (vec![0], 60, 3);
    (train.warmup_steps, train.learning_rate) = (0, 0.01);
    let arms = Rewarding(
        |tokens| [0.0, 0.0, 0.2, 0.5, 0.0, 0.0, 0.1, 1.0, 0.0, 0.0, 0.3][*tokens.first().unwrap_or(&0)],
        batch,
    );
    let mut session = Session::new(model, Arc::new(arms), &train, 0).unwrap();
    (0..60).for_each(|_| drop(session.step().unwrap()));
    let answers = session.model().predict(&vec![Prompt::new(vec![4, 9, 1]); 200], &sampling(1.0)).unwrap();
    std::array::from_fn(|arm| answers.iter().filter(|it| it.tokens.first() == Some(&arm)).count() as f64 / 200.0)
}

#[test]
fn grpo_solves_a_bandit_unless_a_penalty_holds_it_back() {
    assert!(after_bandit(grpo(|_| {}))[7] > 0.95);
    assert!(after_bandit(grpo(|policy| policy.entropy_weight = 5.0))[7] < 0.6);
    assert!(after_bandit(grpo(|policy| policy.kl_weight = 5.0))[7] < 0.6);
}

#[test]
fn equal_rewards_teach_nothing_and_answers_never_reach_a_rollout() {
    let losses: Losses = grpo(|_| {}).loss(&batch(), &mut Rewarding(|_| 1.0, batch).step(1)).unwrap();
    assert!(losses.total().is_none());
    assert_eq!(["reward", "reward_spread", "equal_groups"].map(|name| losses.figure(name).unwrap()), [1.0, 0.0, 1.0]);
    check_rollouts_ignore_answers(&grpo(|_| {}));
    check_batching(&grpo(|_| {}));
    check_images(|backbone| GrpoConfig::default().init(backbone).unwrap());
}

#[test]
fn metrics_equal_worked_cases() {
    // Of the 10 pairs among 5 samples, 3 hold neither of the 2 right ones.
    assert_close(&[pass_at(1, 5, 2), pass_at(2, 5, 2), pass_at(4, 5, 2), pass_at(5, 5, 0)], &[0.4, 0.7, 1.0, 0.0]);
    let samples: [&[u8]; 2] = [b"abab", b"abc"];
    assert_eq!([1, 2, 5].map(|n| distinct(n, &samples)), [Some(3.0 / 7.0), Some(3.0 / 5.0), None]);
    // Precisions of abab: 2/4, 2/4, 1/3, 1/2. Of abc: 2/3, 2/3, 1/2, 1, and it is short by a third.
    let expected = ((1.0f64 / 24.0).powf(0.25) + (-1.0f64 / 3.0).exp() * (2.0f64 / 9.0).powf(0.25)) / 2.0;
    assert_close(&[self_bleu(&samples).unwrap()], &[expected]);
    let cases: [&[&[u8]]; 3] = [&[b"abcde", b"abcde", b"abcde"], &[b"abc", b"xyz"], &[b"abc"]];
    assert_eq!(cases.map(self_bleu), [Some(1.0), Some(0.0), None]);
}

#[cfg(unix)]
fn run(script: &str, timeout: f64, answers: &[&str]) -> tacit_core::Result<Vec<f64>> {
    let (program, example) = (["sh", "-c", script].map(String::from).into(), Example::new("2 + 2", "4"));
    let attempts: Vec<_> = answers.iter().map(|&answer| Attempt::new(&example, String::new(), answer.into())).collect();
    RewardConfig { function: String::new(), program, timeout, batch_size: 2 }.init()?.unwrap().score(&attempts)
}

#[cfg(unix)]
#[test]
fn a_program_gets_each_answer_as_one_line_of_data() {
    let script = r#"while read -r line; do case "$line" in
        *'"answer":"4"'*'"prediction":"4"}') echo 1;;
        *'"prediction":"$(exit 3)\n\"; exit 3"}') printf '{"reward": 0.5}\r\n\n';;
        *) echo false;; esac; done"#;
    assert_eq!(run(script, 60.0, &["4", "$(exit 3)\n\"; exit 3", "5"]).unwrap(), [1.0, 0.5, 0.0]);
    // It reads nothing of an input that is larger than any pipe.
    assert_eq!(run("echo 2", 60.0, &[&"x".repeat(1 << 21)]).unwrap(), [2.0]);
}

#[cfg(unix)]
#[test]
fn a_program_that_misbehaves_is_an_error_with_its_message() {
    for (script, timeout, words) in [
        ("echo 'no module' >&2; exit 3", 60.0, "exit status: 3; correct it\nIts message:\nno module"),
        ("sleep 600", 0.2, "did not finish in 0.2 s"),
        ("echo 1; echo 1; exec sleep 600 >&-", 0.2, "raise reward.timeout"),
        ("echo 1; echo passed", 60.0, "printed \"passed\" on line 2"),
        ("echo 1; echo NaN", 60.0, "printed \"NaN\""),
        ("echo 1", 60.0, "printed 1 rewards for 2 attempts"),
        ("yes 1", 60.0, "printed over"),
    ] {
        let message = run(script, timeout, &["4", "5"]).unwrap_err().to_string();
        assert!(message.contains(words), "{script}: {message}");
    }
}
