//! From a comparison's scores to a sentence that a user can act on.

mod interval;
mod scores;
#[cfg(test)]
mod tests;

pub use scores::{Measure, Scores};
use serde::Serialize;

const BASELINE: &str = "next-token training";
/// With fewer test prompts, most differences are lost in their noise.
const FEW_PROMPTS: usize = 200;

/// What a comparison found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// A method's whole interval lies above next-token training.
    Better,
    /// No method can be better by enough to matter.
    NoDifference,
    /// No model beats what can be had without training.
    NothingLearned,
    /// It takes more training, seeds or test prompts to tell.
    Undecided,
}

/// The conclusion of a comparison with next-token training.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// What it found.
    pub outcome: Outcome,
    /// The method that is better, if one is.
    pub best: Option<String>,
    /// The same in plain words, with what to do next.
    pub text: String,
    /// The command that trains the best method, or else next-token training. `None` if nothing was learned.
    pub command: Option<String>,
}

/// One method beside the baseline.
pub struct Standing {
    pub method: String,
    /// Whether all of its runs had.
    pub converged: bool,
    pub score: Option<f64>,
    pub difference: Option<f64>,
    pub interval: Option<[f64; 2]>,
    /// Whether it beats every floor.
    has_learned: bool,
}

pub struct Judgement {
    pub scores: Scores,
    /// The baseline's is the first.
    pub standings: Vec<Standing>,
}

impl Judgement {
    /// From each method's name and whether it converged, with the baseline first.
    pub fn new(scores: Scores, methods: impl ExactSizeIterator<Item = (String, bool)>) -> Self {
        let count = methods.len();
        let standing = |(index, (method, converged))| {
            let own = scores.method(index);
            let pair = own.as_ref().zip(scores.method(0));
            let is_above = |own: &interval::Side<'_>| {
                scores
                    .floors()
                    .all(|floor| own.interval_over_prompts(&floor.2, count).is_some_and(|[low, _]| low > 0.0))
            };
            Standing {
                method,
                converged,
                score: own.as_ref().map(interval::Side::mean),
                difference: pair.as_ref().map(|(own, baseline)| own.mean() - baseline.mean()),
                interval: pair.filter(|_| index > 0).and_then(|(own, baseline)| own.interval(&baseline, count - 1)),
                has_learned: own.as_ref().is_some_and(is_above),
            }
        };
        let standings = methods.enumerate().map(standing).collect();
        Self { scores, standings }
    }

    /// The highest floor's name and score.
    pub fn floor(&self) -> Option<(&'static str, f64)> {
        self.scores.floors().map(|(_, name, side)| (name, side.mean())).max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Without its command. `longer` names the flag that gives more training.
    pub fn verdict(&self, longer: &str) -> Verdict {
        let (outcome, best, text) = self.conclusion(longer);
        Verdict { outcome, best: best.map(|best| best.method.clone()), text, command: None }
    }

    fn conclusion(&self, longer: &str) -> (Outcome, Option<&Standing>, String) {
        let measure = self.scores.measure;
        let (baseline, others) = self.standings.split_first().expect("there is a baseline");
        let Some(plain) = baseline.score else {
            return (Outcome::Undecided, None, "Undecided: no test example has an answer to judge by.".into());
        };
        let names =
            |standings: Vec<&Standing>| standings.iter().map(|it| it.method.as_str()).collect::<Vec<_>>().join(", ");
        let improving = names(self.standings.iter().filter(|it| !it.converged).collect());
        let by_score =
            |a: &&Standing, b: &&Standing| a.score.partial_cmp(&b.score).unwrap_or(std::cmp::Ordering::Equal);
        let few = match self.scores.rows.len() {
            prompts @ ..FEW_PROMPTS => {
                format!(" The test has only {prompts} different prompts; raise data.held_out, or give more rows.")
            }
            _ => String::new(),
        };

        if let Some((name, floor)) = self.floor().filter(|_| self.standings.iter().all(|it| !it.has_learned)) {
            let top = self.standings.iter().max_by(by_score).and_then(|top| top.score).unwrap_or(plain);
            let fix = match improving.is_empty() {
                true => {
                    "Check with `tacit data` that the answers follow from the prompts, or try a pretrained --model."
                        .into()
                }
                false => format!(
                    "Training had not levelled off, so give more {longer}, and check the rows with `tacit data`."
                ),
            };
            let text = format!(
                "Nothing was learned: the best method scores {}, and {name} scores {}. {fix}{few}",
                measure.score(top),
                measure.score(floor)
            );
            return (Outcome::NothingLearned, None, text);
        }

        let is_better = |it: &&Standing| it.has_learned && it.interval.is_some_and(|[low, _]| low > 0.0);
        if let Some(best) = others.iter().filter(is_better).max_by(by_score) {
            let [low, high] = best.interval.unwrap_or_default().map(|end| measure.number(end));
            let mut text = format!(
                "{} is better than {BASELINE}: {} against {}, a gain of {low} to {high} {}.",
                best.method,
                measure.score(best.score.unwrap_or_default()),
                measure.score(plain),
                measure.unit()
            );
            let also = names(others.iter().filter(is_better).filter(|it| it.method != best.method).collect());
            if !also.is_empty() {
                text += &format!(" So is {also}; the methods were not tested against each other.");
            }
            if !baseline.converged {
                text += &format!(" But {BASELINE} was still improving, and may catch up with more {longer}.");
            }
            return (Outcome::Better, Some(best), text);
        }

        let margin = measure.margin();
        let is_solved = measure == Measure::Accuracy && plain >= 1.0 - margin / 2.0 && few.is_empty();
        if is_solved {
            let text = format!("No method is needed: {BASELINE} solves this too, with {}.", measure.score(plain));
            return (Outcome::NoDifference, None, text);
        }
        let open: Vec<_> = others.iter().filter(|it| it.interval.is_none_or(|[_, high]| high > margin)).collect();
        if open.is_empty() && improving.is_empty() {
            let text = format!(
                "No method helps here: {BASELINE} scores {}, and none gains more than {} {}.",
                measure.score(plain),
                measure.number(margin),
                measure.unit()
            );
            return (Outcome::NoDifference, None, text);
        }
        let mut text =
            format!("Undecided: {BASELINE} scores {}, and no method is shown to be better.", measure.score(plain));
        if !improving.is_empty() {
            text += &format!(" Training had not levelled off for {improving}, so give more {longer}.");
        }
        match open.into_iter().max_by(by_score) {
            Some(Standing { method, interval: Some([low, high]), .. }) => {
                let [low, high] = [low, high].map(|end| measure.number(*end));
                text += &format!(" {method} differs by {low} to {high} {}; more --seeds narrow that.", measure.unit());
            }
            Some(Standing { method, score: None, .. }) => {
                text += &format!(" {method} has no score on the same examples.")
            }
            Some(_) => text += " An interval takes two seeds and two test prompts at least.",
            None => {}
        }
        (Outcome::Undecided, None, text + &few)
    }
}
