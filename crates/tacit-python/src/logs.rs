//! Keeps the library's log records until a waiting Python thread passes them to `logging`.

use std::sync::{Mutex, PoisonError};

use log::{Level, LevelFilter, Metadata, Record};
use pyo3::prelude::*;

static RECORDS: Mutex<Vec<(Level, String)>> = Mutex::new(Vec::new());

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        tacit::devices::is_for_users(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        let is_trial = std::thread::current().name().is_some_and(|name| name.starts_with(tacit_bench::TRIAL));
        if self.enabled(record.metadata()) && (!is_trial || record.level() == Level::Error) {
            RECORDS.lock().unwrap_or_else(PoisonError::into_inner).push((record.level(), record.args().to_string()));
        }
    }

    fn flush(&self) {}
}

/// Not at import, as the command has a logger of its own.
pub fn start() {
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

pub fn pass_on(watcher: &Bound<'_, PyAny>) -> PyResult<()> {
    let records = std::mem::take(&mut *RECORDS.lock().unwrap_or_else(PoisonError::into_inner));
    records.into_iter().try_for_each(|(level, text)| watcher.call_method1("log", (level.as_str(), text)).map(drop))
}
