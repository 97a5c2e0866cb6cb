//! From a latent to a text, wherever the latent comes from.

use burn::prelude::*;
use tacit_core::{Decoding, Figures, Prediction, Prompt, Result, Sequence, Streams, require};

use crate::{Diladiff, LATENT, PriorKind};

impl Diladiff {
    /// Samples a latent for each prompt, `[prompts, slots · channels]`. Unless the prior is `prompted`, prompts only
    /// seed it.
    pub fn draw_latents(&self, prompts: &[Prompt], seed: u64) -> Result<Tensor<2>> {
        let config = &self.config;
        let device = self.devices().remove(0);
        let draws: Vec<_> =
            Prompt::numbered(prompts).iter().map(|prompt| prompt.streams(Streams::new(seed).named(LATENT))).collect();
        let noise = |index| config.noise(draws.iter().map(|draw| draw.at(index)), &device);
        let (stage, denoiser, usual_steps, gamma) = match (config.prior, self.stage()) {
            (PriorKind::Noise, _) | (PriorKind::Latest, ..=1) => {
                return self.require_stage(1, "a latent").map(|()| noise(0));
            }
            (PriorKind::Teacher, _) | (PriorKind::Latest, 2) => (2, &self.teacher, 50, config.teacher_gamma),
            _ => (3, &self.student, 5, config.gamma),
        };
        self.require_stage(stage, "this diladiff.prior")?;
        let steps = if config.latent_steps == 0 { usual_steps } else { config.latent_steps };
        let denoiser = denoiser.given(self.prompt_codes(prompts)?);
        Ok(self.latent_statistics.restore(denoiser.sample(steps, gamma, config.self_conditioning > 0.0, noise)))
    }

    /// Generates each prompt's text from a latent. Call it on `model.valid()`. With plain text, a prompt may be empty.
    pub fn decode(&self, prompts: &[Prompt], latents: Tensor<2>, decoding: &Decoding) -> Result<Vec<Prediction>> {
        let wanted = [prompts.len(), self.config.slots * self.config.channels];
        require!(latents.dims() == wanted, "the latents are {:?}; give {wanted:?}", latents.dims());
        self.masked().write(prompts, decoding, Some(&self.bridge.given(latents)))
    }

    /// `count` evenly spaced latents from one text's to another's, with each vector normalised to unit scale.
    pub fn interpolate(&self, ends: [Sequence; 2], count: usize) -> Result<Tensor<2>> {
        require!(count >= 2, "a path between two texts has at least 2 points; ask for more");
        let ends = self.encode(&ends)?;
        let shares: Vec<_> = (0..count).map(|point| point as f64 / (count - 1) as f64).collect();
        let first = ends.clone().narrow(0, 0, 1);
        let last = ends.narrow(0, 1, 1);
        let line = first.clone() + (last - first.clone()) * tacit_diffusion::column(&shares, &first.device());
        Ok(tacit_diffusion::normalised(line.reshape([-1, self.config.channels as i64])).reshape([count as i64, -1]))
    }

    /// The fraction of a text's tokens that are predicted from a fully masked input: with its own latent, and, as a
    /// control, with the latent of the text half the list away. Padding does not count.
    pub(crate) fn recovery(&self, sequences: &[Sequence], batch_size: usize) -> Result<Figures> {
        let masked = self.masked();
        let mut others = sequences.to_vec();
        let mut figures = Figures::new();
        others.rotate_left(sequences.len() / 2);
        let counted = |sequence: &Sequence| match masked.config.running_text {
            true => 0..sequence.prompt.tokens.len() + sequence.answer.len(),
            false => sequence.prompt.tokens.len()..sequence.prompt.tokens.len() + sequence.answer.len(),
        };
        let total: usize = sequences.iter().map(|sequence| counted(sequence).len()).sum();
        for (batch, others) in sequences.chunks(batch_size).zip(others.chunks(batch_size)) {
            let mut canvases = Vec::new();
            let mut truth = Vec::new();
            for sequence in batch {
                let mut canvas = masked.filled(sequence)?;
                truth.extend(canvas[counted(sequence)].iter().flatten().copied());
                canvas[counted(sequence).start..].fill(None);
                canvases.push(canvas);
            }
            for (name, source) in [("own_latent_recovery", batch), ("other_latent_recovery", others)] {
                let hooks = self.bridge.given(self.encode(source)?);
                let states =
                    masked.states(&canvases, |row, place| counted(&batch[row]).contains(&place), Some(&hooks), None)?;
                let guesses = masked.backbone.likeliest(states);
                let right = guesses.into_iter().zip(&truth).filter(|&(guess, &token)| guess == token).count();
                *figures.entry(name).or_default() += right as f64 / total as f64;
            }
        }
        figures.retain(|&name, _| name != "other_latent_recovery" || sequences.len() > 1);
        Ok(figures)
    }
}
