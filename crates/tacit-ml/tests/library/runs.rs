use tacit::{Context, Device, EvalOptions, Interrupter, Plan, Registry, Run, Training};

use super::{assert_refused, tiny};

#[test]
fn a_plan_reserves_its_folder_and_its_run_evaluates_as_training_reported() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("run");
    let device = Device::flex();
    let recipe = tiny("mutor").resolve(&Registry::default()).unwrap();
    let plan = Plan::new(&recipe, &folder, &device).unwrap();
    assert!(recipe.eval.max_tokens == 0 && plan.recipe().eval.max_tokens > 0);
    assert_refused(Plan::overwriting(&recipe, &folder, &device), "another process");
    drop(plan);
    assert!(!folder.exists());

    let plan = Plan::new(&recipe, &folder, &device).unwrap();
    let test = plan.create().unwrap().train().unwrap().test.unwrap();
    assert_refused(Plan::new(&recipe, &folder, &device), "already holds a run");
    let evaluated = Run::open(&folder, &device).unwrap().evaluate().unwrap();
    assert_eq!((evaluated.metrics.loss, evaluated.metrics.accuracy), (test.loss, test.accuracy));
    assert_eq!((evaluated.step, evaluated.predictions.len()), (3, 6));
}

#[test]
fn an_interrupted_run_has_no_test_metrics_and_resumes() {
    let scratch = tempfile::tempdir().unwrap();
    let interrupter = Interrupter::new();
    let context = Context::default().with_interrupter(interrupter.clone()).with_progress(move |_| {
        let interrupter = interrupter.clone();
        move |_| interrupter.stop(None)
    });
    let stopped = tacit::train(&tiny("ntp").set("train.steps", 100_000), scratch.path(), context).unwrap();
    assert!(stopped.interrupted && stopped.test.is_none());
    let steps = [format!("train.steps={}", stopped.step + 2)];
    let resumed = Training::resume(scratch.path(), &steps, Context::default()).unwrap().train().unwrap();
    assert!(resumed.step == stopped.step + 2 && resumed.test.is_some());
}

#[cfg(unix)]
#[test]
fn a_stored_reward_program_runs_only_when_the_caller_asks() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("run");
    let trace = scratch.path().join("ran");
    let script = scratch.path().join("reward.sh");
    std::fs::write(&script, format!("touch '{}'\nwhile read -r line; do echo 1; done\n", trace.display())).unwrap();
    let program = format!("reward.program=sh,{}", script.display());
    tacit::train(&tiny("ntp").set_all([&program]), &folder, Context::default()).unwrap();
    let ran = || std::fs::remove_file(&trace).is_ok();
    assert!(ran());

    let run = Run::open(&folder, Context::default()).unwrap();
    run.evaluate_with(&EvalOptions::default()).unwrap();
    assert_refused(Training::resume(&folder, &[], Context::default()), "allow_stored_reward_programs");
    assert!(!ran() && run.withheld_reward_program().is_some());

    let allowing = Context::default().allow_stored_reward_programs();
    for run in [Run::open(&folder, allowing), Run::open_with(&folder, &[program], Context::default())] {
        assert_eq!(run.unwrap().evaluate().unwrap().metrics.accuracy, Some(1.0));
        assert!(ran());
    }
}
