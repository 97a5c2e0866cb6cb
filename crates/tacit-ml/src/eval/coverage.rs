//! How many of a problem's solutions a model finds, and how far off its answers are.

use std::collections::HashSet;

use tacit_core::{Prediction, Result, Sequence, Streams, Task};
use tacit_data_core::Dataset;
use tacit_train::predict;

use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;
use crate::statistics::mean;

/// With fewer solutions than this, a model that always gives one answer looks better than it is.
const SEVERAL: usize = 3;

/// The figures of a task that lists its solutions; none for any other. `first` is a round of samples.
pub fn figures(
    model: &Model,
    data: &Dataset,
    sequences: &[Sequence],
    first: &[Prediction],
    recipe: &ResolvedRecipe,
) -> Result<Vec<(&'static str, f64)>> {
    let Some(task) = data.task() else { return Ok(Vec::new()) };
    let listed =
        |(index, sequence): (usize, &Sequence)| Some((index, task.solutions(&sequence.source.as_ref()?.prompt)?));
    let problems: Vec<_> = sequences.iter().enumerate().filter_map(listed).filter(|(_, all)| !all.is_empty()).collect();
    if problems.is_empty() {
        return Ok(Vec::new());
    }
    let prompts = Sequence::prompts(sequences);
    let mut decoding = recipe.decoding();
    let mut rounds = vec![first.to_vec()];
    // A model that repeats a whole round is deterministic.
    while rounds.len() < recipe.eval.coverage_samples
        && (rounds.len() < 2 || rounds[0] != rounds[1] || prompts.len() < 100)
    {
        decoding.seed = Streams::new(decoding.seed).key();
        rounds.push(predict(model, &prompts, &decoding, recipe.eval.batch_size)?);
    }
    let answers = |index: usize| rounds.iter().map(move |round| data.read(&sequences[index], &round[index]).1);
    let covered = |least: usize| -> Vec<_> {
        let chosen = problems.iter().filter(|(_, all)| all.len() >= least);
        chosen.map(|(index, all)| share_found(task, all, answers(*index))).collect()
    };
    let conflicts =
        |(index, _): &(usize, _)| task.conflicts(&sequences[*index].source.as_ref()?.prompt, &answers(*index).next()?);
    let conflicts: Vec<_> = problems.iter().filter_map(conflicts).map(|count| count as f64).collect();
    Ok(vec![
        ("coverage", mean(&covered(SEVERAL))),
        ("coverage_examples", covered(SEVERAL).len() as f64),
        ("coverage_of_all", mean(&covered(1))),
        ("conflicts", mean(&conflicts)),
    ])
}

fn share_found(task: &dyn Task, solutions: &[String], answers: impl Iterator<Item = String>) -> f64 {
    let given: HashSet<_> = answers.map(|answer| task.canonical(&answer)).collect();
    solutions.iter().filter(|&solution| given.contains(solution)).count() as f64 / solutions.len() as f64
}

#[cfg(test)]
mod tests {
    use tacit_data_core::tasks::ColouringConfig;

    use super::*;

    #[test]
    fn a_repeat_a_renaming_and_a_wrong_answer_add_nothing() {
        let solutions = ["rgrg", "rgrb", "rgbg", "rgbr"].map(String::from);
        let answers = ["rgrg", "rgrg", "brbr", "rrrr", "gbrg"].map(String::from);
        assert_eq!(share_found(&ColouringConfig::default().init().unwrap(), &solutions, answers.into_iter()), 0.5);
    }
}
