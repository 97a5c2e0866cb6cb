//! An example as the turns of a conversation.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Example;

/// One turn of a conversation.
#[doc(alias = "message")]
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Turn {
    /// `system`, `user`, `assistant` or `tool`.
    pub role: String,
    /// What was said.
    pub content: String,
    /// What the assistant thought before it spoke.
    #[serde(default, rename = "reasoning_content", skip_serializing_if = "String::is_empty")]
    pub reasoning: String,
    /// The assistant's calls, each `{"type": "function", "function": {"name": …, "arguments": {…}}}`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<Value>,
    /// The call that a tool's result belongs to.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub tool_call_id: String,
    /// The name of the speaker or the tool.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    /// Whether an assistant's turn is left out of the loss.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub masked: bool,
}

impl Turn {
    /// A turn of `role`.
    pub fn new(role: impl Into<String>, content: impl Into<String>) -> Self {
        Self { role: role.into(), content: content.into(), ..Self::default() }
    }

    /// Whether it is an answer to learn: the assistant's, not masked, and not empty.
    pub fn is_learned(&self) -> bool {
        self.role == "assistant" && !self.masked && !(self.content.is_empty() && self.tool_calls.is_empty())
    }
}

/// Text, and then each call as a line of JSON.
fn with_calls(text: &str, calls: &[Value]) -> String {
    let line = |call: &Value| json!({"name": call["function"]["name"], "arguments": call["function"]["arguments"]});
    let text = (!text.is_empty()).then(|| text.to_owned());
    text.into_iter().chain(calls.iter().map(|call| line(call).to_string())).collect::<Vec<_>>().join("\n")
}

impl Example {
    /// An assistant's last turn is the answer, a user's turn before it is the prompt, and the rest is history.
    pub fn from_turns(mut turns: Vec<Turn>) -> Self {
        let answer = turns.pop_if(|turn| turn.role == "assistant").unwrap_or_default();
        let prompt = turns.pop_if(|turn| turn.role == "user" && turn.name.is_empty()).unwrap_or_default();
        let mut steps: Vec<String> = Vec::new();
        for line in answer.reasoning.trim().lines() {
            // A blank line stays with the step before it, so that the steps join into the same text.
            match steps.last_mut().filter(|_| line.trim().is_empty()) {
                Some(step) => *step += &format!("\n{line}"),
                None => steps.push(line.into()),
            }
        }
        Self { history: turns, steps, tool_calls: answer.tool_calls, ..Self::new(prompt.content, answer.content) }
    }

    /// The history and the prompt, which an answer follows.
    pub fn question_turns(&self) -> Vec<Turn> {
        let has_prompt = !self.prompt.is_empty() || self.history.is_empty();
        self.history.iter().cloned().chain(has_prompt.then(|| Turn::new("user", &self.prompt))).collect()
    }

    /// The answer as a turn, with the steps as its reasoning.
    pub fn answer_turn(&self) -> Turn {
        let tool_calls = self.tool_calls.clone();
        Turn { reasoning: self.steps.join("\n"), tool_calls, ..Turn::new("assistant", &self.answer) }
    }

    /// Whether it has an answer, in words or as tool calls.
    pub fn has_answer(&self) -> bool {
        !self.answer.is_empty() || !self.tool_calls.is_empty()
    }

    /// The tools, the history and the prompt as plain text, for a model without a chat template.
    pub fn plain_prompt(&self) -> String {
        if self.history.is_empty() && self.tools.is_empty() {
            return self.prompt.clone();
        }
        let tools = (!self.tools.is_empty()).then(|| Turn::new("tools", json!(self.tools).to_string()));
        let line = |turn: Turn| format!("{}: {}", turn.role, with_calls(&turn.content, &turn.tool_calls));
        tools.into_iter().chain(self.question_turns()).map(line).collect::<Vec<_>>().join("\n")
    }

    /// The answer and its tool calls as plain text, for such a model.
    pub fn plain_answer(&self) -> String {
        with_calls(&self.answer, &self.tool_calls)
    }
}
