//! The readers of Sudoku files, ARC tasks and digits.

use std::path::PathBuf;

use serde_json::json;
use tacit_core::{Example, Result, Streams, Task};
use tacit_data::files::arc::{self, ArcConfig};
use tacit_data::files::digits::{self, DigitsConfig};
use tacit_data::files::sudoku;
use tacit_data::tasks::SudokuConfig;
use tacit_data::{DataConfig, Split};
use tempfile::TempDir;

fn write(folder: &TempDir, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
    let path = folder.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, contents).unwrap();
    path
}

fn puzzle() -> Example {
    let drawn = SudokuConfig::nine().init().unwrap().generate(&mut Streams::new(0).rng());
    Example::new(drawn.prompt, drawn.answer)
}

fn puzzles(text: &str) -> Result<Vec<Example>> {
    let (folder, mut read) = (TempDir::new().unwrap(), Vec::new());
    sudoku::read_each(&write(&folder, "p.txt", text), &DataConfig::default(), &mut |row| {
        read.push(row.example);
        Ok(())
    })?;
    Ok(read)
}

#[test]
fn a_sudoku_reads_the_same_in_every_published_form() {
    let Example { prompt: dots, answer, .. } = puzzle();
    let (zeros, folder) = (dots.replace('.', "0"), TempDir::new().unwrap());
    let rows: Vec<_> = (0..9).map(|row| &zeros[9 * row..][..9]).collect();
    let boxed = |band: &[&str]| {
        band.iter().map(|row| format!("{} | {} | {}\n", &row[..3], &row[3..6], &row[6..])).collect::<String>()
    };
    let forms = [
        format!("{dots}\n"),
        format!("\u{feff}# a comment\r\n\r\n{zeros} \r\n"),
        format!("quizzes,solutions\n{zeros},{answer}\n"),
        format!("solution;puzzle;rating\n\"{answer}\";\"{dots}\";3\n"),
        format!("00015097c6c3 {zeros}  7.2\n"),
        format!("Grid 01\n{}\n", rows.join("\n")),
        rows.chunks(3).map(boxed).collect::<Vec<_>>().join("----+-----+----\n"),
        rows.chunks(3).map(boxed).map(|band| format!(".----.-----.----.\n{band}")).collect(),
        format!("{}\n", json!({"prompt": zeros})),
    ];
    for form in forms {
        assert_eq!(puzzles(&form.repeat(2)).unwrap(), [puzzle(), puzzle()], "{form}");
        assert!(sudoku::is_at(&write(&folder, "p.txt", &form)), "{form}");
    }
    for other in ["prompt,answer\n123456789,5\n".into(), "3141592653".repeat(8) + "5", "01".repeat(40) + "0"] {
        assert!(!sudoku::is_at(&write(&folder, "p.txt", &other)), "{other}");
    }
}

#[test]
fn a_bad_sudoku_is_named_with_its_line_and_one_without_a_solution_gets_no_answer() {
    let Example { prompt, answer, .. } = puzzle();
    let cases = [
        (prompt[1..].to_owned(), "80 cells"),
        (prompt[..20].to_owned(), "20 cells"),
        (format!("{}x", &prompt[1..]), "cell 81 is 'x'"),
        (format!("{:.<81}", "5........5"), "column 1 has two 5s"),
        (format!("{prompt},{}.", &answer[..80]), "the solution has a blank"),
        (prompt.replace('.', "x"), "is 'x'"),
        (format!("{},{answer}", prompt.replace('.', "_")), "is '_'"),
        (format!("{},{answer}", &prompt[..30]), "has no blank"),
        ("12.......\n.........".into(), "has 2 rows"),
        ("75xx9xxxx".into(), "'x' is no cell"),
        ("8.30201E+79".into(), "spreadsheet"),
    ];
    for (line, words) in cases {
        let message = puzzles(&format!("{prompt}\n{line}\n{prompt}\n")).unwrap_err().to_string();
        assert!(message.contains("line 2") && message.contains(words), "{message}");
    }
    assert_eq!(puzzles(&format!("{:.<81}", "12345678.........9")).unwrap()[0].answer, "");
}

fn arc_folder(hidden: u8) -> TempDir {
    let folder = TempDir::new().unwrap();
    let pair = |colour: u8| json!({"input": [[1, 2, 0], [3, 4, 5]], "output": [[colour, 7], [0, 8], [9, 9]]});
    let task = json!({"train": [pair(1), pair(2)], "test": [pair(hidden), {"input": vec![[1]; 5], "output": [[1]]}]});
    ["training/a.json", "evaluation/b.json"].iter().for_each(|name| drop(write(&folder, name, task.to_string())));
    folder
}

fn arc_config() -> ArcConfig {
    let mut config = ArcConfig::default();
    config.canvas = 4;
    config
}

#[test]
fn no_arc_test_output_reaches_training_or_validation() {
    let [one, other] =
        [3, 4].map(|hidden| arc_config().splits(arc_folder(hidden).path(), &DataConfig::default()).unwrap());
    for (split, count) in [(Split::Train, 30), (Split::Validation, 2), (Split::Test, 9)] {
        assert_eq!(
            (one.rows(split).len(), one.examples(split).eq(other.examples(split))),
            (count, split != Split::Test)
        );
    }
    let first = one.examples(Split::Train).next().unwrap();
    assert_eq!((first.prompt.as_str(), first.answer.as_str()), ("120.345.........", "17..08..99......"));
    assert!(arc::is_at(arc_folder(3).path()) && one.examples(Split::Test).all(|example| example.puzzle >= Some(8)));
}

#[test]
fn arc_predictions_are_turned_back_before_they_vote() {
    let splits = arc_config().splits(arc_folder(3).path(), &DataConfig::default()).unwrap();
    let examples: Vec<_> = splits.examples(Split::Test).collect();
    assert_eq!(examples.iter().map(|example| &example.answer).collect::<std::collections::HashSet<_>>().len(), 9);
    // Most predictions copy the input, and the rest are right. The second test input is too large for the canvas.
    let guess =
        |(index, example): (usize, &&Example)| if index < 6 { example.prompt.clone() } else { example.answer.clone() };
    let attempts = arc_config().attempts(examples.iter().copied().zip(examples.iter().enumerate().map(guess)));
    assert_eq!([1, 2].map(|count| attempts.score(count)), [Some(0.0), Some(0.5)]);
    let first = json!({"attempt_1": [[1, 2, 0], [3, 4, 5]], "attempt_2": [[3, 7], [0, 8], [9, 9]]});
    assert_eq!(attempts.submission(), json!({"b": [first, {"attempt_1": [[0]], "attempt_2": [[0]]}]}));
}

#[test]
fn the_competitions_arc_files_are_read_and_a_bad_grid_is_named() {
    let (folder, pair) = (TempDir::new().unwrap(), json!({"input": [[1]], "output": [[2]]}));
    write(
        &folder,
        "arc-agi_evaluation_challenges.json",
        json!({"t": {"train": [pair], "test": [{"input": [[3]]}]}}).to_string(),
    );
    let answer = || {
        arc_config()
            .splits(folder.path(), &DataConfig::default())
            .map(|splits| splits.rows(Split::Test)[0].example.answer.clone())
    };
    assert_eq!(answer().unwrap(), "");
    write(&folder, "arc-agi_evaluation_solutions.json", r#"{"t": [[[4]]]}"#);
    assert_eq!(answer().unwrap(), "4...............");
    write(&folder, "arc-agi_evaluation_solutions.json", r#"{"t": [[[4], [1, 2]]]}"#);
    assert!(answer().unwrap_err().to_string().contains("task t: test pair 1 has a grid of the wrong shape"));
}

#[test]
fn two_arc_tasks_with_one_name_are_refused() {
    let (folder, pair) = (arc_folder(3), json!({"input": [[1]], "output": [[2]]}));
    write(&folder, "evaluation/a.json", json!({"train": [pair], "test": [pair]}).to_string());
    let message = arc_config().splits(folder.path(), &DataConfig::default()).err().unwrap().to_string();
    assert!(message.contains("training") && message.contains("different tasks named a"), "{message}");
}

#[test]
fn digits_read_the_same_from_idx_and_from_an_archive_of_json() {
    let (folder, config) = (TempDir::new().unwrap(), DigitsConfig::default());
    let levels: Vec<u8> = (0..784).map(|pixel| if [1, 28, 783].contains(&pixel) { 128 } else { 127 }).collect();
    let idx = [&[0, 0, 8, 3, 0, 0, 0, 1, 0, 0, 0, 28, 0, 0, 0, 28], &levels[..]].concat();
    let images = write(&folder, "t10k-images-idx3-ubyte", &idx);
    assert!(config.read(&images).unwrap_err().to_string().contains("t10k-labels-idx1-ubyte"));
    write(&folder, "t10k-labels-idx1-ubyte", [0, 0, 8, 1, 0, 0, 0, 1, 7]);

    let text = json!({"data": levels.iter().map(|&level| f64::from(level) / 255.0).collect::<Vec<_>>()}).to_string();
    let mut archive = tar::Builder::new(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast()));
    archive.append_path_with_name(write(&folder, "7.json", text), "digits/7.json").unwrap();
    let packed = write(&folder, "digits.tar.gz", archive.into_inner().unwrap().finish().unwrap());
    for (path, split) in [(&images, Some(Split::Test)), (&packed, None)] {
        let rows = config.read(path).unwrap();
        assert!(digits::is_at(path) && rows.len() == 1 && rows[0].split == split);
        assert_eq!(rows[0].example, Example::new("7", format!("6{}8", "0".repeat(194))));
        assert_eq!(config.pixels(&rows[0].example.answer), levels.iter().map(|&level| level > 127).collect::<Vec<_>>());
    }
    write(&folder, "clothes/t10k-labels-idx1-ubyte", [0, 0, 8, 1, 0, 0, 0, 1, 3]);
    assert!(config.read(folder.path()).unwrap_err().to_string().contains("label different sets"));
    for length in [4, 10, 700] {
        assert!(config.read(&write(&folder, "t10k-images-idx3-ubyte", &idx[..length])).is_err());
    }
}
