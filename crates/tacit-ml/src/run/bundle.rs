//! Writing a run's model as a folder that tacit itself opens: a run without its data and its optimiser's state.

use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::json;
use tacit_core::{Example, Result, Token, storage};
use tacit_data_core::Split;

use super::folder::{METRICS, SPLITS};
use super::open::Run;
use super::record::Record;
use crate::recipe::resolved::{FORMAT, RECIPE};

/// The file that marks a folder as such an export, and holds its version.
const EXPORT: &str = "export.json";
const FIX: &str = "export the run again";
/// The lines of each split that an export keeps of its run's metrics, for a report's curves.
const KEPT_LINES: usize = 100;

/// What was exported. It serialises to what `tacit export --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// The folder that was written.
    #[serde(serialize_with = "crate::paths::shown")]
    pub folder: PathBuf,
    /// The step of the checkpoint.
    pub step: u64,
    /// The token that ends an answer.
    pub eos_token_id: Token,
}

/// Whether `folder` is an export. It is an error if that is of a later format.
pub fn is_export(folder: &Path) -> Result<bool> {
    let path = folder.join(EXPORT);
    if folder.as_os_str().is_empty() || !path.is_file() || folder.join(SPLITS).exists() {
        return Ok(false);
    }
    storage::require_format(&path, &storage::read_json(&path, FIX)?["format"], FORMAT).map(|()| true)
}

impl Run {
    /// Whether it was trained on plain text, and not on questions.
    pub(crate) fn is_on_plain_text(&self) -> Result<bool> {
        if self.is_export {
            return Ok(storage::read_json(&self.folder.join(EXPORT), FIX)?["plain_text"] == true);
        }
        Ok(self.held_out()?.examples(Split::Validation).all(Example::is_text))
    }

    /// Writes the best weights, the tokenizer and the settings into a new or empty folder, which [`Run::open`] opens.
    /// It works for every method. The folder holds no examples and no paths of data, and cannot be resumed.
    pub fn export_tacit(&self, to: impl AsRef<Path>) -> Result<Exported> {
        let step = self.step()?;
        let mut recipe = self.recipe.clone();
        recipe.reward.program = self.withheld_reward_program().unwrap_or(&recipe.reward.program).into();
        for path in [&mut recipe.data.file, &mut recipe.data.validation_file, &mut recipe.data.test_file] {
            path.clear();
        }
        let record = Record::read(&self.folder)?;
        storage::write_folder(to.as_ref(), |draft| {
            tacit_train::internal::copy_best(&self.folder, draft)?;
            let files = self.base.files()?;
            files.iter().try_for_each(|(name, text)| storage::write(&draft.join(name), text))?;
            storage::write_manifest(draft, files.into_iter().map(|(name, _)| name))?;
            let metrics = fs::read_to_string(self.folder.join(METRICS)).unwrap_or_default();
            storage::write(&draft.join(METRICS), thinned(&metrics))?;
            record.map(|record| record.write_exported(draft)).transpose()?;
            #[cfg(feature = "star-ldm")]
            crate::star_ldm::copy_classifier(&self.folder, draft)?;
            storage::write_json(
                &draft.join(EXPORT),
                &json!({"format": FORMAT, "step": step, "plain_text": self.is_on_plain_text()?}),
            )?;
            storage::write(&draft.join(RECIPE), recipe.to_toml())
        })?;
        Ok(Exported { folder: to.as_ref().into(), step, eos_token_id: self.tokenizer.vocabulary().end })
    }
}

/// Evenly spaced lines of each split, with its last.
fn thinned(metrics: &str) -> String {
    let lines: Vec<_> = metrics.split_inclusive('\n').enumerate().collect();
    let (training, others): (Vec<_>, Vec<_>) =
        lines.into_iter().partition(|line| line.1.contains(r#""split":"train""#));
    let spaced =
        |lines: &[(usize, _)]| lines.iter().rev().step_by(lines.len().div_ceil(KEPT_LINES).max(1)).copied().collect();
    let mut kept = [&training[..], &others].map::<_, Vec<(usize, &str)>>(spaced).concat();
    kept.sort_unstable();
    kept.into_iter().map(|line| line.1).collect()
}
