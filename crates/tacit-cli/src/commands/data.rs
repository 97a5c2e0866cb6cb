use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use serde_json::json;
use tacit_core::{Error, Example, Result, Streams, require};
use tacit_data::{Split, images};

use crate::arguments::Data;
use crate::console::{Answer, written};
use crate::published;
use crate::recipe::Draft;
use crate::source::{locate, task_of};

const DEFAULT_COUNT: u64 = 10;

/// Prints each example as it is read, so that a file of any size takes little memory.
/// One JSON object, which `json` asks for, has to hold them all.
pub fn run(arguments: &Data, json: bool) -> Result<Answer> {
    let file = arguments.file.as_deref().map(locate).transpose()?;
    let task = arguments.task.as_deref().or_else(|| published::task_at(file.as_ref()?));
    let recipe = Draft::new("ntp", task.unwrap_or_default()).resolve(&arguments.settings.with([]))?;
    let mut stdout = BufWriter::new(io::stdout().lock());
    let mut kept = Vec::new();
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
    if let Some(task) = task_of(&recipe)?.filter(|_| file.is_none()) {
        let split = Split::named(&arguments.split).unwrap_or(Split::Train);
        let streams = Streams::new(recipe.seed);
        let mut drawn =
            (0..arguments.count.unwrap_or(DEFAULT_COUNT)).map(|index| split.draw(&*task, streams.at(index)));
        if let Some(folder) = &arguments.out {
            return write_folder(drawn, folder);
        }
        drawn.try_for_each(|example| print(images::inlined(example?)))?;
    } else {
        let file = file.ok_or_else(|| Error::Input(format!("{} has no generator; name its file", recipe.task)))?;
        let mut left = arguments.count.unwrap_or(u64::MAX);
        let mut enough = false;
        let read = published::read_each(&recipe, Path::new(&file), &recipe.data, |row| {
            if left > 0 {
                images::of(&row.example).map_err(|error| error.at(&row.place))?;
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

fn write_folder(examples: impl Iterator<Item = Result<Example>>, folder: &Path) -> Result<Answer> {
    let is_free = !folder.exists() || fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none());
    require!(is_free, "{} is not empty; remove it or choose another --out", folder.display());
    let path = folder.join("examples.jsonl");
    let failed = |cause| Error::writing(folder, cause);
    let mut count = 0;
    let mut lines = BufWriter::new(fs::create_dir_all(folder).and_then(|()| fs::File::create(&path)).map_err(failed)?);
    for example in examples {
        let mut example = example?;
        count += 1;
        if let Some(pixels) = example.pixels.take() {
            example.image = format!("images/{count:06}.png");
            let write = |()| fs::write(folder.join(&example.image), images::to_png(&pixels));
            fs::create_dir_all(folder.join("images")).and_then(write).map_err(failed)?;
        }
        writeln!(lines, "{}", json!(example)).map_err(failed)?;
    }
    lines.flush().map_err(failed)?;
    Ok(Answer::figures(json!({"file": path.display().to_string(), "count": count})))
}
