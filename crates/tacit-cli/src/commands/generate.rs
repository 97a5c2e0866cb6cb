use serde_json::json;
use tacit_core::{Example, Result, Tokenizer, require};
use tacit_data::TrainedTokenizer;

use crate::arguments::Generate;
use crate::console::Answer;
use crate::device;
use crate::run::Run;

pub fn run(arguments: &Generate) -> Result<Answer> {
    let device = device::open(&arguments.hardware.device)?;
    let run = Run::open(&arguments.run, &arguments.settings.with(arguments.sampling.assignments()))?;
    require!(!arguments.prompt.is_empty(), "the prompt is empty; give --prompt some text");
    let prompt = run.tokenizer.prompt(&Example::new(&arguments.prompt, ""))?;
    let (unknown, given) = (TrainedTokenizer::count_unknown(&prompt.tokens), prompt.tokens.len());
    if unknown > 0 {
        log::warn!("{unknown} of the prompt's symbols are not in this run's vocabulary");
    }
    let (model, _) = run.best_model(&device)?;
    let tokens = model.predict(&[prompt], &run.recipe.decoding(), 1)?.remove(0).tokens;
    if given + tokens.len() > run.recipe.model.context && tokens.len() < run.recipe.eval.max_tokens {
        log::warn!("stopped after {} tokens, as the context of {} is full", tokens.len(), run.recipe.model.context);
    }
    let text = run.tokenizer.decode(&tokens);
    Ok(Answer { json: json!({"text": text, "tokens": tokens.len()}), text: text + "\n" })
}
