//! Any method behind one type, so that the trainer is compiled once.

use burn::module::ModuleDisplay;
use burn::prelude::*;
use tacit_backbone::{Backbone, Guest, Guests, Host, Pass, Seat, Stepper};
use tacit_core::{
    Ablation, Boxed, Budget, Data, Decoding, Examination, Figures, Layout, Losses, Method, Prediction, Prompt, Result,
    RunningBatch, Sequence, Stage, Step, Token, View,
};

/// A method whose type is known only at run time. It is a [`Method`] itself, with the same parameter names.
#[derive(Module, Debug)]
pub struct Model {
    // Parameter names leave out the fields `host` and `guest`.
    host: Boxed<dyn DynMethod>,
}

/// The same for the main method of a combination.
#[derive(Module, Debug)]
pub struct AnyHost {
    host: Boxed<dyn DynHost>,
}

/// The same for an add-on.
#[derive(Module, Debug)]
pub struct AnyGuest {
    guest: Boxed<dyn Guest>,
}

impl Model {
    /// Wraps `method`.
    pub fn new<M: Method>(method: M) -> Self {
        Self { host: Boxed::new(method, |any| Some(any.downcast_ref::<M>()?)) }
    }

    /// The method inside, if it is an `M`.
    pub fn downcast<M: Method>(&self) -> Option<&M> {
        self.host.downcast()
    }
}

impl AnyHost {
    pub fn new<H: Host>(host: H) -> Self {
        Self { host: Boxed::new(host, |any| Some(any.downcast_ref::<H>()?)) }
    }
}

impl AnyGuest {
    pub fn new<G: Guest + Module + ModuleDisplay + Sync + 'static>(guest: G) -> Self {
        Self { guest: Boxed::new(guest, |any| Some(any.downcast_ref::<G>()?)) }
    }
}

/// The functions of [`Method`] that take `&self`, each given to the macro `$each`.
macro_rules! method_functions {
    ($each:ident $($trait:ident)?) => {
        $each! { $($trait)?;
            fn loss(batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses>;
            fn predict(prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>>;
            fn predict_ablated(prompts: &[Prompt], ablation: Ablation<'_>, decoding: &Decoding) -> Result<Option<Vec<Prediction>>>;
            fn running_batch() -> Option<Box<dyn RunningBatch + '_>>;
            fn budgets() -> Vec<Budget>;
            fn stages() -> Vec<Stage>;
            fn thoughts(prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Vec<Token>>>;
            fn views(sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>>;
            fn figures(examination: &Examination<'_>) -> Result<Figures>;
            fn probe(sequences: &[Sequence], batch_size: usize) -> Result<Figures>;
        }
    };
}

/// The same for [`Host`].
macro_rules! host_functions {
    ($each:ident $($trait:ident)?) => {
        $each! { $($trait)?;
            fn backbone() -> &Backbone;
            fn loss_with(guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses>;
            fn has_room() -> bool;
            fn lay_out(guests: &Guests<'_>, prompts: &[Prompt], decoding: &Decoding, layouts: &mut [Layout]) -> Result<Pass<'_>>;
            fn stepper(guests: &Guests<'_>, prompts: &[Prompt], decoding: &Decoding) -> Result<Box<dyn Stepper + '_>>;
            fn states(guests: &Guests<'_>, batch: &[Sequence], decoding: &Decoding) -> Result<Tensor<2>>;
            fn attention(guests: &Guests<'_>, sequence: &Sequence, decoding: &Decoding) -> Result<View>;
        }
    };
}

macro_rules! declare {
    (; $(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {
        $(fn $name(&self, $($argument: $type),*) -> $output;)+
    };
}

macro_rules! forward_to_trait {
    ($trait:ident; $(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {
        $(fn $name(&self, $($argument: $type),*) -> $output {
            $trait::$name(self, $($argument),*)
        })+
    };
}

macro_rules! forward_to_inner {
    (; $(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {
        $(fn $name(&self, $($argument: $type),*) -> $output {
            (*self.host).$name($($argument),*)
        })+
    };
}

/// [`Method`] as a trait object, which a `Module` cannot be.
trait DynMethod {
    method_functions!(declare);
    fn at_stage(&self, stage: usize, data: &dyn Data) -> Result<Model>;
    fn model_at_level(&self, level: usize) -> Model;
    fn model_with_budget(&self, name: &str, amount: usize) -> Model;
}

trait DynHost: DynMethod {
    host_functions!(declare);
    fn host_at_stage(&self, stage: usize, data: &dyn Data) -> Result<AnyHost>;
    fn host_at_level(&self, level: usize) -> AnyHost;
    fn host_with_budget(&self, name: &str, amount: usize) -> AnyHost;
}

impl<M: Method> DynMethod for M {
    method_functions!(forward_to_trait Method);

    fn at_stage(&self, stage: usize, data: &dyn Data) -> Result<Model> {
        self.clone().begin_stage(stage, data).map(Model::new)
    }

    fn model_at_level(&self, level: usize) -> Model {
        Model::new(self.clone().at_level(level))
    }

    fn model_with_budget(&self, name: &str, amount: usize) -> Model {
        Model::new(self.clone().with_budget(name, amount))
    }
}

impl<H: Host> DynHost for H {
    host_functions!(forward_to_trait Host);

    fn host_at_stage(&self, stage: usize, data: &dyn Data) -> Result<AnyHost> {
        self.clone().begin_stage(stage, data).map(AnyHost::new)
    }

    fn host_at_level(&self, level: usize) -> AnyHost {
        AnyHost::new(self.clone().at_level(level))
    }

    fn host_with_budget(&self, name: &str, amount: usize) -> AnyHost {
        AnyHost::new(self.clone().with_budget(name, amount))
    }
}

// The lint fails the build when `Method` gains a function that a wrapper does not forward.
#[deny(clippy::missing_trait_methods)]
impl Method for Model {
    method_functions!(forward_to_inner);

    fn begin_stage(self, stage: usize, data: &dyn Data) -> Result<Self> {
        (*self.host).at_stage(stage, data)
    }

    fn at_level(self, level: usize) -> Self {
        (*self.host).model_at_level(level)
    }

    fn with_budget(self, name: &str, amount: usize) -> Self {
        (*self.host).model_with_budget(name, amount)
    }
}

#[deny(clippy::missing_trait_methods)]
impl Method for AnyHost {
    method_functions!(forward_to_inner);

    fn begin_stage(self, stage: usize, data: &dyn Data) -> Result<Self> {
        (*self.host).host_at_stage(stage, data)
    }

    fn at_level(self, level: usize) -> Self {
        (*self.host).host_at_level(level)
    }

    fn with_budget(self, name: &str, amount: usize) -> Self {
        (*self.host).host_with_budget(name, amount)
    }
}

impl Host for AnyHost {
    host_functions!(forward_to_inner);
}

#[deny(clippy::missing_trait_methods)]
impl Guest for AnyGuest {
    fn seat(&self) -> Seat {
        self.guest.seat()
    }

    fn teach(
        &self,
        backbone: &Backbone,
        batch: &[Sequence],
        step: &Step<'_>,
        layouts: &mut [Layout],
        pass: &mut Pass<'_>,
    ) -> Result<Losses> {
        self.guest.teach(backbone, batch, step, layouts, pass)
    }

    fn answer(
        &self,
        backbone: &Backbone,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
        pass: &mut Pass<'_>,
    ) -> Result<()> {
        self.guest.answer(backbone, prompts, decoding, layouts, pass)
    }

    fn weigh(&self, losses: Losses) -> Losses {
        self.guest.weigh(losses)
    }
}
