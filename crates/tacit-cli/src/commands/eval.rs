use std::path::{Path, PathBuf};

use serde_json::json;
use tacit_core::{Result, Sequence, require};
use tacit_data::files::{self, Row};
use tacit_data::{Split, Splits};
use tacit_train::write_atomically;

use super::generate::words;
use crate::arguments::Eval;
use crate::console::Answer;
use crate::device;
use crate::measure::measure;
use crate::recipe::Recipe;
use crate::run::Run;
use crate::source::locate;

pub fn run(arguments: &Eval) -> Result<Answer> {
    let device = device::open(&arguments.hardware.device)?;
    let flags = arguments
        .sampling
        .assignments()
        .into_iter()
        .chain(arguments.batch_size.map(|size| format!("eval.batch_size={size}")));
    let run = Run::open(&arguments.run, &arguments.settings.with(flags), &device)?;
    let ((model, step), splits) = (run.best_model(&device)?, run.splits()?);
    let data = run.encode(&splits.held_out())?;
    let own = arguments.data.as_ref().map(|file| data.encode(&rows_of(file, &run.recipe, &splits)?)).transpose()?;
    let sequences = own.as_deref().unwrap_or(data.test());
    if let Some(path) = &arguments.predictions {
        require!(
            sequences.iter().any(|sequence| sequence.source.is_some()),
            "running text has no prompts to predict from; give --data a file of prompts"
        );
        let is_input = arguments.data.iter().any(|file| {
            Path::new(file).canonicalize().is_ok_and(|file| path.canonicalize().is_ok_and(|path| path == file))
        });
        require!(
            !is_input && !path.is_dir(),
            "--predictions {} is the input or a folder; name another file",
            path.display()
        );
    }

    let (figures, predictions) = measure(&*model, &data, sequences, &run.recipe)?;
    if let Some(path) = &arguments.predictions {
        let mut thoughts = Vec::new();
        for batch in sequences.chunks(run.recipe.eval.batch_size) {
            thoughts.extend(model.thoughts(&Sequence::prompts(batch))?);
        }
        let line = |(index, (sequence, prediction)): (usize, (&Sequence, _))| {
            let (steps, answer) = data.read(sequence, prediction);
            let mut line = json!({"prompt": sequence.source.as_ref()?.prompt, "prediction": answer});
            if !steps.is_empty() {
                line["steps"] = steps.into();
            }
            if let Some(thought) = thoughts.get(index) {
                line["thought"] = words(&*run.tokenizer, thought).into();
            }
            if let Some(image) =
                sequence.source.as_ref().map(|example| &example.image).filter(|image| Path::new(image).is_file())
            {
                line["image"] = image.as_str().into();
            }
            Some(format!("{line}\n"))
        };
        write_atomically(path, sequences.iter().zip(&predictions).enumerate().filter_map(line).collect::<String>())?;
    }
    Ok(Answer::figures([("step".into(), step.into())].into_iter().chain(figures).collect()))
}

/// A file's rows. Of a folder with a test split, that split alone.
fn rows_of(data: &str, recipe: &Recipe, splits: &Splits) -> Result<Vec<Row>> {
    let path = PathBuf::from(locate(data)?);
    let mut rows = files::read(&path, &recipe.data)?;
    let (all, is_test) = (rows.len(), |row: &Row| row.split == Some(Split::Test));
    if path.is_dir() && rows.iter().any(is_test) {
        rows.retain(is_test);
        log::info!("evaluating on the test split of {data}: {} of {all} examples", rows.len());
    }
    splits.warn_of_overlap(&rows);
    Ok(rows)
}
