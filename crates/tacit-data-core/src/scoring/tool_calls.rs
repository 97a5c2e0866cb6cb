//! Compares tool calls by their names and arguments, in whatever wrapping a chat template gives them.

use serde_json::{Deserializer, Value, json};

use super::extract::after_thinking;

/// Each unclosed brace is a failed attempt to read to the end of the text, so their number is limited.
const MAX_ATTEMPTS: usize = 256;

/// A call's name and arguments.
fn essence(call: &Value) -> Option<Value> {
    let call = call.get("function").unwrap_or(call);
    let arguments = call.get("arguments").or(call.get("parameters")).cloned().unwrap_or(json!({}));
    let arguments = arguments.as_str().and_then(|text| text.parse().ok()).unwrap_or(arguments);
    Some(json!([call.get("name")?.as_str()?, arguments]))
}

/// The calls that stand in a text as JSON objects.
fn calls_in(text: &str) -> Vec<Value> {
    let mut rest = after_thinking(text).unwrap_or_default();
    let mut calls = Vec::new();
    for _ in 0..MAX_ATTEMPTS {
        let Some(start) = rest.find('{') else { break };
        let mut values = Deserializer::from_str(&rest[start..]).into_iter::<Value>();
        let object = values.next().and_then(Result::ok);
        rest = &rest[start + if object.is_some() { values.byte_offset() } else { 1 }..];
        calls.extend(object.as_ref().and_then(essence));
    }
    calls
}

pub fn canonical(text: &str) -> Option<String> {
    let mut calls = calls_in(text);
    calls.iter_mut().for_each(Value::sort_all_objects);
    (!calls.is_empty()).then(|| Value::from(calls).to_string())
}

/// Whether `text` makes these calls in this order, and no others.
pub fn are_made(expected: &[Value], text: &str) -> bool {
    expected.iter().map(essence).collect::<Option<Vec<_>>>() == Some(calls_in(text))
}
