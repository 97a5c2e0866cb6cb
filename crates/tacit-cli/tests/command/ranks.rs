//! These need Open MPI's `mpirun`.

use super::scaling::{check_against_one_device, check_with, place};
use super::*;

/// Each rank leaves its process id in `pid.RANK`.
fn mpirun(place: &Place, ranks: usize, arguments: &str) -> Command {
    let mut command = Command::new("mpirun");
    command.args(["--allow-run-as-root", "--oversubscribe", "--timeout", "300", "-np", &ranks.to_string()]);
    command.args(["--mca", "pml", "ob1", "--mca", "btl", "self,tcp", "--mca", "btl_tcp_if_include", "127.0.0.0/8"]);
    command.args(["sh", "-c", r#"echo $$ > pid.$OMPI_COMM_WORLD_RANK; exec "$0" "$@""#, env!("CARGO_BIN_EXE_tacit")]);
    command.args(arguments.split_whitespace()).arg("--json").current_dir(place.0.path()).stdin(Stdio::null());
    command
}

#[track_caller]
fn on_ranks(place: &Place, ranks: usize, arguments: &str) -> Value {
    let Output { status, stdout, stderr } = mpirun(place, ranks, arguments).output().unwrap();
    assert!(status.success(), "{arguments}: {}", String::from_utf8_lossy(&stderr));
    serde_json::from_slice(&stdout).expect("one rank prints one result")
}

#[test]
fn two_ranks_end_with_the_weights_of_one() {
    check_against_one_device(|place, arguments| drop(on_ranks(place, 2, arguments)));
}

#[test]
fn sharded_ranks_end_with_the_weights_of_one() {
    let wider = "--set model.width=32 --set train.optimiser=adamw --set model.activation_checkpointing=true";
    check_with(wider, |place, arguments| drop(on_ranks(place, 2, &format!("{arguments} --set train.shard=true"))));
}

#[test]
fn four_sharded_ranks_end_with_the_weights_of_one_and_resume_on_two() {
    let place = place();
    // No matrix divides evenly, and ranks write answers of different lengths in validation.
    let train = format!(
        "train --method lookahead --data uneven.jsonl {TINY} --set train.optimiser=adamw --set model.width=34 --set heads=1 --set mlp_width=35 \
         --set ema=0.9 --set train.epsilon=1e-6 --set warmup_steps=0 --set validate_every=3 --set clip=0.1 --set tokenizer=char --steps 6"
    );
    let alone = place.json(&format!("{train} --out alone"));
    let sharded =
        on_ranks(&place, 4, &format!("{train} --set train.shard=true --set train.shard_generation=true --out run"));
    let apart = |step| tacit_testkit::distance(&place.weights("run", step), &place.weights("alone", step));
    let [theirs, ours] = [alone, sharded].map(|result| [result["test_loss"].as_f64().unwrap()]);
    assert!(apart(6) < 1e-4 && tacit_testkit::distance(&theirs, &ours) < 1e-4, "{}", apart(6));
    let halfway = place.weights("run", 6);
    on_ranks(&place, 2, "train --resume run --steps 12");
    place.json("train --resume alone --steps 12");
    assert!(apart(12) < 1e-4 && tacit_testkit::distance(&halfway, &place.weights("run", 12)) > 1e-3);
}

#[test]
fn a_rank_that_dies_ends_the_job_which_resumes_on_other_ranks() {
    let place = place();
    let train = format!(
        "train --method mutor --data uneven.jsonl {TINY} {GENTLE} --steps 1000000 --checkpoint-every 10 --set log_every=1"
    );
    let mut job =
        mpirun(&place, 2, &format!("{train} --out run")).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let logged = || fs::read_to_string(place.path("run/metrics.jsonl")).map_or(0, |text| text.lines().count());
    while logged() < 30 {
        assert!(job.try_wait().unwrap().is_none(), "the job ended early");
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    assert!(
        Command::new("sh")
            .args(["-c", "kill -KILL $(cat pid.1)"])
            .current_dir(place.0.path())
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(job.wait().unwrap().code(), Some(128 + 9), "ended by the rank's death, and not by the timeout");

    let steps = logged() as u64 + 5;
    copy(&place.path("run"), &place.path("alone"));
    assert_eq!(on_ranks(&place, 4, &format!("train --resume run --steps {steps}"))["step"], steps);
    place.json(&format!("train --resume alone --steps {steps}"));
    assert!(tacit_testkit::distance(&place.weights("run", steps), &place.weights("alone", steps)) < 1e-4);
}

#[test]
fn a_batch_that_does_not_divide_is_refused_before_anything_is_written() {
    let place = place();
    let Output { status, stderr, .. } = mpirun(&place, 2, "train ntp-star --batch-size 5 --out run").output().unwrap();
    let message = String::from_utf8_lossy(&stderr);
    assert!(status.code() == Some(2) && message.contains("use a multiple of 2, such as 6"), "{status}: {message}");
    assert!(!place.path("run").exists());
}
