//! Holds a method's running batch to its `predict`.

use rand::RngExt;
use tacit_backbone::choose;
use tacit_core::{Decoding, Method, Prompt, Streams, Token};

use crate::{assert_close, values};

/// More than a row's first share of a joined cache, so that the rows have to move.
const TOKENS: usize = 40;

/// Rows that join and leave at random must get the logits that they get alone, from which `predict` chooses.
#[track_caller]
pub fn check(model: &impl Method, prompts: &[Prompt]) {
    let Some(mut batch) = model.running_batch() else { return };
    let mut decoding = Decoding::greedy(4);
    decoding.stop_at_end = false;
    let alone = |prompt: &[Prompt]| {
        let mut batch = model.running_batch().unwrap();
        batch.admit(prompt, &decoding).unwrap();
        let mut step = |_| {
            let logits = batch.logits().unwrap();
            let token = choose(logits.clone(), &decoding, &[1.0], None)[0].token;
            batch.advance(&[0], &[token]).unwrap();
            (token, values(logits))
        };
        let steps: Vec<(Token, Vec<f64>)> = (0..TOKENS).map(&mut step).collect();
        let first: Vec<_> = steps.iter().take(decoding.max_tokens).map(|step| step.0).collect();
        assert_eq!(model.predict(prompt, &decoding).unwrap()[0].tokens, first);
        steps
    };
    let expected: Vec<_> = prompts.chunks(1).map(alone).collect();

    let mut rng = Streams::new(0).rng();
    // Each row's prompt, the tokens that it has, and those that it will get.
    let mut rows: Vec<(usize, usize, usize)> = Vec::new();
    for step in 0..2 * TOKENS {
        if rows.is_empty() || rng.random_bool(0.2) {
            let joining = rng.random_range(0..prompts.len())..prompts.len();
            batch.admit(&prompts[joining.clone()], &decoding).unwrap();
            rows.extend(joining.map(|prompt| (prompt, 0, if step == 0 { TOKENS } else { rng.random_range(1..12) })));
        }
        let wanted: Vec<_> =
            rows.iter().flat_map(|&(prompt, written, _)| expected[prompt][written].1.clone()).collect();
        assert_close(&values(batch.logits().unwrap()), &wanted);
        let kept: Vec<_> = (0..rows.len()).filter(|&row| rows[row].1 + 1 < rows[row].2).collect();
        let tokens: Vec<_> = kept.iter().map(|&row| expected[rows[row].0][rows[row].1].0).collect();
        batch.advance(&kept, &tokens).unwrap();
        rows = kept.iter().map(|&row| (rows[row].0, rows[row].1 + 1, rows[row].2)).collect();
    }
}
