//! Opening a run.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use tacit_backbone::{Backbone, Positions};
use tacit_core::{Error, Result, Task, Tokenizer, require};

use super::base::{Base, Purpose};
use super::bundle::is_export;
use super::vision::Vision;
use crate::context::Context;
use crate::methods::config::MethodConfig;
use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;

/// Keys that change nothing that a run has learned, and so may always be set anew.
pub const FREE_KEYS: [&str; 8] = [
    "eval.",
    "reward.",
    "precision",
    "model.activation_checkpointing",
    "pretrained.model",
    "pretrained.weights",
    "image.encoder",
    "encoder.model",
];
/// Keys that may be set, too, when a run is only used. Its method's own are among them.
const KEYS_OF_USE: [&str; 22] = [
    "seed",
    "data.prompt_column",
    "data.answer_column",
    "data.steps_column",
    "data.text_column",
    "data.image_column",
    "data.tests_column",
    "data.class_column",
    "data.system_column",
    "data.choices_column",
    "data.label_column",
    "data.id_column",
    "data.ignore_columns",
    "data.sheet",
    "data.format",
    "data.worked_answers",
    "pretrained.template_variables.",
    "data.choice_answers",
    "data.scoring",
    "data.too_long",
    "data.window",
    "data.cuts",
];

/// A folder that training or [`Self::export_tacit`] wrote, opened to generate, evaluate or export with its best checkpoint.
pub struct Run {
    pub(crate) recipe: ResolvedRecipe,
    pub(crate) folder: PathBuf,
    pub(crate) base: Base,
    pub(crate) tokenizer: Arc<dyn Tokenizer>,
    pub(crate) task: Option<Arc<dyn Task>>,
    pub(crate) vision: Vision,
    pub(crate) context: Context,
    /// The best checkpoint's model and its step, once they are needed.
    pub(crate) best: OnceLock<(Model, u64)>,
    /// Whether its folder is from [`Self::export_tacit`], and so has no data.
    pub(crate) is_export: bool,
    withheld_program: Option<Vec<String>>,
}

impl Run {
    /// Opens the run in `folder`, on a `&Device` or in a [`Context`]. Its weights are read when they are first needed.
    pub fn open(folder: impl AsRef<Path>, context: impl Into<Context>) -> Result<Self> {
        Self::open_with(folder, &[], context)
    }

    /// The same with each `key=value` of `assignments` on top of its recipe, such as `eval.temperature=0.7`.
    ///
    /// A key that would change what was learned is an error.
    pub fn open_with(folder: impl AsRef<Path>, assignments: &[String], context: impl Into<Context>) -> Result<Self> {
        let (mut run, stored) = Self::read(folder.as_ref(), assignments, context.into())?;
        let changes = run.recipe.changes_from(&stored);
        let sections: Vec<_> = run.recipe.method.split('+').map(|part| format!("{part}.")).collect();
        let mut free =
            [&FREE_KEYS[..], &KEYS_OF_USE, &sections.iter().map(String::as_str).collect::<Vec<_>>()].concat();
        free.extend((run.recipe.model.positions == Positions::Rotary).then_some("model.context"));
        let is_learned = |key: &&String| key.ends_with(".heads") || key.ends_with(".running_text");
        if let Some(key) = first_fixed(&changes, &free).or(changes.iter().find(is_learned)) {
            let fix = if key.ends_with("file") { "evaluate on another file with --data" } else { "leave it out" };
            return Err(Error::Input(format!("{key} cannot change once a run is trained; {fix}")));
        }
        if !run.may_run_program(assignments) {
            run.withheld_program = Some(std::mem::take(&mut run.recipe.reward.program));
        }
        Ok(run)
    }

    /// The run, and its recipe without `assignments`.
    pub(crate) fn read(folder: &Path, assignments: &[String], context: Context) -> Result<(Self, ResolvedRecipe)> {
        let recipe = ResolvedRecipe::of_run(folder, assignments, context.registry())?;
        let stored = ResolvedRecipe::of_run(folder, &[], context.registry())?;
        let base = Base::of_run(folder, &recipe, &context.hub)?;
        let vision = Vision::of_run(&recipe.image, &context)?;
        Ok((Self::new(recipe, folder, base, vision, context)?, stored))
    }

    pub(crate) fn new(
        recipe: ResolvedRecipe,
        folder: &Path,
        base: Base,
        vision: Vision,
        context: Context,
    ) -> Result<Self> {
        let task = context.registry().build_task(&recipe)?;
        let tokenizer = match (&base, &task) {
            (Base::Scratch(own), Some(task)) => Arc::new((**own).clone().with_notation_of(&**task)),
            _ => base.tokenizer(&recipe)?,
        };
        let is_export = is_export(folder)?;
        let folder = folder.into();
        Ok(Self {
            recipe,
            folder,
            base,
            tokenizer,
            task,
            vision,
            context,
            best: OnceLock::new(),
            is_export,
            withheld_program: None,
        })
    }

    /// The folder may be a stranger's, so its reward program runs only if the caller allows that or names it.
    pub(crate) fn may_run_program(&self, assignments: &[String]) -> bool {
        let mut keys = assignments.iter().filter_map(|assignment| Some(assignment.split_once('=')?.0.trim()));
        self.recipe.reward.program.is_empty()
            || self.context.runs_stored_programs
            || keys.any(|key| ["reward.program", "program"].contains(&key))
    }

    /// Its settings, with those that it was opened with.
    pub fn recipe(&self) -> &ResolvedRecipe {
        &self.recipe
    }

    /// False for a pretrained model as it is.
    pub(crate) fn has_folder(&self) -> bool {
        !self.folder.as_os_str().is_empty()
    }

    /// Its folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The context that it was opened in.
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// Its tokenizer.
    pub fn tokenizer(&self) -> &dyn Tokenizer {
        &*self.tokenizer
    }

    /// The reward program that its folder names, if that is not run; see [`Context::allow_stored_reward_programs`].
    pub fn withheld_reward_program(&self) -> Option<&[String]> {
        self.withheld_program.as_deref()
    }

    /// The model of its best checkpoint.
    pub fn model(&self) -> Result<&Model> {
        Ok(&self.best()?.0)
    }

    /// The step of its best checkpoint.
    pub fn step(&self) -> Result<u64> {
        Ok(self.best()?.1)
    }

    /// That model as the type that `C` builds, for a method's own functions. Fails for a run of another method.
    pub fn method<C: MethodConfig>(&self) -> Result<&C::Method> {
        let own = &self.recipe.method;
        let shown = self.folder.display();
        require!(own == C::NAME, "this needs a run of {}, and {shown} is one of {own}; give such a run", C::NAME);
        let other_type = || Error::Input(format!("the registry builds {own} with another config type; ask for that"));
        self.model()?.downcast().ok_or_else(other_type)
    }

    fn best(&self) -> Result<&(Model, u64)> {
        if let Some(best) = self.best.get() {
            return Ok(best);
        }
        let best = tacit_train::load_trained(self.new_model(Purpose::Load)?, &self.folder)?;
        Ok(self.best.get_or_init(|| best))
    }

    /// Its method, untrained.
    pub(crate) fn new_model(&self, purpose: Purpose) -> Result<Model> {
        self.context.registry().build(self.new_backbone(purpose)?, &self.recipe)
    }

    pub(crate) fn new_backbone(&self, purpose: Purpose) -> Result<Backbone> {
        self.with_projector(self.base.backbone(&self.recipe, &*self.tokenizer, purpose, &self.context)?)
    }

    pub(super) fn with_projector(&self, backbone: Backbone) -> Result<Backbone> {
        match self.vision.projected_shape() {
            Some(shape) => backbone.with_images(shape, self.recipe.seed),
            None => Ok(backbone),
        }
    }
}

/// The first of the changed keys that starts like none of the `free` ones.
pub fn first_fixed<'a>(changes: &'a [String], free: &[&str]) -> Option<&'a String> {
    changes.iter().find(|key| !free.iter().any(|start| key.starts_with(start)))
}
