//! Methods that are joined by `+`: which go together, and how they are built.

use tacit_amvl::{AmvlConfig, Latents};
use tacit_backbone::{Backbone, Host};
use tacit_core::{Error, Result, require};
use tacit_mutor::{MutorConfig, Registers};
use tacit_rl::GrpoConfig;
use toml::Table;

use super::host::AnyHost;
use super::methods::USUAL;
use super::{MethodEntry, Plain, method};
use crate::model::Model;
use crate::recipe::Recipe;

/// The methods that combine. A later one's preset wins, and the last before `grpo` is the host.
const ORDER: [&str; 6] = ["mutor", "amvl", "pause", "lookahead", "dart", "grpo"];
/// Each of these decides what the answer's first token is read from.
const RIVALS: [&str; 3] = ["pause", "lookahead", "dart"];

pub const COMBINED: MethodEntry = MethodEntry {
    name: "a combination",
    build,
    admit: |recipe, splits| {
        parts(&recipe.method)?.iter().try_for_each(|part| (part.admit)(&recipe.of_part(part.name), splits))
    },
    ..USUAL
};

/// The methods that a name joins, in order, or why they cannot be joined.
pub fn parts(name: &str) -> Result<Vec<&'static MethodEntry>> {
    let mut parts = name.split('+').map(method).collect::<Result<Vec<_>>>()?;
    parts.sort_by_key(|part| ORDER.iter().position(|&known| known == part.name));
    for (index, first) in parts.iter().enumerate() {
        if let Some(reason) = parts[index + 1..].iter().find_map(|second| conflict(first, second)) {
            return Err(Error::Input(format!(
                "{name} cannot be combined: {reason}. One of pause, lookahead and dart goes with mutor and grpo, and but \
                 for lookahead with amvl"
            )));
        }
    }
    Ok(parts)
}

fn conflict(first: &MethodEntry, second: &MethodEntry) -> Option<String> {
    let names = [first.name, second.name];
    match [first, second].into_iter().find(|part| !part.alone.is_empty()) {
        _ if first.name == second.name => Some(format!("{} is named twice", first.name)),
        Some(part) => Some(format!("{} {}", part.name, part.alone)),
        None if names.iter().all(|name| RIVALS.contains(name)) => {
            Some(format!("{} each read the answer's first token from a slot of their own", names.join(" and ")))
        }
        None if names == ["amvl", "lookahead"] => {
            Some("a thought starts from the prompt's last token, which leaves no room for amvl's latents".into())
        }
        None => None,
    }
}

fn build(backbone: Backbone, recipe: &Recipe) -> Result<Box<dyn Model>> {
    let mut names: Vec<_> = parts(&recipe.method)?.iter().map(|part| part.name).collect();
    let seed = recipe.seed;
    let reinforces = names.pop_if(|name| *name == "grpo").is_some();
    let host = AnyHost::new(backbone, &recipe.of_part(names.pop().expect("a combination has two parts")))?;
    let latents = names.contains(&"amvl").then(|| recipe.section::<AmvlConfig>("amvl")?.latents(host.backbone(), seed));
    let registers =
        names.contains(&"mutor").then(|| recipe.section::<MutorConfig>("mutor")?.registers(host.backbone(), seed));
    let model = host.with::<Latents>(latents.transpose()?)?.with::<Registers>(registers.transpose()?)?;
    if !reinforces {
        return Ok(Box::new(model));
    }
    require!(
        recipe.section::<Table>("lookahead")?.get("decoded_tokens").is_none_or(|count| *count == 1.into()),
        "grpo scores one token from each thought; leave lookahead.decoded_tokens at 1"
    );
    Ok(Box::new(recipe.section::<GrpoConfig>("grpo")?.after(model)?))
}

pub fn plain(name: &str) -> Result<Plain> {
    let forms: Vec<_> = parts(name)?.iter().map(|part| part.plain).collect();
    Ok([Plain::Nothing, Plain::SilentPath].into_iter().find(|form| forms.contains(form)).unwrap_or(Plain::Backbone))
}

/// The supervised stages before reinforcement learning, given all of a recipe's `settings`; 0 without it.
pub fn stages_before_rl(name: &str, settings: &Table) -> Result<usize> {
    Ok(match &parts(name)?[..] {
        [.., host, last] if last.stages_before_rl > 0 => {
            1 + usize::from(settings.get(host.name).and_then(|section| section.get("warm_up")) == Some(&true.into()))
        }
        parts => parts[parts.len() - 1].stages_before_rl,
    })
}
