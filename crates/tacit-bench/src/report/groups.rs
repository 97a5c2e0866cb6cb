//! From folders to the tables of a report. Runs that differ in their seed alone are one row.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tacit::internal::{METRICS, RECIPE, Record};
use tacit::{Registry, ResolvedRecipe};
use tacit_core::{Error, Result};

#[derive(Default)]
pub struct Section {
    pub title: String,
    /// A suite's own tables, as it printed them.
    pub text: String,
    pub groups: Vec<Group>,
    /// A comparison's conclusion, with the table that it rests on.
    pub verdict: Option<[String; 2]>,
}

pub struct Group {
    pub label: String,
    /// At least one.
    pub folders: Vec<PathBuf>,
    /// Of the runs that have finished.
    pub figures: Vec<Value>,
    /// Each run's lines of metrics, unless they are damaged.
    pub metrics: Vec<Vec<Value>>,
}

impl Group {
    fn new(label: String, folders: Vec<PathBuf>) -> Result<Self> {
        let mut figures = Vec::new();
        let mut metrics = Vec::new();
        for folder in &folders {
            let record = Record::read(folder)?;
            match record.as_ref().map_or(Ok(()), |record| record.verify_metrics(folder)) {
                Err(error) => log::warn!("{error}; the report has no curves of that run"),
                Ok(()) => {
                    // A run that is still training may have half a line.
                    let text = fs::read_to_string(folder.join(METRICS)).unwrap_or_default();
                    metrics.push(text.lines().filter_map(|line| line.parse().ok()).collect());
                }
            }
            figures.extend(record.map(|record| record.figures));
        }
        Ok(Self { label, folders, figures, metrics })
    }
}

pub fn read(folders: &[PathBuf], registry: &Registry) -> Result<Vec<Section>> {
    let (runs, suites): (Vec<_>, Vec<_>) = folders.iter().cloned().partition(|folder| folder.join(RECIPE).is_file());
    let mut sections = Vec::new();
    for suite in suites {
        sections.extend(of_suite(&suite, registry)?);
    }
    if !runs.is_empty() {
        sections.push(Section { title: "Runs".into(), groups: by_recipe(runs, registry)?, ..Section::default() });
    }
    Ok(sections)
}

fn name(folder: &Path) -> String {
    folder.canonicalize().unwrap_or(folder.into()).file_name().unwrap_or_default().to_string_lossy().into()
}

fn by_recipe(runs: Vec<PathBuf>, registry: &Registry) -> Result<Vec<Group>> {
    let mut groups = Vec::<(ResolvedRecipe, Vec<PathBuf>, Vec<u64>)>::new();
    let mut seen = HashSet::new();
    for folder in runs.into_iter().filter(|folder| seen.insert(folder.canonicalize().ok())) {
        let mut recipe = ResolvedRecipe::of_run(&folder, &[], registry)?;
        let seed = std::mem::take(&mut recipe.seed);
        // With the same seed too, they differ in what a recipe does not hold, such as the run that they started from.
        match groups.iter_mut().find(|group| group.0 == recipe && !group.2.contains(&seed)) {
            Some((_, folders, seeds)) => {
                folders.push(folder);
                seeds.push(seed);
            }
            None => groups.push((recipe, vec![folder], vec![seed])),
        }
    }
    let label = |recipe: &ResolvedRecipe, folder: &Path| match name(folder) {
        name if name.contains(&recipe.method) => name,
        name => format!("{name} ({})", recipe.method),
    };
    groups.into_iter().map(|(recipe, folders, _)| Group::new(label(&recipe, &folders[0]), folders)).collect()
}

fn of_suite(suite: &Path, registry: &Registry) -> Result<Vec<Section>> {
    let (results, text) = crate::folder::read(suite)?;
    let entries =
        fs::read_dir(suite).map_err(|cause| Error::reading(suite, cause))?.flatten().map(|entry| entry.path());
    let mut runs: Vec<_> = entries.filter(|folder| folder.join(RECIPE).is_file()).collect();
    runs.sort();

    let mut sections: Vec<Section> = Vec::new();
    for row in results["results"].as_array().into_iter().flatten() {
        let (Some(title), Some(label), Some(names)) =
            (row["table"].as_str(), row["label"].as_str(), row["folders"].as_array())
        else {
            continue;
        };
        let folders: Vec<_> = runs.iter().filter(|folder| names.contains(&name(folder).into())).cloned().collect();
        if sections.last().is_none_or(|section| section.title != title) {
            sections.push(Section { title: title.into(), ..Section::default() });
        }
        let last = sections.len() - 1;
        sections[last].groups.extend((!folders.is_empty()).then(|| Group::new(label.into(), folders)).transpose()?);
    }
    let groups = if sections.is_empty() { by_recipe(runs, registry)? } else { Vec::new() };
    sections.push(Section { title: format!("All figures of the suite {}", name(suite)), text, groups, verdict: None });
    if let (Some(sentence), Some(summary)) = (results["verdict"]["text"].as_str(), results["summary"].as_str()) {
        sections[0].verdict = Some([sentence.into(), summary.replace(&format!("\n{sentence}"), "")]);
    }
    Ok(sections)
}
