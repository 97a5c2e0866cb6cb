//! From the engine's events to a response, whole or as a stream.

use std::convert::Infallible;

use axum::Json;
use axum::response::sse::{self, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::{Map, Value, json};
use tacit::Generation;
use tacit::internal::{Event, ScoredToken};

use super::error::ApiError;
use super::request::{Endpoint, Form};
use crate::engine::Events;

/// One choice, or what an event adds to it.
#[derive(Default)]
struct Part {
    index: usize,
    is_first: bool,
    text: String,
    tokens: Vec<ScoredToken>,
    end: Option<(Generation, Vec<Value>)>,
}

struct Writer {
    form: Form,
    events: Events,
    unfinished: usize,
    written_tokens: usize,
    /// For each choice, the characters of the tokens that have been listed.
    offsets: Vec<usize>,
}

pub async fn send(form: Form, events: Events) -> Result<Response, ApiError> {
    let choices = form.echoes.len();
    let mut writer = Writer { form, events, unfinished: choices, written_tokens: 0, offsets: vec![0; choices] };
    if !writer.form.stream {
        return Ok(Json(writer.whole().await?).into_response());
    }
    // The model may yet refuse the request, and until its first event the status can say so.
    let first = writer.next().await?;
    let first = writer.chunk(first);
    let rest = stream::unfold(Some(writer), async |writer| {
        let mut writer = writer?;
        if writer.unfinished == 0 {
            let usage = writer.form.streams_usage.then(|| writer.envelope(Vec::new(), true).to_string());
            return Some((usage.into_iter().chain(["[DONE]".into()]).collect::<Vec<_>>(), None));
        }
        match writer.next().await {
            Ok(part) => Some((vec![writer.chunk(part)], Some(writer))),
            Err(error) => Some((vec![error.body().to_string()], None)),
        }
    });
    let lines = stream::iter([first]).chain(rest.flat_map(stream::iter));
    Ok(Sse::new(lines.map(|line| Ok::<_, Infallible>(sse::Event::default().data(line)))).into_response())
}

impl Writer {
    async fn next(&mut self) -> Result<Part, ApiError> {
        let (index, event, _place) = self.events.recv().await.ok_or_else(ApiError::broken)?;
        Ok(match event {
            Event::Started(tokens) => {
                // Scored tokens show the prompt as the model read it, and the text must match them.
                let read = (!tokens.is_empty()).then(|| tokens.iter().map(|token| &*token.text).collect());
                let text = read.unwrap_or_else(|| std::mem::take(&mut self.form.echoes[index]));
                Part { index, is_first: true, text, tokens, end: None }
            }
            Event::Wrote(text, tokens) => Part { index, text, tokens, ..Part::default() },
            Event::Finished(generation, views) => {
                self.unfinished -= 1;
                self.written_tokens += generation.tokens;
                Part { index, end: Some((generation, views)), ..Part::default() }
            }
            Event::Failed(error) => return Err(error.into()),
        })
    }

    async fn whole(mut self) -> Result<Value, ApiError> {
        let mut choices: Vec<_> = (0..self.unfinished).map(|index| Part { index, ..Part::default() }).collect();
        while self.unfinished > 0 {
            let Part { index, is_first, text, tokens, end } = self.next().await?;
            // The echo, and then the answer as it is decoded whole.
            choices[index].text += end.as_ref().map_or(if is_first { &text } else { "" }, |end| &end.0.text);
            choices[index].tokens.extend(tokens);
            choices[index].end = end;
        }
        let choices = choices.into_iter().map(|choice| self.choice(choice)).collect();
        Ok(self.envelope(choices, true))
    }

    fn chunk(&mut self, part: Part) -> String {
        let choice = self.choice(part);
        self.envelope(vec![choice], false).to_string()
    }

    /// The first one carries the warnings.
    fn envelope(&mut self, choices: Vec<Value>, has_usage: bool) -> Value {
        let Form { endpoint, id, created, model, stream, streams_usage, prompt_tokens, warnings, .. } = &mut self.form;
        let object = match (endpoint, stream) {
            (Endpoint::Text, _) => "text_completion",
            (Endpoint::Chat, false) => "chat.completion",
            (Endpoint::Chat, true) => "chat.completion.chunk",
        };
        let mut envelope = json!({"id": id, "object": object, "created": created, "model": model});
        envelope["choices"] = choices.into();
        if has_usage {
            let total = *prompt_tokens + self.written_tokens;
            envelope["usage"] = json!({"prompt_tokens": prompt_tokens, "completion_tokens": self.written_tokens, "total_tokens": total});
        } else if *streams_usage {
            envelope["usage"] = Value::Null;
        }
        if !warnings.is_empty() {
            envelope["warnings"] = std::mem::take(warnings).into();
        }
        envelope
    }

    fn choice(&mut self, Part { index, is_first, text, tokens, end }: Part) -> Value {
        let mut choice = json!({"index": index});
        match (self.form.endpoint, self.form.stream) {
            (Endpoint::Text, _) => choice["text"] = text.into(),
            (Endpoint::Chat, false) => {
                choice["message"] = json!({"role": "assistant", "content": text, "refusal": null})
            }
            (Endpoint::Chat, true) if is_first => choice["delta"] = json!({"role": "assistant", "content": text}),
            (Endpoint::Chat, true) if end.is_some() => choice["delta"] = json!({}),
            (Endpoint::Chat, true) => choice["delta"] = json!({"content": text}),
        }
        choice["logprobs"] = match self.form.endpoint {
            _ if !self.form.has_logprobs || (self.form.stream && tokens.is_empty()) => Value::Null,
            Endpoint::Text => text_logprobs(&tokens, &mut self.offsets[index]),
            Endpoint::Chat => chat_logprobs(&tokens),
        };
        choice["finish_reason"] = json!(end.as_ref().map(|(generation, _)| generation.finish_reason));
        if let Some((Generation { thought, valid, board, .. }, views)) = end {
            let extras = [
                ("thought", thought.map(Value::from)),
                ("valid", valid.map(Value::from)),
                ("board", board.map(Value::from)),
                ("views", self.form.has_views.then(|| views.into())),
            ];
            extras
                .into_iter()
                .filter_map(|(name, value)| Some((name, value?)))
                .for_each(|(name, value)| choice[name] = value);
        }
        choice
    }
}

fn text_logprobs(tokens: &[ScoredToken], offset: &mut usize) -> Value {
    let top = |token: &ScoredToken| {
        let own = (token.text.clone(), token.logprob?);
        let mut top = Map::new();
        // Two tokens may have one text, and the likelier comes first.
        for (text, logprob) in token.top.iter().cloned().chain([own]) {
            top.entry(text).or_insert(logprob.into());
        }
        Some(top)
    };
    let start = |token: &ScoredToken| std::mem::replace(offset, *offset + token.text.chars().count());
    json!({
        "tokens": tokens.iter().map(|token| &token.text).collect::<Vec<_>>(),
        "token_logprobs": tokens.iter().map(|token| token.logprob).collect::<Vec<_>>(),
        "top_logprobs": tokens.iter().map(top).collect::<Vec<_>>(),
        "text_offset": tokens.iter().map(start).collect::<Vec<_>>(),
    })
}

fn chat_logprobs(tokens: &[ScoredToken]) -> Value {
    let entry = |text: &str, logprob: Option<f64>| json!({"token": text, "logprob": logprob, "bytes": text.as_bytes()});
    let with_top = |token: &ScoredToken| {
        let mut own = entry(&token.text, token.logprob);
        own["top_logprobs"] = token.top.iter().map(|(text, logprob)| entry(text, Some(*logprob))).collect();
        own
    };
    json!({"content": tokens.iter().map(with_top).collect::<Vec<_>>(), "refusal": null})
}
