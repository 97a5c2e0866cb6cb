//! What tuning and comparing need of a plan.

use serde::{Deserialize, Serialize};
use tacit_core::{Data, Error, Method, Result};

use super::history::History;
use super::open::Run;
use super::plan::Plan;
use crate::data::summary::DataSummary;
use crate::eval::by_example::{self, Floor};
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::Start;

const OF_LENGTH: [&str; 4] = ["steps", "stage_steps", "warmup_steps", "validate_every"];

/// The best validation of a run that was not tested.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Validated {
    /// The updates that the run took.
    pub steps: u64,
    /// `None` without answers to judge.
    pub accuracy: Option<f64>,
    /// The next-token loss if the method has one, since the weights of other terms are among the settings that differ.
    /// `None` after reinforcement learning, which does not lower it.
    pub loss: Option<f64>,
    /// The size of the validation split.
    pub examples: usize,
}

impl Plan {
    /// The settings that tuning may change: its methods' own, and the shared ones. Those that were set are left out.
    pub fn search_space(&self) -> Result<Vec<Tunable>> {
        let recipe = self.recipe();
        let parts = self.run.context.registry().parts(&recipe.method)?;
        let mut own = parts.iter().map(|part| (part.search_space)(recipe)).collect::<Result<Vec<_>>>()?.concat();
        let is_fresh = recipe.start.run().is_none();
        let mut shared = vec![Tunable::around("train.learning_rate", recipe.train.learning_rate)];
        if recipe.pretrained.model.is_empty() {
            if is_fresh && !DataSummary::of(self.data())?.is_text && parts.iter().all(|part| !part.is_recursive) {
                let flags = ["model.previous_token", "model.bidirectional_prompt"];
                shared.extend(flags.map(|key| Tunable::new(key, [false, true])));
            }
            shared.push(Tunable::new("model.dropout", [0.0, 0.1]));
            shared.push(Tunable::around("train.weight_decay", recipe.train.weight_decay));
            shared.extend(is_fresh.then(|| Tunable::new("model.width", [2 * recipe.model.width])));
        } else if is_fresh && recipe.lora.rank > 0 {
            shared.push(Tunable::new("lora.rank", [32]));
        }
        // A short search gets only to the first few, so the two kinds take turns.
        let mut space = Vec::new();
        own.reverse();
        shared.into_iter().for_each(|tunable| space.extend([tunable].into_iter().chain(own.pop())));
        space.extend(own.into_iter().rev());
        Ok(space.into_iter().filter_map(|tunable| recipe.left_to_tune(tunable)).collect())
    }

    /// The settings that were chosen from the data, as `key=value`, but for those that follow from the length.
    #[doc(hidden)]
    pub fn chosen(&self) -> Vec<String> {
        let is_of_length = |chosen: &&String| OF_LENGTH.iter().any(|key| chosen.starts_with(&format!("train.{key}=")));
        let chosen = self.recipe().undecided.chosen.iter().filter(|chosen| !is_of_length(chosen)).cloned();
        // The learning rate was chosen for this one.
        let optimiser = serde_json::json!(self.recipe().train.optimiser);
        chosen.chain([format!("train.optimiser={optimiser}")]).collect()
    }

    /// The methods that suit its data, each with the reason: first the papers', then the baselines.
    #[doc(hidden)]
    pub fn suited_methods(&self) -> Result<Vec<(&'static str, String)>> {
        let data = DataSummary::of(self.data())?;
        let mut methods: Vec<_> = self.run.context.registry().method_entries().collect();
        methods.sort_by_key(|method| method.papers.is_empty());
        Ok(methods.into_iter().filter_map(|method| Some((method.name, (method.reason_to_try)(&data)?))).collect())
    }

    /// What its test split scores without any training.
    #[doc(hidden)]
    pub fn floors(&self) -> Result<Vec<Floor>> {
        let recipe = self.recipe();
        let earlier = match &recipe.start {
            Start::Backbone(run) => Some(Run::open(run, &self.run.context)?),
            _ => None,
        };
        let pretrained = (!recipe.pretrained.model.is_empty()).then(|| self.model());
        by_example::floors(recipe, self.data(), earlier.as_ref().map(Run::model).transpose()?.or(pretrained))
    }

    /// Trains without a look at the test split, and leaves no run. `None` if it was interrupted.
    #[doc(hidden)]
    pub fn trial(self) -> Result<Option<Validated>> {
        let Self { run, data, model, owner, clock, .. } = self;
        let recipe = &run.recipe;
        let validated = (|| {
            let part = matches!(recipe.start, Start::Backbone(_)).then_some("backbone");
            recipe.start.run().map(|from| tacit_train::start_from(from, part, &model, &run.folder)).transpose()?;
            let mut train = recipe.train.clone();
            train.checkpoint_every = 0;
            let trainer = run.context.trainer(train, recipe.seed, &run.folder).under(owner.lock());
            let trainer =
                clock.iter().fold(trainer, |trainer, clock| trainer.until(clock.deadline(recipe, &run.folder, false)));
            let outcome = trainer.fit(model, data.clone())?;
            if outcome.interrupted {
                return Ok(None);
            }
            let is_rewarded = outcome.model.stages().last().is_some_and(|stage| stage.rewarded);
            let examples = data.validation().len();
            let history = History::read(&run.folder, examples);
            let best = history.validations().into_iter().find(|line| line.step == outcome.best_step);
            let best = best.ok_or_else(|| Error::Failure("the trial has no validation".into()))?;
            Ok(Some(Validated {
                steps: outcome.step,
                accuracy: best.accuracy,
                loss: best.next_token_loss.or(best.loss).filter(|_| !is_rewarded),
                examples,
            }))
        })();
        drop(owner);
        tacit_core::storage::remove(&run.folder).and(validated)
    }
}
