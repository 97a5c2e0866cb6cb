use tacit_data::Splits;

use super::*;

#[test]
fn an_input_ends_the_prompt() {
    let expected = json!([{"prompt": "Translate into French.\nThe door is open.", "answer": "La porte est ouverte."}]);
    input("question-input.jsonl").is(expected.clone()).without_warning();
    read_path(&inputs().join("alpaca-named-column.jsonl"), json!({"prompt_column": "instruction"})).is(expected);
    read_path(&inputs().join("question-input.jsonl"), json!({"ignore_columns": ["Input"]}))
        .is(json!([{"prompt": "Translate into French.", "answer": "La porte est ouverte."}]))
        .without_warning();
}

#[test]
fn one_line_says_how_a_file_was_read_and_a_warning_what_was_not() {
    let read = rows(json!([{"question": "Q", "answer": "s\n#### 1", "level": 3, "notes": " ", "meta": {"a": 1}}]));
    assert_eq!(read.log.lines().count(), 2);
    read.says(r#"read as JSON, with prompt from "question", answer from "answer"; an answer is steps, ####"#)
        .says(r#"not used: "level", "meta";"#);
    file("a.csv", "prompt,answer,,\nQ,1,,x\n").says(r#"not used: "column 4";"#);
    file("a.csv", "My sums\n\nprompt,answer\nQ,1\n").says("line 1: 1 row above the header skipped");
}

#[test]
fn a_column_that_first_comes_far_down_is_still_read() {
    let mut all = vec![json!({"prompt": "Q", "answer": "1"}); 1500];
    all.push(json!({"prompt": "Q", "answer": "2", "system": "S", "input": "I", "source": "web"}));
    all.push(json!({"instruction": "R", "output": "3"}));
    let read = rows(all.into()).says(r#"not used: "source";"#).says(r#"prompt from "instruction""#);
    assert_eq!(
        read.examples()[1500],
        json!({"history": [{"role": "system", "content": "S"}], "prompt": "Q\nI", "answer": "2"})
    );
    assert_eq!(read.examples()[1501], json!({"prompt": "R", "answer": "3"}));
}

#[test]
fn a_row_does_not_change_what_a_column_means() {
    let mut config = DataConfig::default();
    config.file = inputs().join("blank-label.csv").display().to_string();
    let message = Splits::from_files(&config).unwrap_err().to_string();
    assert!(message.contains("line 9: this row has no answer"), "{message}");
    rows(json!([{"problem": "Q", "solution": "s", "answer": "1"}, {"problem": "R", "solution": "t"}]))
        .has_answers(&["1", ""]);
}

#[test]
fn a_setting_takes_a_path() {
    let row = json!([{"item": {"Ask": "Q", "seed": 4}, "gold": [{"value": 7}, {"value": 8}], "a.b": "c"}]);
    let settings = json!({"prompt_column": "item.ask", "answer_column": "gold[0].value", "id_column": "a.b"});
    rows_with(row.clone(), settings)
        .is(json!([{"prompt": "Q", "answer": "7", "id": "c"}]))
        .says(r#""item.seed", "gold.1""#);
    rows_with(row.clone(), json!({"prompt_column": "item.asked"})).refused_with(r#"there is no column "item.asked""#);
    rows_with(row, json!({"prompt_column": "item"})).refused_with("such as item.Ask");
}

#[test]
fn a_list_of_answers_is_one_answer_or_all_that_are_right() {
    let settings = json!({"prompt_column": "sQuestion", "answer_column": "lSolutions"});
    read_path(&inputs().join("multiarith-lists.json"), settings).has_answers(&["7"]);
    rows(json!([{"question": "Q", "answers": {"text": ["a", "a", "b"], "answer_start": [1, 1, 5]}}]))
        .is(json!([{"prompt": "Q", "answer": "a", "other_answers": ["b"]}]));
    rows(json!([{"question": "Q", "answer": [3, 5]}])).refused_with("such as answer.0");
    file("a.csv", "prompt,answer\nQ,[3]\n").has_answers(&["[3]"]);
}

#[test]
fn only_good_answers_are_learned() {
    input("kto-label-false.jsonl")
        .refused_with("no examples")
        .says("2 rows left out, with an answer that is marked as bad");
    let kto = "prompt,completion,label\nQ,41,False\nQ,42,True\n";
    file("a.csv", kto).has_answers(&["42"]).says("line 2: 1 row left out");
    file_with("a.csv", kto, json!({"ignore_columns": ["label"]})).has_answers(&["41", "42"]);
    file_with("a.csv", kto, json!({"answer_column": "label"})).has_answers(&["False", "True"]);
    file("a.csv", "question,answer,label\nQ,a,0\n").has_answers(&["a"]).says(r#"not used: "label""#);
    file_with("a.csv", "question,answer,ok\nQ,a,0\nQ,b,1\n", json!({"label_column": "ok"})).has_answers(&["b"]);
    input("dpo-chosen.jsonl").has_answers(&["42"]).says(r#"not used: "rejected""#);
    rows(json!([{"chosen": "The sky is blue.", "rejected": "The sky is brown."}]))
        .is(json!([{"prompt": "The sky is", "answer": "blue."}]));
}

#[test]
fn a_worked_answer_is_split_only_if_the_file_is_so() {
    let whole = ["Take a coat and a map.\n\n#### Have a good trip!", "Card ending #### 4417"];
    input("markdown-heading.jsonl").has_answers(&whole);
    read_path(&inputs().join("markdown-heading.jsonl"), json!({"worked_answers": "hashes"}))
        .has_answers(&["Have a good trip!", "4417"]);
    let gsm = json!([{"prompt": "Q", "answer": "a\n#### 1"}, {"prompt": "R", "answer": "b\n#### 2"}, {"prompt": "S", "answer": "3"}]);
    rows(gsm.clone()).has_answers(&["1", "2", "3"]).says("line 3: 1 row kept whole");
    rows_with(gsm, json!({"worked_answers": "whole"})).has_answers(&["a\n#### 1", "b\n#### 2", "3"]);
    input("math-boxed.jsonl")
        .is(json!([{"prompt": "Halve 14.", "steps": ["Two sevens make 14, so we get $\\boxed{7}$."], "answer": "7"}]));
    rows_with(json!([{"prompt": "Q", "answer": "<think>\na\n</think>\n\n7"}]), json!({"worked_answers": "think"}))
        .is(json!([{"prompt": "Q", "steps": ["a"], "answer": "7"}]));
}

#[test]
fn code_keeps_its_white_space() {
    input("code-indent.jsonl")
        .is(json!([{"prompt": "def twice(n):\n", "answer": "    doubled = n * 2\n    return doubled\n"}]));
    rows(json!([{"prompt": " Q \n", "completion": " a\n"}])).is(json!([{"prompt": "Q", "answer": "a"}]));
}

#[test]
fn what_python_writes_for_a_missing_number_is_blank() {
    file("a.jsonl", r#"{"prompt": "NaN?", "score": NaN, "range": [-Infinity, Infinity], "answer": 1}"#)
        .is(json!([{"prompt": "NaN?", "answer": "1"}]))
        .says(r#"not used: "range";"#);
    file("a.jsonl", r#"{"prompt": "Q", "answer": NaN}"#).has_answers(&[""]);
}
