//! The three stages: the cold start, the CVAE (equation 19), and `J_GRPO + γ S_IB` (equation 13).

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Pass};
use tacit_core::{
    Decoding, Gaussian, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence, Stage, Step, Streams,
    Token, noise_rows,
};
use tacit_ops::{gather_rows, read};
use tacit_rl::{Rollout, Scores, Stems, Summary, answered, constant, supervised_loss};

use crate::branching::Path;
use crate::{Cvae, I2bConfig, Injector};

/// The name of a continuation's cross-entropy under a latent of the posterior.
pub const CONTINUATION: &str = "continuation";
/// The name of `KL(posterior ‖ prior)`, for each token of the continuation.
pub const CVAE_KL: &str = "cvae_kl";
/// The name of `-S_IB`.
pub const BOTTLENECK: &str = "bottleneck";
const LATENTS: &str = "latents";

/// A policy with a CVAE and an injector for branching. Make one with [`I2bConfig::init`].
#[derive(Module, Debug)]
pub struct I2b {
    pub(crate) backbone: Backbone,
    pub(crate) cvae: Cvae,
    pub(crate) injector: Injector,
    #[module(skip)]
    config: I2bConfig,
}

impl I2bConfig {
    /// Gives `backbone` a CVAE and an injector, which follow from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<I2b> {
        let streams = Streams::new(seed).named("i2b");
        let cvae = Cvae::new(&backbone, self, streams.named("cvae"))?;
        Ok(I2b { injector: Injector::new(&backbone, self, streams)?, cvae, backbone, config: self.clone() })
    }
}

/// The paths that one batch is learned from. Their latents are in the step's carry.
#[derive(Serialize, Deserialize)]
struct Round {
    paths: Vec<Path>,
    /// `γ(t)` when they were sampled.
    strength: f64,
    summary: Summary,
}

fn contexts(prompts: &[Prompt], starts: &[&[Token]]) -> Vec<Vec<Token>> {
    prompts.iter().zip(starts).map(|(prompt, start)| [&prompt.tokens[..], start].concat()).collect()
}

impl I2b {
    /// The backbone, which generates alone.
    pub fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    /// The policy's entropy at each token of each answer.
    fn entropies_along(&self, batch: &[Sequence]) -> Result<Vec<Vec<f32>>> {
        let given = |(stem, sequence): (usize, &Sequence)| Rollout::given(stem, sequence.answer.clone());
        let policy = self.backbone.valid();
        let given: Vec<_> = batch.iter().enumerate().map(given).collect();
        let scores = Stems::new(&policy, &Sequence::prompts(batch))?.score(&given, None, 1.0, true)?;
        let mut all = read(scores.entropies.expect("they were asked for")).into_iter();
        Ok(batch.iter().map(|sequence| all.by_ref().take(sequence.answer.len()).collect()).collect())
    }

    /// Equation 19 for each token. A reference answer is cut where a rollout would fork: elsewhere there is little left
    /// for a latent to say.
    fn elbo(&self, batch: &[Sequence], step: &Step<'_>) -> Result<Losses> {
        let separator = self.backbone.vocabulary().separator;
        let prompts = Sequence::prompts(batch);
        let rows: Vec<_> = batch.iter().enumerate().map(|(row, sequence)| step.of_row(row, sequence)).collect();
        let written: Vec<_> = batch.iter().map(|sequence| sequence.clone().with_steps_written(separator)).collect();
        self.backbone.layouts(&written)?;
        let entropies = self.entropies_along(&written)?;
        let cut = |(index, row): (usize, &Streams)| {
            written[index].answer.split_at(self.config.fork(&entropies[index], &mut row.rng()))
        };
        let (starts, continuations): (Vec<_>, Vec<_>) = rows.iter().enumerate().map(cut).unzip();
        let contexts = contexts(&prompts, &starts);
        let prior = self.cvae.prior(&contexts)?;
        let posterior = self.cvae.posterior(&contexts, &continuations)?;

        let noise =
            noise_rows(rows.iter().map(|row| row.named(LATENTS)), self.config.channels, &self.backbone.device());
        let steering = self.injector.steering(posterior.sample(noise), self.config.first_strength);
        let given: Vec<_> =
            continuations.iter().enumerate().map(|(stem, it)| Rollout::given(stem, it.to_vec())).collect();
        let scores = Stems::within(&self.backbone, &prompts, &starts)?.score(&given, Some(&steering), 1.0, false)?;
        let [tokens] = scores.log_probabilities.dims();
        let divergence = posterior.divergence_from(&prior) * (batch.len() as f64 / tokens as f64);
        let losses = Losses::default().with(CONTINUATION, scores.log_probabilities.mean().neg(), tokens);
        Ok(losses.with(CVAE_KL, divergence, tokens).weighted(CVAE_KL, self.config.cvae_kl_weight_at(step.progress)))
    }

    /// All `M (K + 1)` paths of each prompt, each original before its branches; and the branches' latents.
    pub(crate) fn branch(&self, prompts: &[Prompt], strength: f64, step: &Step<'_>) -> Result<(Vec<Path>, Tensor<2>)> {
        let config = &self.config;
        let each = self.config.branches;
        let decoding = config.policy.decoding(step, "originals")?;
        let originals = Stems::new(&self.backbone, prompts)?.sample(config.rollouts, None, &decoding)?;
        let mut rng = step.streams.named("forks").shard().rng();
        let forks: Vec<_> = originals.iter().map(|original| config.fork(&original.entropies, &mut rng)).collect();
        let starts: Vec<_> = originals.iter().zip(&forks).map(|(original, &fork)| &original.tokens[..fork]).collect();
        let asked: Vec<_> = originals.iter().map(|original| prompts[original.stem].clone()).collect();

        // Equation 4.
        let prior = self.cvae.prior(&contexts(&asked, &starts))?;
        let owners = (0..asked.len() * each).map(|row| row / each);
        let owners: Vec<_> = owners.collect();
        let prior = Gaussian::new(gather_rows(prior.mean, &owners), gather_rows(prior.log_variance, &owners));
        let rows = (0..owners.len()).map(|row| step.streams.named(LATENTS).repeated(config.rollouts * each).row(row));
        let latents = prior.sample(noise_rows(rows, config.channels, &self.backbone.device()));
        let stems = Stems::within(&self.backbone, &asked, &starts)?;
        let steering = self.injector.steering(latents.clone(), strength);
        let tails = stems.sample(each, Some(&steering), &config.policy.decoding(step, "branches")?)?;

        let mut paths = Vec::new();
        for (index, (original, &fork)) in originals.iter().zip(&forks).enumerate() {
            paths.push(Path { whole: original.clone(), shared: original.tokens.len(), branch: None });
            for (branch, tail) in tails.iter().enumerate().skip(index * each).take(each) {
                let tail = tail.part(0..tail.tokens.len().min(decoding.max_tokens - fork), 0);
                let whole = original.part(0..fork, original.stem).followed_by(&tail);
                paths.push(Path { whole, shared: fork, branch: Some(branch) });
            }
        }
        Ok((paths, latents))
    }

    /// Each path in the pieces that were sampled alike, with the length of the whole; and the pieces' scores.
    ///
    /// What a branch shares is scored under no latent, and the rest under the latent that sampled it.
    fn score(&self, prompts: &[Prompt], round: &Round, latents: Tensor<2>) -> Result<(Vec<(Rollout, usize)>, Scores)> {
        let policy = &self.config.policy;
        let entropies = self.config.score_weight > 0.0 || policy.entropy_weight > 0.0;
        let mut heads = Vec::new();
        let mut tails = Vec::new();
        let mut forks = Vec::new();
        let mut rows = Vec::new();
        for Path { whole, shared, branch } in &round.paths {
            let length = whole.tokens.len();
            let fork = (whole.stem, &whole.tokens[..*shared]);
            heads.extend((*shared > 0).then(|| (whole.part(0..*shared, whole.stem), length)));
            if let Some(branch) = *branch {
                let stem = forks.iter().position(|known| *known == fork).unwrap_or(forks.len());
                forks.extend((stem == forks.len()).then_some(fork));
                tails.push((whole.part(*shared..length, stem), length));
                rows.push(branch);
            }
        }
        let plain = |pieces: &[(Rollout, usize)]| pieces.iter().map(|piece| piece.0.clone()).collect::<Vec<_>>();
        let mut scores = Vec::new();
        if !heads.is_empty() {
            scores.push(Stems::new(&self.backbone, prompts)?.score(
                &plain(&heads),
                None,
                policy.temperature,
                entropies,
            )?);
        }
        if !tails.is_empty() {
            let (asked, starts): (Vec<_>, Vec<_>) =
                forks.iter().map(|&(stem, start)| (prompts[stem].clone(), start)).unzip();
            let steering = self.injector.steering(gather_rows(latents, &rows), round.strength);
            let stems = Stems::within(&self.backbone, &asked, &starts)?;
            scores.push(stems.score(&plain(&tails), Some(&steering), policy.temperature, entropies)?);
        }
        Ok(([heads, tails].concat(), scores.into_iter().reduce(Scores::followed_by).expect("a path has a token")))
    }

    fn reinforce(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let config = &self.config;
        let policy = &self.config.policy;
        let device = self.backbone.device();
        let prompts = Sequence::prompts(batch);
        let reference = policy.reference(self, step);
        let round = policy.round(batch, step, &device, |step| {
            let strength = config.strength_at(step.progress);
            let (paths, latents) = self.valid().branch(&prompts, strength, step)?;
            let wholes: Vec<_> = paths.iter().map(|path| path.whole.clone()).collect();
            let (rewards, summary) = policy.judge(batch, &wholes, &self.backbone, step)?;
            step.carry.put(LATENTS, latents);
            Ok(Round { paths: config.prune(paths, &rewards, step.streams.named("pruning").shard()), strength, summary })
        })?;
        if round.paths.is_empty() {
            return Ok(round.summary.figures(&device));
        }
        let latents = step.carry.get::<2>(LATENTS).expect("a round keeps its latents");
        let (pieces, scores) = self.score(&prompts, &round, latents.clone())?;
        let reference = reference.map(|model| model.score(&prompts, &round, latents)).transpose()?;
        let rollouts: Vec<_> = pieces.iter().map(|piece| piece.0.clone()).collect();
        let mut losses = policy.objective(&rollouts, &scores, reference.map(|scored| scored.1));
        if let Some(entropies) = scores.entropies {
            // Equation 12. The advantage is a constant, and the entropy carries the gradient.
            let count = round.paths.len();
            let factors =
                pieces.iter().flat_map(|(piece, length)| vec![piece.advantage / *length as f64; piece.tokens.len()]);
            let score = (entropies * constant(factors, &device)).sum() / count as f64;
            losses = losses.with(BOTTLENECK, score.neg(), count).weighted(BOTTLENECK, config.score_weight);
        }
        Ok(losses + round.summary.figures(&device))
    }
}

impl Method for I2b {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        match (step.stage, &answered(batch)[..]) {
            (2, _) if step.training => self.reinforce(batch, step),
            (1, batch @ [_, ..]) => self.elbo(batch, step),
            _ => supervised_loss(&self.backbone, batch, step),
        }
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.plain_batch(Pass::default())
    }

    fn stages(&self) -> Vec<Stage> {
        let cvae = Stage::preparing("cvae").freezing(["backbone"]);
        vec![Stage::new("cold_start").freezing(["cvae"]), cvae, self.config.policy.stage().freezing(["cvae"])]
    }
}
