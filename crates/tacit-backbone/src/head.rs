//! From final states to logits and losses.

use burn::prelude::*;
use burn::tensor::activation::log_softmax;
use tacit_core::{Losses, Target, Token};

use crate::custom::int_tensor;
use crate::model::Head;
use crate::rows::{join, pick};
use crate::{Backbone, Output};

impl Backbone {
    /// The logits `[n, vocabulary]` of final states `[n, width]`.
    pub fn logits(&self, hidden: Tensor<2>) -> Tensor<2> {
        match self.head() {
            Head::Matrix(readout) => readout.logits(hidden),
            Head::Custom(model) => model.logits(hidden),
        }
    }

    /// A block's output `[n, width]` after the final norm, so that the head can read it as a final state.
    pub fn normalised(&self, states: Tensor<2>) -> Tensor<2> {
        self.final_norm.iter().fold(states, |states, norm| norm.forward(states, self.config()))
    }

    /// The likeliest token after each of the final states `[n, width]`, read back to the host.
    pub fn likeliest(&self, hidden: Tensor<2>) -> Vec<Token> {
        tacit_ops::read(self.logits(hidden).argmax(1).float()).into_iter().map(|token| token as Token).collect()
    }

    /// The log-probability `[n]` of each of `n` tokens after final states `[n, width]`. No logits are kept.
    pub fn log_probabilities(&self, hidden: Tensor<2>, tokens: &[Token]) -> Tensor<1> {
        self.cross_entropies(hidden, tokens).neg()
    }

    fn cross_entropies(&self, hidden: Tensor<2>, tokens: &[Token]) -> Tensor<1> {
        match self.head() {
            Head::Matrix(readout) => readout.cross_entropy(hidden, tokens),
            Head::Custom(model) => {
                let columns = int_tensor(tokens, [tokens.len(), 1], &hidden.device());
                log_softmax(model.logits(hidden), 1).gather(1, columns).neg().flatten(0, 1)
            }
        }
    }

    /// The entropy `[n]` of the next token after final states `[n, width]`, in nats.
    pub fn entropies(&self, hidden: Tensor<2>) -> Tensor<1> {
        match self.head() {
            Head::Matrix(readout) => readout.entropy(hidden),
            Head::Custom(model) => {
                let logs = log_softmax(model.logits(hidden), 1);
                (logs.clone().exp() * logs).sum_dim(1).neg().flatten(0, 1)
            }
        }
    }

    /// The mean cross-entropy of each term, over the slots that these passes read.
    pub fn losses(&self, outputs: &[&Output]) -> Losses {
        let read = outputs.iter().filter(|output| !output.targets.is_empty());
        let targets: Vec<_> = read.clone().flat_map(|output| output.targets.iter().copied()).collect();
        match targets.is_empty() {
            true => Losses::default(),
            false => self.losses_of(join(read.map(|output| output.hidden.clone()).collect()), &targets),
        }
    }

    /// The mean cross-entropy of each term, for final states `[n, width]` and their `n` targets.
    pub fn losses_of(&self, hidden: Tensor<2>, targets: &[Option<Target>]) -> Losses {
        let mut terms: Vec<(&'static str, Vec<(usize, usize)>)> = Vec::new();
        for (row, target) in targets.iter().enumerate().filter_map(|(row, target)| Some((row, (*target)?))) {
            match terms.iter_mut().find(|(name, _)| *name == target.term) {
                Some((_, members)) => members.push((row, target.token)),
                None => terms.push((target.term, vec![(row, target.token)])),
            }
        }
        let (rows, tokens): (Vec<_>, Vec<_>) = terms.iter().flat_map(|(_, members)| members.iter().copied()).unzip();
        if rows.is_empty() {
            return Losses::default();
        }
        let each = self.cross_entropies(pick(hidden, &rows), &tokens); // [targets]
        let mut start = 0;
        terms.iter().fold(Losses::default(), |losses, (name, members)| {
            start += members.len();
            losses.with(name, each.clone().narrow(0, start - members.len(), members.len()).mean(), members.len())
        })
    }
}
