//! A checkpoint is one safetensors file. Its tensors are `weights/NAME`, `first/NAME`,
//! `second/NAME`, `average/NAME` and `carry/SHARD/PASS/NAME`, and its metadata is a [`Header`].

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use burn::prelude::*;
use safetensors::{Dtype, SafeTensors};
use serde::{Deserialize, Serialize};
use tacit_core::parameters::{self, Flat};
use tacit_core::{Carry, Error, Method, Result, require};
use tacit_ops::Moments;

use crate::folder;
use crate::session::{Position, Session};

const FORMAT: u64 = 1;
const METADATA_KEY: &str = "tacit";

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
    /// The parts that each batch was split into. Each has its own carries.
    #[serde(default)]
    pub shards: usize,
}

/// The best validation so far.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Best {
    pub step: u64,
    pub stage: usize,
    pub accuracy: Option<f64>,
    pub loss: Option<f64>,
}

impl Best {
    /// A later stage wins, then a higher accuracy, then a lower loss.
    pub fn beats(&self, other: &Self) -> bool {
        let rank = |best: &Self| (best.stage, best.accuracy, best.loss.map(|loss| -loss));
        rank(self) >= rank(other)
    }
}

impl Header {
    pub fn new(base: Option<String>) -> Self {
        Self {
            format: FORMAT,
            position: Position::default(),
            loss: None,
            best: None,
            base,
            owes_validation: false,
            shards: 1,
        }
    }
}

fn write(path: &Path, header: &Header, tensors: Vec<(String, Flat)>) -> Result<()> {
    let header = serde_json::to_string(header).map_err(|cause| Error::writing(path, cause))?;
    let (tensors, metadata) =
        (tensors.iter().map(|(name, flat)| (name, flat)), HashMap::from([(METADATA_KEY.into(), header)]));
    folder::replace(path, |draft| {
        safetensors::serialize_to_file(tensors, Some(metadata), draft).map_err(std::io::Error::other)
    })
}

fn weights(model: &impl Module) -> Vec<(String, Flat)> {
    parameters::trainable(model).into_iter().map(|(name, flat)| (format!("weights/{name}"), flat)).collect()
}

pub fn save_weights(path: &Path, header: &Header, model: &impl Module) -> Result<()> {
    write(path, header, weights(model))
}

/// Every rank calls this, and the first writes.
pub fn save<M: Method>(path: &Path, header: &Header, session: &Session<M>) -> Result<()> {
    let mut tensors = weights(&session.learnable().method);
    for (name, moments) in &session.optimiser.0 {
        let kinds =
            [("first", Some(&moments.first)), ("second", Some(&moments.second)), ("average", moments.average.as_ref())];
        tensors.extend(
            kinds.into_iter().filter_map(|(kind, values)| Some((format!("{kind}/{name}"), Flat::new(values?.clone())))),
        );
    }
    // What is shared is the same in every shard.
    let carried = session.carries.iter().flat_map(|((shard, pass), carry)| {
        let own = carry.0.iter().filter(move |(name, _)| *shard == 0 || !name.starts_with(Carry::SHARED));
        own.map(move |(name, flat)| (format!("carry/{shard}/{pass}/{name}"), flat))
    });
    let team = &session.team;
    if let Some(ranks) = &team.ranks {
        let sent = safetensors::serialize(carried.clone().filter(|_| !team.leads()), None);
        let all = ranks.gather(&sent.map_err(|cause| Error::writing(path, cause))?);
        for bytes in all.iter().filter(|_| team.leads()) {
            tensors.extend(unpack(path, bytes, &Device::flex())?);
        }
    }
    tensors.extend(carried.map(|(name, flat)| (name, flat.clone())));
    if team.leads() { write(path, &Header { shards: team.shards(), ..header.clone() }, tensors) } else { Ok(()) }
}

fn unpack(path: &Path, bytes: &[u8], device: &Device) -> Result<BTreeMap<String, Flat>> {
    let mut tensors = BTreeMap::new();
    for (name, view) in SafeTensors::deserialize(bytes).map_err(|cause| damaged(path, &cause))?.iter() {
        if view.dtype() != Dtype::F32 {
            return Err(damaged(path, &format_args!("{name} is not f32")));
        }
        let values: Vec<f32> = view.data().as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect();
        let length = values.len();
        let values = Tensor::from_data(TensorData::new(values, [length]), device);
        tensors.insert(name.into(), Flat::from_parts(view.shape().into(), values));
    }
    Ok(tensors)
}

struct Checkpoint {
    path: PathBuf,
    header: Header,
    tensors: BTreeMap<String, Flat>,
}

fn damaged(path: &Path, cause: &dyn std::fmt::Display) -> Error {
    Error::Input(format!(
        "{} is cut short or damaged ({cause}); restore it, or delete it to use an earlier checkpoint",
        path.display()
    ))
}

/// A checkpoint's header, and all its bytes.
fn open(path: &Path) -> Result<(Header, Vec<u8>)> {
    let bytes = std::fs::read(path).map_err(|cause| Error::reading(path, cause))?;
    let (_, contents) = SafeTensors::read_metadata(&bytes).map_err(|cause| damaged(path, &cause))?;
    let header = contents
        .metadata()
        .as_ref()
        .and_then(|metadata| metadata.get(METADATA_KEY))
        .ok_or_else(|| damaged(path, &"it has no header"))?;
    let header: serde_json::Value = serde_json::from_str(header).map_err(|cause| damaged(path, &cause))?;
    require!(
        header["format"] == FORMAT,
        "{} has format {}, and this tacit reads {FORMAT}; upgrade tacit",
        path.display(),
        header["format"]
    );
    Ok((serde_json::from_value(header).map_err(|cause| damaged(path, &cause))?, bytes))
}

impl Checkpoint {
    fn read(path: &Path, model: &impl Module) -> Result<Self> {
        let checkpoint = Self::load(path, model)?;
        checkpoint.require_fit(model).map(|()| checkpoint)
    }

    /// Onto the model's device, whether or not it fits the model.
    fn load(path: &Path, model: &impl Module) -> Result<Self> {
        let (header, bytes) = open(path)?;
        let device =
            model.devices().pop().ok_or_else(|| Error::Input("the model has no weights".into()))?.without_autodiff();
        Ok(Self { path: path.into(), header, tensors: unpack(path, &bytes, &device)? })
    }

    fn require_fit(&self, model: &impl Module) -> Result<()> {
        let wanted: BTreeMap<_, _> = weights(model).into_iter().collect();
        let stored = self.tensors.keys().filter(|name| name.starts_with("weights/"));
        for name in wanted.keys().chain(stored) {
            let [here, there] = [&wanted, &self.tensors]
                .map(|tensors| tensors.get(name).map_or("absent".into(), |flat| format!("{:?}", flat.shape)));
            require!(
                here == there,
                "{name} is {there} in {} and {here} in the model; use the settings that it was trained with",
                self.path.display()
            );
        }
        Ok(())
    }

    fn load_into<M: Module>(&mut self, model: M) -> M {
        parameters::map(model, |name, old| self.tensors.remove(&format!("weights/{name}")).unwrap_or(old))
    }
}

/// Puts `session` where the checkpoint at `path` left off.
pub fn resume<M: Method>(path: &Path, session: &mut Session<M>, keeps_average: bool) -> Result<Header> {
    let mut checkpoint = Checkpoint::read(path, &session.learnable().method)?;
    require!(
        checkpoint.header.position.stage < session.stages().len(),
        "{} is from a method with more stages",
        path.display()
    );
    session.position = checkpoint.header.position;
    session.change_model(|model| checkpoint.load_into(model));
    for (name, weights) in parameters::values(&session.learnable().method) {
        let [first, second, average] = ["first", "second", "average"]
            .map(|kind| Some(checkpoint.tensors.remove(&format!("{kind}/{name}"))?.values));
        let fits =
            [&first, &second, &average].into_iter().flatten().all(|moment| moment.dims() == weights.values.dims());
        require!(
            fits,
            "{} is damaged: the optimiser's state does not fit {name}; delete it to use an earlier checkpoint",
            path.display()
        );
        if let (Some(first), Some(second)) = (first, second) {
            session
                .optimiser
                .0
                .insert(name, Moments::new(first, second, keeps_average.then(|| average.unwrap_or(weights.values))));
        }
    }
    // What a shard carried for its rows has no place in another split. A method then starts those rows anew.
    let (team, fits) = (&session.team, checkpoint.header.shards == session.team.shards());
    for (name, flat) in checkpoint.tensors {
        let ["carry", owner, pass, name] = name.splitn(4, '/').collect::<Vec<_>>()[..] else { continue };
        let (Ok(owner), Ok(pass)) = (owner.parse::<usize>(), pass.parse()) else { continue };
        let shards = team.rank()..team.rank() + team.local_shards();
        for shard in shards.filter(|&shard| name.starts_with(Carry::SHARED) || (fits && shard == owner)) {
            session.carries.entry((shard, pass)).or_default().0.insert(name.into(), flat.clone());
        }
    }
    Ok(checkpoint.header)
}

/// The validation behind a folder's best weights, which may be newer than its latest checkpoint.
pub fn stored_best(folder: &Path, model: &impl Module) -> Result<Option<Best>> {
    let path = folder::best_path(folder);
    Ok(path.exists().then(|| Checkpoint::read(&path, model)).transpose()?.and_then(|checkpoint| checkpoint.header.best))
}

/// The stage that the run in `folder` is in, and its updates in that stage; `None` if it has no checkpoint.
pub fn steps_taken(folder: &Path) -> Result<Option<(usize, u64)>> {
    let latest = folder::checkpoints(folder).pop().map(|(_, path)| open(&path)).transpose()?;
    Ok(latest.map(|(header, _)| (header.position.stage, header.position.stage_step)))
}

/// `model` with the best weights of the run in `folder`, ready for inference, and their step.
///
/// A run that has not been validated yet gives its latest weights. Build `model` as it was built
/// for training: parameters that `no_grad` took out are not stored.
pub fn load_best<M: Module>(model: M, folder: &Path) -> Result<(M, u64)> {
    let mut checkpoint = Checkpoint::read(&best_or_latest(folder)?, &model)?;
    Ok((checkpoint.load_into(model.valid()), checkpoint.header.position.step))
}

fn best_or_latest(folder: &Path) -> Result<PathBuf> {
    Some(folder::best_path(folder))
        .filter(|best| best.exists())
        .or_else(|| Some(folder::checkpoints(folder).pop()?.1))
        .ok_or_else(|| Error::Input(format!("{} has no checkpoint; train it first", folder.display())))
}

/// `model` as it was when a [rewarded](tacit_core::Stage::rewarded) stage began; `None` if none has.
pub fn load_start<M: Module>(model: M, folder: &Path) -> Result<Option<M>> {
    let path = Some(folder::start_path(folder)).filter(|path| path.exists());
    path.map(|path| Ok(Checkpoint::read(&path, &model)?.load_into(model.valid()))).transpose()
}

/// Makes a run that has no checkpoint yet go on from where the rewarded stage of the run in `from` began.
///
/// A stage starts its optimiser anew, so this equals training both runs' earlier stages, if their settings are the same.
pub fn branch(from: &Path, folder: &Path) -> Result<()> {
    let (header, bytes) = open(&folder::start_path(from))?;
    folder::write_atomically(&folder::checkpoint_path(folder, header.position.step), bytes)
}

/// Makes a run that has no checkpoint yet start from the best weights of the run in `from`, at step 0.
///
/// Each of those weights must have its place in `model`, whose other weights stay as they are.
pub fn start_from(from: &Path, model: &impl Module, folder: &Path) -> Result<()> {
    let path = best_or_latest(from)?;
    let (mut source, own) = (Checkpoint::load(&path, model)?, weights(model).into_iter().collect::<BTreeMap<_, _>>());
    source.tensors.retain(|name, _| name.starts_with("weights/"));
    for (name, flat) in &source.tensors {
        require!(
            own.get(name).is_some_and(|own| own.shape == flat.shape),
            "{name} of {} has no place in this model; use the settings that it was trained with",
            path.display()
        );
    }
    let merged = own.into_iter().chain(source.tensors).collect::<BTreeMap<_, _>>().into_iter().collect();
    write(&folder::checkpoint_path(folder, 0), &Header::new(source.header.base), merged)
}
