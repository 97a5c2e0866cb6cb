use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use burn::data::dataloader;
use burn::optim::AdamWConfig;
use burn::prelude::*;
use burn::train::{
    EventProcessorTraining, Interrupter, Learner, LearnerEvent, SupervisedLearningStrategy, SupervisedTraining,
    SupervisedTrainingEventProcessor, TrainLoader, TrainingComponents, TrainingItem, TrainingStrategy, ValidLoader,
};
use serde_json::{Value, json};
use tacit_core::storage::FolderLock;
use tacit_core::{Data, Error, Method, Result, require};

use crate::best::Best;
use crate::checkpoint::{self, Header, Latest};
use crate::folder::{self, Folder};
use crate::learner::{Item, Learnable};
use crate::no_loader::NoLoader;
use crate::pace::{Deadline, Pace};
use crate::progress::{Display, Loss, Renderer, Unlogged};
use crate::session::{Position, require_finite};
use crate::shards::Shards;
use crate::{Advance, Progress, Session, Team, TrainConfig};

/// A GPU's metrics are read back at the logging interval, and at least this often.
const MOST_UNREAD: u64 = 100;

/// Trains a method in a run folder.
#[derive(Clone)]
pub struct Trainer {
    config: TrainConfig,
    seed: u64,
    folder: PathBuf,
    interrupter: Interrupter,
    display: Option<Display>,
    base: Option<String>,
    team: Team,
    is_locked: bool,
    deadline: Option<Deadline>,
}

/// How a run ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome<M> {
    /// The model for inference: the best in validation, or the latest if the run was interrupted.
    pub model: M,
    /// The step of that model.
    pub best_step: u64,
    /// The updates taken, over all stages and all resumptions.
    pub step: u64,
    /// The loss of the last of them.
    pub loss: Option<f64>,
    /// Whether the [`Interrupter`] stopped it early.
    pub interrupted: bool,
}

impl Trainer {
    /// A trainer that writes into `folder`, and resumes from the latest checkpoint there.
    pub fn new(config: TrainConfig, seed: u64, folder: impl Into<PathBuf>) -> Self {
        Self {
            config,
            seed,
            folder: folder.into(),
            interrupter: Interrupter::new(),
            display: None,
            base: None,
            team: Team::default(),
            is_locked: false,
            deadline: None,
        }
    }

    /// Saves a checkpoint and stops when `interrupter` says so.
    pub fn with_interrupter(self, interrupter: Interrupter) -> Self {
        Self { interrupter, ..self }
    }

    /// Calls `display` after each update, on another thread.
    pub fn with_progress(self, display: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { display: Some(Arc::new(display)), ..self }
    }

    /// Records in each checkpoint the pretrained model that it builds on.
    pub fn with_base(self, base: impl Into<String>) -> Self {
        Self { base: Some(base.into()), ..self }
    }

    /// Trains data-parallel, splitting each batch among `team`. Every rank must call [`Self::fit`] with the same
    /// folder.
    pub fn with_team(self, team: Team) -> Self {
        Self { team, ..self }
    }

    /// For a caller that holds the folder's lock already, and keeps it until training has ended.
    #[doc(hidden)]
    pub fn under(self, lock: &FolderLock) -> Self {
        Self { is_locked: lock.folder() == self.folder, ..self }
    }

    /// Takes as many steps as there is time for.
    #[doc(hidden)]
    pub fn until(self, deadline: Deadline) -> Self {
        Self { deadline: Some(deadline), ..self }
    }

    /// Trains to the end of the last stage. A loss that is not finite is an error.
    pub fn fit<M: Method>(&self, model: M, data: Arc<dyn Data>) -> Result<Outcome<M>> {
        let strategy = Arc::new(BySteps { trainer: self.clone(), data, end: Mutex::new(None) });
        let renderer = Renderer { display: self.display.clone(), progress: Progress { step: 0, steps: 0, loss: 0.0 } };
        let training = SupervisedTraining::new(&self.folder, Arc::new(NoLoader), Arc::new(NoLoader))
            .with_training_strategy(TrainingStrategy::Custom(strategy.clone()))
            .with_interrupter(self.interrupter.clone())
            .with_application_logger(None)
            .with_metric_logger(Unlogged)
            .metric_train(Loss(0.0))
            .renderer(Box::new(renderer));
        // Burn's learner requires an optimiser and a learning rate. The strategy ignores them and uses our own.
        let result = training.launch(Learner::new(
            Learnable { method: model },
            AdamWConfig::new().init(),
            self.config.learning_rate,
        ));
        let end = strategy.end.lock().unwrap_or_else(PoisonError::into_inner).take();
        let End { header, interrupted, best_step } = end.expect("burn-train runs its strategy")?;
        if let Some(error) = result.error {
            return Err(Error::Failure(format!("training failed: {error}")));
        }
        Ok(Outcome {
            model: result.model.method,
            best_step,
            step: header.position.step,
            loss: header.loss,
            interrupted,
        })
    }

    /// Trains, and gives the model of the [`Outcome`]. After an error the model is of no use.
    fn run_to_end<M: Method>(&self, mut session: Session<M>, show: impl FnMut(Progress) + Send) -> (M, Result<End>) {
        let ran = tacit_ops::on_pool(|| self.run(&mut session, show));
        let (latest, shards) = (session.averaged(), session.shards.take());
        let (header, interrupted) = match ran {
            Ok(ran) => ran,
            Err(error) => return (latest, Err(error)),
        };
        drop(session);
        shards.iter().for_each(Shards::withdraw);
        let loaded = match interrupted {
            true => Ok((latest.clone(), header.position.step)),
            false => checkpoint::load_trained_slices(latest.clone(), &self.folder, shards.as_ref()),
        };
        let (model, best_step) = match loaded {
            Ok(loaded) => loaded,
            Err(error) => return (latest, Err(error)),
        };
        drop(latest);
        (shards.iter().fold(model, |model, shards| shards.whole(model)), Ok(End { header, interrupted, best_step }))
    }

    /// Returns where the run stands, and whether it was interrupted.
    fn run<M: Method>(&self, session: &mut Session<M>, mut show: impl FnMut(Progress)) -> Result<(Header, bool)> {
        let config = &self.config;
        let team = &session.team.clone();
        let mut header = Header::new(self.base.clone());
        let mut saved = None;
        let mut folder = Folder::read_only(&self.folder);
        let mut open = || {
            if team.leads() {
                folder = Folder::open(&self.folder, self.is_locked)?;
            }
            let own_part = |key: &str, flat| Some(checkpoint::own_part(session.shards.as_ref(), key, flat));
            if let Some(latest) = Latest::find(&self.folder, own_part)? {
                let step = latest.step;
                header = checkpoint::resume(latest, session, config)?;
                saved = Some(step);
                header.best = checkpoint::stored_best(&self.folder)?;
                log::info!("resuming from step {step}");
            }
            folder.rewind_metrics(header.position.step).map(|()| saved)
        };
        let starts = team.agree(open())?;
        require!(
            starts.iter().all(|start| *start == saved),
            "the ranks see different checkpoints in {}; put the run on a file system that all of them share",
            self.folder.display()
        );
        let is_due = |every: u64, step: u64| step.is_multiple_of(every);
        let on_cpu = team.agree(Ok(session.learnable().devices().iter().all(tacit_ops::is_cpu)))?[0];
        if header.owes_validation {
            saved = None;
        }
        if config.stop_accuracy > 0.0 && config.validate_every == 0 {
            log::warn!("train.stop_accuracy has no effect, as train.validate_every is 0; set that to some steps");
        }
        let mut pace = self.deadline.clone().map(Pace::new);
        loop {
            if header.owes_validation {
                let start = Instant::now();
                let accuracy = validate(session, &mut header, &mut folder)
                    .map_err(|error| self.stop(error, session, &header, &folder))?;
                advance_if_learned(session, &header, accuracy);
                pace.iter_mut().for_each(|pace| pace.validated(start.elapsed().as_secs_f64()));
            }
            set_length(session, &header, pace.as_mut())?;
            let unfinished = session.enter_next_stage()?;
            header.position = session.position;
            if session.position.stage_step == 0 && session.stages()[session.position.stage].rewarded && team.leads() {
                checkpoint::save_weights(&folder::start_path(&folder.path), &header, session)?;
            }
            let pending = unfinished.then(|| session.prepare()).transpose();
            let pending = pending.map_err(|error| self.stop(error, session, &header, &folder))?;
            let interrupted = team.agree(Ok(unfinished && self.interrupter.should_stop()))?.contains(&true);
            let step = session.position.step;
            let stage_ends = session.position.stage_step + 1 == session.settings().steps;
            let saves = saved != Some(step) && (interrupted || !unfinished || is_due(config.checkpoint_every, step));
            let [logs, validates] =
                [config.log_every, config.validate_every].map(|every| stage_ends || is_due(every, step + 1));

            // Weights are saved only once they have given a finite loss, so no checkpoint is spoilt.
            let reads = on_cpu || saves || logs || validates || is_due(MOST_UNREAD, step + 1);
            let mut reports = if reads { session.reports()? } else { Vec::new() };
            let report = reports.pop();
            header.loss = reports.pop().map(|before| before.loss).or(header.loss);
            if saves {
                self.store_length(session)?;
                save(session, &header, &folder)?;
            }
            let Some(pending) = pending.filter(|_| !interrupted) else {
                // No rank may read the best weights before rank 0 has written them.
                return team.agree(folder.prune(step)).map(|_| (header, interrupted));
            };
            session.apply(pending);
            header.position = session.position;
            header.owes_validation = validates;
            let (Some(report), position) = (report, session.position) else { continue };

            header.loss = Some(report.loss);
            let stages = position.stage..session.stages().len();
            let ahead = stages.map(|stage| session.config.of_stage(stage).steps).sum::<u64>() - position.stage_step;
            show(Progress { step: position.step, steps: position.step + ahead, loss: report.loss });
            if logs {
                let mut figures = json!({
                    "loss": report.loss, "learning_rate": report.learning_rate, "gradient_norm": report.gradient_norm,
                });
                report.figures.iter().for_each(|(name, &value)| figures[name] = value.into());
                folder.log(&line(session, "train", figures, report.terms))?;
            }
        }
    }

    /// A checkpoint must not be past the steps that its run has stored.
    fn store_length<M: Method>(&self, session: &Session<M>) -> Result<()> {
        let Some(deadline) = &self.deadline else { return Ok(()) };
        session.team.agree(if self.team.leads() { (deadline.store)(&session.config) } else { Ok(()) }).map(drop)
    }

    /// Saves the run if the user can correct `error`, such as a reward program's. A diverged run is not saved.
    fn stop<M: Method>(&self, error: Error, session: &mut Session<M>, header: &Header, folder: &Folder) -> Error {
        let Error::Input(message) = &error else { return error };
        let step = session.position.step;
        let stored = session.reports().and_then(|_| self.store_length(session));
        Error::Input(match stored.and_then(|()| session.team.agree(save(session, header, folder))) {
            Ok(_) => {
                format!("{message}\nStep {step} is saved in {}, and the run can resume from it", folder.path.display())
            }
            Err(failure) => format!("{message}\nStep {step} could not be saved: {failure}"),
        })
    }
}

fn save<M: Method>(session: &Session<M>, header: &Header, folder: &Folder) -> Result<()> {
    let step = session.position.step;
    let synced = folder.sync_metrics();
    checkpoint::save(&folder::checkpoint_path(&folder.path, step), header, session)?;
    synced.and_then(|()| folder.prune(step))
}

/// The step of the best validation, if this step's has used up the patience since.
fn stalled_since<M: Method>(session: &Session<M>, header: &Header) -> Option<u64> {
    let Position { step, stage, level, .. } = session.position;
    let TrainConfig { patience, validate_every, .. } = session.config;
    let is_validated = patience > 0 && step.is_multiple_of(validate_every);
    let best = header.best.filter(|best| is_validated && best.phase() == [stage, level])?;
    (step.saturating_sub(best.step) / validate_every >= patience).then_some(best.step)
}

/// Whether the run's last stage and level have reached `train.stop_accuracy`.
fn is_solved<M: Method>(session: &Session<M>, header: &Header) -> bool {
    let Position { step, stage, level, .. } = session.position;
    let wanted = session.config.stop_accuracy;
    let is_last = stage + 1 == session.stages().len() && session.levels_left() == 0;
    // A killed run may have stored best weights from past its checkpoint.
    let best = header.best.filter(|best| best.phase() == [stage, level] && best.step <= step);
    wanted > 0.0 && is_last && best.is_some_and(|best| best.accuracy >= Some(wanted))
}

fn advance_if_learned<M: Method>(session: &mut Session<M>, header: &Header, accuracy: Option<f64>) {
    let TrainConfig { steps, curriculum, .. } = session.settings();
    let is_learned = accuracy >= Some(curriculum.accuracy) || stalled_since(session, header).is_some();
    let has_steps_left = session.position.stage_step < steps;
    if curriculum.advance == Advance::Learned && is_learned && has_steps_left && session.next_level() {
        log::info!("going on to level {} of the curriculum", session.position.level);
    }
}

/// Ends a stage that is solved or has run out of patience, or else gives it the steps that there is time for.
fn set_length<M: Method>(session: &mut Session<M>, header: &Header, pace: Option<&mut Pace>) -> Result<()> {
    let Position { stage, stage_step, .. } = session.position;
    let TrainConfig { steps, validate_every, .. } = session.settings();
    if stage_step == 0 || stage_step >= steps {
        return Ok(());
    }
    if is_solved(session, header) {
        log::info!("stopping early, as validation has reached train.stop_accuracy; set it to 0 to train on");
        session.set_steps(stage_step);
    } else if let Some(step) = stalled_since(session, header).filter(|_| session.levels_left() == 0) {
        log::info!("stopping early, as no validation since step {step} was better; --patience 0 trains on");
        session.set_steps(stage_step);
    } else if let Some(pace) = pace
        && let Some(steps) = session.team.agree(Ok(pace.steps(stage, stage_step, validate_every)))?[0]
    {
        session.set_steps(steps);
    }
    Ok(())
}

/// Returns the accuracy.
fn validate<M: Method>(session: &Session<M>, header: &mut Header, folder: &mut Folder) -> Result<Option<f64>> {
    let evaluation = session.validate()?;
    let step = session.position.step;
    require_finite(&evaluation.terms, step).map_err(|error| error.at("in validation"))?;
    header.owes_validation = false;
    let accuracy = evaluation.accuracy;
    let loss = evaluation.loss;
    let shown = accuracy.map_or(String::new(), |accuracy| format!(", accuracy {:.1}%", 100.0 * accuracy));
    log::info!("step {step}: validation loss {:.4}{shown}", loss.unwrap_or(0.0));
    folder.log(&line(session, "validation", json!({"loss": loss, "accuracy": accuracy}), evaluation.terms))?;
    // A killed run may have stored best weights from past its checkpoint, which have beaten these once already.
    let is_repeated = header.best.is_some_and(|best| best.step > step);
    if is_repeated && session.position.stage_step < session.settings().steps {
        return Ok(accuracy);
    }
    let Position { stage, level, .. } = session.position;
    let latest = Best { step, stage, level, accuracy, loss, top_accuracy: accuracy };
    if let Some(best) = latest.after(header.best, session.data.validation().len(), session.stages()[stage].rewarded) {
        header.best = Some(best);
        if session.team.leads() {
            checkpoint::save_weights(&folder::best_path(&folder.path), header, session)?;
        }
    }
    Ok(accuracy)
}

fn line<M: Method>(
    session: &Session<M>,
    split: &str,
    figures: Value,
    terms: impl IntoIterator<Item = (String, f64)>,
) -> Value {
    let mut line =
        json!({"step": session.position.step, "stage": session.stages()[session.position.stage].name, "split": split});
    if session.stages()[session.position.stage].last_level > 0 {
        line["level"] = session.position.level.into();
    }
    figures.as_object().into_iter().flatten().for_each(|(name, value)| line[name] = value.clone());
    terms.into_iter().for_each(|(name, value)| line[format!("{name}_loss")] = value.into());
    line
}

/// Burn's own strategies go by epochs, with one update to a batch and no exact resume.
struct BySteps {
    trainer: Trainer,
    data: Arc<dyn Data>,
    end: Mutex<Option<Result<End>>>,
}

struct End {
    header: Header,
    interrupted: bool,
    best_step: u64,
}

impl<M: Method> SupervisedLearningStrategy<Learnable<M>> for BySteps {
    fn fit(
        &self,
        components: TrainingComponents<Learnable<M>>,
        learner: Learner<Learnable<M>>,
        _: TrainLoader<Learnable<M>>,
        _: ValidLoader<Learnable<M>>,
        _: usize,
    ) -> (Learnable<M>, SupervisedTrainingEventProcessor<Learnable<M>>) {
        let mut events = components.event_processor;
        let interrupter = components.interrupter;
        let mut announced = None;
        let show = |Progress { step, steps, loss }| {
            // Only this event tells the renderer the total, which a deadline keeps changing.
            if announced.replace(steps) != Some(steps) {
                interrupter.fail_on_error(
                    events.process_train(LearnerEvent::StartSplit { epoch_number: 1, total_items: steps as usize }),
                );
            }
            let item = TrainingItem::new(
                Item::showing(loss),
                dataloader::Progress::new(step as usize, steps as usize, None),
                None,
                None,
            );
            interrupter.fail_on_error(events.process_train(LearnerEvent::ProcessedItem(item)));
        };
        let Trainer { config, seed, team, .. } = &self.trainer;
        let session = Session::new(learner.model().method, self.data.clone(), config, *seed);
        let (method, end) = match session.and_then(|session| session.with_team(team.clone())) {
            Ok(session) => {
                // It would keep a second copy of the weights alive.
                drop(learner);
                self.trainer.run_to_end(session, show)
            }
            Err(error) => (learner.model().method, Err(error)),
        };
        *self.end.lock().unwrap_or_else(PoisonError::into_inner) = Some(end);
        (Learnable { method }, events)
    }
}
