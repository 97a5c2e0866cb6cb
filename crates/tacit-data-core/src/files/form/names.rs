//! The parts of an example, and the usual names of the columns that hold them.

use super::super::cell::key;
use super::super::notes::shown;
use crate::DataConfig;
use crate::pattern::pattern;

/// What a column is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Text,
    System,
    History,
    Chat,
    Passage,
    Prompt,
    Input,
    Choices,
    Image,
    MoreImages,
    ImageTurns,
    Tools,
    Steps,
    Answer,
    OtherAnswers,
    ToolCalls,
    Rejected,
    Label,
    Tests,
    Class,
    Id,
    Split,
}

/// An earlier group wins over a later. Two prompts, or two answers, of one group are ambiguous.
type Names = &'static [&'static [&'static str]];

impl Part {
    #[cfg(any(feature = "arrow", feature = "parquet"))]
    pub const ALL: [Self; 22] = {
        use Part::*;
        [
            Text,
            System,
            History,
            Chat,
            Passage,
            Prompt,
            Input,
            Choices,
            Image,
            MoreImages,
            ImageTurns,
            Tools,
            Steps,
            Answer,
            OtherAnswers,
            ToolCalls,
            Rejected,
            Label,
            Tests,
            Class,
            Id,
            Split,
        ]
    };

    pub fn names(self) -> Names {
        match self {
            Self::Text => &[&["text"]],
            Self::System => &[&["system"], &["system_prompt"], &["system_message"]],
            Self::History => &[&["history"]],
            Self::Chat => &[&["messages", "conversations"], &["conversation"], &["chat"]],
            // BIG-bench's prefix comes first.
            Self::Passage => {
                &[&["task_prefix", "body", "context", "passage", "article", "paragraph", "story", "premise"]]
            }
            Self::Prompt => &[
                &["question.stem"],
                &["prompt", "question"],
                &["instruction", "problem", "query"],
                &["input"],
                &["inputs"],
                &["question_stem"],
                &["ctx"],
                &["goal"],
                &["sentence"],
            ],
            Self::Input => &[&["input"]],
            Self::Choices => &[
                &["choices", "options"],
                &["question.choices"],
                &["target_scores"],
                &["mc1_targets"],
                &["multiple_choice_targets"],
                &["answer_choices"],
                &["endings"],
            ],
            Self::Image => &[&["image"], &["image_path", "image_file", "img"], &["images"]],
            Self::MoreImages => &[&["more_images"]],
            Self::ImageTurns => &[&["image_turns"]],
            Self::Tools => &[&["tools"], &["functions"]],
            Self::Steps => &[
                &["steps"],
                &["reasoning", "rationale", "cot", "chain_of_thought"],
                &["solution", "equation"],
                &["reasoning_content"],
                &["explanation"],
                &["thinking"],
            ],
            Self::Answer => &[
                &["answer", "completion"],
                &["output", "response"],
                &["chosen"],
                &["target", "label", "final_answer", "final_ans"],
                &["reward_model.ground_truth"],
                &["answerkey", "answer_key"],
                &["correct_answer"],
                &["ground_truth"],
                &["solution"],
                &["answers.text"],
                &["answers"],
                &["targets"],
                &["ideal"],
                &["answer_idx", "answer_index"],
                &["gold"],
                &["correct"],
                &["cop"],
            ],
            Self::OtherAnswers => &[&["other_answers"]],
            Self::ToolCalls => &[&["tool_calls"]],
            Self::Rejected => &[&["rejected"]],
            Self::Label => &[&["label"], &["kto_tag"], &["is_correct"]],
            Self::Tests => &[&["tests"]],
            Self::Class => &[],
            Self::Id => &[&["id"], &["unique_id"], &["uid"], &["question_id"], &["qid"], &["task_id"], &["idx"]],
            Self::Split => &[&["split"]],
        }
    }

    pub fn has_name(self, name: &str) -> bool {
        self.names().iter().any(|group| group.iter().any(|usual| usual.split('.').next() == Some(name)))
    }

    /// What messages call it.
    pub fn title(self) -> &'static str {
        match self {
            Self::Text => "plain text",
            Self::System => "system prompt",
            Self::History => "earlier turns",
            Self::Chat => "chat",
            Self::Passage => "start of the prompt",
            Self::Prompt => "prompt",
            Self::Input => "end of the prompt",
            Self::Choices => "choices",
            Self::Image => "image",
            Self::MoreImages => "further images",
            Self::ImageTurns => "turns of the images",
            Self::Tools => "tools",
            Self::Steps => "steps",
            Self::Answer => "answer",
            Self::OtherAnswers => "other answers",
            Self::ToolCalls => "tool calls",
            Self::Rejected => "rejected answer",
            Self::Label => "good or bad",
            Self::Tests => "tests",
            Self::Class => "class",
            Self::Id => "id",
            Self::Split => "split",
        }
    }
}

/// Each setting that names a column: its part, its key and its value.
pub fn settings(config: &DataConfig) -> [(Part, &'static str, &str); 11] {
    [
        (Part::Prompt, "prompt_column", &config.prompt_column),
        (Part::Answer, "answer_column", &config.answer_column),
        (Part::Steps, "steps_column", &config.steps_column),
        (Part::Text, "text_column", &config.text_column),
        (Part::Image, "image_column", &config.image_column),
        (Part::Tests, "tests_column", &config.tests_column),
        (Part::Class, "class_column", &config.class_column),
        (Part::System, "system_column", &config.system_column),
        (Part::Choices, "choices_column", &config.choices_column),
        (Part::Label, "label_column", &config.label_column),
        (Part::Id, "id_column", &config.id_column),
    ]
}

/// The columns that the settings name. Choices may be several, with commas between them.
pub fn named(config: &DataConfig) -> impl Iterator<Item = (Part, &str)> {
    let columns = |(part, _, value): (Part, _, _)| {
        str::split(value, move |symbol| symbol == ',' && part == Part::Choices).map(move |name| (part, name.trim()))
    };
    settings(config).into_iter().flat_map(columns).filter(|(_, name)| !name.is_empty())
}

fn is_named(name: &str, config: &DataConfig) -> bool {
    let starts = |setting: String| {
        setting.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    };
    !name.is_empty() && named(config).any(|(_, setting)| starts(key(setting)))
}

/// How many different ones of these names are those of a prompt, an answer, a text or a chat.
pub fn known<'a>(names: impl Iterator<Item = &'a str>, config: &DataConfig) -> usize {
    let is_usual =
        |name: &str| [Part::Prompt, Part::Answer, Part::Text, Part::Chat].iter().any(|part| part.has_name(name));
    let known = names.map(key).filter(|name| is_usual(name) || is_named(name, config));
    known.collect::<std::collections::HashSet<_>>().len()
}

/// The prefix and the label of a column that holds one choice, such as `option_b`, `sol1` or `C`.
pub fn choice_column(name: &str) -> Option<(&str, &str)> {
    let found = pattern!(
        r"^((?:option|choice|op|opt|ending|sol|answer|ans|distractor|incorrect_answer)_?|)([a-z]|[0-9]{1,2})$"
    )
    .captures(name)
    .filter(|_| !Part::Choices.has_name(name))?;
    Some((found.get(1)?.as_str(), found.get(2)?.as_str()))
}

/// Whether a column could become part of an example. A columnar format reads no others.
#[cfg(any(feature = "arrow", feature = "parquet"))]
pub fn may_be_used(name: &str, config: &DataConfig) -> bool {
    let name = key(name);
    let is_usual = Part::ALL.iter().any(|part| part.has_name(&name)) || choice_column(&name).is_some();
    (is_usual || is_named(&name, config)) && !config.ignores(&name)
}

/// The message for columns that hold no example, or not the one that a setting names.
pub fn unknown_columns<'a>(names: impl Iterator<Item = &'a str>, missing: Option<&str>) -> String {
    let listed: Vec<_> = names.take(30).map(|name| shown(name.trim())).collect();
    match missing {
        Some(setting) => format!("there is no column {setting:?}; name one of {listed:?}"),
        None => format!(
            "the columns are {listed:?}, and none is a prompt or a text; set data.prompt_column and data.answer_column, \
             or data.text_column, to their names (or to their numbers, if there is no header)"
        ),
    }
}
