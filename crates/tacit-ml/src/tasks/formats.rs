//! Data sets that are published in a file format of their own.

use std::path::Path;

use tacit_core::{Result, Task, require};
use tacit_data_core::files::arc::{self, ArcConfig};
use tacit_data_core::files::digits::{self, DigitsConfig};
use tacit_data_core::files::{Row, problems, sudoku};
use tacit_data_core::{DataConfig, Split, Splits};

use crate::recipe::resolved::ResolvedRecipe;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileFormat {
    /// Of 9×9 puzzles.
    Sudoku,
    Arc,
    Digits,
    /// Rows that the task itself checks. No file is taken for these unless the task is named.
    Problems,
}

impl FileFormat {
    pub fn is_at(self, path: &Path) -> bool {
        match self {
            Self::Sudoku => sudoku::is_at(path),
            Self::Arc => arc::is_at(path),
            Self::Digits => digits::is_at(path),
            Self::Problems => false,
        }
    }

    /// Hands over each row of a file.
    pub fn read_each(
        self,
        recipe: &ResolvedRecipe,
        task: Option<&dyn Task>,
        path: &Path,
        config: &DataConfig,
        mut each: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Problems => problems::read_each(path, task.expect("its tasks have generators"), config, &mut each),
            Self::Sudoku => sudoku::read_each(path, config, &mut each),
            Self::Digits => recipe.section::<DigitsConfig>(&recipe.task)?.read(path)?.into_iter().try_for_each(each),
            Self::Arc => {
                let splits = recipe.section::<ArcConfig>(&recipe.task)?.splits(path, config)?;
                let all = [Split::Train, Split::Validation, Split::Test];
                all.into_iter().flat_map(|split| splits.rows(split)).cloned().try_for_each(each)
            }
        }
    }

    /// The characters of its examples, where no task gives them.
    pub fn symbols(self) -> Option<&'static str> {
        match self {
            Self::Sudoku | Self::Problems => None,
            Self::Arc => Some(arc::SYMBOLS),
            Self::Digits => Some(digits::SYMBOLS),
        }
    }

    pub fn splits(self, recipe: &ResolvedRecipe, task: Option<&dyn Task>, config: &DataConfig) -> Result<Splits> {
        if self == Self::Arc {
            require!(
                config.validation_file.is_empty() && config.test_file.is_empty(),
                "ARC tasks are tested on their own test pairs; put them all in the folder that --data names"
            );
            return recipe.section::<ArcConfig>(&recipe.task)?.splits(Path::new(&config.file), config);
        }
        Splits::from_reader(config, |path| {
            let mut rows = Vec::new();
            self.read_each(recipe, task, path, config, |row| {
                // The reader of Sudoku has warned of each puzzle that it could not solve.
                rows.extend(Some(row).filter(|row| self == Self::Problems || !row.example.answer.is_empty()));
                Ok(())
            })?;
            Ok(rows)
        })
    }
}
