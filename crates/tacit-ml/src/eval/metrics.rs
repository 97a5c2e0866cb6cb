use indexmap::IndexMap;
use serde::Serialize;

use super::by_example::Scored;

/// How a model does on some examples.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Metrics {
    /// The method's objective; `None` if no example has an answer.
    pub loss: Option<f64>,
    /// The share of generated answers that are right; `None` if none can be judged.
    pub accuracy: Option<f64>,
    /// How many examples there were.
    pub examples: usize,
    /// Of the next-token loss, if the method has one.
    pub perplexity: Option<f64>,
    /// The median time of one answer; `None` for plain text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency_ms: Option<f64>,
    #[serde(flatten)]
    others: IndexMap<String, Option<f64>>,
    /// Each judged example's scores.
    #[doc(hidden)]
    #[serde(skip)]
    pub by_example: Vec<Scored>,
}

impl Metrics {
    /// A figure that only some methods, tasks or settings have, such as `pass_at_16` or `register_loss`.
    pub fn get(&self, name: &str) -> Option<f64> {
        *self.others.get(name)?
    }

    /// All such figures, by name.
    pub fn others(&self) -> impl Iterator<Item = (&str, f64)> {
        self.others.iter().filter_map(|(name, value)| Some((name.as_str(), (*value)?)))
    }

    /// Adds figures. A task's own way of scoring may replace the accuracy.
    pub(crate) fn add(&mut self, figures: impl IntoIterator<Item = (impl Into<String>, impl Into<Option<f64>>)>) {
        for (name, value) in figures {
            let name = name.into();
            match name.as_str() {
                "loss" => self.loss = value.into(),
                "accuracy" => self.accuracy = value.into(),
                "perplexity" => self.perplexity = value.into(),
                _ => drop(self.others.insert(name, value.into())),
            }
        }
    }
}
