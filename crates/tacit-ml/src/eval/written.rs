use std::time::Instant;

use tacit_core::{Prompt, Result, Token};

use crate::run::open::Run;

/// The texts written after some prompts, and how long that took.
#[derive(Default)]
pub struct Written {
    pub texts: Vec<Vec<Token>>,
    pub seconds: f64,
    /// The part of that which went into drawing latents, if any were drawn.
    pub latent_seconds: Option<f64>,
}

pub fn write(run: &Run, prompts: &[Prompt]) -> Result<Written> {
    let model = run.model()?;
    let start = Instant::now();
    let predictions = tacit_train::predict(model, prompts, &run.recipe.decoding(), run.recipe.eval.batch_size)?;
    let seconds = start.elapsed().as_secs_f64();
    Ok(Written { texts: predictions.into_iter().map(|it| it.tokens).collect(), seconds, latent_seconds: None })
}
