mod split;

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::Path;

use rayon::prelude::*;
pub use split::Split;
use split::{PATIENCE, subject};
use tacit_core::{Error, Example, Result, Streams, Task, require, storage};

use crate::files::{self, Place, Row};
use crate::{DataConfig, images};

/// With fewer texts than this, each is cut into its splits rather than held out whole.
const FEW_TEXTS: usize = 20;

/// Examples as text, in disjoint training, validation and test splits.
#[derive(Clone, Debug, Default)]
pub struct Splits([Vec<Row>; 3]);

impl Splits {
    /// A task's fixed problems, the same for every run. Without `train_examples`, training has none.
    pub fn from_task(task: &dyn Task, config: &DataConfig) -> Result<Self> {
        config.check()?;
        let mut splits = Self::default();
        for (split, count) in
            Split::ALL.into_iter().zip([config.train_examples, config.validation_examples, config.test_examples])
        {
            let rows = &mut splits.0[split as usize];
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

    /// Reads the files that `config` names, and holds out the splits that they lack.
    pub fn from_files(config: &DataConfig) -> Result<Self> {
        Self::from_reader(config, |path| files::read(path, config))
    }

    /// The same for files of another format, which `read` turns into rows.
    pub fn from_reader(config: &DataConfig, read: impl Fn(&Path) -> Result<Vec<Row>>) -> Result<Self> {
        config.check()?;
        let mut splits = Self::default();
        for (file, split) in [&config.file, &config.validation_file, &config.test_file].into_iter().zip(Split::ALL) {
            if split == Split::Train || !file.is_empty() {
                let rows = read(Path::new(file))?;
                let place = |row: &Row| row.split.filter(|_| split == Split::Train).unwrap_or(split) as usize;
                rows.into_iter().for_each(|row| splits.0[place(&row)].push(row));
            }
            if let Some(stand_in) = Split::ALL
                .into_iter()
                .find(|&other| !splits.rows(other).is_empty())
                .filter(|&first| first != Split::Train)
            {
                log::warn!("{file} has no training split, so its {} split is trained on", stand_in.name());
                splits.0.swap(0, stand_in as usize);
            }
        }
        let lacks_answer = |row: &&Row| !row.example.has_answer() && !row.example.is_text();
        if let Some(row) = splits.0.iter().flatten().find(lacks_answer).filter(|_| !config.optional_answers) {
            return Err(
                Error::Input("this row has no answer; add one, or set data.answer_column".into()).at(&row.place)
            );
        }
        let missing: Vec<_> =
            [Split::Validation, Split::Test].into_iter().filter(|&split| splits.rows(split).is_empty()).collect();
        splits.hold_out(&missing, config).map_err(|error| error.at(&config.file))?;

        splits.warn_of_overlap(splits.0[1..].iter().flatten());
        let [train, validation, test] = splits.0.each_ref().map(Vec::len);
        log::info!("examples: {train} to train on, {validation} to validate and {test} to test");
        Ok(splits)
    }

    /// Rows that each name their split.
    pub(crate) fn from_rows(rows: Vec<Row>) -> Self {
        let mut splits = Self::default();
        rows.into_iter().for_each(|row| splits.0[row.split.unwrap_or(Split::Train) as usize].push(row));
        splits
    }

    /// Logs a warning if any of these rows, which are meant for evaluation, are in the training split.
    pub fn warn_of_overlap<'a>(&self, rows: impl IntoIterator<Item = &'a Row>) {
        let learned: HashSet<_> = self.rows(Split::Train).iter().map(Row::key).collect();
        let leaked = rows.into_iter().filter(|row| learned.contains(&row.key())).count();
        if leaked > 0 {
            log::warn!(
                "{leaked} of the examples to measure on are also in the training data, which flatters the results"
            );
        }
    }

    fn hold_out(&mut self, missing: &[Split], config: &DataConfig) -> Result<()> {
        let mut train = std::mem::take(&mut self.0[0]);
        if train.len() < FEW_TEXTS && train.iter().all(|row| row.example.is_text()) {
            for row in &mut train {
                let length = ((row.example.text.len() as f64 * config.held_out) as usize).max(8);
                require!(
                    row.example.text.len() >= 40,
                    "a text is too short to hold some of it out; give at least 40 characters"
                );
                for &split in missing.iter().rev() {
                    let text = &mut row.example.text;
                    let tail = text.split_off(text.floor_char_boundary(text.len() - length));
                    self.0[split as usize].push(Row::new(Example::from_text(tail), row.place.clone()));
                }
            }
            self.0[0] = train;
            return Ok(());
        }
        // Rows that share a prompt share a split, and the order of the file makes no difference.
        let mut keys: BTreeSet<u64> = train.iter().map(|row| row.key()).collect();
        let distinct = keys.len();
        require!(
            distinct > missing.len(),
            "{distinct} different examples are too few to hold some out; give at least {}",
            missing.len() + 1
        );
        for &split in missing {
            let most = if split == Split::Test { config.test_examples } else { config.validation_examples };
            let count = ((distinct as f64 * config.held_out) as usize).clamp(1, most);
            let held: HashSet<u64> = (0..count).filter_map(|_| keys.pop_first()).collect();
            self.0[split as usize] = train.extract_if(.., |row| held.contains(&row.key())).collect();
        }
        self.0[0] = train;
        Ok(())
    }

    /// The same without the training split, which evaluation does not need.
    pub fn held_out(&self) -> Self {
        Self([Vec::new(), self.0[1].clone(), self.0[2].clone()])
    }

    /// The rows of a split.
    pub fn rows(&self, split: Split) -> &[Row] {
        &self.0[split as usize]
    }

    /// The examples of a split.
    pub fn examples(&self, split: Split) -> impl Iterator<Item = &Example> + Send {
        self.rows(split).iter().map(|row| &row.example)
    }

    /// Writes each split into `folder` as JSON Lines, with a copy of each image file, so that it stands alone.
    /// `checksums.json` there lets [`Self::load`] notice damage.
    pub fn save(&self, folder: &Path) -> Result<()> {
        let mut names = BTreeSet::new();
        let mut line = |row: &Row| {
            let mut example = images::inlined(row.example.clone());
            if example.has_image() && !images::is_inline(&example.image) {
                let extension = Path::new(&example.image).extension().unwrap_or_default().to_string_lossy();
                let name = format!("images/{:016x}.{extension}", row.image_key());
                if names.insert(name.clone()) {
                    let source = Path::new(&example.image);
                    let bytes = fs::read(source).map_err(|cause| Error::reading(source, cause))?;
                    let copy = folder.join(&name);
                    let copied = fs::create_dir_all(folder.join("images")).and_then(|()| fs::write(&copy, bytes));
                    copied.map_err(|cause| Error::writing(&copy, cause))?;
                }
                example.image = name;
            }
            Ok(serde_json::to_string(&example).expect("an example is plain text") + "\n")
        };
        let files = Split::ALL.map(|split| format!("{}.jsonl", split.name()));
        for (split, file) in Split::ALL.into_iter().zip(&files) {
            storage::write(&folder.join(file), self.rows(split).iter().map(&mut line).collect::<Result<String>>()?)?;
        }
        storage::write_manifest(folder, names.into_iter().chain(files))
    }

    /// Reads what [`Self::save`] wrote.
    pub fn load(folder: &Path) -> Result<Self> {
        storage::verify_manifest(folder)?;
        let mut splits = Self::default();
        for split in Split::ALL {
            let path = folder.join(format!("{}.jsonl", split.name()));
            let text = fs::read_to_string(&path).map_err(|cause| Error::reading(&path, cause))?;
            let file = Place::of_file(&path);
            for (line, number) in text.lines().zip(1..) {
                let damaged = |cause| {
                    Error::Input(format!("the run's data is damaged ({cause}); restore it from a copy"))
                        .at(file.line(number))
                };
                let mut example: Example = serde_json::from_str(line).map_err(damaged)?;
                example.image = images::resolve(&example.image, &path);
                splits.0[split as usize].push(Row::new(example, file.line(number)));
            }
        }
        Ok(splits)
    }
}
