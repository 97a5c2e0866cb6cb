use serde_json::json;

use super::*;

const DATA: &str = "id,question,answer\nq1,Half?,0.5\nq2,Two?,2\nq3,Say it,the cat sat\n";

#[test]
fn score_judges_by_order_or_by_id() {
    let place = Place::new();
    place.write("data.csv", DATA);
    let score = "score --data data.csv --predictions p.jsonl";
    place.write(
        "p.jsonl",
        "\u{feff}{\"prediction\": \"1/2\"}\r\n\r\n{\"prediction\": \"1/2\"}\r\n{\"prediction\": null}",
    );
    assert_eq!(place.json(score)["verdicts"], json!([true, false, false]));
    assert_eq!(place.json(&format!("{score} --set scoring=exact"))["accuracy"], 0.0);

    let lines = [
        json!({"id": "q3", "prediction": "cat"}),
        json!({"id": "q2", "prediction": 2}),
        json!({"id": "q1", "prediction": "x"}),
    ];
    let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
    place.write("p.jsonl", &text);
    let scores = place.json(score);
    assert_eq!((&scores["verdicts"], &scores["rouge_1"]), (&json!([false, true, false]), &json!(0.5)));

    for (text, words) in [
        (text.replace("q1", "q9"), "line 3: no example is left with the id \"q9\""),
        (text.replace("\"prediction\":2", "\"output\":2"), "p.jsonl, line 2: missing field `prediction`"),
        (text.repeat(2), "has 6 predictions and data.csv has 3 examples"),
    ] {
        place.write("p.jsonl", text);
        place.fails(2, score, words);
    }
}

#[test]
fn evals_predictions_carry_their_verdicts_and_score_agrees() {
    let place = Place::new();
    let row = |number| format!("r{number},say {number},{}\n", if number % 4 == 0 { "no no" } else { "oh yes" });
    place.write("data.csv", format!("id,question,answer\n{}", (0..40).map(row).collect::<String>()));
    place.json(&format!("train --method ntp --data data.csv --steps 60 --out run {TINY} --set learning_rate=0.02"));
    let evaluated = place.json("eval run --data data.csv --predictions p.jsonl");
    let scored = place.json("score --data data.csv --predictions p.jsonl");
    let lines: Vec<Value> =
        String::from_utf8(place.read("p.jsonl")).unwrap().lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!((&lines[1]["id"], &lines[1]["answer"]), (&json!("r1"), &json!("oh yes")));
    assert_eq!(scored["verdicts"], lines.iter().map(|line| line["verdict"].clone()).collect::<Value>());
    assert!(scored["accuracy"].as_f64().unwrap() > 0.0);
    for key in ["accuracy", "rouge_1", "rouge_2", "rouge_l"] {
        assert_eq!(evaluated[key], scored[key], "{key}");
    }
}
