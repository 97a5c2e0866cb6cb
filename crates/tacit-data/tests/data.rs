//! Files in each form that people save, and what becomes of their examples.

use std::collections::HashSet;
use std::io::Write;
use std::sync::Arc;

use parquet::data_type::{ByteArrayType, DoubleType};
use tacit_core::{Data, Error, Example, Result, Turn};
use tacit_data::{ChoiceAnswers, DataConfig, Dataset, Split, Splits, TokenizerKind, TooLong, files};

const JSONL: &str = "{\"prompt\": \"Café, \\\"crème\\\"; 2 €?\", \"answer\": \"4\"}\n{\"prompt\": \"Two\\nlines\", \"answer\": \"1.5\"}\n";
const CSV: &str = "prompt,answer\n\"Café, \"\"crème\"\"; 2 €?\",4\n\"Two\nlines\",1.5\n";

fn clean() -> Vec<Example> {
    vec![Example::new("Café, \"crème\"; 2 €?", "4"), Example::new("Two\nlines", "1.5")]
}

/// Writes a file, and hands `work` the settings that name it.
fn with_file<T>(name: &str, bytes: impl AsRef<[u8]>, work: impl FnOnce(DataConfig) -> T) -> T {
    let (folder, mut config) = (tempfile::tempdir().unwrap(), DataConfig::default());
    config.file = folder.path().join(name).display().to_string();
    std::fs::write(&config.file, bytes).unwrap();
    work(config)
}

fn examples(config: DataConfig) -> Result<Vec<Example>> {
    Ok(files::read(config.file.as_ref(), &config)?.into_iter().map(|row| row.example).collect())
}

#[track_caller]
fn check(name: &str, bytes: impl AsRef<[u8]>, expected: &[Example]) {
    assert_eq!(with_file(name, bytes, examples).unwrap(), expected);
}

#[track_caller]
fn refused(name: &str, bytes: impl AsRef<[u8]>, words: &[&str]) {
    let Err(Error::Input(message)) = with_file(name, bytes, |config| Splits::from_files(&config)) else {
        panic!("accepted")
    };
    assert!(words.iter().chain([&name]).all(|word| message.contains(word)), "{message}");
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn encodings_and_line_ends_read_like_a_clean_file() {
    let prose = "Café, 2 €\n\nand \"more\"\n";
    let steps = [
        Example::new("Café 2 €?", "4").with_steps(vec!["<<2*1=2>>".into(), "<<2+2=4>>".into()]),
        Example::new("None", "0"),
    ];
    let forms = [
        ("a.jsonl", JSONL, clean()),
        ("a.csv", CSV, clean()),
        ("a.txt", prose, vec![Example::from_text(prose)]),
        ("a.txt", "Café 2 €?||<<2*1=2>> <<2+2=4>> #### 4\n\nNone|| #### 0\n", steps.into()),
    ];
    for (name, text, expected) in forms {
        let marked = format!("\u{feff}{text}");
        for text in [text, &marked, &text.replace('\n', "\r\n"), &text.replace('\n', "\r")] {
            check(name, text, &expected);
            check(name, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), &expected);
            check(name, text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>(), &expected);
        }
        check(name, encoding_rs::WINDOWS_1252.encode(text).0, &expected);
        check(&format!("{name}.gz"), gzip(text), &expected);
        check("no-extension", text, &expected);
    }
}

#[test]
fn a_character_or_line_end_may_straddle_two_reads() {
    for padding in ["", "x", "xx", "xxx", "xxxx"] {
        let text = padding.to_owned() + &"€\n".repeat(40_000);
        check("a.txt", text.replace('\n', "\r\n"), &[Example::from_text(text)]);
    }
}

#[test]
fn json_in_any_layout_reads_alike() {
    let rows: Vec<serde_json::Value> = JSONL.lines().map(|line| line.parse().unwrap()).collect();
    check("a.json", serde_json::to_string_pretty(&rows).unwrap(), &clean());
    check("a.json", JSONL, &clean());
    check("a.json", serde_json::json!({"version": 2, "data": rows}).to_string(), &clean());
    check(
        "a.jsonl",
        JSONL.replace("}\n", "}\n\n").replace("\"prompt\"", "\" Question \"").replace("answer", "COMPLETION"),
        &clean(),
    );
    check("a.jsonl", JSONL.replace("\"4\"", "4.0").replace("\"1.5\"", "1.5"), &clean());
    check(
        "a.jsonl",
        r#"{"prompt": 7, "answer": 123456789012345678901234567890}"#,
        &[Example::new("7", "123456789012345678901234567890")],
    );
}

#[test]
fn tables_in_any_layout_read_alike() {
    check(
        "a.csv",
        "sep=;\nMy questions;\n;\n No ; Question ;ANSWER\n1;\"Café, \"\"crème\"\"; 2 €?\";4\n;;\n\n2;\"Two\nlines\";1.5",
        &clean(),
    );
    check("a.tsv", "answer\tprompt\t\n4\tCafé, \"crème\"; 2 €?\t\n1.5\t\"Two\nlines\"\t\n", &clean());
    let named = |name, text: &str, columns: [&str; 2]| {
        with_file(name, text, |mut config| {
            [config.prompt_column, config.answer_column] = columns.map(String::from);
            examples(config).unwrap()
        })
    };
    assert_eq!(named("a.csv", &CSV.replace("prompt,answer", "Frage,Antwort"), ["frage", "Antwort"]), clean());
    assert_eq!(
        named("a.txt", "1\t0.5\t\"Good, very, very, good\n", ["3", "2"]),
        [Example::new("\"Good, very, very, good", "0.5")]
    );
}

#[test]
fn parquet_reads_like_the_rest() {
    let schema = parquet::schema::parser::parse_message_type(
        "message rows { required binary Question (UTF8); required double answer; }",
    );
    let mut writer =
        parquet::file::writer::SerializedFileWriter::new(Vec::new(), Arc::new(schema.unwrap()), Default::default())
            .unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let prompts: Vec<_> = clean().iter().map(|example| example.prompt.as_str().into()).collect();
    column.typed::<ByteArrayType>().write_batch(&prompts, None, None).unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<DoubleType>().write_batch(&[4.0, 1.5], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    let bytes = writer.into_inner().unwrap();
    check("a.parquet", &bytes, &clean());
    refused("a.parquet", &bytes[..bytes.len() - 9], &["Parquet"]);
}

#[test]
fn the_usual_fields_are_understood() {
    let worked = [Example::new("Q", "7").with_steps(vec!["a".into(), "b".into()])];
    check("a.jsonl", r#"{"question": "Q", "answer": "a\nb\n#### 7"}"#, &worked);
    check(
        "a.jsonl",
        r#"{"question": "Q", "answer": "7", "steps": ["a", "b"], "target": 3, "edges": [[1, 2]]}"#,
        &worked,
    );
    check("a.jsonl", r#"{"problem": "Q", "solution": "a\nb", "answer": 7}"#, &worked);
    check(
        "a.jsonl",
        r#"{"messages": [{"role": "user", "content": "Q"}, {"role": "assistant", "content": "a\nb\n#### 7"}]}"#,
        &worked,
    );
    check("a.jsonl", r#"{"instruction": "Add", "input": "1 2", "output": "3"}"#, &[Example::new("Add\n1 2", "3")]);
    check(
        "a.jsonl",
        r#"{"Body": "Ann has 3.", "Question": "How many?", "Answer": 3.0}"#,
        &[Example::new("Ann has 3.\nHow many?", "3")],
    );
    check(
        "a.jsonl",
        r#"{"text": "Fine", "label": 1} {"text": " Prose "} {"prompt": "Open"}"#,
        &[Example::new("Fine", "1"), Example::new("Prose", ""), Example::new("Open", "")],
    );
    check(
        "a.jsonl",
        r#"{"text": " Prose "} {"prompt": "Q", "answer": 1}"#,
        &[Example::from_text(" Prose "), Example::new("Q", "1")],
    );
    check(
        "a.jsonl",
        "{\"prompt\": \"Q\", \"answer\": \"#### Title\\nBody\"}",
        &[Example::new("Q", "#### Title\nBody")],
    );

    check(
        "a.txt",
        "My sums||\n||\nQ||s #### 7\nR|| #### 8",
        &[Example::new("Q", "7").with_steps(vec!["s".into()]), Example::new("R", "8")],
    );

    let mut chat = Example::new("Q", "A");
    chat.history = vec![Turn::new("system", "S")];
    check(
        "a.jsonl",
        r#"{"conversations": [{"from": "system", "value": "S"}, {"from": "human", "value": "Q"}, {"from": "gpt", "value": "A"}]}"#,
        &[chat],
    );
}

#[test]
fn an_answer_names_one_choice_or_is_refused() {
    let letter = |choices: &str, answer: &str, form| {
        with_file("a.csv", format!("question;choices;answer\nQ;{choices};{answer}\n"), |mut config| {
            config.choice_answers = form;
            examples(config).map_or_else(|error| error.to_string(), |found| found[0].answer.clone())
        })
    };
    for (choices, answer, form, expected) in [
        ("[1, 2, 4, 8]", "8", ChoiceAnswers::Auto, "D"),
        ("[1, 2, 4, 8]", "0", ChoiceAnswers::Auto, "A"),
        ("[1, 2, 4, 8]", "b", ChoiceAnswers::Auto, "B"),
        ("[1, 2, 4, 8]", "2", ChoiceAnswers::Text, "B"),
        ("[1, 2, 4, 8]", "2", ChoiceAnswers::Index, "C"),
        ("[1, 2, 4, 8]", "2", ChoiceAnswers::Auto, "set data.choice_answers to text or index"),
        ("[1, 2, 4, 8]", "8", ChoiceAnswers::Index, "give its index from 0"),
        ("['C', 'A', '']", "A", ChoiceAnswers::Letter, "A"),
        ("['C', 'A']", "A", ChoiceAnswers::Auto, "set data.choice_answers to text or letter"),
        ("['', 'x', 'y']", "1", ChoiceAnswers::Auto, "is blank; fill it in or remove it"),
    ] {
        let found = letter(choices, answer, form);
        assert!(found.ends_with(expected), "{answer} of {choices}: {found}");
    }
    let mut choice = [Example::new("Q\nA. B\nB. 1\nC. 0", "B")];
    choice[0].choices = ["B", "1", "0"].map(String::from).into();
    check("a.jsonl", r#"{"question": "Q", "choices": ["B", "1", "0"], "answer": 1}"#, &choice);
    check("a.jsonl", serde_json::to_string(&choice[0]).unwrap(), &choice);
}

#[test]
fn a_cell_may_hold_a_list_as_pandas_writes_it() {
    let worked = |steps: &[&str]| [Example::new("Q", "7").with_steps(steps.iter().map(|&step| step.into()).collect())];
    for (cell, steps) in [
        (r#"['a, b', "it's", 'c\n\\\xa0\u20ac']"#, &["a, b", "it's", "c\n\\\u{a0}€"][..]),
        ("['a' 'b']", &["a", "b"]),
        ("[a] and [b]", &["[a] and [b]"]),
        ("['open]", &["['open]"]),
    ] {
        check("a.tsv", format!("prompt\tsteps\tanswer\nQ\t{cell}\t7\n"), &worked(steps));
    }
}

#[test]
fn a_table_loses_no_quote() {
    let said = [Example::new("\"Hi\" he said", "1")];
    check("a.tsv", "prompt\tanswer\n\"Hi\" he said\t1\n", &said);
    check("a.csv", "\"My\" sayings\nprompt,answer\n\"\"\"Hi\"\" he said\" ,1\n", &said);
    refused("a.csv", format!("{CSV}\"Hi\" he said,1\n"), &["line 5", "closing quote"]);
    let far_down = format!("prompt\tanswer\n{}\"Hi\" he said\t1\n", "a\tb\n".repeat(20_000));
    refused("a.tsv", far_down, &["line 20002", "closing quote"]);
}

#[test]
fn a_row_that_is_held_out_is_never_taken_for_training() {
    let row = |split: &str| format!("{{\"prompt\": \"Q\", \"answer\": 1, \"split\": \"{split}\"}}\n");
    let rows = with_file("a.jsonl", ["Eval", "eval/test", "test_ood", "train", ""].map(row).concat(), |config| {
        files::read(config.file.as_ref(), &config).unwrap()
    });
    assert_eq!(
        rows.iter().map(|row| row.split).collect::<Vec<_>>(),
        [Some(Split::Validation), Some(Split::Test), Some(Split::Test), Some(Split::Train), None]
    );
    refused("a.jsonl", row("train") + &row("tset"), &["line 2", "tset"]);
}

#[test]
fn bad_files_are_refused_with_the_line_and_the_fix() {
    refused("a.jsonl", " \n", &["no examples"]);
    refused("a.csv", "prompt,answer\n", &["no examples"]);
    refused("a.jsonl", format!("{JSONL}{{\"prompt\": \"a\" \"answer\": 1}}\n"), &["line 3", "not valid JSON"]);
    refused("a.jsonl", format!("{JSONL}{{\"prompt\": \"a\"\n{JSONL}"), &["line 3", "never closed"]);
    refused("a.jsonl", format!("{JSONL}{{\"prompt\": \"a\n{JSONL}"), &["line 3", "not closed"]);
    refused("a.jsonl", format!("{JSONL}\nnonsense\n"), &["line 4", "no JSON object"]);
    refused("a.jsonl", format!("{JSONL}{{\"prompt\": \"a\"}}"), &["line 3", "no answer"]);
    refused("a.jsonl", r#"{"prompt": ["a"], "answer": 1}"#, &["line 1", "prompt holds a list"]);
    refused("a.jsonl", r#"{"frage": "a", "antwort": 1}"#, &["frage", "antwort", "data.prompt_column"]);
    refused("a.json", format!("[{JSONL}"), &["never closed"]);
    refused("a.csv", "prompt,question,answer\na,b,c\n", &["prompt and question", "data.prompt_column"]);
    refused("a.csv", "Frage;Antwort\na;b\n", &["\"Frage\", \"Antwort\"", "data.prompt_column"]);
    refused("a.csv", format!("{CSV}\na,b,c\n"), &["line 6", "3 fields"]);
    refused("a.csv", format!("{CSV}\"open,1\nb,2\n"), &["line 5", "never closed"]);
    refused("a.txt", "a||b #### 1\nc||d\n", &["line 2"]);
    refused("a.docx", b"PK\x03\x04\x14\0\0\0", &["not a text file"]);
    refused("a.jsonl.gz", &gzip(JSONL)[..40], &["cut"]);
    refused("a.jsonl", JSONL, &["too few"]);
    refused("a.jsonl", format!("{{\"prompt\": {}", "[".repeat(files::MAX_NESTING)), &["line 1", "nests"]);
    let huge = "x".repeat(files::MAX_ROW_BYTES + (1 << 17));
    refused("a.jsonl", format!("{JSONL}{{\"prompt\": \"{huge}\"}}"), &["line 3", "16 MiB"]);
    refused("a.csv", format!("{CSV}\"{huge}\",1\n"), &["line 5", "16 MiB"]);
}

fn sums(numbers: impl Iterator<Item = usize>) -> String {
    numbers
        .map(|number| format!("{{\"prompt\": \"{} plus one\", \"answer\": {}}}\n", number % 100, number + 1))
        .collect()
}

fn prompts(splits: &Splits) -> [HashSet<String>; 3] {
    [Split::Train, Split::Validation, Split::Test]
        .map(|split| splits.examples(split).map(|example| example.prompt.clone()).collect())
}

#[test]
fn a_file_gets_disjoint_splits_whatever_its_order() {
    let split = |text: String| prompts(&with_file("a.jsonl", text, |config| Splits::from_files(&config).unwrap()));
    let found = split(sums(0..200));
    assert_eq!(
        (found.each_ref().map(HashSet::len), found.iter().flatten().collect::<HashSet<_>>().len()),
        ([90, 5, 5], 100)
    );
    assert_eq!(found, split(sums((0..200).rev())));
}

#[test]
fn a_folder_keeps_the_splits_that_its_file_names_give() {
    let (folder, mut config) = (tempfile::tempdir().unwrap(), DataConfig::default());
    for (name, text) in [
        ("train-0.jsonl", sums(0..20)),
        ("train-1.json", sums(20..40)),
        ("dev.jsonl", sums(40..47)),
        ("README.txt", "About".into()),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    config.file = folder.path().display().to_string();
    assert_eq!(prompts(&Splits::from_files(&config).unwrap()).each_ref().map(HashSet::len), [38, 7, 2]);
}

#[test]
fn each_epoch_has_every_example_once_in_a_new_order() {
    let data = with_file("a.jsonl", sums(0..100), |config| Dataset::from_files(&config, 64, 3).unwrap());
    let drawn =
        |range| data.training(range).unwrap().into_iter().map(|sequence| sequence.prompt.tokens).collect::<Vec<_>>();
    let (first, second) = (drawn(0..90), drawn(90..180));
    assert_eq!([&first, &second].map(|epoch| epoch.iter().collect::<HashSet<_>>().len()), [90, 90]);
    assert_ne!(first, second);
    assert_eq!(drawn(85..95), [&first[85..], &second[..5]].concat());
}

#[test]
fn windows_of_running_text_lose_no_token() {
    let text: String = (0..300).map(|number| format!("{number} ")).collect();
    let data = with_file("a.txt", &text, |mut config| {
        (config.tokenizer, config.window) = (TokenizerKind::Char, 16);
        Dataset::from_files(&config, 64, 0).unwrap()
    });
    let joined = |windows: &[tacit_core::Sequence]| {
        let tokens: Vec<_> =
            windows[0].prompt.tokens.iter().chain(windows.iter().flat_map(|window| &window.answer)).copied().collect();
        data.tokenizer().decode(&tokens)
    };
    assert_eq!(joined(data.validation()) + &joined(data.test()), text[text.len() - 2 * (text.len() / 20)..]);
    assert!(data.validation().len() > 3 && data.decoding().is_none());
}

#[test]
fn an_example_longer_than_the_context_is_refused_or_dropped() {
    with_file(
        "a.jsonl",
        sums(0..50) + &format!("{{\"prompt\": \"{}\", \"answer\": 1}}", "7".repeat(90)),
        |mut config| {
            let message = Dataset::from_files(&config, 32, 0).err().unwrap().to_string();
            assert!(message.contains("line 51") && message.contains("set model.context to 92"), "{message}");
            config.too_long = TooLong::Drop;
            let data = Dataset::from_files(&config, 32, 0).unwrap();
            assert!(data.training(0..100).unwrap().iter().all(|sequence| sequence.prompt.tokens.len() < 32));
        },
    );
}

#[test]
fn marked_steps_are_the_marks_alone() {
    let steps = ["Half is 48/2 = <<48/2=24>>24, and 5 << 2 is <<5*4=20>>20.", "So x >> y.", "<<1+1=2>>"];
    let (example, mut config) =
        (Example::new("?", "2").with_steps(steps.map(String::from).into()), DataConfig::default());
    assert_eq!(config.steps(&example), steps);
    config.marked_steps = true;
    assert_eq!(config.steps(&example), ["<<48/2=24>>", "<<5*4=20>>", "<<1+1=2>>"]);
}
