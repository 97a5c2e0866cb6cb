//! The commands that list what there is.

use clap_complete::Shell;
use serde_json::json;
use tacit::devices::{self, ALL_KINDS, Listed};
use tacit::{ListedRecipe, Registry, Result};

use crate::arguments::Arguments;
use crate::console::Answer;

const PAPER_NOTE: &str = "the paper's scale, for a GPU; not run at that scale";

pub fn recipes(name: Option<&str>, registry: &Registry) -> Result<Answer> {
    if let Some(name) = name {
        let listed = registry.built_in(name)?;
        let recipe = listed.recipe.resolve(registry)?;
        let note = if listed.is_paper { format!("# {PAPER_NOTE}\n") } else { String::new() };
        return Ok(Answer { text: note + &recipe.to_toml(), json: json!(recipe) });
    }
    let recipes = registry.recipes();
    let line = |ListedRecipe { name, is_paper, .. }: &ListedRecipe| match is_paper {
        true => format!("{name:<26}{PAPER_NOTE}\n"),
        false => format!("{name}\n"),
    };
    Ok(Answer { text: recipes.iter().map(line).collect(), json: json!({"recipes": recipes}) })
}

pub fn completions(shell: Shell, registry: &Registry) -> Answer {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::described(registry), "tacit", &mut script);
    let text = String::from_utf8_lossy(&script).into_owned();
    Answer { json: json!({"script": text}), text }
}

pub fn devices() -> Answer {
    let mut text = String::new();
    let mut all = Vec::new();
    let unbuilt = |feature: &str| format!("{feature:<8}not in this build; add --features {feature}\n");
    for &(kind, is_built) in ALL_KINDS {
        let found = devices::list(kind);
        if found.is_empty() {
            text += &if is_built { format!("{kind:<8}none found; check the driver\n") } else { unbuilt(kind) };
        }
        for Listed { name, description, bf16, .. } in &found {
            text += &format!("{name:<7} {description}; f32{}\n", if *bf16 { " and bf16" } else { "" });
        }
        all.extend(found);
    }
    text += &if cfg!(feature = "mpi") { "mpi     in this build\n".into() } else { unbuilt("mpi") };
    let features = ALL_KINDS[1..].iter().copied().chain([("mpi", cfg!(feature = "mpi"))]);
    let features: Vec<_> = features.filter_map(|(name, is_built)| is_built.then_some(name)).collect();
    Answer { text, json: json!({"devices": all, "features": features}) }
}
