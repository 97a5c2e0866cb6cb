//! TensorBoard's event files: protocol buffers of the type `Event`, framed as TFRecords.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::Value;

// The numbers of the fields, in TensorFlow's event.proto and summary.proto.
const WALL_TIME: u8 = 1;
const STEP: u8 = 2;
const FILE_VERSION: u8 = 3;
const SUMMARY: u8 = 5;
const SESSION_LOG: u8 = 7;
const VALUE: u8 = 1;
const TAG: u8 = 1;
const SIMPLE_VALUE: u8 = 2;
const STATUS: u8 = 1;
const START: u64 = 1;

/// The events of one call of the trainer.
pub struct EventFile(File);

impl EventFile {
    /// A new file in `folder`. TensorBoard drops what earlier files say of `first_step` and after.
    pub fn create(folder: &Path, first_step: u64) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        // TensorBoard reads them in the order of their names.
        let name = format!("events.out.tfevents.{:010}.{:06}", now() as u64, fs::read_dir(folder)?.count());
        let mut events = Self(File::create(folder.join(name))?);
        events.write(0, &bytes(FILE_VERSION, b"brain.Event:2"))?;
        events.write(first_step, &bytes(SESSION_LOG, &number(STATUS, START)))?;
        Ok(events)
    }

    /// Writes the numbers in a line of metrics, each as `SPLIT/NAME`.
    pub fn log(&mut self, line: &Value) -> io::Result<()> {
        let split = line["split"].as_str().unwrap_or_default();
        let scalar = |(name, value): (&String, &Value)| {
            let value = value.as_f64().filter(|_| name != "step")? as f32;
            let tag = bytes(TAG, format!("{split}/{name}").as_bytes());
            Some(bytes(VALUE, &[&tag[..], &[SIMPLE_VALUE << 3 | 5], &value.to_le_bytes()].concat()))
        };
        let summary: Vec<_> = line.as_object().into_iter().flatten().filter_map(scalar).flatten().collect();
        self.write(line["step"].as_u64().unwrap_or_default(), &bytes(SUMMARY, &summary))
    }

    fn write(&mut self, step: u64, field: &[u8]) -> io::Result<()> {
        let event = [&[WALL_TIME << 3 | 1][..], &now().to_le_bytes(), &number(STEP, step), field].concat();
        self.0.write_all(&record(&event))
    }
}

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

fn record(event: &[u8]) -> Vec<u8> {
    let masked = |bytes: &[u8]| crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes();
    let length = (event.len() as u64).to_le_bytes();
    [&length[..], &masked(&length), event, &masked(event)].concat()
}

fn varint(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
    bytes
}

fn number(field: u8, value: u64) -> Vec<u8> {
    [vec![field << 3], varint(value)].concat()
}

fn bytes(field: u8, contents: &[u8]) -> Vec<u8> {
    [&[field << 3 | 2][..], &varint(contents.len() as u64), contents].concat()
}

/// The expected bytes are those of the `tensorboard` package's `Event` and `RecordWriter`.
#[test]
fn a_line_of_metrics_is_written_as_tensorboard_writes_it() {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    assert_eq!(hex(&record(b"tacit")), "0500000000000000eab2043e7461636974f390c0c4");
    let folder = tempfile::tempdir().unwrap();
    let line = serde_json::json!({"step": 300, "stage": "train", "split": "train", "loss": 0.5, "accuracy": null});
    EventFile::create(folder.path(), 300).unwrap().log(&line).unwrap();
    let written = hex(&fs::read(fs::read_dir(folder.path()).unwrap().next().unwrap().unwrap().path()).unwrap());
    assert!(
        written.contains("10ac023a020801") && written.contains("10ac022a130a110a0a747261696e2f6c6f7373150000003f"),
        "{written}"
    );
}
