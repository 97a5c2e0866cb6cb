//! A run fits itself into its memory, or says what to change.

use super::*;

const WIDE: &str = "train --method mutor --task star --steps 2 --set validation_examples=4 --set test_examples=4 \
                    --set layers=2 --set width=64 --set dropout=0";

#[test]
fn a_batch_that_does_not_fit_is_split_and_learns_the_same() {
    let place = Place::new();
    let train = WIDE.replace("mutor", "ntp") + " --batch-size 1024";
    let whole = place.json(&format!("{train} --out whole"));
    assert!(whole["estimated_memory_mb"].as_u64() > Some(150), "{whole}");
    let (code, log) = ending(place.command(&format!("{train} --out split")).env("TACIT_MEMORY_GB", "0.15"));
    assert!(code == Some(0) && log.contains("TACIT_MEMORY_GB allows") && log.contains("accumulated passes"), "{log}");
    let recipe: toml::Table = String::from_utf8(place.read("split/recipe.toml")).unwrap().parse().unwrap();
    let [size, passes] = ["batch_size", "accumulation"].map(|key| recipe["train"][key].as_integer().unwrap());
    assert!(passes > 1 && size * passes == 1024);
    assert!(tacit_testkit::distance(&place.weights("whole", 2), &place.weights("split", 2)) < 1e-4);

    // A run that moves to a smaller machine.
    let (code, log) = ending(place.command("train --resume whole --steps 3").env("TACIT_MEMORY_GB", "0.15"));
    assert!(code == Some(0) && log.contains("changed from here on: train.steps, train.batch_size"), "{log}");
}

#[test]
fn what_cannot_be_split_is_refused_with_the_settings_to_change() {
    let place = Place::new();
    place.write("long.txt", "The tide comes in and the tide goes out.\n".repeat(2000));
    let long = "train --method lookahead --data long.txt --set tokenizer=char --set window=2000 --set context=8000";
    for (arguments, limit, words) in [
        (&*format!("{long} --set layers=4"), "0.2", "data.window"),
        (&format!("{WIDE} --batch-size 65521"), "0.2", "lower train.batch_size"),
        (WIDE, "plenty", "TACIT_MEMORY_GB is \"plenty\""),
    ] {
        let (code, log) = ending(place.command(arguments).env("TACIT_MEMORY_GB", limit));
        assert!(code == Some(2) && log.contains(words), "{arguments}: {log}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_refused_allocation_is_advice_and_no_abort() {
    let huge = "bench step --layers 1 --dim 64 --heads 1 --seq 1024 --batch 256 --vocab 50000";
    let (code, log) = ending(Place::new().command_after("ulimit -v 400000", huge).env("RAYON_NUM_THREADS", "2"));
    assert!(code == Some(2) && log.contains("out of memory, as ulimit -v allows 0.4 GB; lower"), "{log}");
}
