//! The fields of a request's body. Each error names its field.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use super::error::ApiError;

pub struct Fields<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Fields<'a> {
    /// A field that is `null` counts as left out.
    pub fn parse(body: &'a [u8]) -> Result<Self, ApiError> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let mut fields: BTreeMap<String, &RawValue> = serde_json::from_slice(body)
            .map_err(|cause| ApiError::invalid(format!("the body is no JSON object ({cause}); correct it")))?;
        fields.retain(|_, value| value.get() != "null");
        Ok(Self(fields))
    }

    /// A field's JSON text.
    pub fn take_json(&mut self, name: &str) -> Option<&'a str> {
        self.0.remove(name).map(RawValue::get)
    }

    /// `form` says in words what a `T` is.
    pub fn take<T: DeserializeOwned>(&mut self, name: &str, form: &str) -> Result<Option<T>, ApiError> {
        let wrong = |_| ApiError::invalid(format!("{name} must be {form}")).about(name);
        self.take_json(name).map(|json| serde_json::from_str(json).map_err(wrong)).transpose()
    }

    pub fn flag(&mut self, name: &str) -> Result<bool, ApiError> {
        Ok(self.take(name, "true or false")?.unwrap_or(false))
    }

    pub fn number(&mut self, name: &str, range: RangeInclusive<f64>) -> Result<Option<f64>, ApiError> {
        self.within(name, "a number", range)
    }

    pub fn count(&mut self, name: &str, range: RangeInclusive<usize>) -> Result<Option<usize>, ApiError> {
        self.within(name, "a whole number", range)
    }

    fn within<T>(&mut self, name: &str, kind: &str, range: RangeInclusive<T>) -> Result<Option<T>, ApiError>
    where
        T: DeserializeOwned + PartialOrd + Display,
    {
        let form = format!("{kind} from {} to {}", range.start(), range.end());
        match self.take(name, &form)? {
            Some(value) if !range.contains(&value) => {
                Err(ApiError::invalid(format!("{name} is {value}; use {form}")).about(name))
            }
            value => Ok(value),
        }
    }

    /// Takes a field that this server cannot follow, unless it has one of the values that ask for nothing.
    pub fn refuse(&mut self, name: &str, harmless: &[Value]) -> Result<(), ApiError> {
        match self.take_json(name) {
            Some(json) if json.len() > 100 || !json.parse().is_ok_and(|value: Value| harmless.contains(&value)) => {
                let message = format!("this server does not support {name}; leave it out");
                Err(ApiError::invalid(message).about(name).coded("unsupported_parameter"))
            }
            _ => Ok(()),
        }
    }

    /// Refuses a field that nothing has taken.
    pub fn finish(self) -> Result<(), ApiError> {
        self.0.keys().next().map_or(Ok(()), |name| {
            Err(ApiError::invalid(format!("there is no field {name}; leave it out"))
                .about(name)
                .coded("unknown_parameter"))
        })
    }
}
