//! A checkpoint is one safetensors file. Its tensors are `weights/NAME`, `first/NAME`,
//! `second/NAME`, `average/NAME` and `carry/SHARD/PASS/NAME`, and its metadata is a [`Header`].
//! A parameter that Muon trains has no `second`.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::parameters::{self, Flat};
use tacit_core::{Carry, Checkpoint, Error, Method, Result, require, storage};

use crate::best::Best;
use crate::optimiser::{State, takes_muon};
use crate::session::{Position, Session};
use crate::shards::{Shards, Stored, Weights};
use crate::{TrainConfig, folder};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    format: u64,
    pub position: Position,
    /// The loss of the latest update.
    pub loss: Option<f64>,
    pub best: Option<Best>,
    /// The pretrained model that the weights start from, or that adapters belong to.
    pub base: Option<String>,
    /// Whether this step's validation failed, and so is still to be done.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub owes_validation: bool,
    /// The number of data-parallel shards in a batch. Each has its own carried state.
    #[serde(default)]
    pub shards: usize,
}

impl Header {
    pub fn new(base: Option<String>) -> Self {
        Self {
            format: Checkpoint::FORMAT,
            position: Position::default(),
            loss: None,
            best: None,
            base,
            owes_validation: false,
            shards: 1,
        }
    }

    fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a header is plain data")
    }
}

fn write(path: &Path, header: &Header, tensors: Vec<(String, Flat)>) -> Result<()> {
    write_gathering(path, header, tensors, None)
}

/// Of the tensors that are slices, the file gets the whole.
fn write_gathering(
    path: &Path,
    header: &Header,
    tensors: Vec<(String, Flat)>,
    sliced: Option<(&Shards, Weights)>,
) -> Result<()> {
    let stored = |(name, flat): (String, Flat)| match sliced {
        Some((shards, weights)) => (name.clone(), shards.stored(&name, flat, weights)),
        None => (name, Stored::Own(flat)),
    };
    let tensors = tensors.into_iter().map(stored);
    storage::replace(path, |file| storage::write_tensors(file, (Checkpoint::HEADER, &header.to_json()), tensors))
}

/// What a rank keeps of a checkpoint's tensor such as `first/NAME`.
pub fn own_part(shards: Option<&Shards>, key: &str, flat: Flat) -> Flat {
    shards.into_iter().fold(flat, |flat, shards| shards.slice_of(key.split_once('/').unwrap_or_default().1, flat))
}

fn weights(model: &impl Module) -> Vec<(String, Flat)> {
    parameters::trainable(model).into_iter().map(|(name, flat)| (format!("weights/{name}"), flat)).collect()
}

/// Writes the session's model for inference. Only rank 0 calls this.
pub fn save_weights<M: Method>(path: &Path, header: &Header, session: &Session<M>) -> Result<()> {
    let sliced = session.shards.as_ref().map(|shards| (shards, Weights::Inference));
    write_gathering(path, header, weights(&session.averaged()), sliced)
}

/// Every rank calls this, and rank 0 writes.
pub fn save<M: Method>(path: &Path, header: &Header, session: &Session<M>) -> Result<()> {
    let mut tensors = weights(&session.learnable().method);
    for (name, moments) in &session.optimiser.0 {
        tensors.extend(moments.named().map(|(kind, values)| (format!("{kind}/{name}"), Flat::new(values.clone()))));
    }
    // Shared state is the same in every shard.
    let carried = session.carries.iter().flat_map(|((shard, pass), carry)| {
        let own = carry.0.iter().filter(move |(name, _)| *shard == 0 || !name.starts_with(Carry::SHARED));
        own.map(move |(name, flat)| (format!("carry/{shard}/{pass}/{name}"), flat))
    });
    let team = &session.team;
    if let Some(ranks) = &team.ranks {
        let metadata = HashMap::from([(Checkpoint::HEADER.into(), header.to_json())]);
        let sent = safetensors::serialize(carried.clone().filter(|_| !team.leads()), Some(metadata));
        let sent = sent.map_err(|cause| Error::writing(path, cause))?;
        // One rank at a time, so that none holds what all carry.
        for sender in 1..ranks.size() {
            let all = ranks.gather(if sender == ranks.rank() { &sent } else { &[] });
            if team.leads() {
                tensors.extend(Checkpoint::from_bytes(&all[sender], path)?.into_tensors());
            }
        }
    }
    tensors.extend(carried.map(|(name, flat)| (name, flat.clone())));
    let header = Header { shards: team.shards(), ..header.clone() };
    let sliced = session.shards.as_ref().map(|shards| (shards, Weights::Training));
    if team.leads() { write_gathering(path, &header, tensors, sliced) } else { Ok(()) }
}

/// The newest checkpoint of a folder that is not damaged.
pub struct Latest {
    pub step: u64,
    path: PathBuf,
    checkpoint: Checkpoint,
    /// What is wrong with each newer one.
    passed_over: Vec<Error>,
}

impl Latest {
    /// Keeps what `part` makes of each tensor. `None` if there is no checkpoint, and an error if all are damaged.
    pub fn find(folder: &Path, part: impl Fn(&str, Flat) -> Option<Flat>) -> Result<Option<Self>> {
        let mut passed_over = Vec::new();
        for (step, path) in folder::checkpoints(folder).into_iter().rev() {
            match Checkpoint::read_parts(&path, &part)? {
                Ok(checkpoint) => return Ok(Some(Self { step, path, checkpoint, passed_over })),
                Err(damage) => passed_over.push(damage),
            }
        }
        passed_over.into_iter().next().map_or(Ok(None), Err)
    }

    fn announced(self) -> Self {
        for damage in self.passed_over.iter().map(Error::to_string) {
            let what = damage.rsplit_once("; ").map_or(&*damage, |(what, _fix)| what);
            log::warn!("{what}; using the earlier checkpoint of step {}", self.step);
        }
        self
    }
}

/// Puts `session` where a checkpoint left off.
pub fn resume<M: Method>(latest: Latest, session: &mut Session<M>, config: &TrainConfig) -> Result<Header> {
    let Latest { path, mut checkpoint, .. } = latest.announced();
    let header: Header = checkpoint.header()?;
    let model = checkpoint.load_into(&session.learnable().method)?;
    require!(header.position.stage < session.stages().len(), "{} is from a method with more stages", path.display());
    let mut tensors = checkpoint.into_tensors();
    let device = model.devices().remove(0);
    tensors.values_mut().for_each(|flat| flat.values = flat.values.clone().to_device(&device));
    session.position = header.position;
    session.change_model(|_| model);
    for (name, weights) in parameters::values(&session.learnable().method) {
        let [first, second, average] =
            ["first", "second", "average"].map(|kind| Some(tensors.remove(&format!("{kind}/{name}"))?.values));
        let fits =
            [&first, &second, &average].into_iter().flatten().all(|moment| moment.dims() == weights.values.dims());
        require!(
            fits,
            "{} is damaged: the optimiser's state does not fit {name}; delete it to use an earlier checkpoint",
            path.display()
        );
        let Some(first) = first else { continue };
        require!(
            second.is_none() == takes_muon(config, &name, &weights.shape),
            "train.optimiser cannot change in a resumed run; leave it out, or start a new run from this one with --from"
        );
        let average = (config.ema > 0.0).then(|| average.unwrap_or(weights.values));
        session.optimiser.0.insert(name, State { first, second, average });
    }
    session.offer_slices();
    // A shard's per-row state does not fit another number of shards. The method then restarts those rows.
    let team = &session.team;
    let fits = header.shards == session.team.shards();
    for (name, flat) in tensors {
        let ["carry", owner, pass, name] = name.splitn(4, '/').collect::<Vec<_>>()[..] else { continue };
        let (Ok(owner), Ok(pass)) = (owner.parse::<usize>(), pass.parse()) else { continue };
        let shards = team.rank()..team.rank() + team.local_shards();
        for shard in shards.filter(|&shard| name.starts_with(Carry::SHARED) || (fits && shard == owner)) {
            session.carries.entry((shard, pass)).or_default().0.insert(name.into(), flat.clone());
        }
    }
    Ok(header)
}

/// The validation result of a folder's best weights, which may be newer than its latest checkpoint.
pub fn stored_best(folder: &Path) -> Result<Option<Best>> {
    let path = Some(folder::best_path(folder)).filter(|path| path.exists());
    Ok(path.map(|path| header_of(&path)).transpose()?.and_then(|header| header.best))
}

fn header_of(path: &Path) -> Result<Header> {
    Checkpoint::read_some(path, |_| false)??.header()
}

/// The stage that the run in `folder` is in, and its updates in that stage; `None` if it has no checkpoint.
pub fn steps_taken(folder: &Path) -> Result<Option<(usize, u64)>> {
    let latest = Latest::find(folder, |_, _| None)?.map(|latest| latest.checkpoint.header::<Header>()).transpose()?;
    Ok(latest.map(|header| (header.position.stage, header.position.stage_step)))
}

/// `model` with the best weights of the run in `folder`, ready for inference, and their step.
///
/// A run that has not been validated yet gives its latest weights. Build `model` as it was built for training:
/// parameters frozen with `no_grad` are not stored.
pub fn load_best<M: Module>(model: M, folder: &Path) -> Result<(M, u64)> {
    let (_, mut checkpoint) = best_or_latest(folder, None)?;
    Ok((checkpoint.load_into(&model)?, checkpoint.header::<Header>()?.position.step))
}

/// The same for a method with a curriculum, which is put at the level that those weights had reached.
pub fn load_trained<M: Method>(model: M, folder: &Path) -> Result<(M, u64)> {
    load_trained_slices(model, folder, None)
}

/// The same for a model that may hold only this rank's slices.
pub fn load_trained_slices<M: Method>(model: M, folder: &Path, shards: Option<&Shards>) -> Result<(M, u64)> {
    let (_, mut checkpoint) = best_or_latest(folder, shards)?;
    let Position { step, stage, level, .. } = checkpoint.header::<Header>()?.position;
    if let Some(last) = model.stages().get(stage).map(|stage| stage.last_level).filter(|&last| level < last) {
        log::warn!(
            "the model is at level {level} of its curriculum's {last}, so it still writes steps; resume its run with more \
             --steps, and to be sure of the last level, train.curriculum.advance = \"schedule\""
        );
    }
    Ok((checkpoint.load_into(&model)?.at_level(level), step))
}

/// Writes the best weights of the run in `from` as those of `folder`, without any optimiser's state.
pub fn copy_best(from: &Path, folder: &Path) -> Result<()> {
    let (_, checkpoint) = best_or_latest(from, None)?;
    let header = checkpoint.header()?;
    let weights = checkpoint.into_tensors().into_iter().filter(|(name, _)| name.starts_with("weights/"));
    write(&folder::best_path(folder), &header, weights.collect::<BTreeMap<_, _>>().into_iter().collect())
}

fn best_or_latest(folder: &Path, shards: Option<&Shards>) -> Result<(PathBuf, Checkpoint)> {
    let best = folder::best_path(folder);
    let part = |key: &str, flat| key.starts_with("weights/").then(|| own_part(shards, key, flat));
    if best.exists() {
        return Checkpoint::read_parts(&best, part)?.map(|checkpoint| (best, checkpoint));
    }
    let latest = Latest::find(folder, part)?;
    let latest =
        latest.ok_or_else(|| Error::Input(format!("{} has no checkpoint; train it first", folder.display())))?;
    let Latest { path, checkpoint, .. } = latest.announced();
    Ok((path, checkpoint))
}

/// `model` as it was when its [RL stage](tacit_core::Stage::rewarded) began; `None` if none has.
pub fn load_start<M: Module>(model: M, folder: &Path) -> Result<Option<M>> {
    let path = Some(folder::start_path(folder)).filter(|path| path.exists());
    path.map(|path| Checkpoint::read(&path)?.load_into(&model)).transpose()
}

/// Starts a run that has no checkpoint yet from the point where the RL stage of the run in `from` began.
///
/// Each stage resets the optimiser, so this equals training the earlier stages again with the same settings.
pub fn branch(from: &Path, folder: &Path) -> Result<()> {
    let path = folder::start_path(from);
    let bytes = std::fs::read(&path).map_err(|cause| Error::reading(&path, cause))?;
    let header: Header = Checkpoint::from_bytes(&bytes, &path)?.header()?;
    folder::write_atomically(&folder::checkpoint_path(folder, header.position.step), bytes)
}

/// Makes a run that has no checkpoint yet start from the best weights of the run in `from`, at step 0.
///
/// It copies the parameters under `part`, or all. Each must exist in `model`, whose other parameters are unchanged.
pub fn start_from(from: &Path, part: Option<&str>, model: &impl Module, folder: &Path) -> Result<()> {
    let (path, source) = best_or_latest(from, None)?;
    let own = weights(model).into_iter().collect::<BTreeMap<_, _>>();
    let base = source.header::<Header>()?.base;
    let mut source = source.into_tensors();
    let is_taken = |name: &str| part.is_none_or(|part| parameters::is_within(name, part));
    source.retain(|name, _| name.strip_prefix("weights/").is_some_and(is_taken));
    for (name, flat) in &source {
        require!(
            own.get(name).is_some_and(|own| own.shape == flat.shape),
            "{name} of {} has no place in this model; use the settings that it was trained with",
            path.display()
        );
    }
    let merged = own.into_iter().chain(source).collect::<BTreeMap<_, _>>().into_iter().collect();
    write(&folder::checkpoint_path(folder, 0), &Header::new(base), merged)
}
