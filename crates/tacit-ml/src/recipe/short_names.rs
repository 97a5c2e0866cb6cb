//! The keys that may be typed without their section, as `layers` is for `model.layers`.
//!
//! A short name works only while one key of a recipe has it. So the list is frozen: a new key gets no short name, and
//! cannot make a released command ambiguous.

use std::sync::LazyLock;

use toml::{Table, Value};

static FROZEN: LazyLock<Table> = LazyLock::new(|| include_str!("short_names.toml").parse().expect("the list is TOML"));

/// The short name of a whole key. Every key in a section that the list does not know, such as a user's own, has one.
pub fn short_name(key: &str) -> Option<&str> {
    let (section, name) = key.split_once('.')?;
    let is_listed = |names: &Vec<Value>| names.iter().any(|listed| listed.as_str() == Some(name));
    FROZEN.get(section).and_then(Value::as_array).is_none_or(is_listed).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_key_of_a_released_section_has_no_short_name() {
        assert_eq!(short_name("model.layers"), Some("layers"));
        assert_eq!(short_name("ladi.vae.layers"), Some("vae.layers"));
        assert_eq!(short_name("train.layers"), None);
        assert_eq!(short_name("blanks.share"), Some("share"));
    }
}
