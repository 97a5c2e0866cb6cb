//! Each test example's score, which a comparison needs for its intervals; and what they score without training.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tacit_core::{Data, Example, NEXT_TOKEN, Prediction, Result, Sequence, is_full, stable_hash};
use tacit_data_core::{Dataset, Rouge};

use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;
use crate::run::open::Run;

/// The training examples whose answers are counted.
const COUNTED: u64 = 10_000;
/// A model that has not learned the form of the answers needs room to get to one.
const UNTUNED_TOKENS: usize = 64;

/// One example's scores. Each is the better the higher it is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Scored {
    /// Equal for examples with the same prompt, whatever the tokenizer.
    pub prompt: u64,
    /// 1 if its answer is right and 0 if not, or the chance of that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub right: Option<f64>,
    /// ROUGE-L, if the expected answers are prose.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overlap: Option<f64>,
    /// For plain text, the mean log-probability of its tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub likelihood: Option<f64>,
}

/// A way to answer that takes no training, and its scores.
pub struct Floor {
    /// Its key in JSON.
    pub key: &'static str,
    /// Its name in a sentence.
    pub name: &'static str,
    /// On the test split.
    pub scores: Vec<Scored>,
}

fn prompt_key(sequence: &Sequence, example: &Example) -> u64 {
    let image = sequence.prompt.image.as_ref().map_or(0, tacit_core::Features::key);
    stable_hash(example.plain_prompt().as_bytes()) ^ image
}

/// Sentences, which a model seldom writes word for word.
fn is_prose(sequences: &[Sequence]) -> bool {
    let words =
        |example: &Example| example.answer.split_whitespace().filter(|word| word.contains(char::is_alphabetic)).count();
    2 * sequences.iter().filter(|sequence| sequence.source.as_deref().is_some_and(|it| words(it) >= 4)).count()
        > sequences.len()
}

pub fn of_answers(
    data: &Dataset,
    sequences: &[Sequence],
    predictions: &[Prediction],
    rewards: &[Option<f64>],
) -> Vec<Scored> {
    let is_prose = is_prose(sequences);
    let scored = |((sequence, prediction), reward): ((&Sequence, _), &Option<f64>)| {
        let example = sequence.source.as_deref()?;
        let rouge = is_prose.then(|| Rouge::new(example, &data.read(sequence, prediction).1).ok()).flatten();
        Some(Scored {
            prompt: prompt_key(sequence, example),
            right: Some(f64::from(is_full((*reward)?))),
            overlap: rouge.map(|rouge| rouge.rouge_l),
            likelihood: None,
        })
    };
    sequences.iter().zip(predictions).zip(rewards).filter_map(scored).collect()
}

impl Run {
    /// The scores of the best checkpoint on the test split. Plain text has none if the method has no next-token loss.
    #[doc(hidden)]
    pub fn by_example(&self) -> Result<Vec<Scored>> {
        let data = self.dataset(&self.held_out()?)?;
        if data.decoding().is_some() {
            return Ok(self.measure(self.model()?, &data, data.test())?.by_example);
        }
        let mut scores = Vec::new();
        for window in data.test().chunks(1) {
            let terms = tacit_train::evaluate(self.model()?, &*data, window, None, 1)?.terms;
            let text = [&window[0].prompt.tokens, &window[0].answer].map(|tokens| self.tokenizer.decode(tokens));
            let prompt = stable_hash(text.join("\0").as_bytes());
            scores.extend(terms.get(NEXT_TOKEN).map(|loss| Scored {
                prompt,
                likelihood: Some(-loss),
                ..Scored::default()
            }));
        }
        Ok(scores)
    }
}

/// The commonest training answer, a random one, a task's shortcut, and the `base` model if there is one. Plain text has none.
pub fn floors(recipe: &ResolvedRecipe, data: &Dataset, base: Option<&Model>) -> Result<Vec<Floor>> {
    let test = data.test();
    if data.decoding().is_none() {
        return Ok(Vec::new());
    }
    let judged = |predictions: &[Prediction]| {
        Ok(of_answers(data, test, predictions, &data.rewards(&test.iter().zip(predictions).collect::<Vec<_>>())?))
    };
    let trained = if data.train_len() > 0 { data.sample(COUNTED as usize)? } else { data.training(0..COUNTED / 10)? };
    let mut counts = HashMap::<String, usize>::new();
    for example in trained.iter().filter_map(|sequence| sequence.source.as_ref()).filter(|it| it.has_answer()) {
        *counts.entry(example.plain_answer()).or_default() += 1;
    }
    let mut floors = Vec::new();
    if let Some((commonest, _)) = counts.iter().max_by_key(|&(answer, count)| (count, answer)) {
        let predictions = vec![Prediction::new(data.tokenizer().answer(commonest)?); test.len()];
        floors.push(Floor { key: "commonest_answer", name: "the commonest answer", scores: judged(&predictions)? });
        let all = counts.values().sum::<usize>() as f64;
        let by_chance = |sequence: &Sequence| {
            let example = sequence.source.as_deref()?;
            let right = match example.choices.len() {
                0 => counts.get(&example.plain_answer()).map_or(0.0, |&count| count as f64 / all),
                choices => 1.0 / choices as f64,
            };
            Some(Scored { prompt: prompt_key(sequence, example), right: Some(right), ..Scored::default() })
        };
        floors.push(Floor { key: "chance", name: "chance", scores: test.iter().filter_map(by_chance).collect() });
    }
    let by_shortcut = |sequence: &Sequence| {
        let example = sequence.source.as_deref()?;
        let right = Some(data.task()?.shortcut(&example.prompt)?);
        Some(Scored { prompt: prompt_key(sequence, example), right, ..Scored::default() })
    };
    let scores = test.iter().map(by_shortcut).collect::<Option<_>>();
    floors.extend(scores.map(|scores| Floor { key: "shortcut", name: "the task's shortcut", scores }));
    if let Some(base) = base {
        let mut decoding = recipe.decoding();
        decoding.max_tokens = decoding.max_tokens.max(UNTUNED_TOKENS);
        let predictions = tacit_train::predict(base, &Sequence::prompts(test), &decoding, recipe.eval.batch_size)?;
        floors.push(Floor { key: "base_model", name: "the untuned base model", scores: judged(&predictions)? });
    }
    Ok(floors)
}
