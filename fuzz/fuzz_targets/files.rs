//! Reads the input as a data file. Its first bytes choose the format, so the tests' files are its seeds as they are.
#![no_main]

use std::io::{Cursor, Read, Write};
use std::sync::LazyLock;

use tacit_data::{DataConfig, files};

static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

/// A workbook with this sheet. Mutations of the archive itself rarely get past its checksums.
fn workbook(sheet: &[u8]) -> Vec<u8> {
    let whole = include_bytes!("../../crates/tacit-data/tests/inputs/sheet.xlsx");
    let mut source = zip::ZipArchive::new(Cursor::new(whole)).unwrap();
    let mut copy = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let stored = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    for index in 0..source.len() {
        let mut part = source.by_index(index).unwrap();
        let mut bytes = Vec::new();
        part.read_to_end(&mut bytes).unwrap();
        let name = part.name().unwrap().into_owned();
        copy.start_file(&name, stored).unwrap();
        copy.write_all(if name.ends_with("sheet1.xml") { sheet } else { &bytes }).unwrap();
    }
    copy.finish().unwrap().into_inner()
}

fn read(name: &str, bytes: &[u8], config: &DataConfig) {
    let path = FOLDER.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    for row in files::read(&path, config).unwrap_or_default() {
        assert!(row.example.is_text() || !row.example.plain_prompt().trim().is_empty());
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut config = DataConfig::default();
    if bytes.len().is_multiple_of(8) {
        config.answer_column = "answer.0".into();
    }
    match bytes {
        [b'P', b'A', b'R', ..] => read("a.parquet", bytes, &config),
        [b'P', b'K', ..] => read("a.xlsx", bytes, &config),
        [b'<', ..] => read("a.xlsx", &workbook(bytes), &config),
        [0xff, 0xff, ..] => read("a.arrow", bytes, &config),
        [b'{' | b'[', ..] => {
            read("a.json", bytes, &config);
            let _ = files::arc::ArcConfig::default().splits(&FOLDER.path().join("a.json"), &config);
        }
        _ => ["a.csv", "a.txt"].into_iter().for_each(|name| read(name, bytes, &config)),
    }
});
