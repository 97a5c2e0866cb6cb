use super::*;

/// Sums with their steps as GSM8K marks them. Every tenth has no mark.
fn with_marked_sums(place: Place) -> Place {
    let row = |n: usize| {
        let steps = if n.is_multiple_of(10) {
            "Plainly so.".into()
        } else {
            format!("So <<{n}+0={n}>>{n}.\nThen <<{n}*2={}>>.", 2 * n)
        };
        format!(
            "{}\n",
            serde_json::json!({"question": format!("twice {n}"), "answer": format!("{steps}\n#### {}", 2 * n), "split": if n < 40 { "train" } else if n < 45 { "dev" } else { "test" }})
        )
    };
    place.write("marked.jsonl", (0..50).map(row).collect::<String>());
    place
}

#[test]
fn dart_says_what_it_makes_of_a_files_steps() {
    let (place, train) = (with_marked_sums(Place::new()), format!("train --method dart --steps 2 {TINY} --data"));
    place.write(
        "bare.jsonl",
        (0..9).map(|n| format!("{{\"prompt\": \"{n}?\", \"answer\": {n}}}\n")).collect::<String>(),
    );
    place.fails(2, &format!("{train} bare.jsonl"), "`steps` field");
    place.fails(2, &format!("{train} sums.jsonl"), "dart.drop_last_step = false");
    place.fails(2, &format!("{train} marked.jsonl --set write_steps=true"), "leave data.write_steps false");
    place.fails(2, &format!("{train} marked.jsonl --set context=16"), "set model.context to");

    let log =
        String::from_utf8(place.command(&format!("{train} marked.jsonl --out run")).output().unwrap().stderr).unwrap();
    assert!(
        log.contains("the steps are the <<…>> marks") && log.contains("4 of 40 training examples have an empty chain"),
        "{log}"
    );
    let result = place.json("eval run --predictions out.jsonl");
    assert!(
        result["step"] == 4
            && ["silent_match", "written_accuracy", "latency_ms"].iter().all(|key| result[key].is_f64())
    );
    let line: Value = String::from_utf8(place.read("out.jsonl")).unwrap().lines().next().unwrap().parse().unwrap();
    assert_eq!(line["thought"].as_array().unwrap().len(), 4);
    assert_eq!(place.json("generate run --prompt twice --thought")["thought"].as_array().unwrap().len(), 4);
}

#[test]
fn an_exported_dart_takes_the_silent_path_from_a_bare_prompt() {
    for (family, appended_by) in [("gpt2", "tokenizer"), ("llama2", "tokenizer"), ("gemma", "chat_template")] {
        let place = with_marked_sums(Place::new().with_model(family));
        place
            .json("train --method dart --model model --data marked.jsonl --steps 8 --set learning_rate=0.02 --out run");
        place.fails(2, "export run --to out --adapter", "leave --adapter out");
        place.json("export run --to out");
        let form = &serde_json::from_slice::<Value>(&place.read("out/config.json")).unwrap()["tacit"];
        assert!(form["prompt_suffix"][19] == "<st>" && form["appended_by"] == appended_by, "{form}");
        let write = |source: &str| place.json(&format!("generate {source} --prompt twice --max-tokens 8"));
        assert!(write("run") == write("--model out") && write("run") != write("--model model"), "{family}");
    }
}
