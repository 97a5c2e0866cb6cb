//! Keys and values as people type them.

use tacit_core::Error;
use toml::Value;

/// A value from the command line, where text needs no quotes and a list no brackets.
pub fn parse_value(key: &str, text: &str, default: &Value) -> Value {
    let holds_numbers = key.starts_with("train.stage_") || key.ends_with(".start_like");
    match (default, text.trim().parse::<Value>()) {
        (Value::String(_), Ok(quoted @ Value::String(_))) | (Value::Array(_), Ok(quoted @ Value::Array(_))) => quoted,
        (Value::Array(_), _) => text
            .trim_matches(['[', ']'])
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .map(|item| item.parse().ok().filter(|_| holds_numbers).unwrap_or_else(|| Value::from(item)))
            .collect::<Vec<_>>()
            .into(),
        (Value::String(_), _) => text.into(),
        (_, Ok(value)) => value,
        (_, Err(_)) => text.trim().parse::<f64>().map_or(text.into(), Value::from),
    }
}

/// A template's variable from the command line, where `False` is as false as it is in Python.
pub fn parse_variable(text: &str) -> Value {
    let flag = text.trim().to_lowercase().parse::<bool>().ok().map(Value::from);
    flag.or(text.trim().parse().ok().filter(|value: &Value| !value.is_datetime())).unwrap_or(text.into())
}

/// The error for a name that is none of `known`, with the nearest that is.
pub fn unknown<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a str>) -> Error {
    let known: Vec<_> = known.collect();
    let last = |name: &str| name.rsplit('.').next().unwrap_or_default().to_lowercase();
    let short: String = name.chars().take(100).collect();
    let initials = |name: &str| last(name).split('_').filter_map(|word| word.chars().next()).collect::<String>();
    let likeness = |other: &str| {
        let abbreviated = f64::from(initials(other) == last(&short) && initials(other).len() > 1);
        strsim::normalized_damerau_levenshtein(&short, other)
            + 2.0 * strsim::jaro_winkler(&last(&short), &last(other)).max(abbreviated)
    };
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).copied().unwrap_or_default();
    let all = if known.len() <= 20 {
        format!("The {what}s are {}", known.join(", "))
    } else {
        "`tacit recipes` lists the recipes, and `tacit recipes NAME` the keys of one".into()
    };
    Error::Input(format!("there is no {what} {short:?}; did you mean {nearest}? {all}"))
}

/// The flags `--steps`, `--batch-size` and `--checkpoint-every`.
#[derive(Clone, Copy)]
pub struct Schedule {
    /// The updates in each stage.
    pub steps: Option<u64>,
    /// The sequences in a forward pass.
    pub batch_size: Option<usize>,
    /// The steps between checkpoints.
    pub checkpoint_every: Option<u64>,
}

impl Schedule {
    /// In a new run, a flag stands for the first stages' own values too. These go before all other assignments.
    pub fn for_all_stages(self) -> Vec<String> {
        let lists = [self.steps.map(|_| "stage_steps"), self.batch_size.map(|_| "stage_batch_sizes")];
        lists.into_iter().flatten().map(|list| format!("train.{list}=[]")).collect()
    }

    /// The flags as `key=value`.
    pub fn assignments(self) -> Vec<String> {
        let batch_size = self.batch_size.map(|size| size as u64);
        let values = [("steps", self.steps), ("batch_size", batch_size), ("checkpoint_every", self.checkpoint_every)];
        values.into_iter().filter_map(|(key, value)| Some(format!("train.{key}={}", value?))).collect()
    }
}
