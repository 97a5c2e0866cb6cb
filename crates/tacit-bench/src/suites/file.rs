//! A suite as a TOML file: tables whose rows are recipes.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tacit::internal::FORMAT;
use tacit::{Length, Recipe};
use tacit_core::{Error, Result, require, require_within};

use crate::budget::Budget;
use crate::options::Options;
use crate::runner::{FIRST_SEED, Job, Runner};

const MAX_SUITE_BYTES: u64 = 1 << 20;
/// Leaves room for the length and the seed in a folder's name, which most file systems limit to 255 bytes.
const MAX_NAME_BYTES: usize = 180;

pub const BUILT_IN: &[(&str, &str)] = &[
    ("default", include_str!("../../suites/default.toml")),
    ("public", include_str!("../../suites/public.toml")),
    ("worded", include_str!("../../suites/worded.toml")),
    ("compose", include_str!("../../suites/compose.toml")),
    ("planning", include_str!("../../suites/planning.toml")),
    ("ablations", include_str!("../../suites/ablations.toml")),
    ("silent", include_str!("../../suites/silent.toml")),
    ("visual", include_str!("../../suites/visual.toml")),
    ("recursive", include_str!("../../suites/recursive.toml")),
    ("rl", include_str!("../../suites/rl.toml")),
    ("digits", include_str!("../../suites/digits.toml")),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Suite {
    #[serde(default, rename = "format")]
    _format: i64,
    pub tables: Vec<Table>,
    /// What recipe files are relative to. A built-in suite has none.
    #[serde(skip)]
    folder: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    pub title: String,
    first_seed: Option<u64>,
    /// The time of every run, by the clock, in place of its recipe's steps.
    minutes: Option<f64>,
    /// Assignments for every row.
    #[serde(default)]
    pub set: Vec<String>,
    /// More columns: each one's heading, and the key of its figure. A heading that ends in % shows a share.
    #[serde(default)]
    pub columns: Vec<(String, String)>,
    /// Whether those columns show their spread over seeds.
    #[serde(default)]
    pub spreads: bool,
    /// Whether it shows what scores without training.
    #[serde(default)]
    pub floors: bool,
    /// The test accuracy from which a run counts as solved.
    pub solved: Option<f64>,
    /// The keys of two of its columns, to plot the second against the first.
    plot: Option<[String; 2]>,
    pub rows: Vec<Row>,
    #[serde(default)]
    pub published: Vec<Published>,
}

/// A score from elsewhere, to read a table beside.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Published {
    pub label: String,
    pub accuracy: String,
    pub cost: String,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Row {
    /// A built-in recipe, or a TOML file.
    pub recipe: String,
    label: Option<String>,
    /// Another recipe, whose number of steps in a stage this one takes.
    as_long_as: Option<String>,
    #[serde(default)]
    pub set: Vec<String>,
    seeds: Option<u64>,
    /// Whether `set` changes only reinforcement learning, which then starts from the plain recipe's earlier stages.
    #[serde(default)]
    branches: bool,
    /// The label of the row to branch from, in place of the plain recipe. Its settings come first.
    trunk: Option<String>,
    /// The labels of other rows of its table, to give its difference from.
    #[serde(default)]
    pub against: Vec<String>,
    /// The name of the line that it is a point of, in its table's plot.
    pub line: Option<String>,
}

impl Suite {
    pub fn built_in(text: &str) -> Self {
        toml::from_str(text).expect("a built-in suite is valid")
    }

    pub fn read(path: &Path) -> Result<Self> {
        let shown = path.display();
        let size = std::fs::metadata(path).map_err(|cause| Error::reading(path, cause))?.len();
        require!(size <= MAX_SUITE_BYTES, "{shown} is over 1 MiB, so it is no suite; give data with --data");
        let text = tacit_data_core::files::read_text(path)?;
        let invalid = |cause: toml::de::Error| Error::Input(format!("{shown}: {cause}"));
        let keys: toml::Table = text.parse().map_err(invalid)?;
        let format = keys.get("format").cloned().unwrap_or(FORMAT.into());
        tacit_core::storage::require_format(path, &format, toml::Value::from(FORMAT))?;
        require!(
            keys.get("tables").is_some_and(|tables| tables.as_array().is_none_or(|tables| !tables.is_empty())),
            "{shown} has no tables; add a [[tables]] with a title and rows, or train a recipe with `tacit train`"
        );
        let suite: Self = toml::from_str(&text).map_err(invalid)?;
        for table in &suite.tables {
            let Table { title, rows, minutes, solved, plot, .. } = table;
            require!(
                plot.is_none() || table.plotted().is_some(),
                "{shown}: the plot of {title:?} names a key that none of its columns has; add both keys to `columns`"
            );
            require_within!(format!("{shown}: solved of {title:?}"), solved.unwrap_or(1.0), 0.0..=1.0);
            require_within!(format!("{shown}: minutes of {title:?}"), minutes.unwrap_or(1.0), 0.01..=1e6);
            require!(
                !rows.is_empty(),
                "{shown}: the table {title:?} has no rows; add one such as {{ recipe = \"ntp-star\" }}"
            );
            for row in rows {
                require!(
                    minutes.is_none() || (row.as_long_as.is_none() && !row.branches && row.trunk.is_none()),
                    "{shown}: the table {title:?} has `minutes`, so its rows take no `as_long_as`, `branches` or `trunk`; leave one out"
                );
                require_within!(format!("{shown}: seeds of {:?}", row.recipe), row.seeds.unwrap_or(1), 1..=100);
            }
            let labels: Vec<_> = rows.iter().map(Row::label).collect();
            for (row, own) in rows.iter().zip(&labels) {
                require!(
                    row.trunk.is_none() || table.trunk(row).is_some(),
                    "{shown}: the row {own:?} cannot branch from its `trunk`; give the label of a row that has the same recipe, and does not branch"
                );
                for label in &row.against {
                    require!(
                        label != own && labels.contains(label),
                        "{shown}: the row {own:?} is set against {label:?}, which is no other row of its table; use one of {:?}",
                        labels.iter().filter(|other| *other != own).collect::<Vec<_>>()
                    );
                }
            }
        }
        Ok(Self { folder: path.parent().map(PathBuf::from), ..suite })
    }

    fn recipe(&self, name: &str, runner: &Runner<'_>) -> Result<Recipe> {
        match &self.folder {
            Some(folder) if name.to_lowercase().ends_with(".toml") => Recipe::from_file(folder.join(name)),
            _ => Ok(runner.context.registry().built_in(name)?.recipe),
        }
    }

    /// A row's run for each of its seeds.
    pub fn jobs(&self, table: &Table, row: &Row, runner: &Runner<'_>) -> Result<Vec<Job>> {
        let options = runner.options;
        let recipe = self.recipe(&row.recipe, runner)?;
        let model_of_length = self.recipe(row.as_long_as.as_ref().unwrap_or(&row.recipe), runner)?;
        let steps = model_of_length.resolve(runner.context.registry())?.train.steps;
        let first = options.seed.or(table.first_seed).unwrap_or(FIRST_SEED);
        let trunks = table.trunk(row).map(|trunk| self.jobs(table, &trunk, runner)).transpose()?.unwrap_or_default();

        let minutes = table.minutes(options);
        let length = match (minutes, options.seconds) {
            (Some(minutes), _) => format!("{minutes}-minutes"),
            (_, Some(seconds)) => format!("{seconds}-seconds"),
            _ => format!("{}-steps", options.steps.unwrap_or(steps)),
        };
        let name = format!("{}-{length}", folder_name(&[&[row.label()], &table.set[..]].concat().join(" ")));
        let recipe = match minutes {
            Some(minutes) => recipe.with_length(Length::Minutes(minutes)),
            None => recipe.set("train.steps", steps),
        };
        let own = table.settings(row);
        let job = |count: u64| {
            let job = runner.job(&name, recipe.clone(), &own, first.saturating_add(count))?;
            let budget = minutes.map_or(job.budget, |minutes| Budget::Clock(60.0 * minutes));
            Ok(Job { trunk: trunks.get(count as usize).cloned().map(Box::new), budget, ..job })
        };
        // A built-in suite says where it takes more than one seed.
        let seeds = match self.folder {
            Some(_) => row.seeds.unwrap_or(options.seeds),
            None if options.seeds_for_every_row => options.seeds,
            None => row.seeds.unwrap_or(1),
        };
        (0..seeds).map(job).collect()
    }
}

impl Table {
    /// The time of each run, unless a flag gives another length.
    pub fn minutes(&self, options: &Options) -> Option<f64> {
        self.minutes.filter(|_| options.seconds.is_none() && options.steps.is_none())
    }

    /// The row whose earlier stages `row` starts from, with `row`'s seeds.
    fn trunk(&self, row: &Row) -> Option<Row> {
        let Some(label) = &row.trunk else {
            return row.branches.then(|| Row { set: Vec::new(), branches: false, label: None, ..row.clone() });
        };
        let mut trunks = self.rows.iter().filter(|other| !other.branches && other.trunk.is_none());
        let trunk = trunks.find(|other| other.label() == *label && other.recipe == row.recipe)?;
        Some(Row { seeds: row.seeds, ..trunk.clone() })
    }

    /// All assignments for `row`. Later ones win.
    pub fn settings(&self, row: &Row) -> Vec<String> {
        [&self.set[..], &self.trunk(row).map(|trunk| trunk.set).unwrap_or_default(), &row.set].concat()
    }

    /// The heading and key of each axis of its plot.
    pub fn plotted(&self) -> Option<[&(String, String); 2]> {
        let [x, y] = self.plot.as_ref()?.each_ref().map(|key| self.columns.iter().find(|column| column.1 == *key));
        Some([x?, y?])
    }

    /// A table whose rows come from elsewhere.
    pub fn titled(title: String, columns: Vec<(String, String)>) -> Self {
        Self { title, columns, spreads: true, ..Self::default() }
    }
}

impl Row {
    pub fn label(&self) -> String {
        let changes = self.set.iter().map(|change| without_section(change));
        let generated = || [self.recipe.as_str()].into_iter().chain(changes).collect::<Vec<_>>().join(" ");
        self.label.clone().unwrap_or_else(generated)
    }
}

fn without_section(assignment: &str) -> &str {
    assignment.split_once('.').filter(|(section, _)| !section.contains('=')).map_or(assignment, |(_, rest)| rest)
}

/// `text` as one short name, which cannot lead out of the suite's folder.
fn folder_name(text: &str) -> String {
    let is_kept = |symbol: char| symbol.is_alphanumeric() || "+-_.,[]".contains(symbol);
    let name = text.replace(|symbol| !is_kept(symbol), "-");
    if name.len() <= MAX_NAME_BYTES {
        return name;
    }
    format!(
        "{}-{:016x}",
        &name[..name.floor_char_boundary(MAX_NAME_BYTES - 17)],
        tacit_core::stable_hash(text.as_bytes())
    )
}
