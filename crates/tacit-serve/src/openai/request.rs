//! From a request's body to what the engine takes.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use serde::Deserialize;
use serde_json::json;
use tacit::internal::{Penalties, Request};
use tacit::{Budget, Query};
use tacit_core::Token;

use super::error::ApiError;
use super::fields::Fields;
use crate::served::{Served, now};

/// Over all of a request's prompts.
const MOST_CHOICES: usize = 128;
const MOST_STOPS: usize = 16;
const MOST_STOP_BYTES: usize = 256;
const MOST_TOP_LOGPROBS: usize = 20;
/// Over all of a request's tokens, as each takes about a hundred bytes until it is sent.
const MOST_LOGPROBS: usize = 1 << 20;
/// Clients ask for some hundred tokens whatever the model is, so a small context does not lower the limit.
const LEAST_TOKEN_LIMIT: usize = 4096;
/// OpenAI's default for `/v1/completions`.
const DEFAULT_TEXT_TOKENS: usize = 16;
/// Fields that change no answer.
const IGNORED: [&str; 7] =
    ["user", "metadata", "store", "service_tier", "safety_identifier", "prompt_cache_key", "parallel_tool_calls"];

#[derive(Clone, Copy, PartialEq)]
pub enum Endpoint {
    Text,
    Chat,
}

/// What the response needs to know of its request.
pub struct Form {
    pub endpoint: Endpoint,
    pub id: String,
    pub created: u64,
    pub model: String,
    pub stream: bool,
    pub streams_usage: bool,
    pub has_logprobs: bool,
    pub has_views: bool,
    /// For each choice, the text that it starts with: its prompt with `echo`, and otherwise none.
    pub echoes: Vec<String>,
    pub prompt_tokens: usize,
    pub warnings: Vec<String>,
}

/// One request for each choice.
pub fn read(served: &Served, endpoint: Endpoint, body: &[u8]) -> Result<(Vec<Request>, Form), ApiError> {
    let mut fields = Fields::parse(body)?;
    let model: Option<String> = fields.take("model", "a string")?;
    if served.options.name.is_some() && model.is_some_and(|model| model != served.name) {
        return Err(ApiError::other_model(&served.name));
    }
    let query = query(served, endpoint, &mut fields)?;
    let copies = fields.count("n", 1..=MOST_CHOICES)?.unwrap_or(1);
    let echo = endpoint == Endpoint::Text && fields.flag("echo")?;
    if query.max_tokens == Some(0) && !echo {
        return Err(ApiError::invalid("max_tokens is 0; use 1 or more").about("max_tokens"));
    }
    let logprobs = logprobs(endpoint, &mut fields)?;
    let penalties = penalties(served, &mut fields)?;
    let repetition_penalty = fields.number("repetition_penalty", 1.0..=100.0)?;
    let views = fields.flag("views")?;
    let stream = fields.flag("stream")?;
    let stream_options: Option<BTreeMap<String, Option<bool>>> =
        fields.take("stream_options", r#"an object such as {"include_usage": true}"#)?;
    refuse_the_unsupported(&mut fields, copies)?;
    let name = if endpoint == Endpoint::Chat { "messages" } else { "prompt" };
    let input =
        fields.take_json(name).ok_or_else(|| ApiError::invalid(format!("{name} is missing; add it")).about(name))?;
    fields.finish()?;

    let prompts = match endpoint {
        Endpoint::Chat => chat_prompt(served, input, &query).map(|request| vec![(request, String::new())]),
        Endpoint::Text => text_prompts(served, input, &query, copies),
    };
    let prompts = prompts.map_err(|error| error.about(name))?;
    if prompts.len() * copies > served.queue.capacity {
        let message = format!("the queue holds {} answers; ask for fewer at once", served.queue.capacity);
        return Err(ApiError::invalid(message).about("n"));
    }
    let scored = |(request, _): &(Request, String)| {
        (request.decoding.max_tokens + if echo { request.prompt.length() } else { 0 }).min(served.context())
    };
    if logprobs.is_some_and(|top| (top + 1) * copies * prompts.iter().map(scored).sum::<usize>() > MOST_LOGPROBS) {
        let message = format!("this asks for over {MOST_LOGPROBS} log-probabilities; ask for fewer choices or tokens");
        return Err(ApiError::invalid(message).about("logprobs"));
    }
    let random = || RandomState::new().hash_one(0);
    let mut form = Form {
        endpoint,
        id: format!("{}-{:016x}", if endpoint == Endpoint::Chat { "chatcmpl" } else { "cmpl" }, random()),
        created: now(),
        model: served.name.clone(),
        stream,
        streams_usage: stream_options.is_some_and(|options| options.get("include_usage") == Some(&Some(true))),
        has_logprobs: logprobs.is_some(),
        has_views: views,
        echoes: Vec::new(),
        prompt_tokens: 0,
        warnings: Vec::new(),
    };
    let mut requests = Vec::new();
    for (mut request, text) in prompts {
        form.prompt_tokens += request.prompt.length();
        form.warnings.append(&mut request.warnings);
        request.decoding.repetition_penalty = repetition_penalty.unwrap_or(request.decoding.repetition_penalty);
        request.penalties = penalties.clone();
        request.logprobs = logprobs;
        request.views = views;
        request.scores_prompt = echo && logprobs.is_some();
        request.continues_prompt |=
            echo && request.prompt.tokens.last() != Some(&served.run.tokenizer().vocabulary().separator);
        // Samples differ by the copy's number and not by the seed, so that their prompts can be read in one pass.
        let first = if query.seed.is_none() && request.decoding.temperature > 0.0 { random() >> 1 } else { 0 };
        for copy in first..first + copies as u64 {
            request.prompt.copy = copy;
            requests.push(request.clone());
            form.echoes.push(if echo { text.clone() } else { String::new() });
        }
    }
    Ok((requests, form))
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Stop {
    One(String),
    Several(Vec<String>),
}

/// All but the prompt.
fn query(served: &Served, endpoint: Endpoint, fields: &mut Fields<'_>) -> Result<Query, ApiError> {
    let mut query = Query::default();
    let limit = served.context().max(LEAST_TOKEN_LIMIT);
    let older = fields.count("max_tokens", 0..=limit)?;
    let unlimited = if endpoint == Endpoint::Chat { served.context() } else { DEFAULT_TEXT_TOKENS };
    let default = (served.run.recipe().eval.max_tokens == 0).then_some(unlimited);
    query.max_tokens = fields.count("max_completion_tokens", 1..=limit)?.or(older).or(default);
    query.temperature = fields.number("temperature", 0.0..=2.0)?;
    query.top_p = fields.number("top_p", 0.0..=1.0)?.map(|share| share.max(f64::MIN_POSITIVE));
    query.top_k = fields.count("top_k", 0..=u32::MAX as usize)?;
    query.seed = fields.take::<i128>("seed", "a whole number")?.map(|seed| seed as u64);
    query.thought = fields.flag("thought")?;
    query.stop = match fields.take("stop", "a string or a list of strings")? {
        Some(Stop::One(stop)) => vec![stop],
        Some(Stop::Several(stops)) => stops,
        None => Vec::new(),
    };
    if query.stop.len() > MOST_STOPS || query.stop.iter().any(|stop| !(1..=MOST_STOP_BYTES).contains(&stop.len())) {
        let message = format!("stop takes up to {MOST_STOPS} strings, each of 1 to {MOST_STOP_BYTES} bytes");
        return Err(ApiError::invalid(message).about("stop"));
    }
    for name in Budget::NAMES {
        let Some(amount) = fields.take(name, "a whole number")? else { continue };
        let budget = tacit::internal::budget_named(&served.run, &served.budgets, name);
        budget.and_then(|budget| budget.check(amount)).map_err(|error| ApiError::from(error).about(name))?;
        query.budgets.insert(name.into(), amount);
    }
    Ok(query)
}

/// How many of the likeliest tokens come with each one, if tokens are scored at all.
fn logprobs(endpoint: Endpoint, fields: &mut Fields<'_>) -> Result<Option<usize>, ApiError> {
    if endpoint == Endpoint::Text {
        return fields.count("logprobs", 0..=MOST_TOP_LOGPROBS);
    }
    match (fields.flag("logprobs")?, fields.count("top_logprobs", 0..=MOST_TOP_LOGPROBS)?) {
        (true, top) => Ok(Some(top.unwrap_or(0))),
        (false, None | Some(0)) => Ok(None),
        (false, Some(_)) => {
            Err(ApiError::invalid("top_logprobs needs logprobs; set that to true").about("top_logprobs"))
        }
    }
}

fn penalties(served: &Served, fields: &mut Fields<'_>) -> Result<Penalties, ApiError> {
    let size = served.run.tokenizer().vocabulary().size;
    let form = format!("an object from token ids below {size} to numbers from -100 to 100");
    let bias: BTreeMap<Token, f32> = fields.take("logit_bias", &form)?.unwrap_or_default();
    if bias.iter().any(|(&token, bias)| token >= size || bias.abs() > 100.0) {
        return Err(ApiError::invalid(format!("logit_bias must be {form}")).about("logit_bias"));
    }
    Ok(Penalties {
        presence: fields.number("presence_penalty", -2.0..=2.0)?.unwrap_or(0.0) as f32,
        frequency: fields.number("frequency_penalty", -2.0..=2.0)?.unwrap_or(0.0) as f32,
        bias: bias.into_iter().collect(),
    })
}

fn refuse_the_unsupported(fields: &mut Fields<'_>, copies: usize) -> Result<(), ApiError> {
    for name in IGNORED {
        fields.take_json(name);
    }
    let no_call = [json!("none"), json!("auto")];
    fields.refuse("tools", &[json!([])])?;
    fields.refuse("functions", &[json!([])])?;
    fields.refuse("tool_choice", &no_call)?;
    fields.refuse("function_call", &no_call)?;
    fields.refuse("response_format", &[json!({"type": "text"})])?;
    fields.refuse("modalities", &[json!(["text"])])?;
    fields.refuse("suffix", &[json!("")])?;
    fields.refuse("best_of", &[json!(1), json!(copies)])
}

fn chat_prompt(served: &Served, messages: &str, settings: &Query) -> Result<Request, ApiError> {
    if !messages.starts_with('[') {
        return Err(ApiError::invalid(r#"messages must be a list such as [{"role": "user", "content": "..."}]"#));
    }
    let (asked, warnings) = tacit::internal::query_of_messages(messages)?;
    if asked.image.iter().chain(&asked.more_images).any(|image| !image.to_string_lossy().starts_with("data:")) {
        return Err(ApiError::invalid("this server reads no file and fetches no URL; send the image as a data: URL"));
    }
    let said = asked.history.iter().map(|turn| json!(turn).to_string().len());
    require_short(served, said.sum::<usize>() + asked.text.len())?;
    let mut query = settings.clone();
    query.text = asked.text;
    query.history = asked.history;
    query.image = asked.image;
    query.more_images = asked.more_images;
    query.image_turns = asked.image_turns;
    let mut request = Request::new(&served.run, &query)?;
    request.warnings.extend(warnings);
    fitting(served, request)
}

/// Each prompt's request and text.
fn text_prompts(
    served: &Served,
    json: &str,
    settings: &Query,
    copies: usize,
) -> Result<Vec<(Request, String)>, ApiError> {
    let run = &*served.run;
    let require_few = |prompts: usize| match (1..=MOST_CHOICES).contains(&(prompts * copies)) {
        true => Ok(()),
        false => Err(ApiError::invalid(format!("prompts times n is {}; use 1 to {MOST_CHOICES}", prompts * copies))),
    };
    let of_text = |text: String| {
        require_short(served, text.len())?;
        let mut query = settings.clone();
        query.text = text;
        let request = match served.is_pretrained() && !query.text.is_empty() {
            true => Request::of_tokens(run, run.tokenizer().text(&query.text)?, &query)?,
            false => Request::new(run, &query)?,
        };
        Ok((fitting(served, request)?, query.text))
    };
    let of_tokens = |tokens: Vec<Token>| {
        let request = fitting(served, Request::of_tokens(run, tokens, settings)?)?;
        let text = run.tokenizer().decode(&request.prompt.tokens);
        Ok((request, text))
    };
    if let Ok(texts) = serde_json::from_str(json).map(|text| vec![text]).or_else(|_| serde_json::from_str(json)) {
        require_few(texts.len())?;
        return texts.into_iter().map(of_text).collect();
    }
    let lists = serde_json::from_str(json).map(|tokens| vec![tokens]).or_else(|_| serde_json::from_str(json));
    let lists =
        lists.map_err(|_| ApiError::invalid("prompt must be a string or a list of token ids, or a list of those"))?;
    require_few(lists.len())?;
    lists.into_iter().map(of_tokens).collect()
}

/// Refuses text that cannot fit, without the time of tokenising it.
fn require_short(served: &Served, bytes: usize) -> Result<(), ApiError> {
    let most = 32 * served.context() + (16 << 10);
    if bytes > most {
        let message = format!("the prompt has {bytes} bytes, and this model takes {most}; shorten it");
        return Err(ApiError::invalid(message).coded("context_length_exceeded"));
    }
    Ok(())
}

fn fitting(served: &Served, request: Request) -> Result<Request, ApiError> {
    let length = request.prompt.length();
    if length > served.context() {
        let message = format!("the prompt has {length} tokens, and the context holds {}; shorten it", served.context());
        return Err(ApiError::invalid(message).coded("context_length_exceeded"));
    }
    Ok(request)
}
