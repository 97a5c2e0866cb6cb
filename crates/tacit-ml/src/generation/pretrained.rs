//! Using a pretrained model as it is.

use std::ops::ControlFlow;
use std::path::Path;

use tacit_backbone::Backbone;
use tacit_core::{Result, require};

use super::query::{Generation, Query};
use super::request::DEFAULT_MAX_TOKENS;
use crate::context::Context;
use crate::eval::evaluate::{EvalOptions, EvalResult};
use crate::recipe::request::Recipe;
use crate::recipe::resolved::{BASELINE, ResolvedRecipe};
use crate::run::base::{Base, Purpose};
use crate::run::open::Run;
use crate::run::vision::Vision;

/// A pretrained model as it is, without a run.
pub struct PretrainedModel(Run);

impl PretrainedModel {
    /// Loads a model by its hub id or folder. `assignments` are settings such as `eval.temperature=0.7`.
    pub fn open(model: &str, assignments: &[String], context: impl Into<Context>) -> Result<Self> {
        let context = context.into();
        let mut recipe = Recipe::new(BASELINE).with_model(model).set_all(assignments).resolve(context.registry())?;
        require!(recipe.start.run().is_none(), "{model} is a run, and no pretrained model; give it without --model");
        let base = Base::for_new_run(&mut recipe, &context.hub)?;
        let vision = Vision::for_new_run(&mut recipe, &base, false, false, &context)?;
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
        self.0.generate(query)
    }

    /// See [`Run::stream`].
    pub fn stream(
        &self,
        query: impl Into<Query>,
        on_text: impl FnMut(&str) -> ControlFlow<()> + Send,
    ) -> Result<Generation> {
        self.0.stream(query, on_text)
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

/// The model as a run whose folder is empty, which can only generate.
pub fn as_run(model: PretrainedModel) -> Run {
    model.0
}
