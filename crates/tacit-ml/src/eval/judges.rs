//! What other models, and plain counting, say of written texts.

use std::collections::HashMap;

use tacit_backbone::{Cache, Pass, WeightType};
use tacit_core::{NEXT_TOKEN, Result, Sequence, Token, Tokenizer};

use crate::context::Context;
use crate::hub::{Pretrained, TextClassifier};

/// The perplexity of the texts under a pretrained model, each given its prefix; `None` if all are empty.
pub fn perplexity(scorer: &str, pairs: &[(String, String)], context: &Context) -> Result<Option<f64>> {
    let model = Pretrained::open(scorer, "", &context.hub)?;
    let tokenizer = model.tokenizer(false)?;
    let mut sum = 0.0;
    let mut count = 0;
    let backbone = model.load_as(WeightType::F32, model.config(), tokenizer.vocabulary(), context.device())?;
    let mut sequences = Vec::new();
    for (prefix, text) in pairs {
        // The end token stands for the start of a document. A token that spans the joint counts as the text's.
        let given = tokenizer.text(prefix)?;
        let whole = tokenizer.text(&format!("{prefix}{text}"))?;
        let shared = given.iter().zip(&whole).take_while(|(a, b)| a == b).count();
        let prompt = [&[tokenizer.vocabulary().end], &whole[..shared]].concat();
        sequences.extend((shared < whole.len()).then(|| Sequence::new(prompt, whole[shared..].into())));
    }
    sequences.sort_by_key(|sequence| sequence.prompt.length() + sequence.answer.len());
    for batch in sequences.chunks(16) {
        let layouts = backbone.layouts(batch).map_err(|error| error.at(scorer))?;
        let output = backbone.forward(&Cache::default(), &layouts, &Pass::default())?;
        sum += backbone.losses(&[&output]).value(NEXT_TOKEN) * output.targets.len() as f64;
        count += output.targets.len();
    }
    Ok((count > 0).then(|| (sum / count as f64).exp()))
}

/// A pretrained classifier's labels, and the index of each text's.
pub fn labels(judge: &str, texts: &[String], context: &Context) -> Result<(Vec<String>, Vec<usize>)> {
    let judge = TextClassifier::open(judge, &context.hub, context.device())?;
    let likeliest = |row: Vec<f64>| (0..row.len()).max_by(|&a, &b| row[a].total_cmp(&row[b])).unwrap_or(0);
    Ok((judge.labels().into(), judge.probabilities(texts)?.into_iter().map(likeliest).collect()))
}

/// The entropy of a text's own tokens, in nats. Repetition lowers it, and flatters perplexity.
pub fn entropy(tokens: &[Token]) -> f64 {
    let mut counts = HashMap::new();
    tokens.iter().for_each(|token| *counts.entry(token).or_insert(0.0) += 1.0);
    tokens.iter().map(|token| f64::ln(tokens.len() as f64 / counts[token]) / tokens.len() as f64).sum()
}

#[cfg(test)]
mod tests {
    #[test]
    fn entropy_matches_a_worked_case() {
        assert!((super::entropy(&[7, 7, 3, 4]) - 1.5 * 2f64.ln()).abs() < 1e-12 && super::entropy(&[5; 9]) == 0.0);
    }
}
