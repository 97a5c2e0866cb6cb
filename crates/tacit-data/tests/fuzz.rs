//! Feeds the readers and verifiers mangled input. They may refuse it, but not panic.
//!
//! `TACIT_FUZZ_CASES=100000 cargo xtask test mangled` runs it for longer.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use rand::RngExt;
use rand::seq::IndexedRandom;
use tacit_core::{Example, Rng, Streams, Task};
use tacit_data::files::arc::ArcConfig;
use tacit_data::files::digits::DigitsConfig;
use tacit_data::files::{self, sudoku};
use tacit_data::tasks::*;
use tacit_data::{DataConfig, Scoring, images};

const BOARD: &str = "53..7....6..195....98....6.8...6...34..8.3..17...2...6.6....28....419..5....8..79";
const SAMPLES: [(&str, &str); 11] = [
    (
        "a.jsonl",
        "{\"question\": \"1+1\", \"answer\": \"<<1+1=2>>2\\n#### 2\"}\n{\"prompt\": \"b\", \"steps\": [\"c\"], \"answer\": 1e3}\n",
    ),
    (
        "a.json",
        "{\"train\": [{\"messages\": [{\"role\": \"user\", \"content\": \"a]\"}, {\"role\": \"assistant\", \"content\": \"b\"}]}]}",
    ),
    (
        "b.json",
        "[{\"question\": \"q\", \"choices\": {\"text\": [\"x\", \"y\"], \"label\": [\"A\", \"B\"]}, \"answerKey\": \"B\"}]",
    ),
    (
        "c.jsonl",
        "{\"prompt\": \"q\", \"options\": [\"A) x\", \"B) y\"], \"answer\": 1, \"image\": \"data:image/png;base64,iVBORw0KGgo=\"}\n",
    ),
    ("a.csv", "prompt,steps,answer\n\"a, \"\"b\"\"\",\"['c', 'd\\x41\\u00e9\\'']\",e\nf,[],g\n"),
    ("b.csv", "sep=;\nquestion;choices;answer\nq;\"['x' \"\"y\"\"]\";0\n"),
    ("a.tsv", "prompt\tanswer\n\"a\tb\nc\" d\te\n"),
    ("a.txt", "2*3||<<2*3=6>> <<6+1=7>> #### 7\n1||#### 1\n"),
    ("sudoku.csv", "quizzes,solutions\nBOARD,BOARD\n"),
    (
        "arc.json",
        "{\"train\": [{\"input\": [[1, 0]], \"output\": [[0], [1]]}], \"test\": [{\"input\": [[2]], \"output\": [[2]]}]}",
    ),
    ("3.json", "{\"data\": [0, 0.5, 1]}"),
];
const PIECES: [&str; 30] = [
    "\"",
    "'",
    "\\",
    "\\u",
    "\\x",
    "[",
    "]",
    "{",
    "}",
    "(",
    ")",
    ",",
    ":",
    "\n",
    "\r",
    "\t",
    " ",
    "\0",
    "\u{feff}",
    "é",
    "𝄞",
    "####",
    "||",
    "<<",
    ">>",
    "-",
    "/0",
    "null",
    "1e999",
    "99999999999999999999",
];

fn mangled(text: &str, rng: &mut Rng) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for _ in 0..rng.random_range(1..=4) {
        let start = rng.random_range(0..=bytes.len());
        let end = bytes.len().min(start + [0, 0, 1, 1, 3, 40][rng.random_range(0..6)]);
        let new = match rng.random_range(0..6) {
            0 => Vec::new(),
            1 => vec![rng.random()],
            2 => bytes[start..end].repeat(rng.random_range(2..20)),
            3 => bytes.choose(rng).copied().into_iter().collect(),
            _ => PIECES[rng.random_range(0..PIECES.len())].into(),
        };
        bytes.splice(start..end, new);
    }
    bytes
}

/// Calls `attempt` on many mangled forms of `text`. It says whether it accepted one, and this how many.
fn fuzz(text: &str, attempt: impl Fn(&[u8]) -> bool) -> usize {
    let cases = std::env::var("TACIT_FUZZ_CASES").map_or(300, |cases| cases.parse().unwrap());
    let accepts = |case: &u64| {
        let bytes = mangled(text, &mut Streams::new(*case).named(text).rng());
        catch_unwind(AssertUnwindSafe(|| attempt(&bytes))).unwrap_or_else(|_| panic!("on {}", bytes.escape_ascii()))
    };
    (0..cases).filter(accepts).count()
}

fn read(path: &Path) -> bool {
    let config = DataConfig::default();
    let rows = files::read(path, &config);
    rows.iter().flatten().for_each(|row| drop((config.steps(&row.example), images::of(&row.example))));
    [
        rows.is_ok(),
        sudoku::is_at(path) && sudoku::read_each(path, &config, &mut |_| Ok(())).is_ok(),
        files::arc::is_at(path) && ArcConfig::default().splits(path, &config).is_ok(),
        DigitsConfig::default().read(path).is_ok(),
    ]
    .contains(&true)
}

#[test]
fn mangled_files_are_read_or_refused() {
    let (folder, mut accepted) = (tempfile::tempdir().unwrap(), 0);
    for (name, text) in SAMPLES {
        let path = folder.path().join(name);
        accepted +=
            fuzz(&text.replace("BOARD", BOARD), |bytes| std::fs::write(&path, bytes).map(|()| read(&path)).unwrap());
    }
    assert!(
        accepted > 100,
        "the mangling must leave some files readable, or it reaches no further than their first check"
    );
}

#[test]
fn mangled_problems_and_answers_are_judged() {
    let tasks: [Box<dyn Task>; 12] = [
        Box::new(StarConfig::default().init().unwrap()),
        Box::new(GraphConfig::default().init().unwrap()),
        Box::new(MazeConfig::default().init().unwrap()),
        Box::new(SudokuConfig::four().init().unwrap()),
        Box::new(SudokuConfig::nine().init().unwrap()),
        Box::new(ArithmeticConfig::default().init().unwrap()),
        Box::new(MultiplicationConfig::default().init().unwrap()),
        Box::new(ScenesConfig::default().init().unwrap()),
        Box::new(QueensConfig::default().init().unwrap()),
        Box::new(ColouringConfig::default().init().unwrap()),
        Box::new(CountdownConfig::default().init().unwrap()),
        Box::new(GrammarConfig::default().init().unwrap()),
    ];
    for task in tasks {
        let example = task.generate(&mut Streams::new(0).rng());
        let problem = task.problem(&example.prompt, example.pixels.as_deref());
        let judge = |problem: &str, answer: &str| {
            let other = Example::new(problem, answer);
            drop((task.typed(problem), task.identity(problem), task.canonical(answer), task.board(problem, answer)));
            drop((
                task.conflicts(problem, answer),
                task.solutions(problem),
                task.augment(&other, &mut Streams::new(0).rng()),
            ));
            drop([Scoring::Auto, Scoring::Number, Scoring::Choice].map(|scoring| scoring.canonical(&other, answer)));
            task.verify(problem, answer)
        };
        fuzz(&problem, |bytes| judge(&String::from_utf8_lossy(bytes), &example.answer));
        let all = fuzz(&example.answer, |_| true);
        assert!(fuzz(&example.answer, |bytes| judge(&problem, &String::from_utf8_lossy(bytes))) < all / 2, "{problem}");
    }
}

#[test]
fn a_sudoku_whose_answer_has_a_blank_is_not_augmented() {
    let (task, mut rng) = (SudokuConfig::four().init().unwrap(), Streams::new(0).rng());
    let example = task.generate(&mut rng);
    assert!(task.augment(&example, &mut rng).is_some());
    assert!(task.augment(&Example::new(&example.prompt, &example.prompt), &mut rng).is_none());
}
