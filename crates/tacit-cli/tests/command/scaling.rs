use tacit_testkit::distance;

use super::*;

/// Runs with their last step. MuToR's rows differ in their targets and have dropout, GRAM carries state and rolls
/// out only some rows, and LaDi-RL drops groups and updates twice on each batch.
const RUNS: [(&str, u64); 3] = [
    ("--method mutor --data uneven.jsonl --steps 6 --set accumulation=2", 6),
    ("gram-queens --steps 6 --set queens.size=6 --set heads=2 --set coverage_samples=1 --set rollouts=0.75", 6),
    (
        "--method ladi --data uneven.jsonl --set stage_steps=3,60 --set train.steps=4 --set ladi.latents=4 --set policy.updates=2 \
         --set policy.kl_weight=0.1 --set stage_batch_sizes=4,4 --set stage_rates=1e-3,5e-3 --set train.batch_size=4",
        67,
    ),
];

pub fn place() -> Place {
    let place = Place::new();
    let row = |number: usize| {
        format!(
            "{{\"prompt\": \"{number}\", \"steps\": [\"{}\"], \"answer\": \"{}\"}}\n",
            number % 7,
            "x".repeat(1 + number % 3)
        )
    };
    place.write("uneven.jsonl", (0..40).map(row).collect::<String>());
    place
}

/// Holds the runs that `train` makes with these arguments to those of one device.
pub fn check_against_one_device(train: impl Fn(&Place, &str)) {
    check_with("", train);
}

/// The same with more settings.
pub fn check_with(settings: &str, train: impl Fn(&Place, &str)) {
    let place = place();
    for (run, last) in RUNS {
        let flags = format!(
            "{TINY} --set decay=constant --set warmup_steps=0 --set train.learning_rate=1e-3 --set train.epsilon=1e-6 --set log_every=1"
        );
        let arguments =
            format!("train {run} {flags} {settings} --set tokenizer=char --overwrite --checkpoint-every {}", last - 3);
        let arguments = if run.contains("ladi") { arguments.replace("--batch-size 4", "") } else { arguments };
        place.json(&format!("{arguments} --out whole"));
        train(&place, &format!("{arguments} --out split"));
        let [before, whole, split] =
            [("whole", last - 3), ("whole", last), ("split", last)].map(|(run, step)| place.weights(run, step));
        assert!(distance(&before, &whole) > 1e-3, "{run}: the last steps must change the weights");
        assert!(distance(&whole, &split) < 1e-4, "{run}: {}", distance(&whole, &split));
        let losses = |run: &str| {
            let lines = String::from_utf8(place.read(&format!("{run}/metrics.jsonl"))).unwrap();
            lines.lines().map(|line| line.parse::<Value>().unwrap()["loss"].as_f64().unwrap()).collect::<Vec<_>>()
        };
        assert!(distance(&losses("whole"), &losses("split")) < 1e-3, "{run}: the metrics are of the whole batch");

        // Each shard's carried state is in the checkpoint.
        fs::remove_file(place.path(&format!("split/checkpoints/step-{last:08}.safetensors"))).unwrap();
        train(&place, "train --resume split");
        assert!(place.weights("split", last) == split, "{run}");
        assert!(place.json("train --resume split --steps 8")["step"].as_u64() > Some(last), "{run}: on one device");
    }
}

#[test]
fn two_devices_end_with_the_weights_of_one() {
    check_against_one_device(|place, arguments| drop(place.json(&format!("{arguments} --device cpu,cpu"))));
}

#[test]
fn hardware_that_does_not_fit_is_refused_with_the_fix() {
    let place = Place::new();
    place.fails(2, "train ntp-star --device cpu,cpu,cpu --out run", "among 3 devices; use a multiple of 3, such as 66");
    place.fails(2, "train ntp-star --device cpu,cpu --set train.shard=true", "with mpirun");
    place.fails(2, "train ntp-star --set train.shard=true --set train.optimiser=muon", "Muon needs whole matrices");
    place.fails(2, "train ntp-star --device cpu:1", "tacit devices");
    place.fails(2, "generate run --prompt a --device cpu,cpu", "give --device one");
    let has = |feature: &str| place.json("devices")["features"].as_array().unwrap().contains(&feature.into());
    place.fails(2, "train ntp-star --device wgpu:99", if has("wgpu") { "check its driver" } else { "--features wgpu" });
    place.fails(2, "train ntp-star --device cuda:99", if has("cuda") { "check its driver" } else { "--features cuda" });
    let as_rank =
        |arguments| String::from_utf8(place.command(arguments).env("PMI_SIZE", "2").output().unwrap().stderr).unwrap();
    assert!(as_rank("eval run").contains("start this command once"));
    assert!(has("mpi") || as_rank("train ntp-star").contains("--features mpi"));
    assert!(!place.path("run").exists() && place.json("devices")["devices"][0]["name"] == "cpu");
}

#[test]
fn reads_and_shapes_grow_with_neither_steps_nor_weights() {
    let counted = Place::new().json("bench traffic --steps 30 --methods mutor,lookahead,gram");
    for row in counted["results"].as_array().unwrap() {
        let [reads, longer, larger] = ["Reads", "Reads, longer", "Reads, larger"].map(|key| row[key].as_f64().unwrap());
        assert!(reads > 0.0 && longer <= reads + 0.2 && larger <= reads + 0.2, "{row}");
        assert!(row["Method"] == "gram" || reads == 0.1, "{row}");
        let shapes = ["Shapes", "Shapes, longer", "Shapes, larger"].map(|key| row[key].as_f64().unwrap());
        assert!(shapes[0] > 0.0 && shapes[1] <= 1.25 * shapes[0] && shapes[2] == shapes[0], "{row}");
    }
}
