//! Life on a shared machine: hang-ups, Slurm, permissions, stray processes and terminals.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::process::Child;
use std::time::{Duration, Instant};

use super::*;

fn signal(name: &str, child: &Child) {
    assert!(Command::new("sh").args(["-c", &format!("kill -s {name} {}", child.id())]).status().unwrap().success());
}

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn a_hang_up_saves_and_stops_a_run_unless_nohup_started_it() {
    let place = Place::new();
    let train = format!("train ntp-star --steps 900000 --checkpoint-every 0 {TINY}");
    let logged =
        |run: &str| fs::read_to_string(place.path(run).join("metrics.jsonl")).map_or(0, |text| text.lines().count());
    // This is all that `nohup` does to signals.
    let mut kept = place.command_after("trap '' HUP", &format!("{train} --out kept"));
    let mut kept = kept.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until(|| logged("kept") > 0);
    signal("HUP", &kept);
    let lines = logged("kept");
    wait_until(|| logged("kept") > lines + 50 || kept.try_wait().unwrap().is_some());
    assert!(kept.try_wait().unwrap().is_none(), "the hang-up stopped it");
    signal("TERM", &kept);
    assert_eq!(kept.wait().unwrap().code(), Some(130));

    // The tests themselves may run under `nohup`.
    if Command::new("sh").args(["-c", "kill -s HUP $$"]).status().unwrap().code().is_none() {
        let mut stopped = place.start(&train, "stopped");
        signal("HUP", &stopped);
        assert!(stopped.wait().unwrap().code() == Some(130) && place.tree("stopped/checkpoints").len() >= 2);
    }
}

#[test]
fn a_shell_in_a_slurm_step_is_no_rank_of_it() {
    let place = Place::new();
    let train = format!("train ntp-star --steps 1 {TINY} --out run --overwrite");
    let task = [("SLURM_STEP_NUM_TASKS", "4"), ("SLURM_PROCID", "0")];
    let shells: [&[_]; 3] = [
        &task[..1],
        &[task[0], task[1], ("SLURM_PTY_PORT", "4000")],
        &[task[0], task[1], ("SLURM_STEP_ID", "4294967290")],
    ];
    for shell in shells {
        for command in ["devices", &train, "eval run"] {
            let (code, log) = ending(place.command(command).envs(shell.to_vec()));
            assert_eq!(code, Some(0), "{command} with {shell:?}: {log}");
        }
    }
    assert_eq!(ending(place.command("devices").envs(task)).0, Some(0));
    assert!(ending(place.command("eval run").envs(task)).1.contains("start this command once"));
}

#[test]
fn every_file_has_the_mode_that_the_umask_gives() {
    for (umask, mode) in [("022", 0o644), ("007", 0o660)] {
        let place = Place::new().with_reader("bert");
        let small =
            "--set encoder.model=bert --set planner.width=8 --set planner.heads=1 --set plan_steps=2 --set window=12";
        for command in [
            &format!("train --method ntp --data sums.jsonl --steps 1 {TINY} --out out/run"),
            &format!("train --method star-ldm --data prose.txt --steps 1 {TINY} {small} --out out/planned"),
            "export out/run --to out/exported",
        ] {
            let (code, log) = ending(&mut place.command_after(&format!("umask {umask}"), command));
            assert_eq!(code, Some(0), "{command}: {log}");
        }
        let mode_of = |name: &str| place.path(&format!("out/{name}")).metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(place.tree("out").into_keys().find(|name| mode_of(name) != mode), None);
        assert_eq!(mode_of("exported") & 0o666, mode);
    }
}

#[test]
fn a_reward_program_that_hangs_ends_with_tacit() {
    let place = Place::new();
    assert!(Command::new("mkfifo").arg(place.path("alive")).status().unwrap().success());
    // The pipe stays open for as long as the program or its child lives.
    place.write("hang.sh", "exec 3>alive\nsleep 100 &\nread -r _\necho >&3\nwait\necho outlived >&3\n");
    let mut train = place.command(&format!("train ntp-star --steps 1 {TINY} --set reward.program=sh,hang.sh"));
    let mut child = train.stderr(Stdio::null()).spawn().unwrap();
    let mut alive = fs::File::open(place.path("alive")).unwrap();
    alive.read_exact(&mut [0]).unwrap();
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(std::io::read_to_string(alive).unwrap(), "");
}

#[test]
fn escape_codes_in_data_and_names_stay_text() {
    let place = Place::new();
    let code = "\u{1b}]0;title\u{7}\u{9b}2J\r\u{7f}";
    let name = "*a*_\u{1b}[31m<b>`|.jsonl";
    let row = |number| {
        format!("{}\n", serde_json::json!({"prompt": format!("{number}"), "answer": format!("x{code}x"), code: 1}))
    };
    place.write(name, (0..40).map(row).collect::<String>());
    let learn = format!("--data {name} --steps 60 {TINY} --set learning_rate=0.02 --set warmup_steps=0");
    let mut shown = String::new();
    for command in [
        &format!("train --method ntp {learn}"),
        &format!("train --method ntp {learn} --out run"),
        &format!("data {name}"),
        &format!("data {name} --set answer_column=absent"),
        &format!("bench --methods mutor {learn} --seeds 1 --out suite"),
        "generate run --prompt 1 --max-tokens 30",
    ] {
        let Output { stdout, stderr, .. } = place.command(command).output().unwrap();
        shown = String::from_utf8([stdout, stderr].concat()).unwrap();
        assert!(!shown.contains(|symbol: char| symbol.is_control() && symbol != '\n'), "{command}: {shown:?}");
    }
    assert!(shown.contains(r"\u001b]0;title\u0007\u009b2J\u000d\u007f"), "{shown}");
    assert_eq!(
        place.json("generate run --prompt 1 --max-tokens 30")["text"].as_str().unwrap().trim(),
        format!("x{code}x")
    );
    assert!(place.read("suite/results.md").starts_with(br"On \*a\*\_ [31m\<b>\`\|.jsonl"));
}
