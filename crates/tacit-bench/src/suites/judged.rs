//! A comparison's verdict, as a table and as JSON.

use serde_json::json;
use tacit::ResolvedRecipe;
use tacit::internal::{Floor, RECIPE};
use tacit_core::Result;

use super::comparison::PlannedRow;
use crate::command::train_command;
use crate::results::Results;
use crate::runner::Runner;
use crate::table::{cell, markdown};
use crate::tuning::changes;
use crate::verdict::{Judgement, Measure, Outcome, Scores, Standing};

/// Adds the differences, the floors and the verdict to the results.
pub fn judge(results: &mut Results, rows: &[PlannedRow], floors: &[Floor], runner: &Runner<'_>) -> Result<()> {
    let options = runner.options;
    let scores = Scores::new(&rows.iter().map(|row| row.scores(runner)).collect::<Result<Vec<_>>>()?, floors);
    let judgement = Judgement::new(scores, results.rows.iter().map(|row| (row.method.clone(), row.converged)));
    let longer = if options.minutes.is_some() {
        "--minutes"
    } else if options.seconds.is_some() {
        "--seconds"
    } else {
        "--steps"
    };
    let mut verdict = judgement.verdict(longer);
    let winner = results.rows.iter().position(|row| Some(&row.method) == verdict.best.as_ref()).unwrap_or(0);
    if verdict.outcome != Outcome::NothingLearned {
        let job = &rows[winner].jobs[0];
        verdict.command = Some(train_command(&runner.folder.join(&job.name).join(RECIPE), &rows[winner].set, runner));
        verdict.text += &limits(&job.recipe, &rows[winner].set);
    }
    for (row, standing) in results.rows.iter_mut().zip(&judgement.standings) {
        row.difference = standing.difference;
        row.interval = standing.interval;
    }
    let mut summary = summary(&judgement, results);
    summary += &format!("\n{}\n", verdict.text);
    if let Some(command) = &verdict.command {
        summary += &format!("To train {}:\n\n    {command}\n", rows[winner].label);
    }
    results.markdown += &format!("\n{summary}");
    results.floor = judgement.floor().map(|floor| floor.1);
    let stored = &mut results.stored;
    stored["results"] = json!(results.rows);
    stored["measure"] = json!(judgement.scores.measure);
    stored["prompts"] = judgement.scores.rows.len().into();
    stored["floor"] = results.floor.into();
    stored["floors"] = judgement.scores.floors().map(|(key, _, side)| (key, side.mean())).collect();
    stored["verdict"] = json!(verdict);
    stored["summary"] = summary.into();
    results.verdict = Some(verdict);
    Ok(())
}

/// What tuning has cost a method that could be exported without it.
fn limits(recipe: &ResolvedRecipe, tuned: &[String]) -> String {
    let is_limiting =
        |change: &&String| ["model.bidirectional_prompt=true", "model.previous_token=true"].contains(&change.as_str());
    let change = tuned.iter().find(is_limiting);
    change.map_or(String::new(), |change| {
        format!(" Tuning gave {} {change}, which `transformers` cannot run.", recipe.method)
    })
}

fn summary(judgement: &Judgement, results: &Results) -> String {
    let measure = judgement.scores.measure;
    let number = |value: Option<f64>| value.map_or(String::new(), |value| measure.number(value));
    let is_tuned = results.rows.iter().any(|row| !row.set.is_empty());
    let row = |(index, Standing { method, difference, interval, .. }): (usize, &Standing)| {
        let row = &results.rows[index];
        let by_seed = judgement.scores.method(index).map_or(Vec::new(), |side| side.by_seed());
        let converged = row.runs.iter().filter(|run| run["converged"] == true).count();
        let cells = [
            method.clone(),
            if measure == Measure::LogLikelihood {
                cell(&by_seed, 1.0, 3, true)
            } else {
                cell(&by_seed, 100.0, 1, true)
            },
            number(difference.filter(|_| index > 0)),
            measure.range(*interval),
            format!("{converged} of {}", row.runs.len()),
        ];
        cells.into_iter().chain(is_tuned.then(|| changes(&row.set))).collect::<Vec<_>>()
    };
    let mut rows: Vec<_> = judgement.standings.iter().enumerate().map(row).collect();
    let score = match measure {
        Measure::Accuracy => "Accuracy, %",
        Measure::RougeL => "ROUGE-L",
        Measure::LogLikelihood => "Log-likelihood of a token",
    };
    let headings = ["Method", score, "Difference", "95% interval", "Converged", "Tuned"];
    let headings = &headings[..5 + usize::from(is_tuned)];
    for (_, name, side) in judgement.scores.floors() {
        rows.push(vec![format!("Floor: {name}"), measure.number(side.mean())]);
    }
    rows.iter_mut().for_each(|row| row.resize(headings.len(), String::new()));
    let title = format!("Against next-token training, on {} different test prompts", judgement.scores.rows.len());
    markdown(&title, headings, &rows)
        + "The intervals cover seeds and test prompts, and hold for all methods at once.\n"
}
