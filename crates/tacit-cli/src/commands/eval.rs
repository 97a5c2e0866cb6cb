use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tacit_core::{Prompt, Result, Sequence, require};
use tacit_data::files::{self, Row};
use tacit_data::{Split, Splits};
use tacit_train::write_atomically;

use super::generate::words;
use crate::arguments::Eval;
use crate::console::Answer;
use crate::device;
use crate::measure::measure;
use crate::published::{self, Published};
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
    let assignments = arguments.settings.with(flags);
    let mut run = Run::open(&arguments.run, &assignments, &device)?;
    // The folder may be a stranger's, and looking at it must not run their command.
    let names_program =
        |assignment: &String| assignment.split('=').next().is_some_and(|key| key.trim().ends_with("program"));
    if !run.recipe.reward.program.is_empty() && !assignments.iter().any(names_program) {
        log::warn!(
            "this run was judged by the program {:?}, which eval starts only if --set reward.program names it; \
             judging by the examples' own answers instead",
            std::mem::take(&mut run.recipe.reward.program)
        );
    }
    let is_arc = Published::of(&run.recipe) == Some(Published::Arc);
    require!(is_arc || arguments.submission.is_none(), "only a run on ARC tasks has a submission; use --predictions");
    require!(
        !is_arc || arguments.data.is_none(),
        "a run knows the ARC tasks whose demonstrations it was trained on; train on these, and leave --data out"
    );
    let (model, step) = run.best_model()?;
    let splits = run.splits()?;
    let data = run.encode(&splits.held_out())?;
    let read = |file: &String| data.encode(&rows_of(file, &run.recipe, &splits, arguments.predictions.is_some())?);
    let own = arguments.data.as_ref().map(read).transpose()?;
    let sequences = own.as_deref().unwrap_or(data.test());
    for (flag, path) in [("--predictions", &arguments.predictions), ("--submission", &arguments.submission)] {
        let Some(path) = path else { continue };
        require!(
            sequences.iter().any(|sequence| sequence.source.is_some()),
            "running text has no prompts to predict from; give --data a file of prompts"
        );
        let mut inputs = run.contents().chain(arguments.data.iter().map(PathBuf::from)).flat_map(fs::canonicalize);
        let is_input = path.canonicalize().is_ok_and(|path| inputs.any(|input| path.starts_with(input)));
        require!(
            !is_input && !path.is_dir(),
            "{flag} {} is the input, a part of the run, or a folder; name another file",
            path.display()
        );
    }

    let (figures, predictions) = measure(&*model, &data, sequences, &run)?;
    if let Some(path) = &arguments.submission {
        write_atomically(
            path,
            format!("{}\n", published::attempts(&run.recipe, &data, sequences, &predictions)?.submission()),
        )?;
    }
    if let Some(path) = &arguments.predictions {
        let mut thoughts = Vec::new();
        for batch in Prompt::numbered(&Sequence::prompts(sequences)).chunks(run.recipe.eval.batch_size) {
            thoughts.extend(model.thoughts(batch, &run.recipe.decoding())?);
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
fn rows_of(data: &str, recipe: &Recipe, splits: &Splits, predicts: bool) -> Result<Vec<Row>> {
    let path = PathBuf::from(locate(data)?);
    let config = &recipe.data;
    let mut rows = Vec::new();
    let read = published::read_each(recipe, &path, config, |row| {
        rows.push(row);
        Ok(())
    });
    match read {
        Err(error) if predicts && rows.is_empty() && Published::of(recipe).is_none() => {
            // A file to predict from need not have the columns that training was told to learn.
            let mut prompts_alone = config.clone();
            (prompts_alone.answer_column, prompts_alone.steps_column) = Default::default();
            let Ok(prompts) = files::read(&path, &prompts_alone) else { return Err(error) };
            log::info!("{data} is read without data.answer_column and data.steps_column");
            rows = prompts;
        }
        read => read?,
    }
    let all = rows.len();
    let is_test = |row: &Row| row.split == Some(Split::Test);
    if path.is_dir() && rows.iter().any(is_test) {
        rows.retain(is_test);
        log::info!("evaluating on the test split of {data}: {} of {all} examples", rows.len());
    }
    let open: Vec<_> = rows.iter().filter(|row| row.example.answer.is_empty() && !row.example.is_text()).collect();
    if (1..rows.len()).contains(&open.len()) {
        log::warn!(
            "{} of {} examples have no answer and are not scored, first {}",
            open.len(),
            rows.len(),
            open[0].place
        );
    }
    splits.warn_of_overlap(&rows);
    Ok(rows)
}
