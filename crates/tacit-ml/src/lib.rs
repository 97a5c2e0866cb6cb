//! Train, open, evaluate and export models that think before they answer. Every `tacit` command is a call of this.
//!
//! Open any run, and generate:
//!
//! ```no_run
//! let device = tacit::Device::flex();
//! let run = tacit::Run::open("runs/mine", &device)?;
//! println!("{}", run.generate("A question?")?.text);
//! # Ok::<(), tacit::Error>(())
//! ```
//!
//! Train a recipe:
//!
//! ```
//! # let scratch = tempfile::tempdir().unwrap();
//! # let folder = scratch.path().join("mine");
//! let recipe = tacit::Recipe::new("pause").with_task("star").set("train.steps", 3);
//! # let recipe = recipe.set("data.validation_examples", 4).set("data.test_examples", 4);
//! let result = tacit::train(&recipe, &folder, &tacit::Device::flex())?;
//! println!("{:?}", result.test.and_then(|test| test.accuracy));
//! # Ok::<(), tacit::Error>(())
//! ```
//!
//! [`train`] takes four steps, and each is a type. A [`Recipe`] is what was asked for. It resolves, with the methods and
//! tasks of a [`Registry`], to a [`ResolvedRecipe`] of every setting. A [`Plan`] reads the data and builds the model.
//! Only then is the folder written, which gives a [`Training`].
//!
//! # Features
//!
//! Each paper's method is a feature of its name, as are `coconut`, `icot` and `codi`, and `all-methods` is all of
//! them. The other baselines and GRPO are always there.
//! `hub` loads pretrained models and public data sets, and exports. `parquet`, `arrow`, `xlsx` and `images` read those
//! files. All of these are on by default. `cuda`, `vulkan`, `metal`, `rocm` and `wgpu` add those devices.

mod context;
pub mod data;
pub mod devices;
mod eval;
mod generation;
mod hub;
mod methods;
mod model;
mod paths;
mod recipe;
mod registry;
mod run;
#[cfg(feature = "star-ldm")]
pub mod star_ldm;
mod statistics;
mod tasks;

use std::path::Path;

pub use burn::prelude::Device;
pub use context::Context;
pub use data::summary::DataSummary;
pub use eval::evaluate::{EvalOptions, EvalResult, Predicted};
pub use eval::metrics::Metrics;
pub use eval::sample::{Sample, SampleOptions, Samples, Scored};
pub use eval::score::{Scores, score, score_task};
pub use generation::pretrained::PretrainedModel;
pub use generation::query::{FinishReason, Generation, Query};
pub use hub::Reading;
pub use methods::config::{Combining, Exporting, MethodConfig};
pub use model::Model;
pub use recipe::catalogue::ListedRecipe;
pub use recipe::choice::Tunable;
pub use recipe::length::Length;
pub use recipe::request::Recipe;
pub use recipe::resolved::{BASELINE, EncoderConfig, EvalConfig, ImageConfig, PretrainedConfig, ResolvedRecipe};
pub use registry::Registry;
pub use run::bundle::Exported;
pub use run::forecast::Forecast;
pub use run::memory::footprint::Footprint;
pub use run::open::Run;
pub use run::plan::Plan;
pub use run::plan::footprint;
pub use run::training::{TrainResult, Training};
pub use tacit_core::{Budget, Error, Result, Turn};
pub use tacit_data_core::{DataProgress, Dataset, Split, Splits};
pub use tacit_train::{Interrupter, Progress};
pub use tasks::entry::TaskConfig;

/// What tacit's own crates share. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::data::source::read_each;
    pub use crate::eval::by_example::{Floor, Scored};
    pub use crate::generation::batch::Batch;
    pub use crate::generation::draft::{Event, Listener};
    pub use crate::generation::logprobs::ScoredToken;
    pub use crate::generation::messages::query_of_messages;
    pub use crate::generation::pretrained::{as_run, pretrained_backbone};
    pub use crate::generation::request::{Penalties, Request, budget_named};
    pub use crate::generation::{prepare_to_serve, views};
    pub use crate::recipe::keys::{Schedule, unknown};
    pub use crate::recipe::resolved::{FORMAT, RECIPE};
    pub use crate::run::folder::METRICS;
    pub use crate::run::record::Record;
    pub use crate::run::trial::Validated;
    pub use crate::statistics::{mean, median, spread};
}

/// Trains `recipe` into `folder`, which must not hold a run, and evaluates it on the test split.
pub fn train(recipe: &Recipe, folder: impl AsRef<Path>, context: impl Into<Context>) -> Result<TrainResult> {
    let context = context.into();
    Plan::new(&recipe.resolve(context.registry())?, folder, &context)?.create()?.train()
}

/// What training `recipe` would take, by timing a few seconds of it on the real data. It leaves nothing behind.
pub fn dry_run(recipe: &Recipe, context: impl Into<Context>) -> Result<Forecast> {
    let context = context.into();
    let folder = tempfile::tempdir().map_err(|cause| Error::writing(&std::env::temp_dir(), cause))?;
    Plan::new(&recipe.resolve(context.registry())?, folder.path(), &context)?.forecast()
}
