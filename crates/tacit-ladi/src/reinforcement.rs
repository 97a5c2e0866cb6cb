//! Section 3.3: `α L_latent + (1 - α) L_text` on `N` blocks for each prompt and `M` answers from each block.

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::{Carry, Losses, Prompt, Result, Sequence, Step, parameters};
use tacit_ops::gather_rows;
use tacit_rl::{POLICY, Rollout, Scores, Summary, advantages, clipped};

use crate::Ladi;
use crate::exploration::{Move, pair_distances};

/// The name of equation 3's clipped term.
pub const LATENT_POLICY: &str = "latent_policy";
/// The name of the squared distance between a step's mean and the reference's: equation 20 without its variance.
pub const LATENT_KL: &str = "latent_kl";
const BLOCKS: &str = "blocks";

/// The non-tensor data of one batch of rollouts. Its tensors are in the step's carry.
#[derive(Serialize, Deserialize)]
struct Round {
    /// The numbers of the noisy steps.
    window: Vec<usize>,
    /// The blocks that are learned from, with their advantages.
    blocks: Vec<(usize, f64)>,
    /// The answers that are learned from. Their shared prefix is a question with its block.
    answers: Vec<Rollout>,
    summary: Summary,
}

impl Move {
    fn keep(self, place: usize, carry: &mut Carry) {
        carry.put(&format!("move.{place}"), Tensor::cat(vec![self.from, self.shift, self.to, self.score], 1));
    }

    /// Some rows of the noisy step at `place` in the window.
    fn kept(place: usize, index: usize, rows: &[usize], carry: &Carry) -> Self {
        let all = gather_rows(carry.get::<2>(&format!("move.{place}")).expect("a round keeps its moves"), rows);
        let size = all.dims()[1] / 3;
        let [from, shift, to] = [0, 1, 2].map(|part| all.clone().narrow(1, part * size, size));
        Self { index, from, shift, to, score: all.narrow(1, 3 * size, 1) }
    }
}

impl Ladi {
    fn roll_out(&self, batch: &[Sequence], prompts: &[Prompt], step: &mut Step<'_>) -> Result<Round> {
        let config = &self.config;
        let policy = &self.config.policy;
        let questions = self.ask(prompts, None)?.repeated(config.latents);
        let count = batch.len() * config.latents;
        let device = self.backbone.device();
        let (blocks, moves) = config.explore(&questions, count, step.streams.named("exploration"), &device)?;
        let mut decoding = policy.decoding(step, "answers")?;
        let answers = match self.ask_writer(prompts)? {
            None => questions.concluded(blocks.clone(), None)?.sample(config.answers, None, &decoding)?,
            Some(writer) => {
                decoding.temperature = 0.0;
                let greedy = writer.repeated(config.latents).concluded(blocks.clone(), None)?.answer(&decoding)?;
                greedy.into_iter().enumerate().map(|(stem, answer)| Rollout::given(stem, answer.tokens)).collect()
            }
        };
        let (rewards, summary) = policy.judge(batch, &answers, &self.backbone, step)?;

        let window = moves.iter().map(|taken| taken.index).collect();
        moves.into_iter().enumerate().for_each(|(place, taken)| taken.keep(place, &mut step.carry));
        step.carry.put(BLOCKS, blocks);
        Ok(Round {
            window,
            blocks: config.block_advantages(&rewards),
            answers: policy.advantaged(&answers, &rewards, config.answers),
            summary,
        })
    }

    /// The mean that this model gives each move, one move after another: `[moves * blocks, numbers]` for each.
    fn means(&self, prompts: &[Prompt], blocks: &[usize], moves: &[Move]) -> Result<Vec<Tensor<2>>> {
        let questions = self.ask(prompts, None)?.select(blocks.iter().map(|block| block / self.config.latents));
        let mean = |taken: &Move| {
            let (t, transition) = self.config.noisy_step(taken.index);
            let velocity = questions.velocity(taken.from.clone(), &[t], None)?;
            // The stored shift belongs to the mean, or the ratio would not start at 1.
            Ok(transition.mean(taken.from.clone(), velocity) + taken.shift.clone())
        };
        moves.iter().map(mean).collect()
    }

    fn text_scores(&self, prompts: &[Prompt], blocks: Tensor<2>, answers: &[Rollout]) -> Result<Scores> {
        let mut used: Vec<_> = answers.iter().map(|answer| answer.stem).collect();
        used.dedup();
        let renumbered = answers.chunk_by(|a, b| a.stem == b.stem).enumerate();
        let given =
            renumbered.flat_map(|(stem, group)| group.iter().map(move |it| Rollout::given(stem, it.tokens.clone())));
        let questions = self.ask(prompts, None)?.select(used.iter().map(|block| block / self.config.latents));
        let stems = questions.concluded(gather_rows(blocks, &used), None)?;
        let policy = &self.config.policy;
        stems.score(&given.collect::<Vec<_>>(), None, policy.temperature, policy.entropy_weight > 0.0)
    }

    /// Equation 3, and the distance to the `reference`'s steps.
    fn latent_terms(
        &self,
        prompts: &[Prompt],
        round: &Round,
        carry: &Carry,
        reference: Option<&Self>,
    ) -> Result<Losses> {
        let config = &self.config;
        if config.latent_weight == 0.0 || round.blocks.is_empty() {
            return Ok(Losses::default());
        }
        let (rows, advantages): (Vec<_>, Vec<_>) = round.blocks.iter().copied().unzip();
        let kept = |(place, &index)| Move::kept(place, index, &rows, carry);
        let moves: Vec<_> = round.window.iter().enumerate().map(kept).collect();
        let means = self.means(prompts, &rows, &moves)?;
        let log_ratio = |(taken, mean): (&Move, &Tensor<2>)| {
            let score = config.score(&config.noisy_step(taken.index).1, taken.to.clone(), mean.clone());
            score - taken.score.clone().squeeze_dim(1)
        };
        let log_ratio = Tensor::cat(moves.iter().zip(&means).map(log_ratio).collect(), 0);
        let advantages = advantages.repeat(moves.len());
        let names = [LATENT_POLICY, "latent_clipped_share", "latent_ratio_drift"];
        let losses = clipped(log_ratio, &advantages, [config.latent_clip; 2], names);
        let Some(reference) = reference else { return Ok(losses) };
        let gap = Tensor::cat(means, 0) - Tensor::cat(reference.means(prompts, &rows, &moves)?, 0);
        Ok(losses.with(LATENT_KL, gap.square().mean(), advantages.len()))
    }

    /// Equation 6, with the text policy's entropy bonus and KL.
    fn text_terms(
        &self,
        prompts: &[Prompt],
        round: &Round,
        blocks: &Tensor<2>,
        reference: Option<&Self>,
    ) -> Result<Losses> {
        if self.config.latent_weight == 1.0 || round.answers.is_empty() {
            return Ok(Losses::default());
        }
        let score = |model: &Self| model.text_scores(prompts, blocks.clone(), &round.answers);
        Ok(self.config.policy.objective(&round.answers, &score(self)?, reference.map(score).transpose()?))
    }

    /// Equation 7. As in equations 3 and 6, steps and tokens are summed, and blocks and answers averaged.
    pub(crate) fn reinforce(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let config = &self.config;
        let policy = &self.config.policy;
        let device = self.backbone.device();
        let prompts = Sequence::prompts(batch);
        config.check_sharding(parameters::are_sharded(self))?;
        let reference = policy.reference(self, step);
        let round = policy.round(batch, step, &device, |step| self.valid().roll_out(batch, &prompts, step))?;
        let carry = step.carry.clone();
        let blocks = carry.get::<2>(BLOCKS).expect("a round keeps its blocks");
        let all_blocks = blocks.dims()[0];
        let mut losses = (round.summary.figures(&device))
            .with_figure("latent_distance", pair_distances(blocks.clone(), config.latents).mean())
            .with_figure("latent_size", blocks.clone().square().sum_dim(1).sqrt().mean());

        // What was left out counts as 0.
        let whole = |terms: Losses| {
            terms.per(LATENT_POLICY, all_blocks, &device).per(POLICY, all_blocks * config.answers, &device)
        };
        let terms = |policy: &str, reference| match policy {
            LATENT_POLICY => self.latent_terms(&prompts, &round, &carry, reference),
            _ => self.text_terms(&prompts, &round, &blocks, reference),
        };
        let mut latent_weight = config.latent_weight;
        let text_weight = 1.0 - config.latent_weight;
        if config.gradient_ratio > 0.0
            && let Some(norms) = self.gradient_norms(&mut step.carry, |policy| terms(policy, None).map(whole))?
        {
            latent_weight = config.gradient_ratio * text_weight * norms.text / norms.latent;
            for (name, norm) in [("latent_gradient_norm", norms.latent), ("text_gradient_norm", norms.text)] {
                losses = losses.with_figure(name, Tensor::from_data([norm as f32], &device));
            }
        }
        let losses = whole(losses + terms(LATENT_POLICY, reference.as_ref())? + terms(POLICY, reference.as_ref())?);
        Ok(losses
            .weighted(LATENT_POLICY, latent_weight)
            .weighted(POLICY, text_weight)
            .weighted(LATENT_KL, policy.kl_weight))
    }
}

impl crate::LadiConfig {
    /// Each block's mean reward, standardised among its prompt's blocks; for the groups that take part.
    pub(crate) fn block_advantages(&self, rewards: &[f64]) -> Vec<(usize, f64)> {
        let means: Vec<_> =
            rewards.chunks(self.answers).map(|own| own.iter().sum::<f64>() / own.len() as f64).collect();
        let groups = means.chunks(self.latents).map(advantages).enumerate();
        let kept = groups.filter(|(_, advantages)| self.policy.keeps(advantages));
        kept.flat_map(|(group, advantages)| (group * self.latents..).zip(advantages)).collect()
    }
}
