//! The trait through which every method is registered, the built-in ones too.

use burn::module::ModuleDisplay;
use burn::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tacit_backbone::{Backbone, Guest, Host, Seat};
use tacit_core::{Method, Result, Task, Token, parameters, require};
use tacit_data_core::{Dataset, Splits};

use crate::data::summary::DataSummary;
use crate::hub::Reading;
use crate::model::{AnyGuest, AnyHost, Model};
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

/// The settings of a method. Its fields are the keys of its section in a recipe, and none may be an `Option`.
///
/// The name and `init` are enough to train, resume, evaluate and compare a method. The rest has defaults.
pub trait MethodConfig: Default + Serialize + DeserializeOwned {
    /// What `--method` and its section are called.
    const NAME: &'static str;
    /// What it builds.
    type Method: Method;

    /// TOML texts with the settings that its recipes start from; a later one wins.
    ///
    /// A table `[on.TASK]`, `[on.files]` or `[on.pretrained]` applies there alone, over the preset of that task.
    /// `own` stands for the method's section, so that several methods can share a text.
    const PRESETS: &'static [&'static str] = &[];
    /// Its paper's settings as TOML. Each table `[on.TASK]` in it makes a recipe `NAME-TASK-paper`.
    const PAPER_PRESET: &'static str = "";
    /// Settings, as `key=value`, that it needs when it starts from the backbone of a run.
    const SETTINGS_ON_A_RUN: &'static [&'static str] = &[];
    /// If its last stage learns from rewards, the supervised stages before that one; otherwise 0.
    const STAGES_BEFORE_RL: usize = 0;
    /// If it disturbs a pretrained model at first, the updates that it needs to recover. A shorter run gets a warning.
    const STEPS_ON_PRETRAINED: u64 = 0;
    /// Whether it refines a whole answer with noise of its own, so that samples differ at temperature 0.
    const IS_RECURSIVE: bool = false;
    /// What it reads from `encoder.model`, if it uses a text encoder.
    const TEXT_ENCODER: Option<Reading> = None;

    /// The method on `backbone`, with weights that follow from `seed`.
    fn init(&self, backbone: Backbone, seed: u64) -> Result<Self::Method>;

    /// Whether a recipe `NAME-TASK` is listed. By default it is, for each task that generates questions and answers.
    fn suits_task(task: &str) -> bool {
        kinds::has_questions(task)
    }

    /// Refuses data that it cannot learn from, before anything is trained or written.
    fn check_data(&self, _recipe: &ResolvedRecipe, _splits: &Splits, _task: Option<&dyn Task>) -> Result<()> {
        Ok(())
    }

    /// Refuses a schedule whose stages do not fit together. `has_start` says whether earlier training is there.
    fn check_stages(&self, _recipe: &ResolvedRecipe, _has_start: bool) -> Result<()> {
        Ok(())
    }

    /// Fills in the settings that follow from the data. The run stores what this changes in `self` and `recipe`.
    /// [`ResolvedRecipe::choose`] changes only what the user has left open.
    fn fit_to_data(&mut self, _recipe: &mut ResolvedRecipe, _splits: &Splits, _data: &Dataset) -> Result<()> {
        Ok(())
    }

    /// The few of its settings that matter most, for `tacit tune`. The learning rate and the model are searched anyway.
    fn search_space(&self) -> Vec<Tunable> {
        Vec::new()
    }

    /// Why it may help on such data, in words that follow "as". A comparison that names no methods takes those that say.
    fn reason_to_try(_data: &DataSummary) -> Option<String> {
        None
    }

    /// How many stages it trains in. A combination with reinforcement learning adds one after them.
    fn stage_count(&self) -> usize {
        1
    }

    /// How it joins other methods with `+`. By default it does not.
    fn combining() -> Combining {
        Combining::never("has no way in for another method's slots")
    }

    /// How it becomes an ordinary transformer, for `export` and as the start of another run. By default it does not.
    fn exporting() -> Exporting {
        Exporting::Unsupported
    }
}

type BuildMain = fn(Backbone, &ResolvedRecipe) -> Result<AnyHost>;
type BuildAddOn = Box<dyn Fn(&Backbone, &ResolvedRecipe) -> Result<AnyGuest>>;

/// The part that a method can take in a combination, which has one main method and any number of add-ons.
pub struct Combining {
    pub(crate) role: Role,
    pub(crate) add_on: Option<(Seat, BuildAddOn)>,
    pub(crate) has_room: bool,
    /// Refuses settings that reinforcement learning cannot score.
    pub(crate) check_for_rl: fn(&ResolvedRecipe) -> Result<()>,
}

pub enum Role {
    Never(&'static str),
    Main(BuildMain),
    /// It adds a stage of reinforcement learning after all the others.
    Reinforcing(fn(AnyHost, &ResolvedRecipe) -> Result<Model>),
}

impl Combining {
    pub(crate) fn new(role: Role) -> Self {
        Self { role, add_on: None, has_room: true, check_for_rl: |_| Ok(()) }
    }

    /// It combines with nothing. `reason` follows its name in the error.
    pub fn never(reason: &'static str) -> Self {
        Self::new(Role::Never(reason))
    }

    /// The method of `C` can be the main one, which takes add-ons and reinforcement learning.
    pub fn main<C: MethodConfig<Method: Host>>() -> Self {
        Self::new(Role::Main(|backbone, recipe| {
            Ok(AnyHost::new(recipe.section::<C>(C::NAME)?.init(backbone, recipe.seed)?))
        }))
    }

    /// It can be an add-on too. `build` makes that from its settings, the backbone and the seed, and it sits at `seat`.
    pub fn or_add_on<C, G>(self, seat: Seat, build: fn(&C, &Backbone, u64) -> Result<G>) -> Self
    where
        C: MethodConfig + 'static,
        G: Guest + Module + ModuleDisplay + Sync + 'static,
    {
        let build = move |backbone: &Backbone, recipe: &ResolvedRecipe| {
            Ok(AnyGuest::new(build(&recipe.section(C::NAME)?, backbone, recipe.seed)?))
        };
        Self { add_on: Some((seat, Box::new(build))), ..self }
    }

    /// Its slots must follow the prompt directly, so it takes no add-on at [`Seat::Before`].
    pub fn without_room(self) -> Self {
        Self { has_room: false, ..self }
    }
}

/// What is left of a trained method for a program that knows only ordinary transformers.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Exporting {
    /// Nothing: it needs its own inference code.
    Unsupported,
    /// Its field `backbone` answers alone.
    Backbone,
    /// This function gives a plain model, and the tokens that must follow each of its prompts.
    ///
    /// It gets the run's model, an untrained backbone of the same shape, the recipe, and a token id that is free.
    #[expect(clippy::type_complexity, reason = "an alias would hide what an implementer must write")]
    Merged(fn(&Model, Backbone, &ResolvedRecipe, Token) -> Result<(Backbone, Vec<Token>)>),
}

impl Model {
    /// `part` with this model's weights, which have its names after `prefix`. It works inside a combination too.
    pub fn copy_weights_to<M: Module>(&self, part: M, prefix: &str) -> Result<M> {
        let mut weights: std::collections::HashMap<_, _> = parameters::values(self).into_iter().collect();
        let mut missing = Vec::new();
        let part = parameters::map(part, |name, untrained| {
            let name = format!("{prefix}{name}");
            weights.remove(&name).unwrap_or_else(|| {
                missing.push(name);
                untrained
            })
        });
        require!(missing.is_empty(), "the method has no weight {}; name its fields as its exporting says", missing[0]);
        Ok(part)
    }
}
