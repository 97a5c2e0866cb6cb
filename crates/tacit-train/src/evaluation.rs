use std::collections::BTreeMap;

use crate::Team;
use crate::tally::{Means, Tally};
use tacit_core::{Data, Decoding, Examination, Figures, Method, Prediction, Prompt, Result, Sequence, Step, is_full};

/// A model's loss and accuracy on some sequences.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Evaluation {
    /// The method's objective; `None` if no sequence has an answer.
    pub loss: Option<f64>,
    /// Each term's mean over its targets.
    pub terms: BTreeMap<String, f64>,
    /// The fraction of whole answers that generation got right; `None` if none can be judged.
    pub accuracy: Option<f64>,
    /// Each prediction's reward, in order; `None` where it cannot be judged.
    pub rewards: Vec<Option<f64>>,
    /// Method-specific metrics. Validation during training leaves them out.
    #[doc(alias = "metrics")]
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
    let mut evaluation = in_stage(
        model,
        data,
        sequences,
        decoding,
        batch_size,
        model.stages().len().saturating_sub(1),
        &Team::default(),
    )?;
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

/// The loss and the accuracy cover all ranks; the predictions are only this rank's.
pub(crate) fn in_stage(
    model: &impl Method,
    data: &dyn Data,
    sequences: &[Sequence],
    decoding: Option<&Decoding>,
    batch_size: usize,
    stage: usize,
    team: &Team,
) -> Result<Evaluation> {
    let model = model.valid();
    let mut tally = Tally::default();
    let mut predictions = Vec::new();
    let mut rewards = Vec::new();
    let mut answered: Vec<_> = sequences.iter().filter(|sequence| !sequence.answer.is_empty()).cloned().collect();
    answered.sort_by_key(|sequence| sequence.prompt.length() + sequence.answer.len());
    let mut judge = || {
        for batch in team.share(&answered).chunks(batch_size.max(1)) {
            let mut step = Step::evaluation();
            step.stage = stage;
            step.data = Some(data);
            tally.add(&model.loss(batch, &mut step)?);
        }
        if let Some(decoding) = decoding {
            predictions =
                predict(&model, team.share(&Prompt::numbered(&Sequence::prompts(sequences))), decoding, batch_size)?;
        }
        rewards = data.rewards(&team.share(sequences).iter().zip(&predictions).collect::<Vec<_>>())?;
        Ok(rewards.iter().flatten().copied().map(is_full).collect::<Vec<_>>())
    };
    let verdicts = team.agree(judge())?.concat();
    let accuracy =
        (!verdicts.is_empty()).then(|| verdicts.iter().filter(|&&right| right).count() as f64 / verdicts.len() as f64);
    let Means { loss, terms, .. } = Tally::read(vec![tally], team)?.remove(0);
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
    let model = model.valid();
    let mut predictions = vec![Prediction::default(); prompts.len()];
    let (prompts, mut order): (_, Vec<_>) = (Prompt::numbered(prompts), (0..prompts.len()).collect());
    order.sort_by_key(|&index| prompts[index].length());
    for indices in order.chunks(batch_size.max(1)) {
        let batch: Vec<_> = indices.iter().map(|&index| prompts[index].clone()).collect();
        indices
            .iter()
            .zip(tacit_ops::on_pool(|| model.predict(&batch, decoding))?)
            .for_each(|(&index, prediction)| predictions[index] = prediction);
    }
    Ok(predictions)
}
