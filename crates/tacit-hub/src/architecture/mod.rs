//! Converts between a `config.json` and a [`BackboneConfig`]. An option that the backbone cannot reproduce is an error.

mod describe;
pub mod families;
pub mod names;
mod rope;

pub use describe::describe;
pub use families::Family;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tacit_backbone::BackboneConfig;
use tacit_core::{Error, Result, require};

pub struct Options<'a>(pub &'a Value);

impl Options<'_> {
    fn optional<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self.0.get(key).filter(|value| !value.is_null());
        value
            .map(|value| {
                T::deserialize(value).map_err(|cause| Error::Input(format!("{key} is {value} ({cause}); correct it")))
            })
            .transpose()
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        self.optional(key)?
            .ok_or_else(|| Error::Input(format!("{key} is missing; save the model again with transformers")))
    }

    pub fn or<T: DeserializeOwned>(&self, key: &str, default: T) -> Result<T> {
        Ok(self.optional(key)?.unwrap_or(default))
    }

    /// Refuses an option that is set to anything but one of `supported`.
    pub fn only(&self, key: &str, supported: &[Value]) -> Result<()> {
        let value = &self.0[key];
        let is = |other: &Value| other == value || (other.is_number() && other.as_f64() == value.as_f64());
        require!(
            value.is_null() || supported.iter().any(is),
            "{key} = {value} is not supported; use a model without it"
        );
        Ok(())
    }

    /// Refuses each of these options if it is on.
    pub fn none_of(&self, keys: &[&str]) -> Result<()> {
        keys.iter().try_for_each(|key| self.only(key, &[json!(false)]))
    }
}

/// The model family, the backbone's config and the vocabulary size.
pub fn read(json: &Value) -> Result<(&'static Family, BackboneConfig, usize)> {
    let whole = Options(json);
    let kind: String = whole.get("model_type")?;
    let Some(family) = families::ALL.into_iter().find(|family| family.model_types.contains(&kind.as_str())) else {
        let known = families::ALL.map(|family| family.model_types).concat().join(", ");
        return Err(Error::Input(format!("the architecture {kind} is not supported; use one of {known}")));
    };
    whole.only("quantization_config", &[])?;
    if !family.names_own_code {
        whole.only("auto_map", &[])?;
    }
    let reads_images = !family.vision.is_empty();
    for head in whole.or::<Vec<String>>("architectures", Vec::new())? {
        require!(
            !head.contains("For")
                || head.ends_with(if reads_images { "ForConditionalGeneration" } else { "ForCausalLM" }),
            "{head} is no language model; use one that generates text"
        );
    }
    let text = Some(&json["text_config"]).filter(|text| reads_images && text.is_object()).unwrap_or(json);
    let mut filled: Value = family.defaults.parse().expect("the defaults are JSON");
    text.as_object().into_iter().flatten().for_each(|(key, value)| filled[key] = value.clone());
    let options = Options(&filled);
    let mut config = BackboneConfig::default();
    family.readers.iter().try_for_each(|read| read(&options, &mut config))?;
    config.tied_embeddings = options.or("tie_word_embeddings", false)? || whole.or("tie_word_embeddings", false)?;
    config.check()?;
    let size = options.get("vocab_size")?;
    tacit_core::require_within!("vocab_size", size, 1..=1 << 24);
    Ok((family, config, size))
}
