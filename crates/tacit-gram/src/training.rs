//! The truncated bound (equation 13), and the losses of the halting head and the reward model (equation 14).

use burn::prelude::*;
use tacit_backbone::Precision;
use tacit_core::{
    Budget, Data, Decoding, Losses, Method, Prediction, Prompt, Result, Sequence, Step, Streams, View, require,
};
use tacit_ops::{cross_entropy, gather_rows, read, softplus};

use crate::board::LabelledBoard;
use crate::episodes::Episodes;
use crate::network::constant;
use crate::{Gram, State};

/// The name of the cross-entropy of the answer's cells.
pub const RECONSTRUCTION: &str = "reconstruction";
/// The name of the last transition's KL from the prior.
pub const KL: &str = "kl";
/// The name of the halting head's binary cross-entropy.
pub const HALTING: &str = "halting";
/// The name of the reward model's squared error.
pub const REWARD: &str = "reward";

/// As in TRM.
const HALTING_WEIGHT: f64 = 0.5;
const LEARNERS: &str = "learners";
const ROLLOUTS: &str = "rollouts";

pub(crate) fn branches(streams: &[Streams], index: usize) -> Vec<Streams> {
    streams.iter().map(|streams| streams.at(index as u64)).collect()
}

impl Gram {
    /// The states after each of `count` transitions of the prior, without a graph.
    fn roll_out(&self, examples: &[LabelledBoard], mut state: State, count: usize, streams: &[Streams]) -> Vec<State> {
        if count == 0 {
            return Vec::new();
        }
        let model = self.valid();
        let input = model.encode(&examples.iter().map(|example| &example.board).collect::<Vec<_>>());
        let advance = |index| {
            state = model.transition(state.clone(), input.clone(), &branches(streams, index));
            state.clone()
        };
        (0..count).map(advance).collect()
    }

    /// One supervision step: its bound, and the `T` states that it went through, outside autodiff.
    ///
    /// Only the last transition has a gradient, and only it samples from the posterior. The bound charges no KL for the
    /// earlier ones, so through them the posterior could leak the answer at no cost.
    fn supervise(
        &self,
        examples: &[LabelledBoard],
        state: State,
        streams: &[Streams],
        dropout: Option<Streams>,
    ) -> (Losses, Vec<State>) {
        let earlier = self.config.outer_steps - 1;
        let mut states = self.roll_out(examples, state.clone(), earlier, streams);
        let before = states.last().cloned().unwrap_or(state).map(|level| constant(level, &self.device()));
        let input = self.encode(&examples.iter().map(|example| &example.board).collect::<Vec<_>>());
        let State { mut high, low } = self.refine(before, input, dropout); // [batch, slots, width]

        let mut cells = Vec::new();
        let mut targets = Vec::new();
        for (row, example) in examples.iter().enumerate() {
            let counted = example.counted(self.vocabulary.end);
            cells.extend((0..counted.len()).map(|cell| row * self.config.cells + cell));
            targets.extend(counted);
        }
        let mut losses = Losses::default();
        let count = targets.len();
        if let (Some(prior), Some(posterior)) = (&self.prior, &self.posterior) {
            let answers = self.encode_answers(&examples.iter().map(|example| &example.target[..]).collect::<Vec<_>>());
            let prior = prior.forward(high.clone());
            let posterior = posterior.forward(high.clone() + answers);
            high = self.guided(high, posterior.sample(self.noise(&branches(streams, earlier), "guidance")));
            let divergence = posterior.divergence_from(&prior, self.config.kl_balance) / count as f64;
            losses = losses.with(KL, divergence, count).weighted(KL, self.config.beta);
        }
        let each =
            cross_entropy(gather_rows(self.features(high.clone()), &cells), self.head.val(), &targets, Precision::F32);
        states.push(State { high, low }.map(Tensor::without_autodiff));
        (losses.with(RECONSTRUCTION, each.mean(), count), states)
    }

    /// Trains the halting head and the reward model on the `T` states of one supervision step of the prior.
    ///
    /// The reward is 1 for an answer that `data` accepts, and otherwise the fraction of right cells.
    fn judge_losses(&self, examples: &[LabelledBoard], states: &[State], data: Option<&dyn Data>) -> Losses {
        let last = &states[states.len() - 1];
        let rows = examples.len();
        let device = self.device();
        let reward = |(example, cells): (&LabelledBoard, Vec<_>)| {
            let accepts = |data: &dyn Data| data.is_right(&example.sequence(self.vocabulary), &self.prediction(&cells));
            let counted = example.counted(self.vocabulary.end);
            let right = counted.iter().zip(&cells).filter(|(target, cell)| target == cell).count();
            if data.and_then(accepts) == Some(true) { 1.0 } else { right as f32 / counted.len() as f32 }
        };
        let answers = self.valid().read(last, &Decoding::greedy(0), &vec![Streams::new(0); rows]);
        let rewards: Vec<f32> = examples.iter().zip(answers).map(reward).collect();
        let solved: Vec<f32> = rewards.iter().map(|&reward| f32::from(reward == 1.0)).collect();

        let highs = Tensor::cat(states.iter().map(|state| state.high.clone()).collect(), 0); // [T * rows, slots, width]
        let verdict = self.judge.forward(constant(highs, &device));
        let error = verdict.value - Tensor::from_data(&rewards.repeat(states.len())[..], &device);
        let logits = verdict.halting.narrow(0, (states.len() - 1) * rows, rows);
        let entropy = softplus(logits.clone()) - logits * Tensor::from_data(&solved[..], &device);
        let losses = Losses::default().with(REWARD, error.square().sum() / rows as f64, rows);
        losses.with(HALTING, entropy.mean(), rows).weighted(HALTING, HALTING_WEIGHT)
    }

    /// Which rows training is done with.
    fn halts(&self, state: &State) -> Vec<bool> {
        if !self.config.halting {
            return Vec::new();
        }
        read(self.judge.valid().forward(state.high.clone()).halting).into_iter().map(|logit| logit > 0.0).collect()
    }

    /// One update of deep supervision, which continues from the carried state and stores the next.
    fn train_on(&self, fresh: &[LabelledBoard], streams: &[Streams], step: &mut Step<'_>) -> Losses {
        let plain = self.valid();
        let (first, all) = step.place(fresh.len());
        let learners = Episodes::resume(&plain, &mut step.carry, LEARNERS, fresh, streams, (first, all));
        // Under the posterior nearly every answer is right, so the two heads need trajectories from the prior.
        let all_rollouts = (all as f64 * self.config.rollouts).ceil() as usize;
        let rows = all_rollouts.saturating_sub(first).min(fresh.len());
        let (bound, mut states) = self.supervise(&learners.examples, learners.state.clone(), streams, step.dropout(0));
        let last = states[states.len() - 1].clone();
        let judged = if self.posterior.is_none() {
            self.judge_losses(&learners.examples, &states, step.data)
        } else if rows == 0 {
            Losses::default()
        } else {
            let streams: Vec<_> = streams[..rows].iter().map(|streams| streams.named(ROLLOUTS)).collect();
            let rollouts =
                Episodes::resume(&plain, &mut step.carry, ROLLOUTS, &fresh[..rows], &streams, (first, all_rollouts));
            states = self.roll_out(&rollouts.examples, rollouts.state.clone(), self.config.outer_steps, &streams);
            let judged = self.judge_losses(&rollouts.examples, &states, step.data);
            let end = &states[states.len() - 1];
            rollouts.store(end.clone(), &self.halts(end), &mut step.carry, ROLLOUTS);
            judged
        };
        learners.store(last.clone(), &self.halts(&last), &mut step.carry, LEARNERS);
        bound + judged
    }

    /// The bound of every supervision step from `z_0`, averaged.
    fn measure(&self, examples: &[LabelledBoard], streams: &[Streams]) -> Losses {
        let model = self.valid();
        let steps = self.config.supervision_steps;
        let mut state = model.start(streams);
        let mut each = Vec::new();
        for step in 0..steps {
            let (losses, mut states) = model.supervise(examples, state, &branches(streams, step), None);
            state = states.remove(states.len() - 1);
            each.push(losses);
        }
        each[0].terms().iter().enumerate().fold(Losses::default(), |losses, (index, term)| {
            let means = Tensor::cat(each.iter().map(|losses| losses.terms()[index].mean.clone()).collect(), 0);
            losses.with(term.name, means.mean(), term.count).weighted(term.name, term.weight)
        })
    }
}

impl Method for Gram {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        require!(!batch.is_empty(), "the batch is empty; give at least one sequence");
        let examples = batch.iter().map(|sequence| self.labelled_board(sequence)).collect::<Result<Vec<_>>>()?;
        let streams: Vec<_> = batch.iter().enumerate().map(|(row, sequence)| step.of_row(row, sequence)).collect();
        Ok(if step.training { self.train_on(&examples, &streams, step) } else { self.measure(&examples, &streams) })
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        Ok(self.sample(prompts, decoding)?.into_iter().map(|tries| self.config.selection.choose(tries)).collect())
    }

    fn budgets(&self) -> Vec<Budget> {
        vec![
            Budget::new(Budget::DEPTH, self.config.search_depth(), 1..=65_536),
            Budget::new(Budget::WIDTH, self.config.trajectories, 1..=4096),
        ]
    }

    fn with_budget(mut self, name: &str, amount: usize) -> Self {
        *(if name == Budget::DEPTH { &mut self.config.depth } else { &mut self.config.trajectories }) = amount;
        self
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        // A trajectory's draws do not depend on where it stops, so these are the steps of one.
        let row = |depth| {
            let mut model = self.clone();
            model.config.depth = depth;
            model.config.trajectories = 1;
            model.config.halt_above = 1.0;
            Ok((format!("step {depth}"), model.predict(std::slice::from_ref(&sequence.prompt), decoding)?.remove(0)))
        };
        let rows = (1..=self.config.supervision_steps.min(16)).map(row).collect::<Result<_>>()?;
        Ok(vec![View::Answers("The board after each supervision step of one trajectory", rows)])
    }
}
