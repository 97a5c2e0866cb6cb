//! Data sets that have a format, and a way of scoring, of their own.

mod classifier;
pub mod digits;

use std::path::Path;

use serde_json::{Map, Value, json};
use tacit_core::{Prediction, Result, Sequence};
use tacit_data::files::arc::{self, ArcConfig, Attempts};
use tacit_data::files::digits::DigitsConfig;
use tacit_data::files::{self, Row, sudoku};
use tacit_data::{DataConfig, Dataset, Split, Splits};

use crate::recipe::Recipe;
use crate::registry;
use crate::run::Run;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Published {
    Sudoku,
    Arc,
    Digits,
}

/// The task whose format a file has.
pub fn task_at(path: &str) -> Option<&'static str> {
    let is_at = |published| match published {
        Published::Sudoku => sudoku::is_at(Path::new(path)),
        Published::Arc => arc::is_at(Path::new(path)),
        Published::Digits => files::digits::is_at(Path::new(path)),
    };
    // Looking into a pipe would use up its start.
    let stays = Path::new(path).is_file() || Path::new(path).is_dir();
    registry::tasks().find(|entry| stays && entry.published.is_some_and(is_at)).map(|entry| entry.name)
}

/// Hands over each row of a file, read as the recipe's task reads it.
pub fn read_each(
    recipe: &Recipe,
    path: &Path,
    config: &DataConfig,
    mut each: impl FnMut(Row) -> Result<()>,
) -> Result<()> {
    match Published::of(recipe) {
        None => files::read_each(path, config, each),
        Some(Published::Sudoku) => sudoku::read_each(path, config, &mut each),
        Some(Published::Digits) => recipe.task_settings::<DigitsConfig>()?.read(path)?.into_iter().try_for_each(each),
        Some(Published::Arc) => {
            let splits = recipe.task_settings::<ArcConfig>()?.splits(path, config)?;
            [Split::Train, Split::Validation, Split::Test]
                .into_iter()
                .flat_map(|split| splits.rows(split))
                .cloned()
                .try_for_each(each)
        }
    }
}

impl Published {
    /// The format of the recipe's files. Those of Sudoku are 9×9.
    pub fn of(recipe: &Recipe) -> Option<Self> {
        registry::task(&recipe.task).ok()?.published
    }

    /// The characters of its examples, where no task gives them.
    pub fn symbols(self) -> Option<&'static str> {
        match self {
            Self::Sudoku => None,
            Self::Arc => Some(arc::SYMBOLS),
            Self::Digits => Some(files::digits::SYMBOLS),
        }
    }

    pub fn splits(self, recipe: &Recipe, config: &DataConfig) -> Result<Splits> {
        if self == Self::Arc {
            tacit_core::require!(
                config.validation_file.is_empty() && config.test_file.is_empty(),
                "ARC tasks are tested on their own test pairs; put them all in the folder that --data names"
            );
            return recipe.task_settings::<ArcConfig>()?.splits(Path::new(&config.file), config);
        }
        Splits::from_reader(config, |path| {
            let mut rows = Vec::new();
            read_each(recipe, path, config, |row| {
                rows.extend(Some(row).filter(|row| !row.example.answer.is_empty()));
                Ok(())
            })?;
            Ok(rows)
        })
    }

    /// Figures that take the place of the usual ones, or join them.
    pub fn figures(
        self,
        run: &Run,
        data: &Dataset,
        sequences: &[Sequence],
        predictions: &[Prediction],
    ) -> Result<Map<String, Value>> {
        let figures = match self {
            Self::Sudoku => Vec::new(),
            Self::Arc => {
                let attempts = attempts(&run.recipe, data, sequences, predictions)?;
                vec![("accuracy", attempts.score(1)), ("pass_at_2", attempts.score(2))]
            }
            Self::Digits => digits::figures(run, data, sequences, predictions)?,
        };
        Ok(figures.into_iter().map(|(name, value)| (name.into(), json!(value))).collect())
    }
}

/// What an ARC run's predictions vote for.
pub fn attempts(
    recipe: &Recipe,
    data: &Dataset,
    sequences: &[Sequence],
    predictions: &[Prediction],
) -> Result<Attempts> {
    let pairs = sequences.iter().zip(predictions);
    let read = pairs
        .filter_map(|(sequence, prediction)| Some((sequence.source.as_deref()?, data.read(sequence, prediction).1)));
    Ok(recipe.task_settings::<ArcConfig>()?.attempts(read))
}
