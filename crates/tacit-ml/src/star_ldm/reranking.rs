//! Writing several texts for each prompt, and keeping the one that a steered run's classifier favours.

use std::time::Instant;

use tacit_core::{Error, Prompt, Result, require};
use tacit_star_ldm::StarLdmConfig;

use crate::eval::written::{Written, write};
use crate::run::open::Run;

/// The time includes embedding and classifying the candidates, but not loading the encoder.
pub fn write_best_of(run: &Run, prompts: &[Prompt], candidates: usize) -> Result<Written> {
    let model = run.method::<StarLdmConfig>().ok().filter(|model| model.is_steered());
    let model = model.ok_or_else(|| {
        Error::Input(
            "--best-of ranks texts by a star-ldm run's classifier; give such a run, and --toward or --away".into(),
        )
    })?;
    require!(prompts.len() * candidates <= 100_000, "--count times --best-of is over 100000; lower one of them");
    let encoder = super::encoder(run)?;
    let mut repeated: Vec<_> = prompts.iter().flat_map(|prompt| vec![prompt.clone(); candidates]).collect();
    // Numbered anew, so that no two candidates share their noise.
    repeated.iter_mut().for_each(|prompt| prompt.copy = 0);
    let written = write(run, &Prompt::numbered(&repeated))?;

    let start = Instant::now();
    let texts: Vec<_> = written.texts.iter().map(|tokens| run.tokenizer.decode(tokens)).collect();
    let scores = model.favour(&encoder.encode(&texts)?)?;
    let texts = best_places(&scores, candidates).map(|at| written.texts[at].clone()).collect();
    Ok(Written { texts, seconds: written.seconds + start.elapsed().as_secs_f64(), latent_seconds: None })
}

/// The place of the highest score in each group of `size`.
fn best_places(scores: &[f32], size: usize) -> impl Iterator<Item = usize> {
    let best = move |first| (first..first + size).max_by(|&a: &usize, &b| scores[a].total_cmp(&scores[b]));
    (0..scores.len()).step_by(size).filter_map(best)
}

#[test]
fn each_prompt_keeps_its_own_best() {
    assert_eq!(best_places(&[-3.0, -1.0, -2.0, -7.0, -9.0, -5.0], 3).collect::<Vec<_>>(), [1, 5]);
}
