//! Any host behind one type, so that the trainer is compiled once for all combinations.

use burn::prelude::*;
use tacit_amvl::{Amvl, AmvlConfig};
use tacit_backbone::{Backbone, Guests, Host, Pass, Stepper};
use tacit_baselines::{Pause, PauseConfig};
use tacit_core::{
    Decoding, Examination, Figures, Layout, Losses, Method, Prediction, Prompt, Result, Sequence, Stage, Step, Token,
    View,
};
use tacit_dart::{Dart, DartConfig};
use tacit_lookahead::{Lookahead, LookaheadConfig};
use tacit_mutor::{Mutor, MutorConfig};

use crate::recipe::Recipe;

#[derive(Module, Debug)]
#[expect(clippy::large_enum_variant, reason = "a run has one")]
pub enum AnyHost {
    Mutor(Mutor),
    Amvl(Amvl),
    Pause(Pause),
    Lookahead(Lookahead),
    Dart(Dart),
}

macro_rules! each {
    ($any:expr, $host:ident => $call:expr) => {
        match $any {
            AnyHost::Mutor($host) => $call,
            AnyHost::Amvl($host) => $call,
            AnyHost::Pause($host) => $call,
            AnyHost::Lookahead($host) => $call,
            AnyHost::Dart($host) => $call,
        }
    };
}

impl AnyHost {
    pub fn new(backbone: Backbone, recipe: &Recipe) -> Result<Self> {
        Ok(match recipe.method.as_str() {
            "mutor" => Self::Mutor(recipe.method_settings::<MutorConfig>()?.init(backbone, recipe.seed)?),
            "amvl" => Self::Amvl(recipe.method_settings::<AmvlConfig>()?.init(backbone, recipe.seed)?),
            "pause" => Self::Pause(recipe.method_settings::<PauseConfig>()?.init(backbone, recipe.seed)?),
            "lookahead" => Self::Lookahead(recipe.method_settings::<LookaheadConfig>()?.init(backbone)?),
            "dart" => Self::Dart(recipe.method_settings::<DartConfig>()?.init(backbone, recipe.seed)?),
            other => unreachable!("{other} is refused as a part"),
        })
    }
}

impl Method for AnyHost {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        each!(self, host => host.loss(batch, step))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        each!(self, host => host.predict(prompts, decoding))
    }

    fn stages(&self) -> Vec<Stage> {
        each!(self, host => host.stages())
    }

    fn thoughts(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Vec<Token>>> {
        each!(self, host => host.thoughts(prompts, decoding))
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        each!(self, host => host.views(sequence, decoding))
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        each!(self, host => host.figures(examination))
    }
}

impl Host for AnyHost {
    fn backbone(&self) -> &Backbone {
        each!(self, host => host.backbone())
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        each!(self, host => host.loss_with(guests, batch, step))
    }

    fn has_room(&self) -> bool {
        each!(self, host => host.has_room())
    }

    fn lay_out(
        &self,
        guests: &Guests<'_>,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
    ) -> Result<Pass<'_>> {
        each!(self, host => host.lay_out(guests, prompts, decoding, layouts))
    }

    fn stepper(&self, guests: &Guests<'_>, prompts: &[Prompt], decoding: &Decoding) -> Result<Box<dyn Stepper + '_>> {
        each!(self, host => host.stepper(guests, prompts, decoding))
    }

    fn states(&self, guests: &Guests<'_>, batch: &[Sequence], decoding: &Decoding) -> Result<Tensor<2>> {
        each!(self, host => host.states(guests, batch, decoding))
    }

    fn attention(&self, guests: &Guests<'_>, sequence: &Sequence, decoding: &Decoding) -> Result<View> {
        each!(self, host => host.attention(guests, sequence, decoding))
    }
}
