//! From one record's cells to an example.

use tacit_core::{Error, Example, Result, Turn, require};

use super::super::cell::{Cell, Record};
use super::super::notes::Notes;
use super::chat::{self, Attached};
use super::choices::Choices;
use super::column::{Cells, Column, Filled};
use super::names::Part;
use super::{choice_form, worked};
use crate::pattern::pattern;
use crate::{ChoiceAnswers, DataConfig, WorkedAnswers};

const IMAGE_MARK: &str = "<image>";
/// In these columns, a list of texts means that any of them is right.
const LISTS_OF_ANSWERS: [&str; 4] = ["answers", "target", "targets", "ideal"];

/// What holds for all of a file's rows, besides its columns.
pub struct Conventions {
    pub worked: WorkedAnswers,
    pub choice_answers: ChoiceAnswers,
    /// Whether white space around a prompt and its answer matters, as it does in code.
    keeps_space: bool,
    /// Whether chats end with their answer, so that turns after it are a question that was never answered.
    chats_are_answered: bool,
}

/// Whether an answer starts with an indent that continues its prompt or lines up with its later lines.
fn is_code(prompt: &str, answer: &str) -> bool {
    pattern!(r"^\n*(  |\t)").is_match(answer) && (prompt.ends_with('\n') || answer.trim_end().contains('\n'))
}

impl Conventions {
    pub fn decide(sample: &[&Record], columns: &[Column], config: &DataConfig) -> Result<Self> {
        let text = |record, part| Cells::new(record, columns).peek(part)?.text().ok();
        let chats: Vec<_> = sample.iter().filter_map(|record| Cells::new(record, columns).peek(Part::Chat)).collect();
        let has_answers = columns.iter().any(|column| column.part == Part::Answer);
        let mut conventions = Self {
            worked: WorkedAnswers::Whole,
            choice_answers: match config.choice_answers {
                ChoiceAnswers::Auto => choice_form::convention(sample, columns)?,
                chosen => chosen,
            },
            keeps_space: sample.iter().any(|record| {
                text(record, Part::Prompt).zip(text(record, Part::Answer)).is_some_and(|pair| is_code(&pair.0, &pair.1))
            }),
            chats_are_answered: !has_answers
                && 2 * chats.iter().filter(|chat| chat::is_answered(&chat.cell)).count() > chats.len(),
        };
        let whole =
            |record: &&Record| conventions.example(&mut Cells::new(record, columns), &mut Notes::default()).ok()?;
        let answers = sample.iter().filter_map(whole).map(|example| example.answer).filter(|answer| !answer.is_empty());
        let is_solution =
            |column: &Column| column.part == Part::Answer && column.path == ["solution"] && !column.is_named;
        conventions.worked = match config.worked_answers {
            WorkedAnswers::Auto => worked::convention(&answers.collect::<Vec<_>>(), columns.iter().any(is_solution)),
            chosen => chosen,
        };
        Ok(conventions)
    }

    /// `None` for a row that is left out, which `notes` then counts.
    pub fn example(&self, cells: &mut Cells<'_>, notes: &mut Notes) -> Result<Option<Example>> {
        let place = &cells.record.place;
        if let Some(label) = cells.take(Part::Label) {
            let unknown = || Error::Input(format!("{} is neither true nor false; correct it", label.name()));
            if !label.cell.flag().ok_or_else(unknown)? {
                notes.count("left out, with an answer that is marked as bad; data.ignore_columns can undo that", place);
                return Ok(None);
            }
        }
        let mut attached = Attached::default();
        let is_question = [Part::Chat, Part::Prompt].into_iter().any(|part| cells.peek(part).is_some());
        let mut example = match cells.columns(Part::Text).next().filter(|column| column.is_named || !is_question) {
            Some(_) => {
                let missing = || Error::Input("this row has no text; add some or remove the row".into());
                Example::from_text(cells.take(Part::Text).ok_or_else(missing)?.text()?)
            }
            None => match self.question(cells, &mut attached, notes)? {
                Some(example) => example,
                None => return Ok(None),
            },
        };
        attached.unused.iter().for_each(|name| notes.unused(name));
        add_image(&mut example, cells, attached)?;
        example.class = cells.take_text(Part::Class)?;
        example.id = cells.take_text(Part::Id)?;
        example.tests = cells.take(Part::Tests).map(|tests| tests.cell.value(tests.name())).transpose()?;
        Ok(Some(example))
    }

    fn question(&self, cells: &mut Cells<'_>, attached: &mut Attached, notes: &mut Notes) -> Result<Option<Example>> {
        let place = &cells.record.place;
        let mut turns = self.turns(cells, attached)?;
        let is_learned = |turn: &Turn| turn.role == "assistant" && !turn.masked;
        let last = turns.iter().rposition(is_learned);
        let ends_masked = turns.last().is_some_and(|turn| turn.role == "assistant" && turn.masked);
        if ends_masked && last.is_none() {
            notes.count("left out, with a weight of 0 on every answer", place);
            return Ok(None);
        } else if let Some(last) =
            last.filter(|&last| last + 1 < turns.len() && (ends_masked || self.chats_are_answered))
        {
            notes.count("cut after the last answer that is learned", place);
            turns.truncate(last + 1);
        }
        let is_asked = [Part::Prompt, Part::Chat].into_iter().any(|part| cells.peek(part).is_some());
        require!(
            is_asked || cells.columns(Part::Prompt).next().is_none(),
            "this row has no prompt; add one or remove the row"
        );
        let mut example = chat::example(turns)?;
        if let Some(answer) = cells.peek(Part::Answer).filter(|answer| answer.column.is_named || !example.has_answer())
            && !chat::is_chat(&answer.cell)
            && !self.holds_question(cells)
        {
            cells.take(Part::Answer);
            // What the chat answered is how it got there.
            example.steps.extend(worked::steps(&example.answer));
            example.other_answers = self.answers(&answer, cells)?;
            example.answer = example.other_answers.remove(0);
        }
        if !example.answer.is_empty() {
            match worked::parts(&example.answer, self.worked) {
                Some((steps, result)) => {
                    example.steps.extend(steps);
                    example.answer = result;
                }
                None => notes.count("kept whole, unlike the other answers; see data.worked_answers", place),
            }
        }
        if let Some(steps) = cells.take(Part::Steps) {
            let mut steps = steps.cell.list(steps.name())?;
            steps.retain(|step| !step.is_empty() && !example.steps.contains(step));
            example.steps.splice(0..0, steps);
        }
        if let Some(others) = cells.take(Part::OtherAnswers) {
            example.other_answers.extend(others.cell.list(others.name())?);
        }
        if let Some(calls) = cells.take(Part::ToolCalls) {
            example.tool_calls.extend(chat::tool_calls(&calls.cell, calls.name())?);
        }
        if let Some(tools) = cells.take(Part::Tools) {
            let not_listed = || Error::Input(format!("{} is no list of tools; write it as a JSON list", tools.name()));
            let items = tools.cell.items().ok_or_else(not_listed)?;
            example.tools = items.iter().map(|tool| tool.value(tools.name())).collect::<Result<_>>()?;
        }
        if let Some(choices) = Choices::take(cells, example.answer.trim())? {
            choices.apply(&mut example, self.choice_answers)?;
        }
        Ok(Some(example))
    }

    /// Whether the file has no column for the question, which the answer's column then starts with.
    fn holds_question(&self, cells: &Cells<'_>) -> bool {
        [Part::Prompt, Part::Chat, Part::History].into_iter().all(|part| cells.columns(part).next().is_none())
    }

    /// Every turn that the record has, the answer too if that is written as a turn.
    fn turns(&self, cells: &mut Cells<'_>, attached: &mut Attached) -> Result<Vec<Turn>> {
        let answered = match cells.peek(Part::Answer) {
            Some(answer) if chat::is_chat(&answer.cell) => chat::turns(&answer.cell, answer.name(), attached)?,
            Some(answer) if self.holds_question(cells) => {
                let text = answer.text()?;
                chat::transcript(&text)
                    .map_or_else(|| Ok(split_at_difference(&text, &cells.take_text(Part::Rejected)?)), Ok::<_, Error>)?
            }
            _ => Vec::new(),
        };
        if !answered.is_empty() {
            cells.take(Part::Answer);
        }
        attached.asked = 0;
        let mut turns = match cells.take(Part::History) {
            Some(history) => chat::history(&history.cell, history.name(), attached)?,
            None => Vec::new(),
        };
        let part = if cells.peek(Part::Chat).is_some() { Part::Chat } else { Part::Prompt };
        let asked = match cells.take(part) {
            Some(chat) if part == Part::Chat || chat::is_chat(&chat.cell) => {
                chat::turns(&chat.cell, chat.name(), attached)?
            }
            Some(prompt) => vec![Turn::new("user", self.prompt(&prompt, cells)?)],
            None => Vec::new(),
        };
        // A preferred answer often comes as the whole conversation, with the prompt once more.
        let is_whole = answered.first().is_some_and(|turn| turn.role != "assistant");
        let is_repeated = |turn: &Turn| {
            is_whole
                && (turn.role == "assistant"
                    || answered.iter().any(|other| other.content.trim() == turn.content.trim()))
        };
        turns.extend(asked.into_iter().filter(|turn| !is_repeated(turn)));
        turns.extend(answered);
        let system = cells.take_text(Part::System)?;
        if !system.is_empty() && turns.first().is_none_or(|first| first.content.trim() != system) {
            turns.insert(0, Turn::new("system", system));
        }
        Ok(turns)
    }

    fn is_verbatim(&self, cells: &Cells<'_>) -> bool {
        let text = |part| cells.peek(part).and_then(|filled| filled.text().ok()).unwrap_or_default();
        self.keeps_space || is_code(&text(Part::Prompt), &text(Part::Answer))
    }

    fn prompt(&self, prompt: &Filled<'_>, cells: &mut Cells<'_>) -> Result<String> {
        let is_verbatim = self.is_verbatim(cells);
        let mut pieces: Vec<String> = Vec::new();
        let passages = cells.take_all(Part::Passage);
        for piece in passages.iter().chain([prompt]).chain(&cells.take_all(Part::Input)) {
            let is_list = piece.cell.is_nested() && piece.column.part != Part::Prompt;
            let text = if is_list { piece.cell.list(piece.name())?.join("\n") } else { piece.text()? };
            let text = if is_verbatim { &text } else { trimmed(&text) };
            if !pieces.iter().any(|other| other == text) {
                pieces.push(text.into());
            }
        }
        Ok(pieces.join("\n"))
    }

    /// The answer, and then any others that are right too.
    fn answers(&self, answer: &Filled<'_>, cells: &Cells<'_>) -> Result<Vec<String>> {
        let are_accepted = |items: &Vec<Cell>| {
            let are_texts = items.iter().all(|item| item.source().starts_with('"'));
            let is_listing =
                LISTS_OF_ANSWERS.contains(&answer.key()) && (answer.cell.is_nested() || answer.key().ends_with('s'));
            !items.is_empty() && ((answer.cell.is_nested() && items.len() == 1) || (are_texts && is_listing))
        };
        if answer.cell.items().filter(are_accepted).is_some() {
            let mut answers = answer.cell.list(answer.name())?;
            answers.dedup();
            return Ok(answers);
        }
        let text = answer.text()?;
        Ok(vec![if self.is_verbatim(cells) { text } else { trimmed(&text).into() }])
    }
}

/// Without the white space around it. The indent of the first of several lines stays, if the second has one too.
fn trimmed(text: &str) -> &str {
    let lines = text.trim_start_matches('\n').trim_end();
    let is_indented = pattern!(r"^[ \t][^\n]*\n[ \t]").is_match(lines);
    if is_indented { lines } else { lines.trim_start() }
}

/// A chosen text as a prompt and an answer, which part at the first word in which the rejected text differs.
fn split_at_difference(chosen: &str, rejected: &str) -> Vec<Turn> {
    let words = |text| str::split_inclusive(text, char::is_whitespace);
    let shared = words(chosen).zip(words(rejected)).take_while(|(a, b)| a == b).map(|(word, _)| word.len()).sum();
    vec![Turn::new("user", chosen[..shared].trim()), Turn::new("assistant", chosen[shared..].trim())]
}

/// Gives the example its images, and removes the marks of where they stand.
fn add_image(example: &mut Example, cells: &mut Cells<'_>, mut attached: Attached) -> Result<()> {
    let mut listed = Vec::new();
    for part in [Part::Image, Part::MoreImages] {
        let Some(images) = cells.take(part) else { continue };
        for item in images.cell.items().unwrap_or_else(|| vec![images.cell.as_ref().clone()]) {
            listed.push(chat::image(&item, images.name())?);
        }
    }
    // In a file without images, the mark is ordinary text.
    if cells.columns(Part::Image).next().is_some() || !attached.images.is_empty() {
        let mut asked = 0usize;
        let turns = example.history.iter_mut().map(|turn| (turn.role == "user", &mut turn.content));
        for (is_users, text) in turns.chain([(true, &mut example.prompt)]) {
            asked += usize::from(is_users);
            if text.contains(IMAGE_MARK) {
                attached.image_marks.extend(text.matches(IMAGE_MARK).map(|_| asked.saturating_sub(1)));
                *text = text.replace(IMAGE_MARK, "").trim().into();
            }
        }
    }
    if let Some(stated) = cells.take(Part::ImageTurns) {
        let turns = stated.cell.list(stated.name())?.iter().map(|turn| turn.parse()).collect::<Result<_, _>>();
        let wrong = |_| Error::Input(format!("{} is no list of turns; write it as [0, 1]", stated.name()));
        attached.image_marks = turns.map_err(wrong)?;
    }
    let [count, marks] = [attached.images.len() + listed.len(), attached.image_marks.len()];
    crate::images::require_few(count)?;
    require!(marks <= count, "this row marks {marks} places for an image and has {count}; give one image for one mark");
    // Images without a mark come first.
    attached.image_marks.resize(listed.len(), 0);
    attached.image_marks.sort_unstable();
    attached.images.extend(attached.image_marks.drain(..).zip(listed));
    require!(count == 0 || !example.is_text(), "an image needs a question; give this row a prompt and an answer");
    let (sources, turns) = attached.take_images();
    let mut sources = sources.into_iter();
    example.image_turns = turns;
    example.image = sources.next().unwrap_or_default();
    example.more_images = sources.collect();
    Ok(())
}
