use super::*;

#[test]
fn bad_input_exits_with_2_before_anything_is_written() {
    let place = Place::new();
    place.write("typo.toml", "method = \"mutor\"\ntask = \"star\"\n[train]\nlerning_rate = 1\n");
    place.write("later.toml", "format = 2\nmethod = \"ntp\"");
    place.write("empty.jsonl", "");
    place.write("broken.jsonl", [place.read("sums.jsonl"), b"{\"question\": }\n".into()].concat());
    for (arguments, words) in [
        ("typo.toml", "typo.toml: there is no key \"train.lerning_rate\"; did you mean train.learning_rate?"),
        ("later.toml", "upgrade tacit"),
        ("lookahed-star", "did you mean lookahead-star?"),
        ("ntp-star --set lr=1", "did you mean train.learning_rate?"),
        ("ntp-star --set batch_size=1", "train.batch_size or eval.batch_size"),
        ("ntp-star --set mutor.weight=0.1", "no setting of this recipe's method"),
        ("ntp-star --set layers=-1", "model.layers: invalid value: integer `-1`, expected a whole number"),
        ("ntp-star --set dropout=nan", "model.dropout is NaN"),
        ("ntp-star --set frozen=head", "backbone.tokens"),
        ("ntp-star --set context=8", "set model.context to"),
        ("ntp-star --steps 0", "train.steps is 0"),
        ("ntp-star --device tpu", "use cpu, wgpu[:N] or cuda"),
        ("ntp-star --device cuda:99", "--device cpu"),
        ("mutor-star --set mutor.weight=1.5", "mutor.weight is 1.5"),
        ("--method ntp", "give --task or --data"),
        ("--method ntp --data absent.jsonl", "cannot read absent.jsonl"),
        ("--method ntp --data empty.jsonl", "holds no examples"),
        ("--method ntp --data broken.jsonl", "broken.jsonl, line 41"),
        ("--method cot --data prose.txt", "no written steps"),
    ] {
        place.fails(2, &format!("train {arguments}"), words);
    }
    place.fails(2, "eval nowhere", "is no run");
    assert!(!place.path("runs").exists());
}

#[test]
fn a_run_is_guarded_against_overwriting_damage_and_divergence() {
    let (place, train) = (Place::new(), format!("train ntp-star --steps 4 {TINY} --out run"));
    place.json(&train);
    place.fails(2, &train, "--overwrite");
    place.fails(2, &format!("{train} --overwrite --set heads=3"), "model.heads");
    place.fails(2, "train --resume run --set width=32", "cannot change");
    place.fails(2, "train --resume run --steps 3", "has taken 4");
    place.fails(2, "export run --to out --set heads=2", "model.heads cannot change");
    place.fails(2, "eval run --set test_file=sums.jsonl", "with --data");
    for part in ["checkpoints/best.safetensors", "splits/../splits/test.jsonl", "recipe.toml"] {
        place.fails(2, &format!("eval run --predictions run/{part}"), "a part of the run");
    }
    place.json("eval run --predictions run/predictions.jsonl --set context=2000");
    place.fails(2, "generate run --prompt 1 --temperature -1", "temperature is -1");
    let [best, earlier, latest] =
        ["best", "step-00000000", "step-00000004"].map(|name| format!("run/checkpoints/{name}.safetensors"));
    [&best, &earlier, &latest].into_iter().for_each(|file| place.write(file, &place.read(file)[..5000]));
    place.fails(2, "eval run", &best);
    place.fails(2, "train --resume run", &latest);
    place.fails(1, &format!("{train} --overwrite --set learning_rate=1e30"), "next_token");
    assert!(place.json("eval run")["loss"].is_f64());
}

#[test]
fn another_trainers_folder_is_not_overwritten() {
    let place = Place::new();
    fs::create_dir_all(place.path("theirs/splits")).unwrap();
    for name in ["metrics.jsonl", "recipe.toml", "splits/train.jsonl"] {
        place.write(&format!("theirs/{name}"), "theirs");
    }
    place.fails(2, &format!("train ntp-star --steps 1 {TINY} --out theirs --overwrite"), "is no run");
    assert_eq!(place.read("theirs/splits/train.jsonl"), b"theirs");
}

#[test]
fn rows_without_answers_are_predicted_and_never_passed_over_in_silence() {
    let place = Place::new();
    let own_names =
        String::from_utf8(place.read("sums.jsonl")).unwrap().replace("question", "q").replace("answer", "a");
    place.write("own.jsonl", &own_names);
    let columns = "--set prompt_column=q --set answer_column=a";
    place.json(&format!("train --method ntp --data own.jsonl --steps 1 {TINY} {columns} --out run"));
    place.write("open.jsonl", "{\"q\": \"twice 1\"}");
    assert_eq!(place.json("eval run --data open.jsonl --predictions open.out")["examples"], 1);
    place.fails(2, "eval run --data open.jsonl", "no column \"a\"");

    place.write("gap.jsonl", own_names + "{\"q\": \"twice 50\", \"a\": \"\"}");
    let log = String::from_utf8(place.command("eval run --data gap.jsonl").output().unwrap().stderr).unwrap();
    assert!(log.contains("1 of 41 examples have no answer") && log.contains("line 41"), "{log}");
}
