//! Some of a run's answers on its test split, and its thinking on the first.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use burn::module::Module;
use serde_json::{Value, json};
use tacit::internal::views::{self, shortened};
use tacit::{Context, Run};
use tacit_core::{Data, Example, Method, Prediction, Result, Sequence};
use tacit_data_core::images;

/// The test examples that are answered, and how many right ones and wrong ones are shown.
const ANSWERED: usize = 32;
const SHOWN: usize = 3;
const MOST_IMAGE_BYTES: usize = 200_000;

pub fn of_run(folder: &Path, context: &Context) -> Result<Value> {
    let run = Run::open(folder, context)?;
    let had_program = run.withheld_reward_program().is_some();
    let model = run.model()?.valid();
    let data = run.dataset(&run.held_out()?)?;
    let decoding = run.recipe().decoding();
    let count = if data.decoding().is_some() { ANSWERED } else { SHOWN };
    let sequences = &data.test()[..count.min(data.test().len())];
    let predictions =
        tacit_train::predict(&model, &Sequence::prompts(sequences), &decoding, run.recipe().eval.batch_size)?;
    let verdicts = data.verdicts(sequences, &predictions)?;

    let sample = |index: usize| {
        let sequence = &sequences[index];
        let text = |tokens| run.tokenizer().decode(tokens);
        let (steps, answer) = data.read(sequence, &predictions[index]);
        let (prompt, expected) = match &sequence.source {
            Some(example) => (example.plain_prompt(), example.answer.clone()),
            None => (text(&sequence.prompt.tokens), text(&sequence.answer)),
        };
        json!({
            "verdict": verdicts[index].map_or("unjudged", |right| if right { "right" } else { "wrong" }),
            "prompt": shortened(&prompt), "steps": shortened(&steps), "answer": shortened(&answer),
            "expected": shortened(&expected), "image": sequence.source.as_deref().and_then(picture),
        })
    };
    let verdicts = &verdicts;
    let of_kind = |kind| (0..sequences.len()).filter(move |&index| verdicts[index] == kind).take(SHOWN);
    let shown: Vec<_> = [Some(true), Some(false), None].into_iter().flat_map(of_kind).collect();
    let subject = shown.iter().copied().find(|&index| !sequences[index].answer.is_empty());
    let mut thinking = Vec::new();
    if let Some(sequence) = subject.map(|index| &sequences[index]) {
        let answer = |prediction: &Prediction| {
            let answer = data.read(sequence, prediction).1;
            let asked = data.task().zip(sequence.source.as_ref());
            let drawn = asked.and_then(|(task, example)| task.board(&example.prompt, &answer));
            json!({"text": drawn.unwrap_or_else(|| shortened(&answer)), "right": data.is_right(sequence, prediction)})
        };
        let shown = |view| views::shown(view, sequence.prompt.length(), run.tokenizer(), &answer);
        thinking = model.views(sequence, &decoding)?.iter().filter_map(shown).collect();
    }
    let samples: Vec<_> = shown.into_iter().map(sample).collect();
    Ok(json!({"shown": samples, "subject": subject.map(sample), "views": thinking, "had_program": had_program}))
}

/// A small image as a `data:` URL. It is decoded and written anew, so only pixels reach the page.
fn picture(example: &Example) -> Option<String> {
    let png = images::to_png(&*images::of(example).ok()??);
    (png.len() <= MOST_IMAGE_BYTES).then(|| format!("data:image/png;base64,{}", BASE64_STANDARD.encode(png)))
}
