//! Conversations, in the forms of OpenAI, ShareGPT and Alpaca.

use serde_json::{Value, json};
use tacit_core::{Error, Example, Result, Turn, require};

use super::super::cell::{Cell, Field, key};
use crate::pattern::pattern;

const FORM: &str = r#"[{"role": "user", "content": "..."}, ...]"#;

/// What messages hold besides their turns.
#[derive(Default)]
pub struct Attached {
    /// Each with its user's turn, from 0.
    pub images: Vec<(usize, String)>,
    /// The user's turn of each place that is marked for an image that another column gives.
    pub image_marks: Vec<usize>,
    /// The user's turns so far.
    pub asked: usize,
    pub unused: Vec<String>,
}

impl Attached {
    /// The images in the order of their turns, and those turns as [`Example::image_turns`] has them.
    pub fn take_images(&mut self) -> (Vec<String>, Vec<usize>) {
        self.images.sort_by_key(|(turn, _)| *turn);
        let (turns, sources): (Vec<_>, Vec<_>) = self.images.drain(..).unzip();
        (sources, if turns.last() > Some(&0) { turns } else { Vec::new() })
    }
}

fn role(fields: &[Field]) -> Option<String> {
    let field = fields.iter().find(|field| ["role", "from"].contains(&field.key.as_str()))?;
    Some(key(&field.cell.text("").ok()?))
}

fn usual_role(role: &str) -> &str {
    match role {
        "human" | "prompter" => "user",
        "gpt" | "chatgpt" | "bing" | "bard" | "bot" | "ai" | "model" | "function_call" | "tool_call" => "assistant",
        "observation" | "function" | "function_response" | "tool_response" | "ipython" => "tool",
        "developer" => "system",
        other => other,
    }
}

/// A list of messages, or one alone.
fn messages(cell: &Cell) -> Vec<Cell> {
    cell.items().unwrap_or_else(|| vec![cell.clone()])
}

pub fn is_chat(cell: &Cell) -> bool {
    messages(cell).first().and_then(Cell::fields).is_some_and(|fields| {
        let is_content = |field: &Field| ["content", "value", "parts", "tool_calls"].contains(&field.key.as_str());
        role(&fields).is_some() && fields.iter().any(is_content)
    })
}

/// Whether its last message is the assistant's.
pub fn is_answered(cell: &Cell) -> bool {
    let last = messages(cell).last().and_then(Cell::fields).and_then(|fields| role(&fields));
    last.is_some_and(|role| usual_role(&role) == "assistant")
}

pub fn turns(cell: &Cell, name: &str, attached: &mut Attached) -> Result<Vec<Turn>> {
    messages(cell).iter().map(|message| turn(message, name, attached)).collect()
}

/// Messages, or Alpaca's pairs of an instruction and its answer.
pub fn history(cell: &Cell, name: &str, attached: &mut Attached) -> Result<Vec<Turn>> {
    let mut turns = Vec::new();
    for item in messages(cell) {
        match item.items().as_deref() {
            Some([asked, answered]) => {
                attached.asked += 1;
                turns.extend([Turn::new("user", asked.text(name)?), Turn::new("assistant", answered.text(name)?)]);
            }
            _ => turns.push(turn(&item, name, attached)?),
        }
    }
    Ok(turns)
}

/// The turns of a text that starts with `Human:` and goes on with `Assistant:`.
pub fn transcript(text: &str) -> Option<Vec<Turn>> {
    let speaker = pattern!(r"(?:^\s*|\n\n)(Human|Assistant): ?");
    let mut contents = speaker.split(text);
    contents.next().filter(|before| before.is_empty() && text.trim_start().starts_with("Human:"))?;
    let turn = |(found, content): (regex::Captures<'_>, &str)| Turn::new(usual_role(&key(&found[1])), content.trim());
    Some(speaker.captures_iter(text).zip(contents).map(turn).collect())
}

fn turn(message: &Cell, name: &str, attached: &mut Attached) -> Result<Turn> {
    let fields = message.fields().unwrap_or_default();
    let role = role(&fields).ok_or_else(|| Error::Input(format!("{name} is no conversation; write it as {FORM}")))?;
    let mut turn = Turn::new(usual_role(&role), "");
    attached.asked += usize::from(turn.role == "user");
    for Field { name: field, key, cell } in fields.iter().filter(|field| !field.cell.is_blank()) {
        let path = format!("{name}.{field}");
        match key.as_str() {
            "role" | "from" => {}
            "content" | "value" if role.ends_with("_call") => turn.tool_calls = tool_calls(cell, &path)?,
            "content" | "value" | "parts" | "text" if turn.content.is_empty() => {
                content(cell, &path, &mut turn, attached)?
            }
            "tool_calls" | "function_call" => turn.tool_calls = tool_calls(cell, &path)?,
            "reasoning_content" | "reasoning" | "thinking" => turn.reasoning += &cell.text(&path)?,
            "tool_call_id" => turn.tool_call_id = cell.text(&path)?.into(),
            "name" => turn.name = cell.text(&path)?.into(),
            "weight" | "masked" => {
                let flag =
                    cell.flag().ok_or_else(|| Error::Input(format!("{path} is neither 0 nor 1; use one of them")))?;
                turn.masked = flag == (key == "masked");
            }
            _ => attached.unused.push(path),
        }
    }
    Ok(turn)
}

/// Text, or a list of parts. A tool's result may be any JSON.
fn content(cell: &Cell, path: &str, turn: &mut Turn, attached: &mut Attached) -> Result<()> {
    let is_part = |part: &Cell| !part.is_nested() || part.part("type").or(part.part("text")).is_some();
    let Some(parts) = cell.is_nested().then(|| messages(cell)).filter(|parts| parts.iter().all(is_part)) else {
        turn.content =
            if turn.role == "tool" && cell.is_nested() { cell.source().into() } else { cell.text(path)?.into() };
        return Ok(());
    };
    let asked = attached.asked.saturating_sub(1);
    for part in parts {
        let first = |keys: &[&str]| keys.iter().find_map(|key| part.part(key).filter(|cell| !cell.is_blank()));
        let text = |keys: &[&str]| first(keys).map_or(Ok(String::new()), |cell| cell.text(path).map(String::from));
        match text(&["type"])?.as_str() {
            "" | "text" | "input_text" | "output_text" => {
                let more = if part.is_nested() { text(&["text", "value"])? } else { part.text(path)?.into() };
                let is_word = |symbol: char| !symbol.is_whitespace();
                if turn.content.ends_with(is_word) && more.starts_with(is_word) {
                    turn.content.push('\n');
                }
                turn.content += &more;
            }
            "thinking" | "reasoning" => turn.reasoning += &text(&["thinking", "reasoning", "text"])?,
            "image" | "image_url" | "input_image" => match first(&["image_url", "image", "url", "path"]) {
                Some(source) => attached.images.push((asked, image(&source, path)?)),
                None => attached.image_marks.push(asked),
            },
            _ if turn.role == "tool" => turn.content = cell.source().into(),
            other => {
                return Err(Error::Input(format!("{path} has a part of type {other:?}; keep only text and images")));
            }
        }
    }
    Ok(())
}

/// A path or URL, which may be wrapped in an object, as it is beside the image's bytes in Hugging Face's files.
pub fn image(cell: &Cell, name: &str) -> Result<String> {
    let part = |key: &str| cell.part(key).filter(|part| !part.is_blank());
    match part("bytes") {
        Some(bytes) => Ok(format!("data:;base64,{}", bytes.text(name)?)),
        None => Ok(part("path").or(part("url")).as_ref().unwrap_or(cell).text(name)?.trim().into()),
    }
}

/// Calls as chat templates take them. OpenAI's files hold the arguments as JSON text, and templates need an object.
pub fn tool_calls(cell: &Cell, path: &str) -> Result<Vec<Value>> {
    let call = |call: &Cell| {
        let mut call = call.value(path)?;
        call = call.as_str().and_then(|text| text.parse().ok()).unwrap_or(call);
        if call.get("function").is_none() {
            call = json!({"type": "function", "function": call});
        }
        require!(
            call["function"]["name"].is_string(),
            r#"{path} has a call without a name; write it as {{"name": "...", "arguments": {{...}}}}"#
        );
        let arguments = &mut call["function"]["arguments"];
        *arguments = match arguments.take() {
            Value::Null => json!({}),
            Value::String(text) if text.trim().is_empty() => json!({}),
            Value::String(text) => text.parse().map_err(|cause| {
                Error::Input(format!("{path} has arguments that are not JSON ({cause}); correct them"))
            })?,
            other => other,
        };
        Ok(call)
    };
    messages(cell).iter().map(call).collect()
}

pub fn example(turns: Vec<Turn>) -> Result<Example> {
    let asked = &turns[..turns.len() - usize::from(turns.last().is_some_and(|turn| turn.role == "assistant"))];
    let is_said = |turn: &Turn| !turn.content.trim().is_empty();
    require!(
        asked.iter().any(|turn| turn.role != "assistant" && is_said(turn))
            && asked.last().is_some_and(|turn| turn.role != "user" || is_said(turn)),
        "this row has no prompt; add one or remove the row"
    );
    Ok(Example::from_turns(turns))
}
