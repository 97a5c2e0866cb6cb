//! Writing texts from DiLaDiff's latents, drawn or given.

use std::time::Instant;

use tacit_core::{Prompt, Result, Sequence, TextEncoder, require};

use super::written::Written;
use crate::generation::request::unknown_symbols;
use crate::methods::config::MethodConfig;
use crate::methods::masked::DiladiffSettings;
use crate::run::open::Run;

/// Writes from latents that go in equal steps from one of the texts `ends` to the other, or else from drawn ones.
///
/// `None` if there are no `ends`, and the run has no latents to draw.
pub fn write(run: &Run, prompts: &[Prompt], ends: Option<[String; 2]>) -> Result<Option<Written>> {
    if ends.is_none() && (run.recipe.method != DiladiffSettings::NAME || run.method::<DiladiffSettings>()?.stage() == 0)
    {
        return Ok(None);
    }
    let model = run.method::<DiladiffSettings>()?;
    let between = |ends: [String; 2]| {
        let count = if ends[0] == ends[1] { prompts.len().max(2) } else { prompts.len() };
        model.interpolate(to_encode(run, &prompts[0], ends)?, count)
    };
    let given = ends.map(between).transpose()?;
    let decoding = run.recipe.decoding();
    let mut written = Written::default();
    let start = Instant::now();
    for batch in prompts.chunks(run.recipe.eval.batch_size) {
        let latents = match &given {
            Some(latents) => latents.clone().narrow(0, written.texts.len(), batch.len()),
            None => {
                let asked = Instant::now();
                let latents = model.draw_latents(batch, decoding.seed)?;
                *written.latent_seconds.get_or_insert(0.0) += asked.elapsed().as_secs_f64();
                latents
            }
        };
        written.texts.extend(model.decode(batch, latents, &decoding)?.into_iter().map(|prediction| prediction.tokens));
    }
    written.seconds = start.elapsed().as_secs_f64();
    Ok(Some(written))
}

/// Typed texts as the auto-encoder takes them.
fn to_encode(run: &Run, prompt: &Prompt, texts: [String; 2]) -> Result<[Sequence; 2]> {
    let read = |text: &String| {
        require!(!text.trim().is_empty(), "a text to encode is empty; give --like and --to some text");
        let tokens = run.tokenizer.text(text)?;
        unknown_symbols(&*run.tokenizer, &tokens, text).iter().for_each(|warning| log::warn!("{warning}"));
        Ok(Sequence::new(prompt.tokens.clone(), tokens))
    };
    let mut sequences = [read(&texts[0])?, read(&texts[1])?];
    if let Some(encoder) = run.text_encoder()? {
        for (sequence, features) in sequences.iter_mut().zip(encoder.encode(&texts)?) {
            sequence.features = Some(features);
        }
    }
    Ok(sequences)
}
