use std::collections::BTreeMap;

use burn::prelude::*;
use tacit_core::{
    Data, Decoding, Examination, Figures, Losses, Method, Prediction, Prompt, Result, Sequence, Step, is_full,
};

/// How a model does on some sequences.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Evaluation {
    /// The method's objective; `None` if no sequence has an answer.
    pub loss: Option<f64>,
    /// Each term's mean over its targets.
    pub terms: BTreeMap<&'static str, f64>,
    /// The share of whole answers that generation got right; `None` if none can be judged.
    pub accuracy: Option<f64>,
    /// Each prediction's reward, in order; `None` where it cannot be judged.
    pub rewards: Vec<Option<f64>>,
    /// The method's own measurements. Validation in training leaves them out.
    pub figures: Figures,
    /// What was generated for each sequence, in order. Empty without a [`Decoding`].
    pub predictions: Vec<Prediction>,
}

/// Measures the loss on `sequences`, and with `decoding` generates from their prompts and judges that.
pub fn evaluate(
    model: &impl Method,
    data: &dyn Data,
    sequences: &[Sequence],
    decoding: Option<&Decoding>,
    batch_size: usize,
) -> Result<Evaluation> {
    let mut evaluation =
        in_stage(model, data, sequences, decoding, batch_size, model.stages().len().saturating_sub(1))?;
    let answered: Vec<_> = sequences.iter().filter(|sequence| !sequence.answer.is_empty()).cloned().collect();
    let probed = model.valid().probe(&answered, batch_size.max(1))?;
    let judge = |(sequence, reward): (&Sequence, &Option<f64>)| Some((sequence.clone(), is_full((*reward)?)));
    let mut judged: Vec<_> = sequences.iter().zip(&evaluation.rewards).filter_map(judge).collect();
    judged.sort_by_key(|(sequence, _)| sequence.prompt.length());
    let (sequences, verdicts): (Vec<_>, Vec<_>) = judged.into_iter().unzip();
    if let Some(decoding) = decoding.filter(|_| !verdicts.is_empty()) {
        let batches = sequences.chunks(batch_size.max(1)).collect();
        evaluation.figures = model.valid().figures(&Examination::new(batches, &verdicts, decoding, data))?;
    }
    evaluation.figures.extend(probed);
    Ok(evaluation)
}

pub(crate) fn in_stage(
    model: &impl Method,
    data: &dyn Data,
    sequences: &[Sequence],
    decoding: Option<&Decoding>,
    batch_size: usize,
    stage: usize,
) -> Result<Evaluation> {
    let model = model.valid();
    let mut answered: Vec<_> = sequences.iter().filter(|sequence| !sequence.answer.is_empty()).cloned().collect();
    answered.sort_by_key(|sequence| sequence.prompt.length() + sequence.answer.len());
    let mut tally = Tally::default();
    for batch in answered.chunks(batch_size.max(1)) {
        let mut step = Step::evaluation();
        (step.stage, step.data) = (stage, Some(data));
        tally.add(&model.loss(batch, &mut step)?);
    }
    let prompts = Sequence::prompts(sequences);
    let predictions = decoding.map_or(Ok(Vec::new()), |decoding| predict(&model, &prompts, decoding, batch_size))?;
    let rewards = data.rewards(&sequences.iter().zip(&predictions).collect::<Vec<_>>())?;
    let verdicts: Vec<_> = rewards.iter().flatten().copied().map(is_full).collect();
    let accuracy =
        (!verdicts.is_empty()).then(|| verdicts.iter().filter(|&&right| right).count() as f64 / verdicts.len() as f64);
    let (loss, terms, _) = tally.means();
    Ok(Evaluation {
        loss: (!terms.is_empty()).then_some(loss),
        terms,
        accuracy,
        rewards,
        figures: Figures::new(),
        predictions,
    })
}

/// Generates for any number of prompts, in batches of similar length. The results keep their order.
pub fn predict(
    model: &impl Method,
    prompts: &[Prompt],
    decoding: &Decoding,
    batch_size: usize,
) -> Result<Vec<Prediction>> {
    let (model, mut predictions) = (model.valid(), vec![Prediction::default(); prompts.len()]);
    let (prompts, mut order): (_, Vec<_>) = (Prompt::numbered(prompts), (0..prompts.len()).collect());
    order.sort_by_key(|&index| prompts[index].length());
    for indices in order.chunks(batch_size.max(1)) {
        let batch: Vec<_> = indices.iter().map(|&index| prompts[index].clone()).collect();
        indices
            .iter()
            .zip(model.predict(&batch, decoding)?)
            .for_each(|(&index, prediction)| predictions[index] = prediction);
    }
    Ok(predictions)
}

/// The terms of several batches. They stay on the device until all are read at once.
#[derive(Default)]
pub(crate) struct Tally {
    means: Vec<Tensor<1>>,
    /// Each mean's name, weight and count. A figure has no weight.
    terms: Vec<(&'static str, Option<f64>, usize)>,
}

impl Tally {
    pub fn add(&mut self, losses: &Losses) {
        self.means.extend(losses.terms().iter().map(|term| term.mean.clone().without_autodiff()));
        self.terms.extend(losses.terms().iter().map(|term| (term.name, Some(term.weight), term.count)));
        self.means.extend(losses.figures().iter().map(|(_, value)| value.clone()));
        self.terms.extend(losses.figures().iter().map(|(name, _)| (*name, None, 1)));
    }

    /// The weighted total, each term's mean over all of its targets, and each figure's mean.
    pub fn means(self) -> (f64, BTreeMap<&'static str, f64>, Figures) {
        if self.means.is_empty() {
            return Default::default();
        }
        let mut sums: BTreeMap<_, (f64, f64, f64)> = BTreeMap::new();
        for ((name, weight, count), mean) in
            self.terms.into_iter().zip(Tensor::cat(self.means, 0).into_data().iter::<f64>())
        {
            let sum = sums.entry((weight.is_some(), name)).or_default();
            *sum = (sum.0 + mean * count as f64, sum.1 + count as f64, weight.unwrap_or(0.0));
        }
        let weighted = sums.values().filter(|(.., weight)| *weight != 0.0);
        let means = |terms: bool| {
            let chosen = sums.iter().filter(|(key, _)| key.0 == terms);
            chosen.map(|(key, (sum, count, _))| (key.1, sum / count)).collect()
        };
        (weighted.fold(0.0, |total, (sum, count, weight)| total + sum / count * weight), means(true), means(false))
    }
}
