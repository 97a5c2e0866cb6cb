use serde_json::json;
use tacit_baselines::NextToken;
use tacit_core::{Error, Example, Result, Token, Tokenizer, require};
use tacit_data::images;

use crate::arguments::Generate;
use crate::base::{Base, Purpose};
use crate::console::Answer;
use crate::model::Model;
use crate::published::{Published, digits};
use crate::recipe::Draft;
use crate::run::Run;
use crate::source::task_of;
use crate::{device, plans};

/// A model that no run has trained has no answers to take a limit from.
const DEFAULT_MAX_TOKENS: usize = 64;

pub fn run(arguments: &Generate) -> Result<Answer> {
    let device = device::open(&arguments.hardware.device)?;
    let assignments = arguments.settings.with(arguments.sampling.assignments());
    if let (Some(folder), Some(path)) = (&arguments.run, &arguments.picture) {
        let run = Run::open(folder, &assignments, &device)?;
        require!(
            Published::of(&run.recipe) == Some(Published::Digits),
            "only a run on digits draws a picture; leave --picture out"
        );
        require!(
            path.extension().is_some_and(|end| end.eq_ignore_ascii_case("png")),
            "a picture is a PNG; end its name in .png"
        );
        let samples = digits::draw(&run, &*run.best_model()?.0, arguments.prompt.as_deref(), path)?;
        return Ok(Answer::figures(json!({"picture": path.display().to_string(), "samples": samples})));
    }
    let typed = arguments.prompt.as_deref().unwrap_or_default();
    require!(!typed.is_empty(), "the prompt is empty; give --prompt some text");
    let mut features = None;
    let (mut recipe, tokenizer, model) = match &arguments.run {
        Some(folder) => {
            let run = Run::open(folder, &assignments, &device)?;
            match (&arguments.image, run.vision.encoder()) {
                (Some(image), Some(encoder)) => features = Some(encoder.encode(&images::open(image)?)?),
                (Some(_), None) => {
                    return Err(Error::Input("this run was trained without images; leave --image out".into()));
                }
                (None, Some(_)) => log::warn!("this run was trained on images; give it one with --image"),
                (None, None) => {}
            }
            let model = plans::steered_or_plain(&run, &arguments.steering)?;
            (run.recipe, run.tokenizer, model)
        }
        None => {
            require!(plans::direction(&arguments.steering).is_none(), "only a star-ldm run can be steered; give one");
            let mut recipe = Draft::new("ntp", "")
                .with_model(arguments.model.as_deref().unwrap_or_default())
                .resolve(&assignments)?;
            let base = Base::adopt(&mut recipe)?;
            let tokenizer = base.tokenizer(&recipe)?;
            let backbone = base.backbone(&recipe, &*tokenizer, Purpose::Generate, &device)?;
            (recipe, tokenizer, Box::new(NextToken::new(backbone)) as Box<dyn Model>)
        }
    };
    if recipe.eval.max_tokens == 0 {
        recipe.eval.max_tokens = DEFAULT_MAX_TOKENS;
    }

    let task = task_of(&recipe)?;
    let problem =
        task.as_ref().map_or(Ok(typed.into()), |task| task.typed(typed)).map_err(|error| error.at("--prompt"))?;
    let mut prompt = tokenizer.prompt(&Example::new(&problem, ""))?;
    prompt.image = features;
    warn_of_unknown_symbols(&*tokenizer, &prompt.tokens, &problem);
    let given = prompt.length();
    let prompts = [prompt];
    let thought = if arguments.thought { model.thoughts(&prompts, &recipe.decoding())?.pop() } else { None };
    require!(
        thought.is_some() == arguments.thought,
        "this run has no thought that can be read as words; leave --thought out"
    );
    let tokens = model.predict(&prompts, &recipe.decoding(), 1)?.remove(0).tokens;
    if given + tokens.len() > recipe.model.context && tokens.len() < recipe.eval.max_tokens {
        log::warn!("stopped after {} tokens, as the context of {} is full", tokens.len(), recipe.model.context);
    }
    let text = tokenizer.decode(&tokens);
    let mut answer = Answer { json: json!({"text": text, "tokens": tokens.len()}), text: format!("{text}\n") };
    let (steps, solution) = text.rsplit_once("####").unwrap_or(("", &text));
    if let Some((task, board)) = task.and_then(|task| task.board(&problem, solution.trim()).map(|board| (task, board)))
    {
        let valid = task.verify(&problem, solution.trim());
        let steps = if steps.is_empty() { String::new() } else { format!("{steps}\n") };
        answer.text = format!("{steps}{board}{}\n", if valid { "valid" } else { "not valid" });
        answer.json["valid"] = valid.into();
    }
    if let Some(words) = thought.map(|thought| json!(words(&*tokenizer, &thought))) {
        answer.text.insert_str(0, &format!("{words}\n"));
        answer.json["thought"] = words;
    }
    Ok(answer)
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
