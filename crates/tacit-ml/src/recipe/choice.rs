//! Settings that are chosen from the data, or searched for.

use std::fmt::Display;

use tacit_core::Result;
use toml::Value;

use super::keys::parse_value;
use super::resolved::ResolvedRecipe;
use super::tables::{leaves, merge, nested, table_of, typed};

/// A setting that tuning may change, and the values to try beside the one that it has.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tunable {
    /// The whole key, such as `mutor.weight`.
    pub key: String,
    /// The values, as they are written after `--set`. A short search tries only the first.
    pub values: Vec<String>,
}

impl Tunable {
    /// `key`, with these values to try.
    pub fn new(key: &str, values: impl IntoIterator<Item = impl Display>) -> Self {
        Self { key: key.into(), values: values.into_iter().map(|value| value.to_string()).collect() }
    }

    /// `key`, with a value well above `value` and one well below.
    pub fn around(key: &str, value: f64) -> Self {
        Self::new(key, [2.5, 0.4].map(|factor| format!("{:.1e}", factor * value).parse().unwrap_or(value)))
    }

    /// The same for a count, which is doubled up to `most`, and halved.
    pub fn around_count(key: &str, count: usize, most: usize) -> Self {
        Self::new(key, [(2 * count).clamp(1, most), (count / 2).max(1)])
    }
}

impl ResolvedRecipe {
    /// Gives a key that nobody has set this value, and logs it with `reason`, which follows the word "as".
    ///
    /// Call it from [`MethodConfig::fit_to_data`](crate::MethodConfig::fit_to_data). A recipe of a built-in task has been
    /// tuned to that, and stays as it is.
    pub fn choose(&mut self, key: &str, value: impl Display, reason: &str) -> Result<()> {
        if self.is_on_own_data() { self.choose_always(key, value, reason) } else { Ok(()) }
    }

    /// The same for what follows from the length of training, on any data.
    pub(crate) fn choose_always(&mut self, key: &str, value: impl Display, reason: &str) -> Result<()> {
        let Some(default) = self.value(key).filter(|_| self.is_open(key)) else { return Ok(()) };
        let mut table = table_of(&*self);
        merge(&mut table, nested(key, parse_value(key, &value.to_string(), &default)));
        *self = Self { start: self.start.clone(), undecided: self.undecided.clone(), ..typed(table.into(), "")? };
        self.undecided.chosen.push(format!("{key}={value}"));
        log::info!("{key} = {value}, as {reason}");
        Ok(())
    }

    pub(crate) fn is_on_own_data(&self) -> bool {
        ["", "text"].contains(&self.task.as_str())
    }

    /// Whether `key` has its default still, and nobody asked for that.
    pub(crate) fn is_open(&self, key: &str) -> bool {
        self.value(key).is_some_and(|value| self.undecided.open.contains(&(key.into(), value)))
    }

    /// `tunable` without the value that it has; `None` if somebody has set it, or no value is left.
    pub(crate) fn left_to_tune(&self, mut tunable: Tunable) -> Option<Tunable> {
        let own = self.value(&tunable.key)?;
        let number = |value: &Value| value.as_float().or(value.as_integer().map(|whole| whole as f64));
        tunable.values.dedup();
        tunable.values.retain(|text| {
            let value = parse_value(&tunable.key, text, &own);
            value != own && number(&value).is_none_or(|value| Some(value) != number(&own))
        });
        let is_unset = self.undecided.open.iter().any(|(key, _)| *key == tunable.key);
        (is_unset && !tunable.values.is_empty()).then_some(tunable)
    }

    fn value(&self, key: &str) -> Option<Value> {
        leaves(&table_of(self)).into_iter().find(|leaf| leaf.0 == key).map(|leaf| leaf.1)
    }
}
