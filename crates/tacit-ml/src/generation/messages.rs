//! A query from messages in OpenAI's form.

use std::path::{Path, PathBuf};

use tacit_core::{Result, require};
use tacit_data_core::files::{self, MAX_ROW_BYTES, messages};
use tacit_data_core::images;

use super::query::Query;

impl Query {
    /// Asks for the next turn of the conversation in a JSON file, such as `[{"role": "user", "content": "Hello"}]`.
    pub fn from_messages_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let is_small = path.metadata().map_or(true, |about| about.len() <= MAX_ROW_BYTES as u64);
        require!(is_small, "{} is over {} MiB; give one conversation", path.display(), MAX_ROW_BYTES >> 20);
        let (mut query, warnings) =
            query_of_messages(&files::read_text(path)?).map_err(|error| error.at(path.display()))?;
        warnings.iter().for_each(|warning| log::warn!("{}: {warning}", path.display()));
        for image in query.image.iter_mut().chain(&mut query.more_images) {
            *image = images::resolve(&image.to_string_lossy(), path).into();
        }
        Ok(query)
    }

    /// The same about these images, in place of any others.
    pub fn with_images(self, images: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let mut images = images.into_iter().map(Into::into);
        Self { image: images.next(), more_images: images.collect(), image_turns: Vec::new(), ..self }
    }
}

/// The query, and warnings of what it leaves out.
pub fn query_of_messages(json: &str) -> Result<(Query, Vec<String>)> {
    let messages::Messages { turns, images, image_turns, unused } = messages::parse(json)?;
    let query = Query { image_turns, ..Query::chat(turns)?.with_images(images) };
    let warning = (!unused.is_empty()).then(|| format!("not used: {}", unused.join(", ")));
    Ok((query, warning.into_iter().collect()))
}
