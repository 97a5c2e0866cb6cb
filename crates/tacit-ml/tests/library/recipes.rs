use std::collections::BTreeMap;

use tacit::{Recipe, Registry};
use toml::{Table, Value};

use super::assert_refused;

fn leaves(table: &Table) -> Vec<(String, &Value)> {
    let mut all = Vec::new();
    for (name, value) in table {
        match value {
            Value::Table(inner) => all.extend(leaves(inner).into_iter().map(|(key, it)| (format!("{name}.{key}"), it))),
            value => all.push((name.clone(), value)),
        }
    }
    all
}

/// Editing `short_names.toml` can break a released command, and so must be deliberate.
#[test]
fn the_released_short_names_are_frozen() {
    let frozen: Table = include_str!("../../src/recipe/short_names.toml").parse().unwrap();
    let released = Table::from_iter(frozen.into_iter().take(43));
    assert_eq!(tacit_core::stable_hash(format!("{:?}", leaves(&released)).as_bytes()), 14_940_540_419_409_017_576);
}

#[test]
fn each_short_name_sets_its_key_unless_two_keys_of_the_recipe_have_it() {
    let frozen: Table = include_str!("../../src/recipe/short_names.toml").parse().unwrap();
    let registry = Registry::default();
    let mut tried = BTreeMap::new();
    for listed in registry.recipes() {
        let settings: Table = listed.recipe.resolve(&registry).unwrap().to_toml().parse().unwrap();
        let names = |section: &String| frozen.get(section).and_then(Value::as_array).cloned().unwrap_or_default();
        for section in settings.keys().filter(|section| settings[*section].is_table()) {
            assert!(frozen.contains_key(section), "add the section {section} to short_names.toml");
            for name in names(section) {
                let short = name.as_str().unwrap();
                let key = format!("{section}.{short}");
                let is_shared = settings.keys().filter(|other| names(other).contains(&name)).count() > 1;
                if settings.contains_key(short) && !settings[short].is_table() {
                    continue;
                }
                if tried.insert((key.clone(), is_shared), ()).is_some() {
                    continue;
                }
                let set = |key: &str| listed.recipe.clone().set(key, 3).resolve(&registry);
                match is_shared {
                    true => assert_refused(set(short), "write the whole key"),
                    false => assert_eq!(format!("{:?}", set(short)), format!("{:?}", set(&key)), "{key}"),
                }
            }
        }
    }
    let listed = frozen.values().map(|names| names.as_array().unwrap().len()).sum::<usize>();
    assert!(tried.len() >= listed, "{} of {listed} short names were tried", tried.len());
}

#[test]
fn the_order_of_a_recipes_calls_does_not_matter() {
    let registry = Registry::default();
    let first = Recipe::new("dart").set("train.steps", 9).with_model("some/model").with_data("rows.jsonl");
    let second = Recipe::new("dart").with_data("rows.jsonl").with_model("some/model").set("train.steps", 9);
    let resolved = first.resolve(&registry).unwrap();
    assert_eq!(resolved, second.resolve(&registry).unwrap());
    assert_eq!((resolved.train.steps, resolved.lora.rank, resolved.data.file.as_str()), (9, 8, "rows.jsonl"));
    assert_refused(first.set("dart.weight", "heavy").resolve(&registry), "dart.weight: invalid type");
}

#[test]
fn muon_is_the_default_on_a_file_from_scratch_but_not_for_a_recipe_that_was_written_for_adamw() {
    let is_muon = |recipe: Recipe| {
        let resolved = recipe.with_data("rows.jsonl").resolve(&tacit::Registry::default()).unwrap();
        resolved.train.optimiser == tacit_train::Optimiser::Muon
    };
    assert!(is_muon(Recipe::new("mutor")) && !is_muon(Recipe::new("mutor").with_model("any/model")));
    let whole = Recipe::new("mutor").with_toml("train.epsilon = 1e-8");
    assert!(!is_muon(whole.clone()) && is_muon(whole.set("train.optimiser", "muon")));
}
