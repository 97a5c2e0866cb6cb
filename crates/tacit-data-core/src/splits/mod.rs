mod gathering;
mod line;
mod split;
mod spool;
mod stored;

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use gathering::{Gathered, Gathering};
use rayon::prelude::*;
pub use split::Split;
pub(crate) use split::identity;
use split::{PATIENCE, subject};
pub(crate) use spool::Spool;
use tacit_core::{Error, Example, Result, Streams, Task, require};

use crate::files::{self, Place, Row};
use crate::{DataConfig, Scratch};

/// With fewer texts than this, each is cut into its splits rather than held out whole.
const FEW_TEXTS: usize = 20;

/// Examples as text, in disjoint training, validation and test splits.
#[derive(Clone, Debug, Default)]
pub struct Splits {
    rows: [Vec<Row>; 3],
    /// The training split, if it is on disk.
    spool: Option<Arc<Spool>>,
}

impl Splits {
    /// A task's fixed problems, the same for every run. Without `train_examples`, training has none.
    pub fn from_task(task: &dyn Task, config: &DataConfig) -> Result<Self> {
        config.check()?;
        let mut splits = Self::default();
        for (split, count) in
            Split::ALL.into_iter().zip([config.train_examples, config.validation_examples, config.test_examples])
        {
            let rows = &mut splits.rows[split as usize];
            let mut seen = HashSet::new();
            let mut drawn = 0;
            let mut repeats = 0;
            while rows.len() < count {
                let indices = drawn..drawn + count - rows.len();
                drawn = indices.end;
                let draw = |index: usize| split.draw(task, Streams::new(0).named("fixed").at(index as u64));
                for example in indices.into_par_iter().map(draw).collect::<Result<Vec<_>>>()? {
                    repeats = if seen.insert(subject(task, &example)) { 0 } else { repeats + 1 };
                    match repeats {
                        0 => rows.push(Row::new(example, Place::generated())),
                        PATIENCE => return Err(split.used_up()),
                        _ => {}
                    }
                }
            }
        }
        Ok(splits)
    }

    /// A task's splits with `rows` as the held-out `split`. A training problem that is among them is left out.
    #[doc(hidden)]
    pub fn with_held_out(mut self, split: Split, rows: Vec<Row>, task: &dyn Task) -> Self {
        let taken: HashSet<_> = rows.iter().map(|row| identity(task, &row.example)).collect();
        self.rows[0].retain(|row| !taken.contains(&identity(task, &row.example)));
        self.rows[split as usize] = rows;
        self
    }

    /// Reads the files that `config` names, and holds out the splits that they lack.
    pub fn from_files(config: &DataConfig) -> Result<Self> {
        Self::from_reader(config, |path| files::read(path, config))
    }

    /// The same, but a training split that is over [`DataConfig::memory_mb`] goes into files in `scratch`.
    #[doc(hidden)]
    pub fn from_large_files(config: &DataConfig, scratch: &Scratch) -> Result<Self> {
        Self::gather(config, Some(scratch), &|path, each| files::read_each(path, config, each))
    }

    /// As [`Self::from_files`] for files of another format, which `read` turns into rows.
    pub fn from_reader(config: &DataConfig, read: impl Fn(&Path) -> Result<Vec<Row>>) -> Result<Self> {
        Self::gather(config, None, &|path, each| read(path)?.into_iter().try_for_each(each))
    }

    fn gather(config: &DataConfig, scratch: Option<&Scratch>, read: Reader<'_>) -> Result<Self> {
        config.check()?;
        let mut splits = Self::default();
        let mut train = Gathering::new(scratch, config.memory_mb);
        let mut unanswered = None;
        for (file, split) in [&config.file, &config.validation_file, &config.test_file].into_iter().zip(Split::ALL) {
            if split == Split::Train || !file.is_empty() {
                read(Path::new(file), &mut |row| {
                    if unanswered.is_none() && !row.example.has_answer() && !row.example.is_text() {
                        unanswered = Some(row.place.clone());
                    }
                    match row.split.filter(|_| split == Split::Train).unwrap_or(split) {
                        Split::Train => train.push(row)?,
                        other => splits.rows[other as usize].push(row),
                    }
                    Ok(())
                })?;
            }
            if let Some(stand_in) = Split::ALL.into_iter().find(|&other| train.is_empty() && splits.len(other) > 0) {
                log::warn!("{file} has no training split, so its {} split is trained on", stand_in.name());
                std::mem::take(&mut splits.rows[stand_in as usize]).into_iter().try_for_each(|row| train.push(row))?;
            }
        }
        if let Some(place) = unanswered.filter(|_| !config.optional_answers) {
            return Err(Error::Input("this row has no answer; add one, or set data.answer_column".into()).at(place));
        }
        splits.hold_out(train.finish()?, config).map_err(|error| error.at(&config.file))?;
        let [train, validation, test] = Split::ALL.map(|split| splits.len(split));
        log::info!("examples: {train} to train on, {validation} to validate and {test} to test");
        Ok(splits)
    }

    /// Rows that each name their split.
    pub(crate) fn from_rows(rows: Vec<Row>) -> Self {
        let mut splits = Self::default();
        rows.into_iter().for_each(|row| splits.rows[row.split.unwrap_or(Split::Train) as usize].push(row));
        splits
    }

    /// These rows as the test split, for a model that is only evaluated. The first stands in for the validation split.
    #[doc(hidden)]
    pub fn for_testing(rows: Vec<Row>) -> Self {
        Self { rows: [Vec::new(), rows.iter().take(1).cloned().collect(), rows], spool: None }
    }

    /// Logs a warning if any of these rows, which are meant for evaluation, are in the training split.
    pub fn warn_of_overlap<'a>(&self, rows: impl IntoIterator<Item = &'a Row>) {
        let asked: Vec<_> = rows.into_iter().map(Row::key).collect();
        let mut learned: HashMap<_, _> = asked.iter().map(|&key| (key, false)).collect();
        let note = |keys: Vec<u64>| {
            for key in keys {
                learned.entry(key).and_modify(|is_learned| *is_learned = true);
            }
        };
        match self.map_training(&Scratch::default(), "reading", Row::key, note) {
            Ok(()) => warn_of_leak(asked.iter().filter(|key| learned[key]).count()),
            Err(error) => log::warn!("cannot tell whether these examples were trained on: {error}"),
        }
    }

    /// Makes `train` the training split, less the rows for the splits that are still empty.
    fn hold_out(&mut self, mut train: Gathered, config: &DataConfig) -> Result<()> {
        let missing: Vec<_> =
            [Split::Validation, Split::Test].into_iter().filter(|&split| self.len(split) == 0).collect();
        if let Gathered::InMemory(texts) = &mut train
            && texts.len() < FEW_TEXTS
            && texts.iter().all(|row| row.example.is_text())
        {
            texts.iter_mut().try_for_each(|row| self.hold_out_tails(row, &missing, config))?;
            self.rows[0] = std::mem::take(texts);
            self.warn_of_overlap(self.rows[1..].iter().flatten());
            return Ok(());
        }
        // Rows that share a prompt share a split, and the order of the file makes no difference.
        let mut keys = match &train {
            Gathered::InMemory(rows) => rows.par_iter().map(Row::key).collect(),
            Gathered::OnDisk(disk) => disk.keys()?,
        };
        keys.par_sort_unstable();
        keys.dedup();
        let distinct = keys.len();
        require!(
            distinct > missing.len(),
            "{distinct} different examples are too few to hold some out; give at least {}",
            missing.len() + 1
        );
        let mut held = HashMap::new();
        for &split in &missing {
            let most = if split == Split::Test { config.test_examples } else { config.validation_examples };
            let count = ((distinct as f64 * config.held_out) as usize).clamp(1, most);
            held.extend(keys[held.len()..].iter().take(count).map(|&key| (key, split)));
        }
        let is_learned = |row: &&Row| keys[held.len()..].binary_search(&row.key()).is_ok();
        warn_of_leak(self.rows[1..].iter().flatten().filter(is_learned).count());
        drop(keys);
        let held_out = match train {
            Gathered::InMemory(mut rows) => {
                let held_out =
                    rows.extract_if(.., |row| held.contains_key(&row.key())).map(|row| (row.key(), row)).collect();
                self.rows[0] = rows;
                held_out
            }
            Gathered::OnDisk(disk) => {
                let (held_out, spool) = disk.split(|key| held.contains_key(&key))?;
                self.spool = Some(Arc::new(spool));
                held_out
            }
        };
        held_out.into_iter().for_each(|(key, row)| self.rows[held[&key] as usize].push(row));
        Ok(())
    }

    fn hold_out_tails(&mut self, row: &mut Row, missing: &[Split], config: &DataConfig) -> Result<()> {
        let text = &mut row.example.text;
        let length = ((text.len() as f64 * config.held_out) as usize).max(8);
        require!(text.len() >= 40, "a text is too short to hold some of it out; give at least 40 characters");
        for &split in missing.iter().rev() {
            let tail = text.split_off(text.floor_char_boundary(text.len() - length));
            self.rows[split as usize].push(Row::new(Example::from_text(tail), row.place.clone()));
        }
        Ok(())
    }

    /// The same without the training split, which evaluation does not need.
    pub fn held_out(&self) -> Self {
        Self { rows: [Vec::new(), self.rows[1].clone(), self.rows[2].clone()], spool: None }
    }

    /// The number of rows in a split.
    pub fn len(&self, split: Split) -> usize {
        self.spool_of(split).map_or(self.rows[split as usize].len(), |spool| spool.rows as usize)
    }

    /// The rows of a split. A run's large training split is on disk, and this reads all of it into memory; where
    /// [`Self::sample`] will do, use that.
    ///
    /// # Panics
    /// If that file can no longer be read.
    pub fn rows(&self, split: Split) -> &[Row] {
        self.spool_of(split).map_or(&self.rows[split as usize], |spool| spool.all())
    }

    /// The examples of a split, as [`Self::rows`] has them.
    pub fn examples(&self, split: Split) -> impl Iterator<Item = &Example> + Send {
        self.rows(split).iter().map(|row| &row.example)
    }

    /// The training split's rows; or of a large one, some thousands from all over it. Those include a row of each class,
    /// and of each kind: text or question, with or without an image, an answer or steps.
    pub fn sample(&self) -> &[Row] {
        self.spool.as_ref().map_or(&self.rows[0], |spool| spool.sample())
    }

    /// Whether the training split is on disk.
    #[doc(hidden)]
    pub fn is_large(&self) -> bool {
        self.spool.is_some()
    }

    pub(crate) fn spool_of(&self, split: Split) -> Option<&Arc<Spool>> {
        self.spool.as_ref().filter(|_| split == Split::Train)
    }

    /// Does `work` on every training row, in parallel, and gives the results to `take` a part at a time.
    pub(crate) fn map_training<T: Send>(
        &self,
        scratch: &Scratch,
        task: &'static str,
        work: impl Fn(&Row) -> T + Sync,
        mut take: impl FnMut(Vec<T>),
    ) -> Result<()> {
        let mut take = |results| {
            take(results);
            Ok(())
        };
        match &self.spool {
            Some(spool) => spool.map((scratch, task), |row, _| Ok(work(&row)), take),
            None => take(self.rows[0].par_iter().map(&work).collect()),
        }
    }
}

type Reader<'a> = &'a dyn Fn(&Path, &mut dyn FnMut(Row) -> Result<()>) -> Result<()>;

fn warn_of_leak(leaked: usize) {
    if leaked > 0 {
        log::warn!("{leaked} of the examples to measure on are also in the training data, which flatters the results");
    }
}
