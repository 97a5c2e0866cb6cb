//! Equation 6: from masks to text in a number of steps.

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Hooks, choose, draw};
use tacit_core::{Decoding, Prediction, Prompt, Result, Rng, Streams, Token, View, require};

use crate::masked::Canvas;
use crate::{Mdlm, Order};

/// Fills the canvases. `logits` gives those of the positions that are listed for each row, one after another.
pub(crate) fn unmask(
    canvases: &mut [Canvas],
    generators: &mut [Rng],
    (steps, order): (usize, Order),
    decoding: &Decoding,
    mut logits: impl FnMut(&[Canvas], &[Vec<usize>]) -> Result<Tensor<2>>,
) -> Result<()> {
    for left in (1..=steps).rev() {
        // From t = left / steps to the next time, a token is unmasked with probability 1 / left, whatever the model
        // says.
        let candidates = |(canvas, rng): (&Canvas, &mut Rng)| {
            let masks = (0..canvas.len()).filter(|&place| canvas[place].is_none());
            masks.filter(|_| order == Order::Confidence || rng.random_range(0..left) == 0).collect()
        };
        let places: Vec<Vec<_>> = canvases.iter().zip(&mut *generators).map(candidates).collect();
        let count: usize = places.iter().map(Vec::len).sum();
        if count == 0 {
            continue;
        }
        let mut draws = Vec::new();
        for (places, rng) in places.iter().zip(&mut *generators) {
            draws.extend(places.iter().map(|_| draw(decoding, rng)));
        }
        let scored_at = (order == Order::Confidence).then_some(1.0);
        let mut choices = choose(logits(canvases, &places)?, decoding, &draws, scored_at).into_iter();
        for (canvas, places) in canvases.iter_mut().zip(places) {
            let mut drawn: Vec<_> = places.into_iter().zip(&mut choices).collect();
            if order == Order::Confidence {
                drawn.sort_by(|a, b| b.1.log_probability.total_cmp(&a.1.log_probability));
                drawn.truncate(drawn.len().div_ceil(left));
            }
            drawn.into_iter().for_each(|(place, choice)| canvas[place] = Some(choice.token));
        }
    }
    Ok(())
}

impl Mdlm {
    /// Generates each prompt's text. With plain text, a prompt may be empty.
    pub(crate) fn write(
        &self,
        prompts: &[Prompt],
        decoding: &Decoding,
        hooks: Option<&dyn Hooks>,
    ) -> Result<Vec<Prediction>> {
        let canvases = self.fill(prompts, decoding, hooks, |_| {})?;
        let goes_on = |token: &Token| !decoding.stop_at_end || *token != self.backbone.vocabulary().end;
        let text = |(canvas, prompt): (Canvas, &Prompt)| {
            let tokens = canvas.into_iter().skip(prompt.tokens.len()).flatten();
            Prediction::new(tokens.take_while(goes_on).take(decoding.max_tokens).collect())
        };
        Ok(canvases.into_iter().zip(prompts).map(text).collect())
    }

    /// One prompt's text after each denoising step.
    pub(crate) fn trajectory(&self, prompt: &Prompt, decoding: &Decoding, hooks: Option<&dyn Hooks>) -> Result<View> {
        let mut seen = Vec::new();
        let end =
            self.fill(std::slice::from_ref(prompt), decoding, hooks, |canvases| seen.push(canvases[0].clone()))?;
        let row = |(passes, canvas): (usize, Canvas)| (format!("pass {passes}"), canvas[prompt.tokens.len()..].into());
        Ok(View::Tokens("The text as its masks are lifted", seen.into_iter().chain(end).enumerate().map(row).collect()))
    }

    fn fill(
        &self,
        prompts: &[Prompt],
        decoding: &Decoding,
        hooks: Option<&dyn Hooks>,
        mut watch: impl FnMut(&[Canvas]),
    ) -> Result<Vec<Canvas>> {
        decoding.check_unguided()?;
        require!(decoding.repetition_penalty == 1.0, "masked diffusion has no eval.repetition_penalty; leave it at 1");
        require!(
            !self.backbone.device().is_autodiff(),
            "a model in training cannot generate; call this on model.valid()"
        );
        let streams = Streams::new(decoding.seed).named("unmasking");
        let mut generators: Vec<_> =
            Prompt::numbered(prompts).iter().map(|prompt| prompt.streams(streams).rng()).collect();
        let mut canvases = prompts.iter().map(|prompt| self.blank(prompt)).collect::<Result<Vec<_>>>()?;
        let schedule = (self.config.decode_steps, self.config.order);
        unmask(&mut canvases, &mut generators, schedule, decoding, |canvases, places| {
            watch(canvases);
            let states = self.states(canvases, |row, place| places[row].binary_search(&place).is_ok(), hooks, None)?;
            Ok(self.backbone.logits(states))
        })?;
        Ok(canvases)
    }
}
