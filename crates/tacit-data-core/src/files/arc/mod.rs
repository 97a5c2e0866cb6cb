//! ARC-AGI tasks: one JSON file each, or the competition's files of challenges and solutions.
//!
//! Every task's demonstration pairs are trained on, under each augmentation, and each of those is a
//! puzzle with its own embedding. No test pair is in the training or the validation split.

mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tacit_core::{Example, Result, require, require_within};
use view::{TOO_LARGE, View};

use super::archive::{self, Member};
use super::{Place, Row};
use crate::{DataConfig, Split, Splits};

/// What a canvas is written in.
pub const SYMBOLS: &str = ".0123456789";
const LARGEST_SIDE: usize = 30;
const FORM: &str =
    r#"{"train": [{"input": GRID, "output": GRID}], "test": [{"input": GRID}]}, with colours from 0 to 9"#;

type Grid = Vec<Vec<u8>>;

/// How ARC tasks become examples.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ArcConfig {
    /// Cells along the side of the canvas. A pair that it cannot hold is not learned, and counts as wrong. Default 30.
    pub canvas: usize,
    /// The augmented versions of each task, the original included: 2 to 1000. Default 8.
    pub augmentations: usize,
}

impl Default for ArcConfig {
    fn default() -> Self {
        Self { canvas: LARGEST_SIDE, augmentations: 8 }
    }
}

#[derive(Deserialize)]
struct Pair {
    input: Grid,
    output: Option<Grid>,
}

#[derive(Deserialize)]
struct Pairs {
    train: Vec<Pair>,
    test: Vec<Pair>,
}

impl Pairs {
    /// What makes it the same task, in whatever order its pairs are listed.
    fn inputs(&self) -> [BTreeSet<Grid>; 2] {
        [&self.train, &self.test].map(|pairs| pairs.iter().map(|pair| pair.input.clone()).collect())
    }
}

struct Task {
    pairs: Pairs,
    place: Place,
    /// The split that its file's path names.
    part: Option<Split>,
}

/// Whether a file, folder or archive holds ARC tasks.
pub fn is_at(path: &Path) -> bool {
    archive::starts_with(path, |member| member.is_json() && member.head().contains(r#""input":[["#))
}

/// The file of solutions that belongs to a file of challenges.
fn solutions_beside(path: &Path) -> Option<PathBuf> {
    let (start, end) = path.file_name()?.to_str()?.rsplit_once("challenges")?;
    Some(path.with_file_name(format!("{start}solutions{end}"))).filter(|beside| path.is_file() && beside.is_file())
}

fn read_tasks(path: &Path) -> Result<BTreeMap<String, Task>> {
    let mut tasks = BTreeMap::<String, Task>::new();
    // Solutions go by the order of the test inputs, which may differ from one file to another.
    let mut solutions = BTreeMap::<String, Vec<(String, Vec<Grid>)>>::new();
    let mut test_inputs = BTreeMap::<(String, String), Vec<Grid>>::new();
    let mut read = |mut member: Member<'_>| {
        let stem = member.stem().to_owned();
        let set = member.name.rsplit_once(['_', '-']).map_or(String::new(), |(set, _)| set.into());
        let found = match stem.rsplit(['_', '-']).next() {
            _ if !member.is_json() || stem.ends_with("submission") => BTreeMap::new(),
            Some("challenges") => member.json(&format!("an object of tasks by name, each {FORM}"))?,
            Some("solutions") => {
                let found: BTreeMap<_, _> = member.json("an object of lists of grids, by the task's name")?;
                found
                    .into_iter()
                    .for_each(|(name, grids)| solutions.entry(name).or_default().push((set.clone(), grids)));
                BTreeMap::new()
            }
            _ => BTreeMap::from([(stem, member.json::<Pairs>(FORM)?)]),
        };
        // The last folder or file that names a split decides.
        let part = member.name.rsplit('/').find_map(Split::mentioned_in);
        for (name, pairs) in found {
            let inputs = pairs.inputs();
            test_inputs.insert((set.clone(), name.clone()), pairs.test.iter().map(|pair| pair.input.clone()).collect());
            let task = tasks.entry(name.clone()).or_insert(Task { pairs, place: member.place.clone(), part });
            // The competition's files list some tasks twice, under two splits.
            require!(
                task.pairs.inputs() == inputs,
                "{} and {} hold different tasks named {name}; rename one",
                task.place,
                member.place
            );
            task.part = task.part.filter(|_| part != Some(Split::Test)).or(part);
        }
        Ok(ControlFlow::Continue(()))
    };
    archive::each_member(path, &mut read)?;
    if let Some(beside) = solutions_beside(path) {
        log::info!("reading the solutions in {}", beside.display());
        archive::each_member(&beside, &mut read)?;
    }
    require!(!tasks.is_empty(), "{} holds no ARC task; give JSON files of the form {FORM}", path.display());
    for (name, Task { pairs, place, .. }) in &mut tasks {
        for (set, outputs) in solutions.remove(name).unwrap_or_default() {
            let own_order = || pairs.test.iter().map(|pair| pair.input.clone()).collect();
            for (input, output) in
                test_inputs.remove(&(set, name.clone())).unwrap_or_else(own_order).iter().zip(outputs)
            {
                let asked = pairs.test.iter_mut().filter(|pair| pair.input == *input);
                asked.for_each(|pair| pair.output = Some(output.clone()));
            }
        }
        check(pairs).map_err(|error| error.at(format_args!("{place}, task {name}")))?;
    }
    Ok(tasks)
}

fn check(Pairs { train, test }: &Pairs) -> Result<()> {
    require!(!train.is_empty() && !test.is_empty(), "a list of pairs is empty; write the task as {FORM}");
    for (list, pairs) in [("train", train), ("test", test)] {
        for (pair, number) in pairs.iter().zip(1..) {
            require!(list == "test" || pair.output.is_some(), "{list} pair {number} has no output; add it");
            for grid in pair.output.iter().chain([&pair.input]) {
                let sides = [grid.len(), grid.first().map_or(0, Vec::len)];
                require!(
                    sides.iter().all(|side| (1..=LARGEST_SIDE).contains(side))
                        && grid.iter().all(|row| row.len() == sides[1]),
                    "{list} pair {number} has a grid of the wrong shape; give 1 to {LARGEST_SIDE} rows of one length up to {LARGEST_SIDE}"
                );
                require!(
                    grid.iter().flatten().all(|&colour| colour < 10),
                    "{list} pair {number} has a colour above 9; use 0 to 9"
                );
            }
        }
    }
    Ok(())
}

impl ArcConfig {
    /// The splits of the tasks at `path`.
    ///
    /// The test split is the tasks whose path says `test`, or else `evaluation`, or else all. Validation takes one
    /// demonstration pair from each of some tasks under one augmentation; the others still train on it.
    pub fn splits(&self, path: &Path, config: &DataConfig) -> Result<Splits> {
        require_within!("arc.canvas", self.canvas, 1..=LARGEST_SIDE);
        require_within!("arc.augmentations", self.augmentations, 2..=1000);
        let tasks = read_tasks(path)?;
        let mut rows = Vec::new();
        let mut left_out = 0;
        let mut validating = 0;
        let tested = [Split::Test, Split::Validation]
            .into_iter()
            .find(|&part| tasks.values().any(|task| task.part == Some(part)));
        for (index, (name, task)) in tasks.iter().enumerate() {
            for number in 0..self.augmentations {
                let view = View::new(name, number);
                let row = |(place, pair): (usize, &Pair), split| {
                    let answer = pair.output.as_ref().map(|grid| view.write(grid, self.canvas));
                    let mut example = Example::new(view.write(&pair.input, self.canvas), answer.unwrap_or_default());
                    example.id = format!("{name}/{place}/{number}");
                    example.puzzle = Some(index * self.augmentations + number);
                    Row { split: Some(split), ..Row::new(example, task.place.clone()) }
                };
                let mut shown: Vec<_> =
                    task.pairs.train.iter().enumerate().map(|pair| row(pair, Split::Train)).collect();
                shown.retain(|row| row.example.prompt != TOO_LARGE && row.example.answer != TOO_LARGE);
                left_out += if number == 0 { task.pairs.train.len() - shown.len() } else { 0 };
                if let Some(last) = shown.last_mut().filter(|_| number == 1 && validating < config.validation_examples)
                {
                    last.split = Some(Split::Validation);
                    validating += 1;
                }
                rows.extend(shown);
                if tested.is_none() || task.part == tested {
                    let asked = task.pairs.test.iter().enumerate().map(|pair| row(pair, Split::Test));
                    rows.extend(asked.filter(|row| number == 0 || row.example.prompt != TOO_LARGE));
                }
            }
        }
        require!(validating > 0, "a canvas of {} holds no demonstration pair; raise arc.canvas", self.canvas);
        if left_out > 0 {
            log::warn!("{left_out} demonstration pairs are left out, as they exceed arc.canvas = {}", self.canvas);
        }
        log::info!("{} tasks, each in {} forms", tasks.len(), self.augmentations);
        Ok(Splits::from_rows(rows))
    }

    /// Undoes each prediction's augmentation, and takes the two commonest grids for each test input.
    pub fn attempts<'a>(&self, predictions: impl IntoIterator<Item = (&'a Example, String)>) -> Attempts {
        let mut tasks = BTreeMap::<String, BTreeMap<usize, Ballot>>::new();
        for (example, prediction) in predictions {
            let parts: Vec<_> = example.id.rsplitn(3, '/').collect();
            let [number, place, name] = parts[..] else { continue };
            let (Ok(number), Ok(place)) = (number.parse(), place.parse()) else { continue };
            let view = View::new(name, number);
            let ballot = tasks.entry(name.into()).or_default().entry(place).or_default();
            ballot.is_scored = !example.answer.is_empty();
            ballot.answer = view.read(&example.answer, self.canvas);
            if let Some(grid) = view.read(&prediction, self.canvas).filter(|_| example.prompt != TOO_LARGE) {
                match ballot.votes.iter_mut().find(|(other, _)| *other == grid) {
                    Some((_, votes)) => *votes += 1,
                    None => ballot.votes.push((grid, 1)),
                }
                ballot.votes.sort_by_key(|&(_, votes)| std::cmp::Reverse(votes));
            }
        }
        Attempts(tasks)
    }
}

#[derive(Debug, Default)]
struct Ballot {
    /// The commonest first.
    votes: Vec<(Grid, usize)>,
    is_scored: bool,
    answer: Option<Grid>,
}

/// The grids that were voted for, for each test input of each task.
#[derive(Debug)]
pub struct Attempts(BTreeMap<String, BTreeMap<usize, Ballot>>);

impl Attempts {
    /// The competition's score with this many attempts: the mean over tasks of the fraction of their outputs found.
    pub fn score(&self, attempts: usize) -> Option<f64> {
        let is_found =
            |ballot: &&Ballot| ballot.votes.iter().take(attempts).any(|(grid, _)| Some(grid) == ballot.answer.as_ref());
        let scored = self.0.values().filter(|inputs| inputs.values().all(|ballot| ballot.is_scored));
        let shares: Vec<_> =
            scored.map(|inputs| inputs.values().filter(is_found).count() as f64 / inputs.len() as f64).collect();
        (!shares.is_empty()).then(|| shares.iter().sum::<f64>() / shares.len() as f64)
    }

    /// The competition's `submission.json`. An attempt without a grid is `[[0]]`.
    pub fn submission(&self) -> Value {
        let attempts = |ballot: &Ballot| {
            let [first, second] =
                [0, 1].map(|rank| ballot.votes.get(rank).map_or(vec![vec![0]], |(grid, _)| grid.clone()));
            json!({"attempt_1": first, "attempt_2": second})
        };
        Value::Object(
            self.0.iter().map(|(name, inputs)| (name.clone(), inputs.values().map(attempts).collect())).collect(),
        )
    }
}
