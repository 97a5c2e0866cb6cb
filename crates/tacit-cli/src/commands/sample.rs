use std::collections::HashSet;
use std::time::Instant;

use burn::prelude::*;
use serde_json::{Value, json};
use tacit_core::{Example, Prompt, Result, Sequence, TextEncoder, Token, require};
use tacit_data::Dataset;
use tacit_diladiff::Diladiff;

use super::generate::warn_of_unknown_symbols;
use crate::arguments::Sample;
use crate::bench::mean;
use crate::console::Answer;
use crate::model::Model;
use crate::run::Run;
use crate::source::task_of;
use crate::{device, encoder, judges, masked, plans};

/// What writes the texts.
pub enum Writer {
    Any(Box<dyn Model>),
    /// With the latents to write from, unless it draws them.
    Latent(Box<Diladiff>, Option<Box<Tensor<2>>>),
}

pub fn run(arguments: &Sample) -> Result<Answer> {
    let device = device::open(&arguments.hardware.device)?;
    let run = Run::open(&arguments.run, &arguments.settings.with(arguments.sampling.assignments()), &device)?;
    let count = arguments.count as usize;
    let data = run.dataset(&run.splits()?, None)?;
    let prompts = prompts(&run, &data, &arguments.prompt, count)?;
    let writer = match (&arguments.like, plans::direction(&arguments.steering)) {
        (Some(first), None) => {
            let model = run.best("diladiff", masked::diladiff)?;
            let last = arguments.to.as_ref().unwrap_or(first);
            let ends = to_encode(&run, &prompts[0], [first.clone(), last.clone()])?;
            let latents = model.interpolate(ends, if arguments.to.is_some() { count } else { count.max(2) })?;
            Writer::Latent(model.into(), Some(latents.into()))
        }
        (Some(_), Some(_)) => return Err(tacit_core::Error::Input("--like is not steered; leave one out".into())),
        (None, None) => Writer::of(&run)?,
        (None, Some(_)) => Writer::Any(plans::steered_or_plain(&run, &arguments.steering)?),
    };
    let (written, mut figures) = writer.measure(&run, &data, &prompts)?;

    let decode = |tokens: &[Token]| run.tokenizer.decode(tokens);
    let pairs: Vec<_> =
        prompts.iter().zip(&written).map(|(prompt, text)| (decode(&prompt.tokens), decode(text))).collect();
    let mut samples: Vec<_> = pairs.iter().map(|(prompt, text)| json!({"prompt": prompt, "text": text})).collect();
    if let Some(scorer) = &arguments.scorer {
        figures["perplexity"] = json!(judges::perplexity(scorer, &pairs, &device)?);
        let real = data.test().iter().take(count).map(|it| (decode(&it.prompt.tokens), decode(&it.answer)));
        figures["data_perplexity"] = json!(judges::perplexity(scorer, &real.collect::<Vec<_>>(), &device)?);
    }
    if let Some(judge) = &arguments.judge {
        let (names, given) = judges::labels(judge, &pairs.into_iter().map(|pair| pair.1).collect::<Vec<_>>(), &device)?;
        samples.iter_mut().zip(&given).for_each(|(sample, &label)| sample["label"] = names[label].as_str().into());
        let share = |label| json!(given.iter().filter(|&&other| other == label).count() as f64 / count as f64);
        figures["labels"] = names.into_iter().zip((0..).map(share)).collect();
    }
    let mut answer = Answer::figures(figures);
    answer.text.insert_str(0, &samples.iter().map(|sample| format!("{sample}\n")).collect::<String>());
    answer.json["samples"] = samples.into();
    Ok(answer)
}

/// `count` prompts: those that were typed, or else the test split's, or for masked diffusion of running text none.
pub fn prompts(run: &Run, data: &Dataset, typed: &[String], count: usize) -> Result<Vec<Prompt>> {
    let task = task_of(&run.recipe)?;
    let read = |text: &String| {
        require!(!text.is_empty(), "a prompt is empty; give --prompt some text");
        run.tokenizer.prompt(&Example::new(task.as_ref().map_or(Ok(text.clone()), |task| task.typed(text))?, ""))
    };
    let prompts = match typed {
        [] if masked::settings(&run.recipe)?.is_some_and(|settings| settings.running_text) => {
            vec![Prompt::new(Vec::new())]
        }
        [] => Sequence::prompts(data.test()),
        _ => typed.iter().map(read).collect::<Result<_>>()?,
    };
    Ok(Prompt::numbered(&prompts.into_iter().cycle().take(count).collect::<Vec<_>>()))
}

/// Typed texts as the auto-encoder takes them.
fn to_encode(run: &Run, prompt: &Prompt, texts: [String; 2]) -> Result<[Sequence; 2]> {
    let read = |text: &String| {
        require!(!text.trim().is_empty(), "a text to encode is empty; give --like and --to some text");
        let tokens = run.tokenizer.text(text)?;
        warn_of_unknown_symbols(&*run.tokenizer, &tokens, text);
        Ok(Sequence::new(prompt.tokens.clone(), tokens))
    };
    let mut sequences = [read(&texts[0])?, read(&texts[1])?];
    if let Some(encoder) = encoder::of_run(run)? {
        for (sequence, features) in sequences.iter_mut().zip(encoder.encode(&texts)?) {
            sequence.features = Some(features);
        }
    }
    Ok(sequences)
}

impl Writer {
    pub fn of(run: &Run) -> Result<Self> {
        if run.recipe.method != "diladiff" {
            return Ok(Self::Any(run.best_model()?.0));
        }
        let model = run.best("diladiff", masked::diladiff)?;
        Ok(if model.stage() == 0 { Self::Any(Box::new(model)) } else { Self::Latent(model.into(), None) })
    }

    /// Writes after each prompt. Returns the texts, and what they cost and how varied they are.
    pub fn measure(&self, run: &Run, data: &Dataset, prompts: &[Prompt]) -> Result<(Vec<Vec<Token>>, Value)> {
        let decoding = run.recipe.decoding();
        let size = run.recipe.eval.batch_size;
        let mut written = Vec::new();
        let mut drawing = 0.0;
        let start = Instant::now();
        for batch in prompts.chunks(size) {
            let predictions = match self {
                Self::Any(model) => model.predict(batch, &decoding, size)?,
                Self::Latent(model, given) => {
                    let asked = Instant::now();
                    let given = given.clone().map(|latents| Ok(latents.narrow(0, written.len(), batch.len())));
                    let latents = given.unwrap_or_else(|| model.draw_latents(batch, decoding.seed))?;
                    drawing += asked.elapsed().as_secs_f64();
                    model.decode(batch, latents, &decoding)?
                }
            };
            written.extend(predictions.into_iter().map(|prediction| prediction.tokens));
        }
        let seconds = start.elapsed().as_secs_f64();

        let end = run.tokenizer.vocabulary().end;
        let whole =
            |prompt: &Prompt, text: &[Token]| [&prompt.tokens, text.strip_suffix(&[end]).unwrap_or(text)].concat();
        let learned: HashSet<_> =
            data.train().iter().map(|sequence| whole(&sequence.prompt, &sequence.answer)).collect();
        let share = |holds: &dyn Fn(&Prompt, &[Token]) -> bool| {
            mean(&prompts.iter().zip(&written).map(|(prompt, text)| f64::from(holds(prompt, text))).collect::<Vec<_>>())
        };
        let decode = |tokens: &[Token]| run.tokenizer.decode(tokens);
        // Entropy grows with length, so each text and a real one are cut to the shorter of the two.
        let pairs = written.iter().zip(data.test().iter().cycle()).map(|(text, real)| {
            let length = text.len().min(real.answer.strip_suffix(&[end]).unwrap_or(&real.answer).len());
            (judges::entropy(&text[..length]), judges::entropy(&real.answer[..length]))
        });
        let (own, real): (Vec<_>, Vec<_>) = pairs.unzip();
        let figures = json!({
            "valid": data.task().filter(|task| task.is_open()).map(|task| share(&|_, text| task.verify("", &decode(text)))),
            "distinct": written.iter().collect::<HashSet<_>>().len() as f64 / written.len() as f64,
            "copies": (!learned.is_empty()).then(|| share(&|prompt, text| learned.contains(&whole(prompt, text)))),
            "entropy": mean(&own),
            "data_entropy": mean(&real),
            "batch_ms": 1e3 * seconds * size.min(prompts.len()) as f64 / prompts.len() as f64,
            "tokens_per_second": written.iter().map(Vec::len).sum::<usize>() as f64 / seconds,
            "latent_share": matches!(self, Self::Latent(_, None)).then(|| drawing / seconds),
        });
        Ok((written, figures))
    }
}
