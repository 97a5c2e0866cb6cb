use std::io::{self, BufWriter, Write};
use std::path::Path;

use serde_json::json;
use tacit_core::{Error, Example, Result, Streams};
use tacit_data::{Split, files};

use crate::arguments::Data;
use crate::console::{Answer, written};
use crate::recipe::Draft;
use crate::run::{locate, task_of};

const DEFAULT_COUNT: u64 = 10;

/// Prints each example as it is read, so that a file of any size takes little memory.
/// One JSON object, which `json` asks for, has to hold them all.
pub fn run(arguments: &Data, json: bool) -> Result<Answer> {
    let recipe =
        Draft::new("ntp", arguments.task.as_deref().unwrap_or_default()).resolve(&arguments.settings.with([]))?;
    let (mut stdout, mut kept) = (BufWriter::new(io::stdout().lock()), Vec::new());
    let mut print = |example: Example| {
        if json {
            kept.push(example);
            return Ok(());
        }
        written(
            serde_json::to_writer(&mut stdout, &example)
                .map_err(io::Error::from)
                .and_then(|()| stdout.write_all(b"\n")),
        )
    };
    if let Some(task) = task_of(&recipe)? {
        let (split, streams) = (Split::named(&arguments.split).unwrap_or(Split::Train), Streams::new(recipe.seed));
        (0..arguments.count.unwrap_or(DEFAULT_COUNT))
            .try_for_each(|index| print(split.draw(&*task, streams.at(index))?))?;
    } else {
        let (mut left, mut enough) = (arguments.count.unwrap_or(u64::MAX), false);
        let read =
            files::read_each(Path::new(&locate(arguments.file.as_deref().unwrap_or_default())?), &recipe.data, |row| {
                if left > 0 {
                    print(row.example)?;
                }
                left = left.saturating_sub(1);
                enough = left == 0;
                if enough { Err(Error::Failure("the rest is not wanted".into())) } else { Ok(()) }
            });
        read.or_else(|error| if enough { Ok(()) } else { Err(error) })?;
    }
    written(stdout.flush())?;
    Ok(Answer { text: String::new(), json: json!({"examples": kept}) })
}
