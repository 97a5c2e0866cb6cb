//! From a row's named cells to an example.

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tacit_core::{Error, Example, Result, Turn, require};

use super::choices::with_choices;
use super::{Place, Row, python_list};
use crate::{ChoiceAnswers, DataConfig, Split};

/// The usual names of a column. An earlier group wins over a later; two of one group are ambiguous.
type Names = &'static [&'static [&'static str]];

const PROMPT: Names = &[&["prompt", "question"], &["instruction", "problem", "query"], &["input"]];
const ANSWER: Names = &[
    &["answer", "completion"],
    &["output", "response"],
    &["target", "label", "final_answer", "final_ans"],
    &["solution"],
];
const STEPS: Names = &[&["steps"], &["reasoning", "rationale", "cot", "chain_of_thought"], &["solution", "equation"]];
const TEXT: Names = &[&["text"]];
const PASSAGE: Names = &[&["body", "context", "passage"]];
const CHOICES: Names = &[&["choices", "options"]];
const IMAGE: Names = &[&["image"], &["image_path", "image_file", "img"]];
const TESTS: Names = &[&["tests"]];
const MESSAGES: Names = &[&["messages", "conversations"]];

#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Text(&'a str),
    Json(&'a RawValue),
}

impl Cell<'_> {
    fn source(&self) -> &str {
        match self {
            Self::Text(text) => text,
            Self::Json(json) => json.get(),
        }
    }

    fn text(self, name: &str) -> Result<String> {
        let Self::Json(json) = self else { return Ok(self.source().into()) };
        match json.get().as_bytes()[0] {
            b'"' => serde_json::from_str(json.get())
                .map_err(|_| Error::Input(format!("{name} holds a broken \\u escape; correct it"))),
            b'n' => Ok(String::new()),
            b'[' | b'{' => Err(Error::Input(format!("{name} holds a list or an object; give it text or a number"))),
            // A spreadsheet or data frame writes 42 as 42.0.
            _ => Ok(json
                .get()
                .split_once('.')
                .filter(|(_, rest)| rest.bytes().all(|digit| digit == b'0'))
                .map_or(json.get(), |parts| parts.0)
                .into()),
        }
    }

    /// A list, which a table may hold as JSON or Python text, or else the lines that are not blank.
    fn list(self, name: &str) -> Result<Vec<String>> {
        let items = match serde_json::from_str::<Vec<&RawValue>>(self.source()) {
            Ok(items) => items.into_iter().map(|item| Cell::Json(item).text(name)).collect::<Result<_>>()?,
            Err(_) => {
                let text = self.text(name)?;
                let lines = || text.lines().filter(|line| !line.trim().is_empty()).map(String::from).collect();
                python_list::parse(&text).unwrap_or_else(lines)
            }
        };
        Ok(items.iter().map(|item| item.trim().to_owned()).collect())
    }

    /// A path or URL, which Hugging Face's Parquet files wrap in an object beside the image's bytes.
    fn image(self, name: &str) -> Result<String> {
        #[derive(Deserialize)]
        struct Wrapped {
            bytes: Option<String>,
            path: Option<String>,
        }
        match serde_json::from_str(self.source()) {
            Ok(Wrapped { bytes: Some(bytes), .. }) => Ok(format!("data:;base64,{bytes}")),
            Ok(Wrapped { path: Some(path), .. }) => Ok(path),
            _ => Ok(self.text(name)?.trim().into()),
        }
    }

    /// Any JSON. A table may hold a list or an object as JSON or Python text.
    fn value(self, name: &str) -> Result<Value> {
        let parsed = serde_json::from_str::<Value>(self.source());
        match (self, parsed) {
            (Self::Json(_), Ok(value)) | (Self::Text(_), Ok(value @ (Value::Array(_) | Value::Object(_)))) => Ok(value),
            (Self::Json(_), Err(cause)) => Err(Error::Input(format!("{name} cannot be read ({cause}); correct it"))),
            (Self::Text(text), _) => Ok(python_list::parse(text).map_or_else(|| text.into(), Value::from)),
        }
    }

    fn is_blank(self) -> bool {
        self.text("").is_ok_and(|text| text.trim().is_empty())
    }
}

fn plain(name: &str) -> String {
    name.trim_matches(|character: char| character.is_whitespace() || "\u{feff}\u{200b}\"".contains(character))
        .to_lowercase()
        .replace([' ', '-'], "_")
}

/// How many of these names are those of a prompt, an answer, a text or a conversation.
pub fn known<'a>(names: impl Iterator<Item = &'a str>, config: &DataConfig) -> usize {
    let usual = |name: &str| {
        [PROMPT, ANSWER, TEXT, MESSAGES].iter().any(|groups| groups.iter().any(|group| group.contains(&name)))
    };
    names.map(plain).filter(|name| usual(name) || config.named_columns().any(|setting| plain(setting) == *name)).count()
}

pub fn unknown_columns<'a>(names: impl Iterator<Item = &'a str>, config: &DataConfig) -> String {
    let shown: Vec<_> = names.take(30).map(|name| name.trim().chars().take(40).collect::<String>()).collect();
    match config.named_columns().find(|setting| !shown.iter().any(|name| plain(name) == plain(setting))) {
        Some(setting) => format!("there is no column {setting:?}; name one of {shown:?}"),
        None => format!(
            "the columns are {shown:?}, and none is a prompt or a text; set data.prompt_column and data.answer_column, \
             or data.text_column, to their names (or to their numbers, if there is no header)"
        ),
    }
}

/// The cells that no part of the example has taken yet.
struct Cells<'a> {
    all: &'a [(&'a str, Cell<'a>)],
    left: Vec<(String, Cell<'a>)>,
    config: &'a DataConfig,
}

impl<'a> Cells<'a> {
    fn unknown(&self) -> Error {
        Error::Input(unknown_columns(self.all.iter().map(|cell| cell.0), self.config))
    }

    fn take_named(&mut self, setting: &str) -> Result<Option<(String, Cell<'a>)>> {
        match setting {
            "" => Ok(None),
            _ => self.take(&[&[&plain(setting)]], "")?.ok_or_else(|| self.unknown()).map(Some),
        }
    }

    fn take(&mut self, names: &[&[&str]], key: &str) -> Result<Option<(String, Cell<'a>)>> {
        for group in names {
            let mut found: Vec<_> = self.left.extract_if(.., |(name, _)| group.contains(&name.as_str())).collect();
            if let [(first, _), (second, _), ..] = &found[..] {
                let columns: Vec<_> = self.all.iter().map(|cell| cell.0.trim()).collect();
                let fix = if key.is_empty() || first == second {
                    "remove one".into()
                } else {
                    format!("choose one with data.{key}")
                };
                return Err(Error::Input(format!(
                    "of the columns {columns:?}, {first} and {second} could mean the same; {fix}"
                )));
            }
            if let Some(cell) = found.pop() {
                return Ok(Some(cell));
            }
        }
        Ok(None)
    }

    fn or_usual(
        &mut self,
        named: Option<(String, Cell<'a>)>,
        names: Names,
        key: &str,
    ) -> Result<Option<(String, Cell<'a>)>> {
        if named.is_some() { Ok(named) } else { self.take(names, key) }
    }
}

fn trimmed(cell: &Option<(String, Cell<'_>)>) -> Result<String> {
    cell.as_ref().map_or(Ok(String::new()), |(name, cell)| Ok(cell.text(name)?.trim().into()))
}

/// The row that these cells make; `None` if they are all blank.
pub fn row(all: &[(&str, Cell<'_>)], place: &Place, config: &DataConfig) -> Result<Option<Row>> {
    if all.iter().all(|(_, cell)| cell.is_blank()) {
        return Ok(None);
    }
    let mut cells = Cells { all, left: all.iter().map(|&(name, cell)| (plain(name), cell)).collect(), config };
    let example = with_extras(&mut cells).map_err(|error| error.at(place))?;
    let split = split(&mut cells).map_err(|error| error.at(place))?;
    Ok(Some(Row { split, ..Row::new(example, place.clone()) }))
}

fn split(cells: &mut Cells<'_>) -> Result<Option<Split>> {
    let name = trimmed(&cells.take(&[&["split"]], "")?)?;
    let split = Split::mentioned_in(&name);
    require!(
        split.is_some() || name.is_empty(),
        "the split {name:?} is unknown; write train, validation or test, or rename the column"
    );
    Ok(split)
}

fn with_extras(cells: &mut Cells<'_>) -> Result<Example> {
    let named = cells.take_named(&cells.config.image_column)?;
    let tests = cells.take_named(&cells.config.tests_column)?;
    let class = trimmed(&cells.take_named(&cells.config.class_column)?)?;
    let mut example = example(cells)?;
    example.class = class;
    if let Some((name, cell)) = cells.or_usual(tests, TESTS, "tests_column")?.filter(|(_, cell)| !cell.is_blank()) {
        example.tests = Some(cell.value(&name)?);
    }
    if let Some((name, cell)) = cells.or_usual(named, IMAGE, "image_column")? {
        example.image = cell.image(&name)?;
    }
    require!(
        !(example.is_text() && example.has_image()),
        "an image needs a question; give this row a prompt and an answer"
    );
    Ok(example)
}

fn example(cells: &mut Cells<'_>) -> Result<Example> {
    let config = cells.config;
    let prompt = cells.take_named(&config.prompt_column)?;
    let answer = cells.take_named(&config.answer_column)?;
    let steps = cells.take_named(&config.steps_column)?;
    let text = cells.take_named(&config.text_column)?;
    if let Some((name, cell)) = text {
        return running_text(&name, cell);
    }
    let chosen = prompt.is_some();
    if let (false, Some((name, cell))) = (chosen, cells.take(MESSAGES, "")?) {
        return conversation(&name, cell);
    }
    let prompt = cells.or_usual(prompt, PROMPT, "prompt_column")?;
    let answer = cells.or_usual(answer, ANSWER, "answer_column")?;
    let is_blank = |cell: &Option<(String, Cell<'_>)>| cell.as_ref().is_none_or(|(_, cell)| cell.is_blank());
    let prompt = match cells.take(TEXT, "")? {
        Some((name, cell)) if is_blank(&prompt) && is_blank(&answer) => return running_text(&name, cell),
        // Beside an answer or a label, a text is the question.
        text => Some(prompt.or(text).ok_or_else(|| cells.unknown())?),
    };
    let mut parts = vec![trimmed(&prompt)?];
    require!(!parts[0].is_empty(), "this row has no prompt; add one or remove the row");
    if !chosen {
        parts.insert(0, trimmed(&cells.take(PASSAGE, "prompt_column")?)?);
        if prompt.is_some_and(|(name, _)| name == "instruction") {
            parts.push(trimmed(&cells.take(&[&["input"]], "")?)?);
        }
    }
    parts.retain(|part| !part.is_empty());
    let mut example = with_answer(Example::new(parts.join("\n"), ""), &trimmed(&answer)?);
    if let Some((name, cell)) = cells.or_usual(steps, STEPS, "steps_column")?.filter(|(_, cell)| !cell.is_blank()) {
        example.steps = cell.list(&name)?;
        example.steps.retain(|step| !step.is_empty());
    }
    match cells.take(CHOICES, "")?.filter(|(_, cell)| !cell.is_blank()) {
        Some((name, cell)) => {
            // A JSON number among choices that are JSON strings is not one of them.
            let is_index = matches!(answer, Some((_, Cell::Json(json))) if !json.get().starts_with('"'))
                && cell.source().contains('"');
            let form = match config.choice_answers {
                ChoiceAnswers::Auto if is_index => ChoiceAnswers::Index,
                form => form,
            };
            with_choices(example, cell.list(&name)?, form)
        }
        None => Ok(example),
    }
}

fn running_text(name: &str, cell: Cell<'_>) -> Result<Example> {
    require!(!cell.is_blank(), "this row has no text; add some or remove the row");
    cell.text(name).map(Example::from_text)
}

/// As in GSM8K, `####` on the last line parts the steps from the result.
fn with_answer(mut example: Example, answer: &str) -> Example {
    let parts = answer.rsplit_once("####").filter(|(_, result)| !result.trim().is_empty() && !result.contains('\n'));
    let (steps, result) = parts.unwrap_or(("", answer));
    example.steps = steps.lines().map(str::trim).filter(|step| !step.is_empty()).map(String::from).collect();
    example.answer = result.trim().into();
    example
}

/// The last assistant turn is the answer, the user turn before it the prompt, and the rest history.
fn conversation(name: &str, cell: Cell<'_>) -> Result<Example> {
    #[derive(Deserialize)]
    struct Message<'a> {
        #[serde(alias = "from")]
        role: String,
        #[serde(alias = "value", borrow)]
        content: &'a RawValue,
    }
    let messages: Vec<Message<'_>> = serde_json::from_str(cell.source()).map_err(|_| {
        Error::Input(format!(r#"{name} is no conversation; write it as [{{"role": "user", "content": "..."}}, ...]"#))
    })?;
    let turn = |message: &Message<'_>| {
        let role = match plain(&message.role).as_str() {
            "human" => "user".into(),
            "gpt" | "model" => "assistant".into(),
            other => other.to_owned(),
        };
        Ok(Turn::new(role, Cell::Json(message.content).text("a message's content")?.trim()))
    };
    let mut turns = messages.iter().map(turn).collect::<Result<Vec<_>>>()?;
    let answer = turns.pop_if(|turn| turn.role == "assistant").map(|turn| turn.content).unwrap_or_default();
    let prompt = turns.pop_if(|turn| turn.role == "user" && !turn.content.is_empty());
    let prompt = prompt
        .ok_or_else(|| Error::Input(format!("{name} must end with a user's turn and the assistant's answer to it")))?;
    let mut example = with_answer(Example::new(prompt.content, ""), &answer);
    example.history = turns;
    Ok(example)
}
