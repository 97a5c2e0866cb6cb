//! One conversation to answer, in any form that a row's messages may have.

use serde_json::value::RawValue;
use tacit_core::{Error, Result, Turn, require};

use super::cell::Cell;
use super::form::chat::{self, Attached};

const ROLES: [&str; 4] = ["system", "user", "assistant", "tool"];

/// What a list of messages holds.
#[derive(Clone, Debug)]
pub struct Messages {
    pub turns: Vec<Turn>,
    /// Each is a path or a URL, as it was written.
    pub images: Vec<String>,
    /// As [`Example::image_turns`](tacit_core::Example::image_turns).
    pub image_turns: Vec<usize>,
    /// The fields that mean nothing here.
    pub unused: Vec<String>,
}

/// Reads a JSON list of messages, an object that has one as `messages`, or one message on each line.
pub fn parse(json: &str) -> Result<Messages> {
    let values = serde_json::Deserializer::from_str(json).into_iter::<Box<RawValue>>();
    let values: Result<Vec<_>, _> = values.collect();
    let values = values.map_err(|cause| Error::Input(format!("the messages are not JSON ({cause}); correct them")))?;
    let mut attached = Attached::default();
    let mut turns = Vec::new();
    let count = values.len();
    for mut cell in values.into_iter().map(Cell::Json) {
        if let Some(inner) = cell.part("messages") {
            require!(count == 1, "there are {count} conversations; keep one");
            let others = cell.fields().into_iter().flatten().filter(|it| it.key != "messages" && !it.cell.is_blank());
            attached.unused.extend(others.map(|field| field.name));
            cell = inner;
        }
        turns.extend(chat::turns(&cell, "messages", &mut attached)?);
    }
    if let Some(Turn { role, .. }) = turns.iter().find(|turn| !ROLES.contains(&turn.role.as_str())) {
        return Err(Error::Input(format!("a message has the role {role:?}; use one of {}", ROLES.join(", "))));
    }
    require!(attached.image_marks.is_empty(), "a message's image has no url; add one");
    attached.unused.sort();
    attached.unused.dedup();
    let (images, image_turns) = attached.take_images();
    Ok(Messages { turns, images, image_turns, unused: attached.unused })
}
