//! Methods that are joined by `+`: which go together, and how they are built.

use std::collections::HashSet;

use tacit_backbone::{Backbone, Host, Seat};
use tacit_core::{Error, Result, parameters, require};

use super::config::{Exporting, Role};
use super::entry::MethodEntry;
use crate::model::{AnyGuest, AnyHost, Model};
use crate::recipe::resolved::ResolvedRecipe;

/// A method's place in a combination. A later one's preset wins, and the last before `Reinforcing` is the main one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Never,
    AddOnAfter,
    AddOnBefore,
    Main,
    Reinforcing,
}

pub fn place(method: &MethodEntry) -> Place {
    let combining = (method.combining)();
    match (combining.role, combining.add_on) {
        (Role::Never(_), _) => Place::Never,
        (Role::Reinforcing(_), _) => Place::Reinforcing,
        (Role::Main(_), Some((Seat::Before, _))) => Place::AddOnBefore,
        (Role::Main(_), Some(_)) => Place::AddOnAfter,
        (Role::Main(_), None) => Place::Main,
    }
}

/// Why some of these methods, which are in the order of their places, cannot be joined.
pub fn conflict(parts: &[&MethodEntry]) -> Option<String> {
    let mut pairs = (0..parts.len()).flat_map(|at| parts[at + 1..].iter().map(move |second| (parts[at], *second)));
    pairs.find_map(|(first, second)| {
        let [one, other] = [first.name, second.name];
        match ((first.combining)().role, place(first), place(second)) {
            _ if one == other => Some(format!("{one} is named twice")),
            (Role::Never(reason), ..) => Some(format!("{one} {reason}")),
            (_, Place::Main, Place::Main) => {
                Some(format!("{one} and {other} each read the answer's first token from a slot of their own"))
            }
            (_, Place::AddOnBefore, _) if !(second.combining)().has_room => {
                Some(format!("{other} starts from the prompt's last token, which leaves no room for {one}'s latents"))
            }
            _ => None,
        }
    })
}

/// Builds methods that have no [`conflict`].
pub fn build(parts: &[&MethodEntry], backbone: Backbone, recipe: &ResolvedRecipe) -> Result<Model> {
    let mut parts: Vec<_> = parts.iter().map(|part| (part.combining)()).collect();
    let reinforcing = parts.pop_if(|part| matches!(part.role, Role::Reinforcing(_)));
    let no_main = || Error::Input(format!("{} has no main method; add one", recipe.method));
    let main = parts.pop().ok_or_else(no_main)?;
    let Role::Main(build_main) = main.role else { return Err(no_main()) };
    let mut model = build_main(backbone, recipe)?;
    for (_, build_add_on) in parts.into_iter().rev().filter_map(|part| part.add_on) {
        let add_on = build_add_on(model.backbone(), recipe)?;
        model = AnyHost::new(model.with::<AnyGuest>(add_on)?);
    }
    // A checkpoint holds one tensor for each name.
    let mut names = HashSet::new();
    for (name, _) in parameters::values(&model) {
        require!(names.insert(name.clone()), "two parts of {} have a weight {name}; rename one", recipe.method);
    }
    match reinforcing.map(|part| part.role) {
        Some(Role::Reinforcing(reinforce)) => (main.check_for_rl)(recipe).and_then(|()| reinforce(model, recipe)),
        _ => Ok(Model::new(model)),
    }
}

/// What is left of these methods together. A part that only trains the backbone changes nothing.
pub fn exporting(parts: &[&MethodEntry]) -> Exporting {
    let mut others = parts.iter().map(|part| part.exporting).filter(|way| !matches!(way, Exporting::Backbone));
    match (others.next(), others.next()) {
        (None, _) => Exporting::Backbone,
        (Some(way), None) => way,
        (Some(_), Some(_)) => Exporting::Unsupported,
    }
}
