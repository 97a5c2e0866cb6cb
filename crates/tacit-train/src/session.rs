use std::collections::BTreeMap;
use std::sync::Arc;

use burn::prelude::*;
use burn::train::InferenceStep;
use serde::{Deserialize, Serialize};
use tacit_core::parameters::{self, is_within};
use tacit_core::{Carry, Data, Error, Losses, Method, Result, Sequence, Stage, Step, require};

use crate::feed::{Feed, Request};
use crate::gradient::Gradient;
use crate::learner::{Batch, Learnable};
use crate::optimiser::States;
use crate::shards::{Shards, Weights};
use crate::tally::{Means, Tally};
use crate::workers::Workers;
use crate::{Evaluation, Team, TrainConfig};

const GRADIENT_NORM: &str = "gradient_norm";

/// A run's progress through its stages and its data.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Position {
    /// Updates so far, over all stages.
    pub step: u64,
    pub stage: usize,
    pub stage_step: u64,
    /// The index of the current batch's first training example.
    pub examples: u64,
    /// The level of the stage's curriculum.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub level: usize,
    /// The stage's step at which the optimiser's moments were last reset.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub reset_step: u64,
}

pub fn is_zero<T: Default + PartialEq>(number: &T) -> bool {
    *number == T::default()
}

/// What one update measured.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The objective before the update.
    pub loss: f64,
    /// Each loss term.
    pub terms: BTreeMap<String, f64>,
    /// The method's other metrics for the step.
    #[doc(alias = "metrics")]
    pub figures: BTreeMap<String, f64>,
    /// The gradient's global norm, before clipping.
    pub gradient_norm: f64,
    /// The learning rate of the update.
    pub learning_rate: f64,
}

/// A model in training, held in memory: the [`Trainer`](crate::Trainer)'s step without its files.
pub struct Session<M: Method> {
    /// Empty only during an update, which must own the weights to change them in place.
    model: Option<Learnable<M>>,
    pub(crate) optimiser: States,
    /// With these, `model` and `optimiser` hold this rank's slices.
    pub(crate) shards: Option<Shards>,
    /// By shard and micro-batch.
    pub(crate) carries: Carries,
    pub(crate) team: Team,
    workers: Workers,
    feed: Feed,
    /// The step, learning rate and metrics of each update that has not been read back from the device.
    unread: Vec<(u64, f64, Tally)>,
    pub(crate) position: Position,
    stages: Vec<Stage>,
    pub(crate) config: TrainConfig,
    pub(crate) data: Arc<dyn Data>,
    seed: u64,
}

pub(crate) type Carries = BTreeMap<(usize, usize), Carry>;

/// An update that is still to be applied.
pub(crate) struct Pending {
    gradient: Gradient,
    norm: Option<Tensor<1>>,
    carries: Carries,
}

impl<M: Method> Session<M> {
    /// The start of training. `seed` decides dropout and a method's own draws.
    pub fn new(model: M, data: Arc<dyn Data>, config: &TrainConfig, seed: u64) -> Result<Self> {
        config.check()?;
        let stages = model.stages();
        let names = parameters::trainable(&model).into_iter().map(|(name, _)| name).collect::<Vec<_>>();
        require!(
            !stages.is_empty() && stages.iter().all(|stage| stage.updates_per_batch > 0),
            "the method needs a stage with updates"
        );
        if let Some(twice) = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
            return Err(Error::Input(format!(
                "two parameters are named {}; rename a field, or add each method only once",
                twice.1
            )));
        }
        let lists = [
            ("steps", config.stage_steps.len()),
            ("batch_sizes", config.stage_batch_sizes.len()),
            ("rates", config.stage_rates.len()),
        ];
        for (key, length) in lists {
            require!(
                length < stages.len(),
                "train.stage_{key} has {length} item(s), and this method has {} stage(s) before its last; shorten it",
                stages.len() - 1
            );
        }
        config.groups.iter().try_for_each(|group| require_part(&names, &group.name, "train.groups"))?;
        for stage in &stages {
            let frozen = || config.frozen.iter().chain(&stage.frozen);
            frozen().try_for_each(|part| require_part(&names, part, "train.frozen"))?;
            let trains = names.iter().any(|name| !frozen().any(|part| is_within(name, part)));
            require!(trains, "train.frozen leaves nothing to train; take a part out of it");
        }
        let feed = Feed::new(data.clone(), !model.devices().iter().all(tacit_ops::is_cpu))?;
        let model = Some(Learnable { method: model });
        let position = Position::default();
        let mut session = Self {
            model,
            optimiser: States::default(),
            shards: None,
            carries: Carries::new(),
            team: Team::default(),
            workers: Workers::Own(Team::default()),
            feed,
            unread: Vec::new(),
            position,
            stages,
            config: config.clone(),
            data,
            seed,
        };
        session.change_model(|model| model);
        Ok(session)
    }

    /// Like [`Self::new`], for data-parallel training. Every rank must then make the same calls.
    pub fn with_team(mut self, mut team: Team) -> Result<Self> {
        team.check(&self.config)?;
        if let Some(ranks) = team.ranks.clone().filter(|_| self.config.shard) {
            require!(self.position.step == 0, "a session is sharded before its first step; give it its team at once");
            let mut shards = Shards::new(ranks, !self.config.shard_generation);
            team = shards.team();
            self.change_model(|model| shards.slice(model));
            self.shards = Some(shards);
            self.offer_slices();
        }
        Ok(Self { workers: Workers::new(&team)?, team, ..self })
    }

    /// Takes one update. After a stage's last, the next stage begins. One that is not finite is an error, and is not applied.
    pub fn step(&mut self) -> Result<Report> {
        self.enter_next_stage()?;
        let pending = self.prepare()?;
        let report = self.reports()?.pop().expect("an update was prepared");
        self.apply(pending);
        Ok(report)
    }

    /// Like [`Self::step`], without waiting for the device. [`Self::reports`] returns the results later.
    pub fn step_unread(&mut self) -> Result<()> {
        self.enter_next_stage()?;
        self.prepare().map(|pending| self.apply(pending))
    }

    /// The metrics of the updates since the last call, read from the device at once. A non-finite update is an error.
    pub fn reports(&mut self) -> Result<Vec<Report>> {
        let (steps, tallies): (Vec<_>, Vec<_>) =
            self.unread.drain(..).map(|(step, rate, tally)| ((step, rate), tally)).unzip();
        let report = |((step, learning_rate), Means { loss, terms, mut figures })| {
            let gradient_norm = figures.remove(GRADIENT_NORM).unwrap_or(0.0);
            require_finite(&terms, step)?;
            if !gradient_norm.is_finite() {
                return Err(diverged(
                    &format!("the gradient of the loss terms {:?}", terms.keys()),
                    gradient_norm,
                    step,
                ));
            }
            Ok(Report { loss, terms, figures, gradient_norm, learning_rate })
        };
        steps.into_iter().zip(Tally::read(tallies, &self.team)?).map(report).collect()
    }

    /// Moves the stage's curriculum on by one level. Says whether there was another.
    pub fn next_level(&mut self) -> bool {
        let has_next = self.levels_left() > 0;
        self.rise_to(self.position.level + usize::from(has_next));
        has_next
    }

    pub(crate) fn levels_left(&self) -> usize {
        self.stages[self.position.stage].last_level.saturating_sub(self.position.level)
    }

    /// A level never falls, not even when a resumed run gets more steps.
    fn rise_to(&mut self, level: usize) {
        if level <= self.position.level {
            return;
        }
        self.position.level = level;
        if self.config.curriculum.reset_optimiser {
            self.optimiser.reset_moments();
            self.position.reset_step = self.position.stage_step;
        }
        self.change_model(|model| model);
    }

    /// The model for inference, with the EMA weights if there are any.
    ///
    /// With `train.shard` it gathers its weights from the other ranks, which must be in a call on their sessions or on
    /// such a model. It is good until the next update.
    pub fn model(&self) -> M {
        self.shards.iter().fold(self.averaged(), |model, shards| shards.view(model, Weights::Inference))
    }

    /// The same of only what this rank holds.
    pub(crate) fn averaged(&self) -> M {
        self.optimiser.averaged(self.learnable().method.valid())
    }

    pub(crate) fn offer_slices(&self) {
        self.shards.iter().for_each(|shards| shards.offer(&self.learnable().method, &self.optimiser));
    }

    /// Measures that model on the validation split.
    pub fn validate(&self) -> Result<Evaluation> {
        InferenceStep::step(
            &Learnable { method: self.model() },
            (
                self.data.clone(),
                self.config.batch_size.max(self.settings().batch_size) / self.team.shards(),
                self.position.stage,
                self.team.clone(),
            ),
        )
        .0
    }

    /// Computes one update of `stage` and applies none, to see what that takes. Returns how many parameters it trains.
    #[doc(hidden)]
    pub fn rehearse(mut self, stage: usize) -> Result<usize> {
        self.position.stage = stage;
        self.change_model(|model| model);
        Ok(self.prepare()?.gradient.len())
    }

    pub(crate) fn learnable(&self) -> &Learnable<M> {
        self.model.as_ref().expect("the model is back after each update")
    }

    pub(crate) fn stages(&self) -> &[Stage] {
        &self.stages
    }

    /// The settings of the present stage.
    pub(crate) fn settings(&self) -> TrainConfig {
        self.config.of_stage(self.position.stage)
    }

    /// Gives the present stage another length, and leaves the others theirs.
    pub(crate) fn set_steps(&mut self, steps: u64) {
        let mut lengths: Vec<_> = (0..self.stages.len()).map(|stage| self.config.of_stage(stage).steps).collect();
        lengths[self.position.stage] = steps;
        self.config.steps = lengths.pop().expect("there is a stage");
        self.config.stage_steps = lengths;
        self.config.decay_start = self.config.decay_start.min(self.config.steps);
    }

    /// Changes the weights, then turns gradients on for the parameters that the current stage trains.
    pub(crate) fn change_model(&mut self, change: impl FnOnce(M) -> M) {
        self.shards.iter().for_each(Shards::withdraw);
        self.workers.forget_frozen();
        let frozen = || self.config.frozen.iter().chain(&self.stages[self.position.stage].frozen);
        let prepare = |model: Learnable<M>| {
            let model = change(model.method.valid()).at_level(self.position.level);
            parameters::freeze(model.train(), |name| frozen().any(|part| is_within(name, part)))
        };
        self.model = self.model.take().map(|model| Learnable { method: prepare(model) });
        self.offer_slices();
    }

    /// A method may copy or measure its networks when a stage begins, so it gets them whole.
    fn begin_stage(&mut self) -> Result<()> {
        let model = self.shards.iter().fold(self.learnable().method.valid(), |model, shards| shards.whole(model));
        let begun = model.begin_stage(self.position.stage, &*self.data).inspect_err(|_| self.offer_slices())?;
        let begun = self.shards.iter_mut().fold(begun, |model, shards| shards.slice(model));
        self.change_model(|_| begun);
        Ok(())
    }

    /// Moves on if this stage is done and is not the last. Says whether there is an update to take.
    pub(crate) fn enter_next_stage(&mut self) -> Result<bool> {
        while self.position.stage_step >= self.settings().steps && self.position.stage + 1 < self.stages.len() {
            let optimiser = std::mem::take(&mut self.optimiser);
            self.position.stage += 1;
            self.position.stage_step = 0;
            self.position.reset_step = 0;
            // A stage without a curriculum goes on at the level that was reached.
            if self.stages[self.position.stage].last_level > 0 {
                self.position.level = 0;
            }
            self.carries.clear();
            self.change_model(|model| optimiser.averaged(model));
        }
        let unfinished = self.position.stage_step < self.settings().steps;
        if unfinished && self.position.stage_step == 0 {
            self.begin_stage()?;
        }
        if unfinished {
            let Position { stage, stage_step, .. } = self.position;
            let last_level = self.stages[stage].last_level;
            self.rise_to(self.config.curriculum.scheduled(stage_step + 1, self.settings().steps, last_level));
        }
        Ok(unfinished)
    }

    /// The batch of the update `ahead` places after the next, if that is in this stage.
    fn request(&self, ahead: u64) -> Request {
        let Position { stage, stage_step, examples, .. } = self.position;
        let batch_size = self.settings().batch_size;
        let &Stage { updates_per_batch, rewarded, .. } = &self.stages[stage];
        let passes = self.config.accumulation;
        let batches = (stage_step % updates_per_batch + ahead) / updates_per_batch;
        Request { start: examples + batches * (batch_size * passes) as u64, batch_size, passes, rewarded }
    }

    /// Computes the next update, and changes no weight.
    pub(crate) fn prepare(&mut self) -> Result<Pending> {
        let Position { step: number, stage, stage_step, .. } = self.position;
        let config = self.settings();
        let request = self.request(0);
        let team = self.team.clone();
        let passes = self.feed.take(request, self.request(1), &team);
        let tokens = |pass: &Vec<Sequence>| match request.rewarded {
            true => pass.len(),
            false => pass.iter().map(|sequence| sequence.answer.len().max(1)).sum(),
        };
        let sizes: Vec<Vec<_>> =
            team.agree(passes.as_ref().map(|all| all.iter().map(tokens).collect()).map_err(Clone::clone))?;
        let share = |pass: usize| {
            sizes.iter().map(|rank| rank[pass]).sum::<usize>() as f64 / sizes.concat().iter().sum::<usize>() as f64
        };

        let rows = config.batch_size / team.shards();
        let shards = team.rank()..team.rank() + team.local_shards();
        let mut gradient = Gradient::default();
        let mut tally = Tally::default();
        let mut carries = Carries::new();
        let view = self
            .shards
            .as_ref()
            .map(|own| Learnable { method: own.view(self.learnable().method.clone(), Weights::Training) });
        for (pass, sequences) in passes?.into_iter().enumerate() {
            let batch = |(shard, part): (usize, &[Sequence])| {
                let mut step =
                    Step::training(self.seed, number).between(shard * rows, config.batch_size - (shard + 1) * rows);
                step.streams = step.streams.at(pass as u64);
                step.stage = stage;
                step.progress = stage_step as f64 / config.steps as f64;
                step.update = stage_step % self.stages[stage].updates_per_batch;
                step.carry = self.carries.get(&(shard, pass)).cloned().unwrap_or_default();
                if let Some(before) = pass.checked_sub(1).and_then(|before| carries.get_mut(&(shard, before))) {
                    step.carry.0.extend(shared(before).0);
                }
                let data = self.data.clone();
                let sum_counts = Box::new(|own| own);
                Batch { sequences: part.to_vec(), share: share(pass), step, data, sum_counts }
            };
            let batches = shards.clone().zip(sequences.chunks(rows)).map(batch).collect();
            let model = view.as_ref().or(self.model.as_ref()).expect("the model is back after each update");
            for (shard, output) in shards.clone().zip(self.workers.run(model, batches)) {
                tally.add(&output.item.losses?);
                gradient.add(self.learnable(), output.grads);
                carries.insert((shard, pass), output.item.carry);
            }
        }
        for shard in shards {
            let last = shared(carries.entry((shard, request.passes - 1)).or_default());
            carries.entry((shard, 0)).or_default().0.extend(last.0);
        }
        gradient.reduce(self.learnable(), &team)?;
        let norm = match &self.shards {
            Some(shards) => shards.complete(&mut gradient, &self.learnable().method),
            None => gradient.norm(),
        };
        norm.iter().for_each(|norm| tally.add(&Losses::default().with_figure(GRADIENT_NORM, norm.clone())));
        self.unread.push((number + 1, config.learning_rate_at(stage_step + 1), tally));
        Ok(Pending { gradient, norm, carries })
    }

    pub(crate) fn apply(&mut self, Pending { gradient, norm, carries }: Pending) {
        self.shards.iter().for_each(Shards::withdraw);
        self.position.examples = self.request(1).start;
        (self.position.step, self.position.stage_step, self.carries) =
            (self.position.step + 1, self.position.stage_step + 1, carries);
        let steps = [self.position.stage_step, self.position.stage_step - self.position.reset_step];
        let config = self.settings();
        let update = |model: Learnable<M>| Learnable {
            method: self.optimiser.update(model.method, gradient, norm, steps, &config),
        };
        self.model = self.model.take().map(update);
        self.offer_slices();
    }
}

/// Refuses a `part`, named by the setting `key`, that holds none of the parameters that are trained.
fn require_part(names: &[String], part: &str, key: &str) -> Result<()> {
    if names.iter().any(|name| is_within(name, part)) {
        return Ok(());
    }
    let mut parts: Vec<_> = names.iter().map(|name| name.split('.').take(3).collect::<Vec<_>>().join(".")).collect();
    parts.dedup();
    Err(Error::Input(format!("{key} names {part:?}, which the model lacks; its parts are {}", parts.join(", "))))
}

/// Removes the state that all micro-batches share. Between updates the first micro-batch holds it.
fn shared(carry: &mut Carry) -> Carry {
    Carry(carry.0.extract_if(.., |name, _| name.starts_with(Carry::SHARED)).collect())
}

pub(crate) fn require_finite(terms: &BTreeMap<String, f64>, step: u64) -> Result<()> {
    match terms.iter().find(|(_, value)| !value.is_finite()) {
        Some((name, &value)) => Err(diverged(&format!("the loss term {name}"), value, step)),
        None => Ok(()),
    }
}

fn diverged(what: &str, value: f64, step: u64) -> Error {
    Error::Failure(format!(
        "{what} is {value} at step {step}; the last good checkpoint is kept, so resume with a lower train.learning_rate"
    ))
}
