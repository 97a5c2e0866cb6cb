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
        ("ntp-star --device tpu", "use cpu, wgpu or cuda"),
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
    place.fails(2, "generate run --prompt 1 --temperature -1", "temperature is -1");
    for (file, command) in [("best", "eval run"), ("step-00000004", "train --resume run")] {
        let file = format!("run/checkpoints/{file}.safetensors");
        place.write(&file, &place.read(&file)[..5000]);
        place.fails(2, command, &file);
    }
    place.fails(1, &format!("{train} --overwrite --set learning_rate=1e30"), "next_token");
    assert!(place.json("eval run")["loss"].is_f64());
}
