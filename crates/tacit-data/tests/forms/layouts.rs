use tacit_data::Split;
use tacit_data::files::arc::ArcConfig;

use super::*;

#[test]
fn each_of_pandas_layouts_is_a_table() {
    input("pandas-columns.json").has_answers(&["1", "2", "3"]);
    for layout in [
        json!({"prompt": {"x": "a", "y": "b"}, "answer": {"y": 2, "x": 1}}),
        json!({"prompt": ["a", "b"], "answer": [1, 2]}),
        json!({"0": {"prompt": "a", "answer": 1}, "1": {"prompt": "b", "answer": 2}}),
        json!({"columns": ["prompt", "answer"], "index": [0, 1], "data": [["a", 1], ["b", 2]]}),
        json!({"schema": {"fields": []}, "data": [{"prompt": "a", "answer": 1}, {"prompt": "b", "answer": 2}]}),
    ] {
        file("a.json", layout.to_string()).is(json!([{"prompt": "a", "answer": "1"}, {"prompt": "b", "answer": "2"}]));
    }
    file("a.json", r#"{"prompt": ["a", "b"], "answer": [1]}"#).refused_with("lengths [2, 1]");
}

#[test]
fn an_object_of_splits_keeps_them() {
    let list = json!([{"prompt": "a", "answer": 1}]);
    let read = file("a.json", json!({"version": 2, "train": list, "dev": list, "test": {"prompt": ["b"]}}).to_string());
    let splits: Vec<_> =
        read.says(r#"not used: "version""#).rows.unwrap().iter().map(|row| row.split.unwrap()).collect();
    assert_eq!(splits, [Split::Train, Split::Validation, Split::Test]);
    file("a.json", json!({"easy": list, "hard": list}).to_string())
        .refused_with("both hold rows; list one in data.ignore_columns");
}

#[test]
fn a_tasks_prefix_starts_each_prompt() {
    let prompt = "The top shelf has 4 jars and the low shelf has 9.\nHow many jars are on the low shelf?";
    input("task-prefix.json").is(json!([{"prompt": prompt, "answer": "9"}]));
}

#[test]
fn only_a_table_is_read_as_one() {
    input("header-word-in-data.csv").refused_with(r#"the columns are ["english", "french"]"#);
    let prose = std::fs::read_to_string(inputs().join("prose.txt")).unwrap();
    input("prose.txt").is(json!([{"text": prose}])).says("read as plain text");
    file_with("a.txt", "prompt,answer\na,b\n", json!({"format": "text"})).is(json!([{"text": "prompt,answer\na,b\n"}]));
    file_with("a.txt", "text\na\n", json!({"format": "table"})).is(json!([{"text": "a"}]));
}

#[test]
fn a_quote_may_follow_a_space() {
    input("space-before-quote.csv").is(json!([{"prompt": "a, b", "answer": "c"}]));
    file("a.csv", "prompt, answer\na, \"b, c\"\n").has_answers(&["b, c"]);
    file("a.csv", "prompt, answer\na, \"Hi\" he said\n").has_answers(&["\"Hi\" he said"]);
}

#[test]
fn a_markdown_table_has_no_row_of_dashes() {
    input("table.md").is(json!([{"prompt": "a", "answer": "b"}])).without_warning();
    file("a.md", "# Sums\n\nPrompt | Answer\n:-- | --:\n\"a\" \\| b | 1\n\nThe end\n")
        .is(json!([{"prompt": "\"a\" | b", "answer": "1"}]))
        .says("line 7: 1 row outside the table");
}

#[test]
fn arc_finds_its_solutions_and_knows_a_reordered_task() {
    let mut config = ArcConfig::default();
    config.canvas = 2;
    let tested = |path: &str| {
        let splits = config.splits(&inputs().join(path), &DataConfig::default()).unwrap();
        splits.examples(Split::Test).filter(|example| example.id.ends_with("/0")).cloned().collect::<Vec<_>>()
    };
    assert_eq!(tested("arc-solutions-beside/own_evaluation_challenges.json")[0].answer, "03..");
    assert_eq!(tested("arc-reordered").len(), 1);
}
