//! One answer while it is being written.

use serde_json::{Value, json};
use tacit_core::{Error, Method, Prediction, Result, Sequence, Token, require};

use super::logprobs::ScoredToken;
use super::query::{FinishReason, Generation};
use super::request::Request;
use super::text::{Detokenizer, first_stop, settled, words};
use super::views;
use crate::model::Model;
use crate::run::open::Run;

/// What happens to a request, in this order. The last is `Finished` or `Failed`.
#[derive(Debug)]
pub enum Event {
    /// It has a place in the batch. Its prompt's tokens come along if it asked for their scores.
    Started(Vec<ScoredToken>),
    /// More text, and with `logprobs` more tokens. Either may be empty.
    Wrote(String, Vec<ScoredToken>),
    /// The whole answer, and the pictures of its thinking if it asked for them.
    Finished(Generation, Vec<Value>),
    Failed(Error),
}

/// Who waits for an answer.
pub trait Listener {
    fn hear(&mut self, event: Event);

    /// Whether it wants no more tokens.
    fn has_left(&self) -> bool;
}

pub struct Draft<'a, L> {
    run: &'a Run,
    model: &'a Model,
    pub request: Request,
    pub listener: L,
    pub tokens: Vec<Token>,
    pieces: Detokenizer<'a>,
    /// The text that the listener has had, and the text after it, which may be the start of a stop.
    sent: String,
    held: String,
    thought: Option<Vec<String>>,
}

impl<'a, L: Listener> Draft<'a, L> {
    pub fn new(run: &'a Run, model: &'a Model, request: Request, listener: L) -> Self {
        let pieces = Detokenizer::after(run.tokenizer(), lead(&request));
        let [sent, held] = Default::default();
        Self { run, model, request, listener, tokens: Vec::new(), pieces, sent, held, thought: None }
    }

    /// Reads the hidden reasoning as words, if the request asks for that.
    pub fn read_thought(&mut self) -> Result<()> {
        let Request { prompt, decoding, thought, .. } = &self.request;
        if *thought {
            let tokens = self.model.thoughts(std::slice::from_ref(prompt), decoding)?.pop();
            require!(tokens.is_some(), "this run has no thought that can be read as words; leave --thought out");
            self.thought = tokens.map(|tokens| words(self.run.tokenizer(), &tokens));
        }
        Ok(())
    }

    /// Takes the next token, with its logits if the request has `logprobs`. Says why the answer ends here, if it does.
    pub fn push(&mut self, token: Token, logits: Option<&[f32]>) -> Option<FinishReason> {
        let is_end = self.run.tokenizer().end_tokens().contains(&token);
        // A client that scores a prompt drops one token from the end of the list, whatever it is.
        let logits = logits.filter(|_| !is_end || self.request.scores_prompt);
        let scored = logits
            .zip(self.request.logprobs)
            .map(|(logits, top)| ScoredToken::new(&mut self.pieces, token, logits, top));
        if !is_end {
            self.tokens.push(token);
            self.held += &scored.as_ref().map_or_else(|| self.pieces.push(token), |scored| scored.text.clone());
        }
        let stops = &self.request.stop;
        // Text in a task's notation is spelled out only once it is whole.
        let streams =
            self.run.task.as_ref().is_none_or(|task| task.notation().is_none()) || self.request.problem.is_none();
        let stop = first_stop(&self.held, stops).filter(|_| streams);
        let ready = stop.unwrap_or_else(|| if streams { settled(&self.held, stops) } else { 0 });
        if ready > 0 || scored.is_some() {
            let text: String = self.held.drain(..ready).collect();
            self.sent += &text;
            self.listener.hear(Event::Wrote(text, scored.into_iter().collect()));
        }
        let is_full = self.tokens.len() >= self.request.decoding.max_tokens
            || self.request.prompt.length() + self.tokens.len() > self.run.recipe.model.context;
        match is_end || stop.is_some() || self.listener.has_left() {
            true => Some(FinishReason::Stop),
            false => is_full.then_some(FinishReason::Length),
        }
    }

    /// Ends with an answer that was written all at once.
    pub fn finish_with(mut self, mut tokens: Vec<Token>) {
        let ends = self.run.tokenizer().end_tokens();
        tokens.truncate(tokens.iter().position(|token| ends.contains(token)).unwrap_or(tokens.len()));
        let is_cut = tokens.len() >= self.request.decoding.max_tokens;
        self.tokens = tokens;
        self.finish(if is_cut { FinishReason::Length } else { FinishReason::Stop });
    }

    pub fn finish(mut self, reason: FinishReason) {
        let generation = self.generation(reason);
        // One broken byte makes some tokenizers take back the characters before it, which may have been sent.
        let rest = generation.text.strip_prefix(&self.sent).map(String::from).unwrap_or_else(|| {
            let mut rest = std::mem::take(&mut self.held) + &self.pieces.peek(&[]);
            rest.truncate(first_stop(&rest, &self.request.stop).unwrap_or(rest.len()));
            rest
        });
        if !rest.is_empty() {
            self.listener.hear(Event::Wrote(rest, Vec::new()));
        }
        let views = if self.request.views && !self.listener.has_left() { self.views() } else { Ok(Vec::new()) };
        self.listener.hear(views.map_or_else(Event::Failed, |views| Event::Finished(generation, views)));
    }

    pub fn fail(mut self, error: Error) {
        self.listener.hear(Event::Failed(error));
    }

    fn generation(&mut self, mut finish_reason: FinishReason) -> Generation {
        let Solution { mut text, board, valid } = self.solution(&self.tokens);
        if let Some(stop) = first_stop(&text, &self.request.stop) {
            text.truncate(stop);
            finish_reason = FinishReason::Stop;
        }
        let tokens = self.tokens.len();
        let mut warnings = self.request.warnings.clone();
        let limit = self.request.decoding.max_tokens;
        warnings.extend((finish_reason == FinishReason::Length).then(|| match tokens < limit {
            true => {
                format!("stopped after {tokens} tokens, as the context of {} is full", self.run.recipe.model.context)
            }
            false => format!("the answer was cut at the limit of {limit} tokens; raise --max-tokens"),
        }));
        Generation { text, tokens, finish_reason, valid, board, thought: self.thought.take(), warnings }
    }

    fn solution(&self, tokens: &[Token]) -> Solution {
        let text = Detokenizer::after(self.run.tokenizer(), lead(&self.request)).peek(tokens);
        let Some((task, problem)) = self.run.task.as_ref().zip(self.request.problem.as_ref()) else {
            return Solution { text, board: None, valid: None };
        };
        let (steps, answer) = text.rsplit_once("####").unwrap_or(("", &text));
        let answer = answer.trim();
        let board = task.board(problem, answer);
        let spelled_out = task.notation().map(|_| {
            let before = if steps.is_empty() { String::new() } else { format!("{steps}#### ") };
            before + &task.spelled_out(problem, answer)
        });
        Solution {
            valid: board.is_some().then(|| task.verify(problem, answer)),
            board: board.map(|board| if steps.is_empty() { board } else { format!("{steps}\n{board}") }),
            text: spelled_out.unwrap_or(text),
        }
    }

    /// The report's pictures, with the model's own answer in place of the reference.
    fn views(&self) -> Result<Vec<Value>> {
        let tokenizer = self.run.tokenizer();
        let prompt = &self.request.prompt;
        let mut sequence = Sequence::new(Vec::new(), [&self.tokens[..], &[tokenizer.vocabulary().end]].concat());
        // In training, a method may put a separator before the answer.
        sequence.answer.truncate(self.run.recipe.model.context.saturating_sub(prompt.length()));
        if sequence.answer.is_empty() {
            return Ok(Vec::new());
        }
        sequence.prompt = prompt.clone();
        let answer = |prediction: &Prediction| {
            let Solution { text, board, valid } = self.solution(&prediction.tokens);
            json!({"text": board.unwrap_or_else(|| views::shortened(&text)), "right": valid})
        };
        let all = self.model.views(&sequence, &self.request.decoding)?;
        Ok(all.iter().filter_map(|view| views::shown(view, prompt.length(), tokenizer, &answer)).collect())
    }
}

struct Solution {
    text: String,
    board: Option<String>,
    valid: Option<bool>,
}

/// The prompt's tokens that the answer's text depends on.
fn lead(request: &Request) -> &[Token] {
    let tokens = &request.prompt.tokens;
    &tokens[tokens.len() - usize::from(request.continues_prompt)..]
}
