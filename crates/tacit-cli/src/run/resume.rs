//! Going on with a run.

use std::path::Path;
use std::sync::Arc;

use burn::prelude::*;
use tacit_core::{Error, Result, require};
use tacit_data::Dataset;
use tacit_train::Team;

use super::{FREE_KEYS, Ready, Run, first_fixed, require_idle};
use crate::base::{self, Base, Purpose};
use crate::{encoder, registry};

impl Run {
    /// Opens a run to go on with it. Only how it trains and is evaluated may change.
    pub fn resume(folder: &Path, assignments: &[String], device: &Device, team: &Team) -> Result<Ready> {
        let (run, stored) = Self::read(folder, assignments, device)?;
        let changes = run.recipe.changes_from(&stored);
        let train = &run.recipe.train;
        if let Some(key) = first_fixed(&changes, &[&FREE_KEYS[..], &["train."]].concat()) {
            return Err(Error::Input(format!(
                "{key} cannot change in a resumed run; leave it out, or start a new run"
            )));
        }
        require_idle(folder)?;
        team.check(train)?;
        if let Some((stage, taken)) = tacit_train::steps_taken(folder)? {
            let steps = train.of_stage(stage).steps;
            let key = if stage < train.stage_steps.len() { "its item of train.stage_steps" } else { "train.steps" };
            require!(
                taken <= steps,
                "{key} is {steps}, and this stage has taken {taken}; give at least that many, as they count from its start"
            );
            require!(
                (0..stage).all(|stage| train.of_stage(stage).steps == stored.train.of_stage(stage).steps)
                    || !changes.iter().any(|key| key == "train.stage_steps"),
                "train.stage_steps cannot change for a stage that this run has passed; start a new run from it with --from"
            );
        }
        (registry::method(&run.recipe.method)?.check_stages)(&run.recipe, true)?;
        let data = run.encode(&run.splits()?)?;
        let ready = run.with_model(data)?;
        if !changes.is_empty() {
            log::info!("changed from here on: {}", changes.join(", "));
            ready.run.save_recipe()?;
        }
        Ok(ready)
    }

    /// Opens a run that another rank has started or resumed. It writes nothing.
    pub fn follow(folder: &Path, device: &Device) -> Result<Ready> {
        let unseen =
            |error: Error| error.at("a rank cannot open the run, which must be on a file system that all share");
        let (run, _) = Self::read(folder, &[], device).map_err(unseen)?;
        run.vision.load_features(folder);
        let data = run.dataset(&run.splits()?, encoder::of_run(&run)?)?;
        run.with_model(data)
    }

    fn with_model(mut self, data: Arc<Dataset>) -> Result<Ready> {
        let purpose = if tacit_train::steps_taken(&self.folder)?.is_some() { Purpose::Resume } else { Purpose::Start };
        if let (Base::Pretrained(_), Purpose::Start) = (&self.base, purpose) {
            self.base = Base::Pretrained(base::pinned(&self.recipe)?.into());
        }
        let model = self.new_model(purpose)?;
        model.check(data.clone(), &self.recipe.train)?;
        Ok(Ready { run: self, data, model })
    }
}
