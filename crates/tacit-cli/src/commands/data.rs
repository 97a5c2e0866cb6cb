use std::io::{self, BufWriter, Write};

use serde::Serialize;
use serde_json::json;
use tacit::data::Tokens;
use tacit::{Context, Result, Split, data};
use tacit_core::Example;
use tacit_data::images;

use crate::arguments::{Data, Score};
use crate::console::{Answer, written};
use crate::escape;

const DEFAULT_COUNT: u64 = 10;

#[derive(Serialize)]
struct Printed {
    #[serde(flatten)]
    example: Example,
    #[serde(skip_serializing_if = "Option::is_none")]
    sequences: Option<Vec<Tokens>>,
}

/// The verdicts are for programs, so only the JSON has them.
pub fn score(arguments: &Score, context: Context) -> Result<Answer> {
    let Score { data, predictions, task, settings } = arguments;
    let json = json!(match task {
        Some(task) => tacit::score_task(task, data, predictions, &settings.with([]), context)?,
        None => tacit::score(data, predictions, &settings.with([]), context)?,
    });
    let mut summary = json.clone();
    summary["verdicts"].take();
    Ok(Answer { text: Answer::figures(summary).text, json })
}

/// Prints each example as it is read, so that a file of any size takes little memory.
/// One JSON object, which `json` asks for, has to hold them all.
pub fn run(arguments: &Data, context: Context, json: bool) -> Result<Answer> {
    let assignments = arguments.settings.with([]);
    let mut stdout = BufWriter::new(io::stdout().lock());
    let mut kept = Vec::new();
    let mut print = |example: Example, sequences: Option<Vec<Tokens>>| {
        let example = Printed { example, sequences };
        if json {
            kept.push(example);
            return Ok(());
        }
        let line = serde_json::to_string(&example).expect("an example is plain text");
        written(writeln!(stdout, "{}", escape::text(&line)))
    };
    if let Some(file) = &arguments.file {
        let count = arguments.count;
        match &arguments.model {
            Some(model) => data::read_tokens(file, model, &assignments, count, context, |example, tokens| {
                print(example, Some(tokens))
            })?,
            None => data::read(file, &assignments, count, context, |example| print(example, None))?,
        }
    } else {
        let split = Split::named(&arguments.split).unwrap_or(Split::Train);
        let drawn = data::draw(arguments.task.as_deref().unwrap_or_default(), split, &assignments, context)?;
        let mut drawn = drawn.take(arguments.count.unwrap_or(DEFAULT_COUNT) as usize);
        if let Some(folder) = &arguments.out {
            return data::write_folder(drawn, folder).map(Answer::figures);
        }
        drawn.try_for_each(|example| print(images::inlined(example?), None))?;
    }
    written(stdout.flush())?;
    Ok(Answer { text: String::new(), json: json!({"examples": kept}) })
}
