//! Writing many texts, and measuring their quality, variety and cost.

use std::collections::HashSet;

use indexmap::IndexMap;
use serde::Serialize;
use tacit_core::{Error, Example, Prompt, Result, Sequence, Token, require, require_within};
use tacit_data_core::Dataset;

use super::judges;
#[cfg(feature = "diladiff")]
use super::latents::write as write_from_latents;
use super::written::{Written, write};
use crate::run::open::Run;
#[cfg(feature = "star-ldm")]
use crate::star_ldm::write_best_of;
use crate::statistics::mean;

/// What to write. The default is 32 texts after the test split's prompts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SampleOptions {
    /// How many texts, up to 100,000.
    pub count: usize,
    /// Texts to continue, which take turns. Empty takes the test split's prompts, or none for masked diffusion.
    pub prompts: Vec<String>,
    /// For DiLaDiff: write from this text's latent.
    pub like: Option<String>,
    /// Move in equal steps from that latent to this text's.
    pub to: Option<String>,
    /// A pretrained language model, under which the texts' perplexity is reported.
    pub scorer: Option<String>,
    /// A BERT or DistilBERT classifier, which labels each text.
    pub judge: Option<String>,
    /// For a steered STAR-LDM run: writes this many for each text, up to 1,000, and keeps the one that its classifier
    /// favours. Default 1.
    pub best_of: usize,
}

impl Default for SampleOptions {
    fn default() -> Self {
        Self { count: 32, prompts: Vec::new(), like: None, to: None, scorer: None, judge: None, best_of: 1 }
    }
}

/// One written text.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Sample {
    /// What it continues.
    pub prompt: String,
    /// What the model wrote.
    pub text: String,
    /// What the judge calls it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
}

/// Written texts and their metrics. It serialises to what `tacit sample --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Samples {
    /// The share that the task's checker accepts, for a task of plain text.
    pub valid: Option<f64>,
    /// The number of different texts over the number written.
    pub distinct: f64,
    /// The share that copies a training example.
    pub copies: Option<f64>,
    /// The mean entropy of a text's own tokens, in nats. Repetition lowers it.
    pub entropy: f64,
    /// The same for test texts of the same lengths. NaN for an export, which has none.
    pub data_entropy: f64,
    /// The time for one batch.
    pub batch_ms: f64,
    /// The tokens written in a second.
    pub tokens_per_second: f64,
    /// The share of the time that went into drawing latents, where any were drawn.
    pub latent_share: Option<f64>,
    /// What the scorer says, if there is one.
    #[serde(flatten)]
    pub scored: Option<Scored>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    labels: IndexMap<String, f64>,
    /// The texts.
    pub samples: Vec<Sample>,
}

/// Perplexities under a pretrained model; `None` where all texts are empty.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Scored {
    /// Of the written texts.
    pub perplexity: Option<f64>,
    /// Of as many test texts.
    pub data_perplexity: Option<f64>,
}

impl Samples {
    /// The share of the texts that got each of the judge's labels.
    pub fn labels(&self) -> impl Iterator<Item = (&str, f64)> {
        self.labels.iter().map(|(label, &share)| (label.as_str(), share))
    }
}

impl Run {
    /// Writes many texts, and measures them.
    pub fn sample(&self, options: &SampleOptions) -> Result<Samples> {
        require_within!("--count", options.count, 1..=100_000);
        require_within!("--best-of", options.best_of, 1..=1000);
        require!(options.like.is_some() || options.to.is_none(), "`to` needs a text to start from; give `like` too");
        let has_data = !self.is_export || self.task.is_some();
        let data = has_data.then(|| self.dataset_with(&self.splits()?, None)).transpose()?;
        let data = data.as_deref();
        let prompts = prompts(self, data, &options.prompts, options.count)?;
        let ends = options.like.as_ref().map(|first| [first, options.to.as_ref().unwrap_or(first)].map(String::clone));
        let written = match options.best_of {
            1 => write_from_latents(self, &prompts, ends)?.map_or_else(|| write(self, &prompts), Ok)?,
            candidates => write_best_of(self, &prompts, candidates)?,
        };
        let mut result = measure(self, data, &prompts, &written);

        if let Some(scorer) = &options.scorer {
            let decode = |tokens: &[Token]| self.tokenizer.decode(tokens);
            let own: Vec<_> = result.samples.iter().map(|it| (it.prompt.clone(), it.text.clone())).collect();
            let real = data.into_iter().flat_map(Dataset::test).take(options.count);
            let real: Vec<_> = real.map(|it| (decode(&it.prompt.tokens), decode(&it.answer))).collect();
            result.scored = Some(Scored {
                perplexity: judges::perplexity(scorer, &own, &self.context)?,
                data_perplexity: data.map_or(Ok(None), |_| judges::perplexity(scorer, &real, &self.context))?,
            });
        }
        if let Some(judge) = &options.judge {
            let texts: Vec<_> = result.samples.iter().map(|sample| sample.text.clone()).collect();
            let (names, given) = judges::labels(judge, &texts, &self.context)?;
            for (sample, &label) in result.samples.iter_mut().zip(&given) {
                sample.label = Some(names[label].clone());
            }
            let share = |label| given.iter().filter(|&&other| other == label).count() as f64 / given.len() as f64;
            result.labels = names.into_iter().zip((0..).map(share)).collect();
        }
        Ok(result)
    }
}

/// `count` prompts: those that were typed, or else the test split's, or for masked diffusion of plain text none.
fn prompts(run: &Run, data: Option<&Dataset>, typed: &[String], count: usize) -> Result<Vec<Prompt>> {
    let task = data.and_then(Dataset::task);
    let read = |text: &String| {
        require!(!text.is_empty(), "a prompt is empty; give --prompt some text");
        run.tokenizer.prompt(&Example::new(task.map_or(Ok(text.clone()), |task| task.typed(text))?, ""))
    };
    let prompts = match typed {
        [] if run.recipe.method_has("running_text") => {
            vec![Prompt::new(Vec::new())]
        }
        [] => Sequence::prompts(
            data.ok_or_else(|| Error::Input("an export has no prompts; give --prompt".into()))?.test(),
        ),
        _ => typed.iter().map(read).collect::<Result<_>>()?,
    };
    Ok(Prompt::numbered(&prompts.into_iter().cycle().take(count).collect::<Vec<_>>()))
}

#[cfg(not(feature = "diladiff"))]
fn write_from_latents(_: &Run, _: &[Prompt], ends: Option<[String; 2]>) -> Result<Option<Written>> {
    require!(ends.is_none(), "this run has no latents to write from; leave `like` out");
    Ok(None)
}

#[cfg(not(feature = "star-ldm"))]
fn write_best_of(_: &Run, _: &[Prompt], _: usize) -> Result<Written> {
    Err(Error::Input("`best_of` needs a star-ldm run; leave it at 1".into()))
}

fn measure(run: &Run, data: Option<&Dataset>, prompts: &[Prompt], written: &Written) -> Samples {
    let Written { texts, seconds, latent_seconds } = written;
    let end = run.tokenizer.vocabulary().end;
    let whole = |prompt: &Prompt, text: &[Token]| [&prompt.tokens, text.strip_suffix(&[end]).unwrap_or(text)].concat();
    let learned: HashSet<_> =
        data.into_iter().flat_map(Dataset::train).map(|sequence| whole(&sequence.prompt, &sequence.answer)).collect();
    let share = |holds: &dyn Fn(&Prompt, &[Token]) -> bool| {
        mean(&prompts.iter().zip(texts).map(|(prompt, text)| f64::from(holds(prompt, text))).collect::<Vec<_>>())
    };
    let decode = |tokens: &[Token]| run.tokenizer.decode(tokens);
    // Entropy grows with length, so each text and a real one are cut to the shorter of the two.
    let mut tests = data.into_iter().flat_map(Dataset::test).cycle();
    let pairs = texts.iter().map(|text| {
        let Some(real) = tests.next() else { return (judges::entropy(text), f64::NAN) };
        let length = text.len().min(real.answer.strip_suffix(&[end]).unwrap_or(&real.answer).len());
        (judges::entropy(&text[..length]), judges::entropy(&real.answer[..length]))
    });
    let (own, real): (Vec<_>, Vec<_>) = pairs.unzip();
    let sample = |(prompt, text): (&Prompt, &Vec<Token>)| Sample {
        prompt: decode(&prompt.tokens),
        text: decode(text),
        label: None,
    };
    Samples {
        valid: data
            .and_then(Dataset::task)
            .filter(|task| task.is_open())
            .map(|task| share(&|_, text| task.verify("", &decode(text)))),
        distinct: texts.iter().collect::<HashSet<_>>().len() as f64 / texts.len() as f64,
        copies: (!learned.is_empty()).then(|| share(&|prompt, text| learned.contains(&whole(prompt, text)))),
        entropy: mean(&own),
        data_entropy: mean(&real),
        batch_ms: 1e3 * seconds * run.recipe.eval.batch_size.min(prompts.len()) as f64 / prompts.len() as f64,
        tokens_per_second: texts.iter().map(Vec::len).sum::<usize>() as f64 / seconds,
        latent_share: latent_seconds.map(|drawing| drawing / seconds),
        scored: None,
        labels: IndexMap::new(),
        samples: prompts.iter().zip(texts).map(sample).collect(),
    }
}
