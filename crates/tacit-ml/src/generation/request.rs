//! A query that has been checked and tokenised, ready to join a batch.

use burn::module::Module;
use tacit_core::{Budget, Decoding, Error, Example, Features, Method, Prompt, Result, Token, Tokenizer, require};
use tacit_data_core::images;

use super::query::Query;
use crate::model::Model;
use crate::run::open::Run;

/// A model that no run has trained has no answers to take a limit from.
pub const DEFAULT_MAX_TOKENS: usize = 64;

#[derive(Clone, Debug)]
pub struct Request {
    pub prompt: Prompt,
    pub decoding: Decoding,
    /// Those that differ from the run's own. Requests with equal ones can share a batch.
    pub budgets: Vec<(&'static str, usize)>,
    pub stop: Vec<String>,
    pub thought: bool,
    /// Whether to picture the thinking, as the report does.
    pub views: bool,
    /// Whether each token comes with its log-probability, and with how many of the likeliest others.
    pub logprobs: Option<usize>,
    /// Whether the prompt's tokens are scored too, with `logprobs`.
    pub scores_prompt: bool,
    /// Whether the text goes on from the prompt's, with the space that a tokenizer may put between the two.
    pub continues_prompt: bool,
    pub penalties: Penalties,
    pub warnings: Vec<String>,
    /// The prompt as a task's verifier takes it. `None` for a prompt of tokens.
    pub(crate) problem: Option<String>,
}

/// OpenAI's changes to the logits.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Penalties {
    /// Taken from each token that the answer holds.
    pub presence: f32,
    /// Taken from it for each time that it does.
    pub frequency: f32,
    pub bias: Vec<(Token, f32)>,
}

impl Request {
    /// Forms the prompt as the run's training did.
    pub fn new(run: &Run, query: &Query) -> Result<Self> {
        let ends_otherwise = query.history.last().is_some_and(|turn| turn.role == "tool" || !turn.name.is_empty());
        require!(!query.text.is_empty() || ends_otherwise, "the prompt is empty; give it some text");
        let mut warnings = Vec::new();
        let mut example = Example::new(&query.text, "");
        match &run.task {
            Some(task) => {
                example.prompt = task.typed(&query.text).map_err(|error| error.at("the prompt"))?;
                let left_out = "this run solves one problem at a time, so the earlier messages are left out";
                warnings.extend((!query.history.is_empty()).then(|| left_out.into()));
            }
            None => example.history.clone_from(&query.history),
        }
        let mut sources = query.image.iter().chain(&query.more_images).map(|path| path.to_string_lossy().into_owned());
        example.image = sources.next().unwrap_or_default();
        require!(
            query.image.is_none() || example.has_image(),
            "the image's path is empty; give a file, or leave it out"
        );
        example.more_images = sources.collect();
        example.image_turns.clone_from(&query.image_turns);
        let mut prompt = run.tokenizer().prompt(&example)?;
        warnings.extend(unknown_symbols(run.tokenizer(), &prompt.tokens, &example.plain_prompt()));
        prompt.image = image(run, &example, &mut warnings)?;
        Ok(Self { problem: Some(example.prompt), warnings, ..Self::with_settings(run, prompt, query)? })
    }

    /// Takes `tokens` as they are, in place of the query's text.
    pub fn of_tokens(run: &Run, tokens: Vec<Token>, query: &Query) -> Result<Self> {
        let size = run.tokenizer().vocabulary().size;
        if let Some(token) = tokens.iter().find(|&&token| token >= size) {
            let fix = "use the model's own tokenizer";
            return Err(Error::Input(format!("token {token} is outside the vocabulary of {size}; {fix}")));
        }
        let continues_prompt = tokens.last() != Some(&run.tokenizer().vocabulary().separator);
        Ok(Self { continues_prompt, ..Self::with_settings(run, Prompt::new(tokens), query)? })
    }

    fn with_settings(run: &Run, prompt: Prompt, query: &Query) -> Result<Self> {
        require!(!prompt.tokens.is_empty(), "the prompt is empty; give it some text");
        require!(query.stop.iter().all(|stop| !stop.is_empty()), "a stop text is empty; leave it out");
        let mut decoding = run.recipe.decoding();
        let own_limit = Some(decoding.max_tokens).filter(|&limit| limit > 0);
        decoding.max_tokens = query.max_tokens.or(own_limit).unwrap_or(DEFAULT_MAX_TOKENS);
        decoding.temperature = query.temperature.unwrap_or(decoding.temperature);
        decoding.top_k = query.top_k.unwrap_or(decoding.top_k);
        decoding.top_p = query.top_p.unwrap_or(decoding.top_p);
        decoding.seed = query.seed.unwrap_or(decoding.seed);
        decoding.check()?;
        Ok(Self {
            prompt,
            decoding,
            budgets: changed_budgets(run, query)?,
            stop: query.stop.clone(),
            thought: query.thought,
            views: false,
            logprobs: None,
            scores_prompt: false,
            continues_prompt: false,
            penalties: Penalties::default(),
            warnings: Vec::new(),
            problem: None,
        })
    }

    /// The run's model, thinking as much as this request asks.
    pub fn model(&self, run: &Run) -> Result<Model> {
        Ok(self.budgets.iter().fold(run.model()?.valid(), |model, &(name, amount)| model.with_budget(name, amount)))
    }
}

fn changed_budgets(run: &Run, query: &Query) -> Result<Vec<(&'static str, usize)>> {
    let mut changed = Vec::new();
    for (name, &amount) in &query.budgets {
        let budget = budget_named(run, &run.model()?.budgets(), name)?;
        budget.check(amount)?;
        changed.extend((amount != budget.amount).then_some((budget.name, amount)));
    }
    Ok(changed)
}

/// One of the run's `budgets`.
pub fn budget_named(run: &Run, budgets: &[Budget], name: &str) -> Result<Budget> {
    let names: Vec<_> = budgets.iter().map(|budget| budget.name).collect();
    let fix = if names.is_empty() { "leave it out".into() } else { format!("set {} instead", names.join(" or ")) };
    let found = budgets.iter().find(|budget| budget.name == name).copied();
    found.ok_or_else(|| Error::Input(format!("this run of {} has no {name} to set; {fix}", run.recipe.method)))
}

fn image(run: &Run, example: &Example, warnings: &mut Vec<String>) -> Result<Option<Features>> {
    match (example.has_image(), run.vision.encoder()) {
        (true, Some(encoder)) => images::encoded(example, &*encoder),
        (true, None) if run.has_folder() => {
            Err(Error::Input("this run was trained without images; leave the image out".into()))
        }
        (true, None) => Err(Error::Input("this language model reads no images; leave the image out".into())),
        (false, _) => {
            warnings.extend(run.vision.projected_shape().map(|_| "this run was trained on images; give it one".into()));
            Ok(None)
        }
    }
}

/// A warning, if `tokens` hold unknown symbols where `text` has others.
pub fn unknown_symbols(tokenizer: &dyn Tokenizer, tokens: &[Token], text: &str) -> Option<String> {
    let [read, typed] = [&tokenizer.decode(tokens), text].map(|text| text.matches('\u{fffd}').count());
    (read > typed).then(|| format!("{} of the prompt's symbols are not in this model's vocabulary", read - typed))
}
