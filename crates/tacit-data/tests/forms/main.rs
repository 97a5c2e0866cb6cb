//! The forms that data sets come in: what each is read as, and what is said about it.

mod binary;
mod chats;
mod choices;
mod columns;
mod layouts;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tacit_core::Result;
use tacit_data::{DataConfig, files};

thread_local! {
    static LOG: RefCell<String> = const { RefCell::new(String::new()) };
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        LOG.with_borrow_mut(|log| *log += &format!("{}: {}\n", record.level(), record.args()));
    }

    fn flush(&self) {}
}

/// A file, as it was read.
struct Read {
    rows: Result<Vec<files::Row>>,
    log: String,
}

fn inputs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/inputs")
}

fn read_path(path: &Path, settings: Value) -> Read {
    let _ = log::set_logger(&Logger);
    log::set_max_level(log::LevelFilter::Info);
    LOG.take();
    let config: DataConfig = serde_json::from_value(settings).unwrap();
    Read { rows: files::read(path, &config), log: LOG.take() }
}

fn input(name: &str) -> Read {
    read_path(&inputs().join(name), json!({}))
}

fn file_with(name: &str, bytes: impl AsRef<[u8]>, settings: Value) -> Read {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), bytes).unwrap();
    read_path(&folder.path().join(name), settings)
}

fn file(name: &str, bytes: impl AsRef<[u8]>) -> Read {
    file_with(name, bytes, json!({}))
}

/// JSON Lines of the items of `rows`.
fn rows_with(rows: Value, settings: Value) -> Read {
    file_with("a.jsonl", rows.as_array().unwrap().iter().map(|row| format!("{row}\n")).collect::<String>(), settings)
}

fn rows(rows: Value) -> Read {
    rows_with(rows, json!({}))
}

impl Read {
    #[track_caller]
    fn examples(&self) -> Value {
        self.rows.as_ref().unwrap().iter().map(|row| json!(row.example)).collect()
    }

    #[track_caller]
    fn is(self, expected: Value) -> Self {
        assert_eq!(self.examples(), expected, "{}", self.log);
        self
    }

    #[track_caller]
    fn has_answers(self, expected: &[&str]) -> Self {
        let answers: Vec<_> = self.rows.as_ref().unwrap().iter().map(|row| row.example.answer.as_str()).collect();
        assert_eq!(answers, expected, "{}", self.log);
        self
    }

    #[track_caller]
    fn says(self, words: &str) -> Self {
        assert!(self.log.contains(words), "{}", self.log);
        self
    }

    #[track_caller]
    fn without_warning(self) {
        assert!(!self.log.contains("WARN"), "{}", self.log);
    }

    #[track_caller]
    fn refused_with(self, words: &str) -> Self {
        let message = self.rows.as_ref().map(Vec::len).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
        self
    }
}
