use std::path::Path;

use serde_json::json;
use tacit_core::{Data, Result, require};
use tacit_data::files;

use crate::arguments::Choose;
use crate::bench::mean;
use crate::console::Answer;
use crate::run::Run;
use crate::{device, plans};

pub fn run(arguments: &Choose) -> Result<Answer> {
    let run = Run::open(&arguments.run, &arguments.settings.with([]), &device::open(&arguments.hardware.device)?)?;
    let model = plans::open(&run)?;
    let mut config = run.recipe.data.clone();
    config.text_column.clear();
    let rows = files::read(Path::new(&crate::source::locate(&arguments.data)?), &config)?;
    for row in &rows {
        require!(
            !row.example.choices.is_empty(),
            "{}: this row has no choices; give it a list named `choices`",
            row.place
        );
    }
    let data = run.encode(&run.splits()?.held_out())?;
    let mut lines = Vec::new();
    let mut verdicts = Vec::new();
    let is_running_text = data.decoding().is_none();
    for row in &rows {
        let example = &row.example;
        let choices = &row.example.choices;
        // Each choice is scored as the question's continuation, so their list is no part of it.
        let question =
            example.prompt.rsplit_once(&format!("\nA. {}\nB. ", choices[0])).map_or(&*example.prompt, |parts| parts.0);
        let with_answer = |choice: &String| {
            let mut row = row.clone();
            row.example.prompt = question.into();
            row.example.answer = choice.clone();
            row.example.steps = Vec::new();
            row
        };
        let mut sequences = data.encode(&choices.iter().map(with_answer).collect::<Vec<_>>())?;
        require!(sequences.len() == choices.len(), "{}: a choice does not fit in the context; shorten it", row.place);
        // A model of running text has learned neither a mark before an answer nor an end after it.
        for (sequence, choice) in sequences.iter_mut().zip(choices).filter(|_| is_running_text) {
            let given = run.tokenizer.text(question)?;
            let whole = run.tokenizer.text(&format!("{question} {choice}"))?;
            let shared = given.iter().zip(&whole).take_while(|(a, b)| a == b).count().max(1).min(whole.len() - 1);
            sequence.prompt.tokens = whole[..shared].into();
            sequence.answer = whole[shared..].into();
        }
        let score = |sequence| model.score(sequence, run.recipe.seed).map(|score| score.language + score.plan);
        let scores = sequences.iter().map(score).collect::<Result<Vec<_>>>()?;
        let (best, letter) =
            (0..scores.len()).zip('A'..).min_by(|a, b| scores[a.0].total_cmp(&scores[b.0])).unwrap_or((0, 'A'));
        verdicts.extend((!example.answer.is_empty()).then(|| f64::from(example.answer == letter.to_string())));
        lines.push(json!({"prompt": question, "prediction": choices[best], "scores": scores}));
    }
    let mut answer =
        Answer::figures(json!({"accuracy": (!verdicts.is_empty()).then(|| mean(&verdicts)), "examples": rows.len()}));
    answer.text.insert_str(0, &lines.iter().map(|line| format!("{line}\n")).collect::<String>());
    answer.json["predictions"] = lines.into();
    Ok(answer)
}
