//! Answering one prompt, with a run or with a pretrained model as it is.

use std::path::{Path, PathBuf};

use burn::module::Module;
use serde::Serialize;
use tacit_backbone::Backbone;
use tacit_core::{Error, Example, Features, Method, Result, Task, Token, Tokenizer, require};
use tacit_data_core::images;

use super::base::{Base, Purpose};
use super::open::Run;
use super::vision::Vision;
use crate::context::Context;
use crate::eval::evaluate::{EvalOptions, EvalResult};
use crate::model::Model;
use crate::recipe::request::Recipe;
use crate::recipe::resolved::{BASELINE, ResolvedRecipe};

/// A model that no run has trained has no answers to take a limit from.
const DEFAULT_MAX_TOKENS: usize = 64;

/// What to generate from. A `&str` is one too.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Query {
    /// The question, or the text to continue.
    pub text: String,
    /// The image that it is about: a PNG, JPEG or WebP file.
    pub image: Option<PathBuf>,
    /// Whether to read the hidden reasoning as words too, which not every method can.
    pub thought: bool,
}

impl<T: AsRef<str>> From<T> for Query {
    fn from(text: T) -> Self {
        Self { text: text.as_ref().into(), ..Self::default() }
    }
}

impl Query {
    /// A question about an image.
    pub fn about(image: impl AsRef<Path>, text: &str) -> Self {
        Self { image: Some(image.as_ref().into()), ..Self::from(text) }
    }
}

/// An answer. It serialises to what `tacit generate --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Generation {
    /// All that the model wrote.
    pub text: String,
    /// How many tokens that is.
    pub tokens: usize,
    /// For a task whose answers are boards, whether this one solves the puzzle.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid: Option<bool>,
    /// For such a task, the written steps and then the board, drawn as text.
    #[serde(skip)]
    pub board: Option<String>,
    /// The hidden reasoning as words, if the query asked for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thought: Option<Vec<String>>,
}

impl Run {
    /// Answers one prompt, with the settings of the recipe's `eval`.
    pub fn generate(&self, query: impl Into<Query>) -> Result<Generation> {
        let query = query.into();
        require_text(&query)?;
        let image = match (&query.image, self.vision.encoder()) {
            (Some(image), Some(encoder)) => Some(encoder.encode(&images::open(&image.to_string_lossy())?)?),
            (Some(_), None) => {
                return Err(Error::Input("this run was trained without images; leave --image out".into()));
            }
            (None, Some(_)) => {
                log::warn!("this run was trained on images; give it one with --image");
                None
            }
            (None, None) => None,
        };
        let task = self.context.registry().build_task(&self.recipe)?;
        generate(self.model()?, &*self.tokenizer, &self.recipe, task.as_deref(), &query, image)
    }
}

/// A pretrained model as it is, without a run.
pub struct PretrainedModel(Run);

impl PretrainedModel {
    /// Loads a model by its hub id or folder. `assignments` are settings such as `eval.temperature=0.7`.
    pub fn open(model: &str, assignments: &[String], context: impl Into<Context>) -> Result<Self> {
        let context = context.into();
        let mut recipe = Recipe::new(BASELINE).with_model(model).set_all(assignments).resolve(context.registry())?;
        require!(recipe.start.run().is_none(), "{model} is a run, and no pretrained model; give it without --model");
        let base = Base::for_new_run(&mut recipe, &context.hub)?;
        let vision = Vision::of_run(&Default::default(), &context)?;
        let mut run = Run::new(recipe, Path::new(""), base, vision, context)?;
        run.best = (run.new_model(Purpose::Generate)?, 0).into();
        Ok(Self(run))
    }

    /// Its settings.
    pub fn recipe(&self) -> &ResolvedRecipe {
        self.0.recipe()
    }

    /// Answers one prompt.
    pub fn generate(&self, query: impl Into<Query>) -> Result<Generation> {
        let query = query.into();
        require_text(&query)?;
        require!(query.image.is_none(), "a pretrained language model reads no images; leave the image out");
        generate(self.0.model()?, self.0.tokenizer(), &self.0.recipe, None, &query, None)
    }

    /// Evaluates it on all of `options.data`, as a run would be.
    pub fn evaluate_with(mut self, options: &EvalOptions) -> Result<EvalResult> {
        if self.0.recipe.eval.max_tokens == 0 {
            self.0.recipe.eval.max_tokens = 2 * DEFAULT_MAX_TOKENS;
        }
        self.0.evaluate_without_splits(options)
    }
}

/// The recipe's pretrained model, with new adapters if it `trains`. It writes the model's shape into the recipe.
pub fn pretrained_backbone(recipe: &mut ResolvedRecipe, trains: bool, context: &Context) -> Result<Backbone> {
    let base = Base::for_new_run(recipe, &context.hub)?;
    base.backbone(recipe, &*base.tokenizer(recipe)?, if trains { Purpose::Start } else { Purpose::Generate }, context)
}

fn require_text(query: &Query) -> Result<()> {
    require!(!query.text.is_empty(), "the prompt is empty; give --prompt some text");
    Ok(())
}

fn generate(
    model: &Model,
    tokenizer: &dyn Tokenizer,
    recipe: &ResolvedRecipe,
    task: Option<&dyn Task>,
    query: &Query,
    image: Option<Features>,
) -> Result<Generation> {
    let mut decoding = recipe.decoding();
    if decoding.max_tokens == 0 {
        decoding.max_tokens = DEFAULT_MAX_TOKENS;
    }
    let problem = match task {
        Some(task) => task.typed(&query.text).map_err(|error| error.at("--prompt"))?,
        None => query.text.clone(),
    };
    let mut prompt = tokenizer.prompt(&Example::new(&problem, ""))?;
    prompt.image = image;
    warn_of_unknown_symbols(tokenizer, &prompt.tokens, &problem);
    let given = prompt.length();
    let prompts = [prompt];

    let thought = if query.thought { model.valid().thoughts(&prompts, &decoding)?.pop() } else { None };
    require!(
        thought.is_some() == query.thought,
        "this run has no thought that can be read as words; leave --thought out"
    );
    let mut tokens = tacit_train::predict(model, &prompts, &decoding, 1)?.remove(0).tokens;
    let other_ends = &tokenizer.end_tokens()[1..];
    tokens.truncate(tokens.iter().position(|token| other_ends.contains(token)).unwrap_or(tokens.len()));
    if given + tokens.len() > recipe.model.context && tokens.len() < decoding.max_tokens {
        log::warn!("stopped after {} tokens, as the context of {} is full", tokens.len(), recipe.model.context);
    } else if tokens.len() >= decoding.max_tokens {
        log::warn!("the answer was cut at the limit of {} tokens; raise --max-tokens", decoding.max_tokens);
    }

    let text = tokenizer.decode(&tokens);
    let (steps, solution) = text.rsplit_once("####").unwrap_or(("", &text));
    let board = task.and_then(|task| task.board(&problem, solution.trim()));
    let spelled_out = task.filter(|task| task.notation().is_some()).map(|task| {
        let before = if steps.is_empty() { String::new() } else { format!("{steps}#### ") };
        before + &task.spelled_out(&problem, solution.trim())
    });
    Ok(Generation {
        tokens: tokens.len(),
        valid: task.filter(|_| board.is_some()).map(|task| task.verify(&problem, solution.trim())),
        board: board.map(|board| if steps.is_empty() { board } else { format!("{steps}\n{board}") }),
        thought: thought.map(|thought| words(tokenizer, &thought)),
        text: spelled_out.unwrap_or(text),
    })
}

/// Each token's own text.
pub fn words(tokenizer: &dyn Tokenizer, tokens: &[Token]) -> Vec<String> {
    tokens.chunks(1).map(|token| tokenizer.decode(token)).collect()
}

pub fn warn_of_unknown_symbols(tokenizer: &dyn Tokenizer, tokens: &[Token], text: &str) {
    let [read, typed] = [&tokenizer.decode(tokens), text].map(|text| text.matches('\u{fffd}').count());
    if read > typed {
        log::warn!("{} of the prompt's symbols are not in this model's vocabulary", read - typed);
    }
}
