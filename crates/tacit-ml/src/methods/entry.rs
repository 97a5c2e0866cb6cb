//! A [`MethodConfig`] as data, so that a registry can hold many.

use tacit_backbone::Backbone;
use tacit_core::{Error, Result, Task};
use tacit_data_core::{Dataset, Splits};
use toml::{Table, Value};

use super::config::{Combining, Exporting, MethodConfig};
use crate::data::summary::DataSummary;
use crate::hub::Reading;
use crate::model::Model;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::recipe::tables::{merge, parse_preset, table_of};

/// In a preset, the table of what applies on one kind of data, and the name of the method's own section.
const ON: &str = "on";
const OWN: &str = "own";

#[derive(Clone)]
pub struct MethodEntry {
    pub name: &'static str,
    pub defaults: fn() -> Table,
    presets: &'static [&'static str],
    /// Each task of its paper, with the settings as TOML.
    pub papers: Vec<(String, String)>,
    pub settings_on_a_run: &'static [&'static str],
    pub stages_before_rl: usize,
    pub is_recursive: bool,
    pub text_encoder: Option<Reading>,
    pub suits: fn(&str) -> bool,
    /// Refuses a value of the wrong type in its section.
    pub check_section: fn(&ResolvedRecipe) -> Result<()>,
    pub check_data: fn(&ResolvedRecipe, &Splits, Option<&dyn Task>) -> Result<()>,
    pub check_stages: fn(&ResolvedRecipe, bool) -> Result<()>,
    pub fit_to_data: fn(&mut ResolvedRecipe, &Splits, &Dataset) -> Result<()>,
    pub search_space: fn(&ResolvedRecipe) -> Result<Vec<Tunable>>,
    pub reason_to_try: fn(&DataSummary) -> Option<String>,
    /// Takes all of a recipe's settings.
    pub stage_count: fn(&Table) -> usize,
    pub build: fn(Backbone, &ResolvedRecipe) -> Result<Model>,
    pub combining: fn() -> Combining,
    pub exporting: Exporting,
    pub steps_on_pretrained: u64,
    /// Whether a user's method or task of this name takes its place.
    pub is_replaceable: bool,
}

impl MethodEntry {
    pub fn of<C: MethodConfig>() -> Result<Self> {
        fn config<C: MethodConfig>(recipe: &ResolvedRecipe) -> Result<C> {
            recipe.section(C::NAME)
        }
        Table::try_from(C::default()).map_err(|cause| {
            Error::Input(format!("the settings of {} are no table ({cause}); make them a struct with braces", C::NAME))
        })?;
        C::PRESETS.iter().try_for_each(|preset| parse_preset(preset, C::NAME).map(drop))?;
        Ok(Self {
            name: C::NAME,
            defaults: || table_of(C::default()),
            presets: C::PRESETS,
            papers: papers(parse_preset(C::PAPER_PRESET, C::NAME)?),
            settings_on_a_run: C::SETTINGS_ON_A_RUN,
            stages_before_rl: C::STAGES_BEFORE_RL,
            is_recursive: C::IS_RECURSIVE,
            text_encoder: C::TEXT_ENCODER,
            suits: C::suits_task,
            check_section: |recipe| config::<C>(recipe).map(drop),
            check_data: |recipe, splits, task| C::check_data(&config(recipe)?, recipe, splits, task),
            check_stages: |recipe, has_start| C::check_stages(&config(recipe)?, recipe, has_start),
            fit_to_data: |recipe, splits, data| {
                let mut config = config::<C>(recipe)?;
                let before = table_of(&config);
                C::fit_to_data(&mut config, recipe, splits, data)?;
                recipe.update_section(C::NAME, &before, &table_of(config));
                Ok(())
            },
            search_space: |recipe| Ok(config::<C>(recipe)?.search_space()),
            reason_to_try: C::reason_to_try,
            // A section that cannot be read is reported once the recipe is whole.
            stage_count: |settings| {
                let config = settings.get(C::NAME).and_then(|section| section.clone().try_into().ok());
                C::stage_count(&config.unwrap_or_default())
            },
            build: |backbone, recipe| Ok(Model::new(config::<C>(recipe)?.init(backbone, recipe.seed)?)),
            combining: C::combining,
            exporting: C::exporting(),
            steps_on_pretrained: C::STEPS_ON_PRETRAINED,
            is_replaceable: false,
        })
    }

    #[cfg(any(feature = "coconut", feature = "codi", feature = "icot"))]
    pub fn replaceable(self) -> Self {
        Self { is_replaceable: true, ..self }
    }

    /// What its presets set everywhere, or with `on` what they set on that kind of data alone.
    pub fn preset(&self, on: Option<&str>) -> Result<Table> {
        let mut all = Table::new();
        for preset in self.presets {
            let mut table = parse_preset(preset, self.name)?;
            let special = table.remove(ON);
            if let Some(name) = on {
                table = special.and_then(|tables| tables.get(name)?.as_table().cloned()).unwrap_or_default();
            }
            let own = table.remove(OWN).map(|section| (self.name.into(), section));
            merge(&mut all, own.into_iter().collect());
            merge(&mut all, table);
        }
        Ok(all)
    }
}

fn papers(mut shared: Table) -> Vec<(String, String)> {
    let Some(Value::Table(tasks)) = shared.remove(ON) else { return Vec::new() };
    let of_task = |(task, own): (String, Value)| {
        let mut settings = shared.clone();
        merge(&mut settings, own.as_table().cloned().unwrap_or_default());
        (task, settings.to_string())
    };
    tasks.into_iter().map(of_task).collect()
}
