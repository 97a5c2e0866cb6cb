use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tacit_core::{Data, Decoding, Error, Method, Prediction, Result, Sequence, parameters};
use tacit_i2b::I2bConfig;
use tacit_ladi::LadiConfig;
use tacit_rl::{GrpoConfig, PolicyConfig};
use tacit_testkit::{Rewarding, backbone, config, values};
use tacit_train::{Session, TrainConfig, Trainer, load_start};

use super::*;

/// Data that gives this many passes, and then fails.
struct Limited(AtomicU64);

impl Data for Limited {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        match self.0.fetch_sub(1, Ordering::Relaxed) {
            0 => Err(Error::Input("no more".into())),
            _ => Rewarding::VARIED.training(range),
        }
    }

    fn validation(&self) -> &[Sequence] {
        &[]
    }

    fn decoding(&self) -> Option<Decoding> {
        Rewarding::VARIED.decoding()
    }

    fn is_right(&self, _: &Sequence, _: &Prediction) -> Option<bool> {
        None
    }

    fn rewards(&self, answers: &[(&Sequence, &Prediction)]) -> Result<Vec<Option<f64>>> {
        Rewarding::VARIED.rewards(answers)
    }
}

/// Holds a run that stops after every single step to an unbroken one.
#[track_caller]
fn check_resume(model: impl Method) {
    let (place, mut train, steps) = (Place::new(), TrainConfig::default(), 4 * model.stages().len());
    (train.steps, train.batch_size, train.accumulation, train.warmup_steps, train.log_every) = (4, 2, 2, 0, 1);
    let fit = |run, batches: u64| {
        Trainer::new(train.clone(), 3, place.path(run)).fit(model.clone(), Arc::new(Limited(batches.into())))
    };
    fit("whole", 100).unwrap();
    let mut session = Session::new(model.clone(), Arc::new(Limited(100.into())), &train, 3).unwrap();
    (4..steps).for_each(|_| drop(session.step().unwrap()));
    let start = load_start(model.clone(), &place.path("whole")).unwrap().unwrap();
    let weights = |model| parameters::values(&model).into_iter().map(|it| values(it.1.values)).collect::<Vec<_>>();
    assert!(weights(start) == weights(session.model()), "the start is not the end of the stage before");
    let last =
        String::from_utf8_lossy(&place.read(&format!("whole/checkpoints/step-{steps:08}.safetensors"))).into_owned();
    assert!(
        last.contains("carry/0/0/shared/reference") && !last.contains("carry/0/1/shared"),
        "the reference is kept once"
    );
    assert_eq!((0..steps).take_while(|_| fit("parts", 2).is_err()).count(), steps - 1);
    for file in ["metrics.jsonl", "checkpoints/start.safetensors", &format!("checkpoints/step-{steps:08}.safetensors")]
    {
        assert!(place.read(&format!("whole/{file}")) == place.read(&format!("parts/{file}")), "{file} differs");
    }
}

#[test]
fn resuming_is_exact_at_every_step_of_every_stage() {
    let mut policy = PolicyConfig::default();
    (policy.updates, policy.kl_weight) = (2, 0.1);
    let (mut grpo, mut ladi, mut i2b) = (GrpoConfig::default(), LadiConfig::default(), I2bConfig::default());
    (grpo.policy, ladi.policy, i2b.policy) = (policy.clone(), policy.clone(), policy);
    (ladi.latents, ladi.vae.width, i2b.encoder_width) = (3, 16, 16);
    check_resume(grpo.init(backbone(&config())).unwrap());
    check_resume(ladi.init(backbone(&config()), 0).unwrap());
    check_resume(i2b.init(backbone(&config()), 0).unwrap());
}

#[test]
fn each_method_reports_its_start_and_its_variety() {
    let place = Place::new();
    for (method, steps) in [("grpo", 4), ("ladi", 6), ("i2b", 6)] {
        let trained = place.json(&format!("train {method}-countdown --steps 2 {TINY} --out {method}"));
        let evaluated = place.json(&format!("eval {method}"));
        for key in ["start_accuracy", "pass_at_16", "start_pass_at_16", "distinct_right", "distinct_1", "self_bleu"] {
            assert!(trained[key].is_f64() && trained[key] == evaluated[key], "{method}: {key}");
        }
        let metrics = String::from_utf8(place.read(&format!("{method}/metrics.jsonl"))).unwrap();
        assert!(
            trained["step"] == steps
                && ["\"reward\":", "\"entropy\":", "\"length\":"].iter().all(|key| metrics.contains(key))
        );
    }
    let tiny = TINY.replace("--batch-size 4", "");
    place.json(&format!("train grpo-countdown --steps 2 --set stage_steps=3 {tiny} --out longer"));
    assert_eq!(place.json("train --resume longer --steps 4")["step"], 3 + 4);
    assert!(String::from_utf8(place.read("longer/recipe.toml")).unwrap().contains("stage_steps = [3]"));
    assert!(place.json("generate ladi --prompt 7,2,3=20 --thought")["thought"].is_array());
    place.fails(2, "train --method grpo --data prose.txt", "plain text");
    place.fails(2, "train ladi-countdown --set ladi.window=10", "ladi.window is 10");
    place.fails(2, "train i2b-countdown --set kept=33", "i2b.kept is 33; use a value from 1 to 32");
    place.fails(2, "train grpo-countdown --set stage_steps=5,5", "1 stage(s) before its last");
}

#[test]
fn a_suites_branch_ends_as_a_run_of_its_own_would() {
    let (place, small) =
        (Place::new(), format!("--steps 2 {TINY} --set samples=2 --set policy.drop_equal_groups=false"));
    let rows = place.json(&format!("bench rl --only LaDi {small} --out suite"));
    assert_eq!(rows["results"].as_array().unwrap().len(), 5);
    place.json(&format!("train ladi-countdown {small} --seed 11 --set repulsion=0 --out alone"));
    let [branch, alone] = ["suite/ladi-countdown-repulsion-0-2-steps-seed-11", "alone"];
    let last = |run| place.read(&format!("{run}/checkpoints/step-00000006.safetensors"));
    assert!(
        last(branch) == last(alone)
            && !String::from_utf8(place.read(&format!("{branch}/metrics.jsonl"))).unwrap().contains("vae")
    );
}

#[test]
fn a_run_without_any_reward_suggests_a_longer_cold_start() {
    let train = format!("train grpo-countdown --steps 3 {TINY} --set eval.max_tokens=2 --set policy.patience");
    let warns = |patience| {
        let log = Place::new().command(&format!("{train}={patience}")).output().unwrap().stderr;
        String::from_utf8(log)
            .unwrap()
            .contains("for 3 batches, so there is nothing to learn from; give the model a longer cold start")
    };
    assert!(warns(3) && !warns(4));
}

/// A reward that differs between answers, and a crash on the call whose number is in the file `crash`.
#[cfg(unix)]
const JUDGE: &str = r#"echo >> calls
[ "$(wc -l < calls | tr -d ' ')" = "$(cat crash)" ] && { echo 'out of memory' >&2; exit 1; }
while read -r line; do
    case "$line" in *'"tests":["assert"]'*) echo "0.$((${#line} % 10))";; *) echo 'no tests';; esac
done"#;

#[cfg(unix)]
#[test]
fn a_crashed_reward_program_leaves_a_run_that_resumes_exactly() {
    let place = Place::new().with_model("gpt2");
    let row = |n| {
        format!(
            "{}\n",
            serde_json::json!({"prompt": format!("twice {n}"), "steps": ["n + n"], "answer": 2 * n, "tests": ["assert"]})
        )
    };
    place.write("tested.jsonl", (0..40).map(row).collect::<String>());
    place.write("judge.sh", JUDGE);
    let crash_at = |call: u32| {
        place.write("calls", "");
        place.write("crash", call.to_string());
    };
    for method in ["grpo", "ladi", "i2b"] {
        let train =
            format!("train --method {method} --model model --data tested.jsonl --steps 3 --set program=sh,judge.sh");
        crash_at(0);
        let whole = place.json(&format!("{train} --out whole --overwrite"));
        assert!(whole["reward"].as_f64() > Some(0.0) && whole["start_reward"].is_f64() && whole["accuracy"] == 0.0);
        let calls = place.read("calls");
        assert!(
            place.json("eval whole")["reward"].is_null() && place.read("calls") == calls,
            "eval ran a stored command"
        );
        assert_eq!(place.json("eval whole --set program=sh,judge.sh")["reward"], whole["reward"]);
        // The cold start's validation, a step of reinforcement learning, and the last validation.
        for call in [1, 3, 5] {
            crash_at(call);
            place.fails(2, &format!("{train} --out parts --overwrite"), "out of memory\nStep ");
            place.json("train --resume parts");
            for file in ["metrics.jsonl", "checkpoints/best.safetensors"] {
                assert!(
                    place.read(&format!("whole/{file}")) == place.read(&format!("parts/{file}")),
                    "{method} {call} {file}"
                );
            }
        }
    }
    place.fails(
        2,
        "train --method grpo --model model --data tested.jsonl --steps 1 --set program=./absent",
        "cannot start",
    );

    place.write(
        "bare.csv",
        (0..40).fold("prompt,tests\n".into(), |all: String, n| format!("{all}twice {n},['assert']\n")),
    );
    let train =
        "train --method grpo --model model --data bare.csv --steps 2 --set program=sh,judge.sh --set eval.max_tokens=6";
    place.fails(2, train, "this row has no answer");
    place.fails(2, &format!("{train} --set optional_answers=true"), "train.stage_steps");
    assert_eq!(place.json(&format!("{train} --set optional_answers=true --set stage_steps=0"))["step"], 2);
}
