//! What the library takes from its caller, beside a recipe.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use burn::prelude::*;
use tacit_core::{Error, Features, Result, Reward, require};
use tacit_data_core::{DataProgress, Scratch};
use tacit_train::{Interrupter, Progress, Team, TrainConfig, Trainer};

use crate::devices;
use crate::hub::Hub;
use crate::registry::Registry;

/// An encoder's features, by the hash of their image or text.
pub(crate) type Encoded = HashMap<u64, Features>;
type Display = Box<dyn Fn(Progress) + Send + Sync>;
type NewDisplay = Arc<dyn Fn(&Path) -> Display + Send + Sync>;

/// Where and with what the library works: the device, the registry, the hub, and who watches training.
///
/// Every function that takes a context takes a `&Device` too, which stands for the defaults on that device.
#[derive(Clone)]
pub struct Context {
    registry: Arc<Registry>,
    device: Device,
    team: Team,
    pub(crate) hub: Hub,
    interrupter: Interrupter,
    progress: Option<NewDisplay>,
    data_progress: Option<Arc<dyn Fn(DataProgress) + Send + Sync>>,
    /// The runs that were made in this context and its clones, each with a name for its data.
    runs: Arc<Mutex<Vec<(String, PathBuf)>>>,
    /// The name of the latest plan's data, and the features of its images and of its texts.
    encoded: Arc<Mutex<(String, [Encoded; 2])>>,
    pub(crate) reward: Option<Arc<dyn Reward>>,
    pub(crate) runs_stored_programs: bool,
    pub(crate) runs_at_once: usize,
    /// Whether its runs are to be compared, so that none may pay for preparing the data that all use.
    pub(crate) is_comparing: bool,
}

/// On the CPU.
impl Default for Context {
    fn default() -> Self {
        Self::from(&Device::flex())
    }
}

impl From<&Device> for Context {
    fn from(device: &Device) -> Self {
        Self {
            registry: Arc::default(),
            device: device.clone(),
            team: Team::default(),
            hub: Hub::from_env(),
            interrupter: Interrupter::new(),
            progress: None,
            data_progress: None,
            runs: Arc::default(),
            encoded: Arc::default(),
            reward: None,
            runs_stored_programs: false,
            runs_at_once: 1,
            is_comparing: false,
        }
    }
}

impl From<&Context> for Context {
    fn from(context: &Context) -> Self {
        context.clone()
    }
}

impl Context {
    /// The same with these methods and tasks.
    pub fn with_registry(self, registry: Registry) -> Self {
        Self { registry: Arc::new(registry), ..self }
    }

    /// The same on the device of this name: `cpu`, `wgpu[:N]` or `cuda[:N]`.
    pub fn with_device(self, name: &str) -> Result<Self> {
        Ok(Self { device: devices::open(name)?, ..self })
    }

    /// The same, training on each device of a list such as `cuda:0,cuda:1`. The first holds the model.
    pub fn with_devices(self, names: &str) -> Result<Self> {
        let devices = names.split(',').map(devices::open).collect::<Result<Vec<_>>>()?;
        require!(
            devices.len() == 1 || self.team.shards() == 1,
            "each rank takes one device; give --device one, and start a rank for each GPU"
        );
        let team = if devices.len() > 1 { Team::of_devices(&devices) } else { self.team };
        Ok(Self { device: devices[0].clone(), team, ..self })
    }

    /// The same as one rank of a data-parallel job.
    pub fn with_team(self, team: Team) -> Self {
        Self { team, ..self }
    }

    /// The same, fetching models from this hub.
    #[cfg(feature = "hub")]
    pub fn with_hub(self, hub: Hub) -> Self {
        Self { hub, ..self }
    }

    /// The same, saving and stopping training when `interrupter` says so.
    pub fn with_interrupter(self, interrupter: Interrupter) -> Self {
        Self { interrupter, ..self }
    }

    /// The same, calling `start` with the folder when training begins, and what that returns after each update.
    pub fn with_progress<D>(self, start: impl Fn(&Path) -> D + Send + Sync + 'static) -> Self
    where
        D: Fn(Progress) + Send + Sync + 'static,
    {
        Self { progress: Some(Arc::new(move |folder| Box::new(start(folder)))), ..self }
    }

    /// The same, calling `display` now and then while a large file is read and tokenised.
    pub fn with_data_progress(self, display: impl Fn(DataProgress) + Send + Sync + 'static) -> Self {
        Self { data_progress: Some(Arc::new(display)), ..self }
    }

    /// The same, running the `reward.program` that a run's folder names.
    ///
    /// That is any command, and the folder may be a stranger's. So by default it is not run.
    pub fn allow_stored_reward_programs(self) -> Self {
        Self { runs_stored_programs: true, ..self }
    }

    /// The same, judging answers by `reward`. To train with it, give it a name in the recipe's `reward.function`.
    pub fn with_reward(self, reward: Arc<dyn Reward>) -> Self {
        Self { reward: Some(reward), ..self }
    }

    /// Refuses to train by another judge than the one that a run's recipe will name.
    pub(crate) fn require_reward(&self, function: &str) -> Result<()> {
        require!(
            function.is_empty() || self.reward.is_some(),
            "this run is judged by the function {function}, which only a program can give: in Python as reward=, in \
             Rust with Context::with_reward. To judge by the examples' own answers, set reward.function=\"\""
        );
        require!(
            !function.is_empty() || self.reward.is_none(),
            "the context has a reward that the recipe does not name; set reward.function to any name"
        );
        Ok(())
    }

    /// The same for one of `runs` that this process trains at once, each of which plans on its share of the memory.
    /// A limit on their time starts when their data is ready.
    pub fn side_by_side(self, runs: usize) -> Self {
        Self { runs_at_once: runs.max(1), is_comparing: true, ..self }
    }

    /// Its methods and tasks.
    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// The device that holds the model.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The devices or ranks that share each batch.
    pub fn team(&self) -> &Team {
        &self.team
    }

    /// Whether training was told to stop.
    pub fn is_interrupted(&self) -> bool {
        self.interrupter.should_stop()
    }

    /// For work on large data, with its temporary files in `folder`.
    pub(crate) fn scratch(&self, folder: &Path) -> Scratch {
        let (display, interrupter) = (self.data_progress.clone(), self.interrupter.clone());
        let watch = move |progress: DataProgress| {
            display.iter().for_each(|display| display(progress));
            match interrupter.should_stop() {
                true => Err(Error::Failure(format!("stopped while {} the data", progress.task))),
                false => Ok(()),
            }
        };
        Scratch { folder: folder.into(), watch: Arc::new(watch) }
    }

    /// Lets later runs on the same `data` take this one's tokens and features.
    pub(crate) fn note_run(&self, data: String, folder: &Path) {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner).push((data, folder.into()));
    }

    /// Lets plans on the same `data` share features, even if none becomes a run. `share` takes those that are known.
    pub(crate) fn share_features(&self, data: String, share: impl FnOnce([Encoded; 2]) -> [Encoded; 2]) {
        let mut latest = self.encoded.lock().unwrap_or_else(PoisonError::into_inner);
        let (name, known) = std::mem::take(&mut *latest);
        let all = share(if name == data { known } else { Default::default() });
        *latest = (data, all);
    }

    /// The folders of those runs, the latest first.
    pub(crate) fn runs_on(&self, data: &str) -> Vec<PathBuf> {
        let runs = self.runs.lock().unwrap_or_else(PoisonError::into_inner);
        runs.iter().rev().filter(|run| run.0 == data).map(|run| run.1.clone()).collect()
    }

    /// A trainer that writes into `folder`, with this context's interrupter, progress display and devices.
    pub fn trainer(&self, config: TrainConfig, seed: u64, folder: &Path) -> Trainer {
        let trainer = Trainer::new(config, seed, folder).with_interrupter(self.interrupter.clone());
        let trainer = trainer.with_team(self.team.clone());
        self.progress.iter().fold(trainer, |trainer, start| trainer.with_progress(start(folder)))
    }
}
