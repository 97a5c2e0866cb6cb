use super::*;

#[test]
fn choices_read_alike_in_every_shape() {
    let expected = json!([{"prompt": "Q\nA. x\nB. y\nC. z", "choices": ["x", "y", "z"], "answer": "B"}]);
    let listed = json!([{"text": "x", "label": "A"}, {"text": "y", "label": "B"}, {"text": "z", "label": "C"}]);
    for row in [
        json!({"question": "Q", "choices": {"text": ["x", "y", "z"], "label": ["1", "2", "3"]}, "answerKey": "2"}),
        json!({"question": {"stem": "Q", "choices": listed}, "answerKey": "B"}),
        json!({"question": "Q", "options": {"A": "x", "B": "y", "C": "z"}, "answer": "y"}),
        json!({"question": "Q", "options": ["(a) x", "(b) y", "(c) z"], "correct": "(B)"}),
        json!({"question": "Q", "options": ["A)x", "B)y", "C)z"], "answer": "B) y"}),
        json!({"question": "Q", "mc1_targets": {"choices": ["x", "y", "z"], "labels": [0, 1, 0]}}),
        json!({"input": "Q", "target_scores": {"x": 0, "y": 1.0, "z": 0}}),
        json!({"ctx": "Q", "endings": ["x", "y", "z"], "label": "1"}),
        json!({"question": "Q", "opa": "x", "opb": "y", "opc": "z", "opd": "", "cop": 1}),
        json!({"question": "Q", "Option A": "x", "Option B": "y", "Option C": "z", "answer": "b"}),
        json!({"Problem": "Q", "options": "a ) x , b ) y , c ) z", "correct": "b"}),
        expected[0].clone(),
    ] {
        rows(json!([row])).is(expected.clone()).without_warning();
    }
    file_with("a.csv", "Q,x,y,z,B\n", json!({"prompt_column": "1", "choices_column": "2,3,4", "answer_column": "5"}))
        .is(expected);
}

#[test]
fn the_samples_have_their_choices() {
    let read = input("choices-in-columns.csv").has_answers(&["B"]);
    assert_eq!(read.examples()[0]["prompt"], "Which one floats?\nA. a nail\nB. a cork\nC. a brick\nD. a coin");
    input("choices-text-label.jsonl").is(
        json!([{"prompt": "Which one floats?\nA. a nail\nB. a cork", "choices": ["a nail", "a cork"], "answer": "B"}]),
    );
    input("options-lettered.jsonl").is(json!([{
        "prompt": "Every blick is green. Pim is a blick.\nTrue or false: Pim is green.\nA. True\nB. False",
        "choices": ["True", "False"], "steps": ["Pim is a blick.", "Pim is green."], "answer": "A",
    }]));
}

#[test]
fn the_whole_file_tells_how_answers_count() {
    let table =
        |answers: [u8; 2]| format!("sentence,option1,option2,answer\nQ,x,y,{}\nR,x,y,{}\n", answers[0], answers[1]);
    file("a.csv", table([1, 2])).has_answers(&["A", "B"]).says("its number from 1");
    file("a.csv", table([1, 0])).has_answers(&["B", "A"]).says("its index from 0");
    file("a.csv", table([1, 1])).refused_with("set data.choice_answers to index or number");
    file_with("a.csv", table([1, 1]), json!({"choice_answers": "number"})).has_answers(&["A", "A"]);
    // The first row alone could mean either.
    file("a.csv", "question;choices;answer\nQ;[1, 2, 4];2\nR;[5, 6, 7];7\n").has_answers(&["B", "C"]);
}

#[test]
fn the_right_answer_is_shuffled_among_its_distractors() {
    let row = |number| json!({"question": "Q", "distractor1": "a", "distractor2": "b", "correct_answer": format!("r{number}")});
    let mut letters = std::collections::BTreeSet::new();
    for row in rows((0..30).map(row).collect()).rows.unwrap() {
        let letter = row.example.answer.as_bytes()[0];
        assert!(row.example.choices[usize::from(letter - b'A')].starts_with('r'));
        letters.insert(letter);
    }
    assert_eq!(letters.len(), 3);
}

#[test]
fn operands_are_no_choices() {
    file("a.csv", "question,a,b,answer\n1+0,1,0,1\n")
        .is(json!([{"prompt": "1+0", "answer": "1"}]))
        .says(r#"not used: "a", "b""#);
}
