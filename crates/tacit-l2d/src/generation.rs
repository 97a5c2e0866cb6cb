//! Algorithm 1 and appendix A.2. The base model runs once for each token, and the path as often as the solver asks.

use burn::prelude::*;
use tacit_backbone::{Cache, Joinable, Pass, Read, Stepper, choose, draw};
use tacit_core::{Decoding, Prediction, Prompt, Result, Slot, Streams, Token, noise_rows, require};
use tacit_diffusion::{Solver, column, guide, solve_adaptively};

use crate::L2d;
use crate::path::Noisy;

/// The rows that are still being generated.
pub(crate) struct Denoiser<'a> {
    model: &'a L2d,
    guidance: f64,
    cache: Cache,
    /// Each row's latest slot, its random generator and its class.
    rows: Vec<(Slot, Streams, usize)>,
    logits: Tensor<2>,
    /// The evaluations that each token so far has taken.
    counts: Option<&'a mut Vec<usize>>,
}

impl L2d {
    pub(crate) fn generate(
        &self,
        prompts: &[Prompt],
        decoding: &Decoding,
        counts: &mut Vec<usize>,
    ) -> Result<Vec<Prediction>> {
        let mut unguided = decoding.clone();
        unguided.guidance = 1.0;
        self.backbone.decode(Denoiser::new(self, prompts, decoding, Some(counts))?, prompts, &unguided)
    }
}

impl<'a> Denoiser<'a> {
    pub fn new(
        model: &'a L2d,
        prompts: &[Prompt],
        decoding: &Decoding,
        counts: Option<&'a mut Vec<usize>>,
    ) -> Result<Self> {
        decoding.check()?;
        let base = &model.backbone;
        let streams = Streams::new(decoding.seed).named("diffusion");
        let layouts = base.prompt_layouts(prompts)?;
        let mut cache = base.generation_cache(decoding.max_tokens)?;
        let mut rows = Vec::new();
        for (prompt, layout) in Prompt::numbered(prompts).iter().zip(&layouts) {
            let class = model.config.class_row_for(prompt)?;
            require!(
                class > 0 || decoding.guidance == 1.0,
                "guidance is toward a class; set l2d.class to one of {:?}, which come from data.class_column",
                model.config.classes
            );
            rows.push((layout.slots[layout.lead()], prompt.streams(streams), class));
        }
        let main = base.forward(&cache, &layouts, &base.pass_over(prompts, None)?.reading(Read::Last))?;
        cache.append(&main);
        let logits = Tensor::zeros([1, 1], &base.device());
        let mut denoiser = Self { model, guidance: decoding.guidance, cache, rows, logits, counts };
        denoiser.denoise(main.hidden)?;
        Ok(denoiser)
    }

    /// `f(x_t, t, c)`, with equation 7's guidance. Its printed sign is wrong.
    fn evaluate(&self, hidden: &Tensor<2>, tokens: Tensor<2>, times: &[f64]) -> Result<Tensor<2>> {
        let base = &self.model.backbone;
        let slots: Vec<_> = self.rows.iter().map(|row| vec![row.0]).collect();
        let added = |classes: &[usize]| {
            self.model.path.forward(base, &self.cache, &slots, Noisy { tokens: tokens.clone(), times, classes })
        };
        let mut change = added(&self.rows.iter().map(|row| row.2).collect::<Vec<_>>())?;
        if self.guidance != 1.0 {
            // The head is linear, so this guides the logits.
            change = guide(change, added(&vec![0; times.len()])?, self.guidance);
        }
        Ok(base.logits(hidden.clone() + change))
    }

    /// Sets the logits of the next tokens, from the base's final hidden states `[rows, width]`.
    fn denoise(&mut self, hidden: Tensor<2>) -> Result<()> {
        let L2d { backbone: base, path, config } = self.model;
        let device = hidden.device();
        let streams: Vec<_> = self.rows.iter().map(|(slot, streams, _)| streams.at(slot.position as u64)).collect();
        let noise = noise_rows(streams.iter().copied(), config.channels, &device) * config.noise;
        let mut calls = 0;
        // Equation 4, toward the embedding of a sampled token.
        let velocity = |x: Tensor<2>, times: &[f64]| {
            // Each row's temperature falls with its own time.
            let logits = self.evaluate(&hidden, x.clone(), times)? / column(times, &device);
            let mut decoding = Decoding::greedy(1);
            decoding.temperature = config.first_temperature;
            calls += 1;
            let draws: Vec<_> = streams.iter().map(|streams| draw(&decoding, &mut streams.at(calls).rng())).collect();
            let tokens: Vec<_> = choose(logits, &decoding, &draws, None).iter().map(|choice| choice.token).collect();
            Ok((x - path.embed(base, &tokens)) / column(times, &device))
        };
        // The velocity divides by the time, so a solver that evaluates it at the final time stops short of 0.
        let end = match config.fixed_solver() {
            Some(_) if config.evaluations == 1 => 1.0,
            Some(Solver::Euler | Solver::Midpoint) => 0.0,
            _ => 1.0 / config.noise,
        };
        let (x, counts) = match config.fixed_solver() {
            Some(solver) => {
                let steps = (config.evaluations - 1) / solver.evaluations();
                (solver.solve(noise, [1.0, end], steps, velocity)?, vec![config.evaluations - 1; streams.len()])
            }
            None => solve_adaptively(noise, [1.0, end], config.tolerance, config.max_steps, velocity)?,
        };
        self.logits = self.evaluate(&hidden, x, &vec![end; streams.len()])?;
        if let Some(all) = &mut self.counts {
            all.extend(counts.into_iter().map(|count| count + 1));
        }
        Ok(())
    }
}

impl Stepper for Denoiser<'_> {
    fn logits(&self) -> Tensor<2> {
        self.logits.clone()
    }

    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()> {
        self.cache.select_rows(kept);
        self.rows = kept.iter().map(|&row| self.rows[row]).collect();
        self.rows.iter_mut().zip(tokens).for_each(|(row, &token)| row.0 = row.0.followed_by(token));
        let slots: Vec<_> = self.rows.iter().map(|row| [row.0]).collect();
        let main = self.model.backbone.forward(&self.cache, &slots, &Pass::default().reading(Read::Last))?;
        self.cache.append(&main);
        self.denoise(main.hidden)
    }
}

impl Joinable for Denoiser<'_> {
    fn join(&mut self, other: Self) {
        self.cache.join(&other.cache);
        self.rows.extend(other.rows);
        self.logits = Tensor::cat(vec![self.logits.clone(), other.logits], 0);
    }
}
