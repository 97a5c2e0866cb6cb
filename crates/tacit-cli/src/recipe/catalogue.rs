//! The built-in recipes: each method on each task, and the papers' own settings.

use tacit_core::Result;

use super::{Draft, unknown};
use crate::registry;

const LOOKAHEAD_PAPER: &str = include_str!("../../recipes/lookahead-paper.toml");
const MUTOR_PAPER: &str = include_str!("../../recipes/mutor-paper.toml");
const GRAM_PAPER: &str = include_str!("../../recipes/gram-paper.toml");

/// A method, a task, and the settings of its paper: those of the whole paper, then the task's own.
/// The lookahead paper states no τ for mazes, and our graphs only resemble its ProsQA.
const PAPERS: &[(&str, &str, [&str; 2])] = &[
    ("lookahead", "sudoku4", [LOOKAHEAD_PAPER, "lookahead.latents = 19\ndata.train_examples = 1800"]),
    ("lookahead", "sudoku", [LOOKAHEAD_PAPER, "lookahead.latents = 70\ndata.train_examples = 3600"]),
    ("lookahead", "maze", [LOOKAHEAD_PAPER, "lookahead.latents = 20\ndata.train_examples = 3600\nmaze.size = 7"]),
    (
        "lookahead",
        "graph",
        [
            LOOKAHEAD_PAPER,
            "lookahead.latents = 5\nmodel.dropout = 0.3\ngraph = { nodes = 24, min_hops = 3, extra_edges = 6 }",
        ],
    ),
    ("mutor", "star", [MUTOR_PAPER, ""]),
    ("dart", "arithmetic", [include_str!("../../recipes/dart-paper.toml"), ""]),
    ("amvl", "scenes", [include_str!("../../recipes/amvl-paper.toml"), ""]),
    ("ladi", "countdown", [include_str!("../../recipes/ladi-paper.toml"), ""]),
    ("i2b", "countdown", [include_str!("../../recipes/i2b-paper.toml"), ""]),
    ("l2d", "arithmetic", [include_str!("../../recipes/l2d-paper.toml"), ""]),
    ("star-ldm", "text", [include_str!("../../recipes/star-ldm-paper.toml"), ""]),
    ("diladiff", "text", [include_str!("../../recipes/diladiff-paper.toml"), ""]),
    (
        "gram",
        "sudoku",
        [
            GRAM_PAPER,
            "gram = { mixing = 'mlp', inner_steps = 6, beta = 0.1, trajectories = 20 }\nsudoku.dropped_clues = 0",
        ],
    ),
    ("gram", "queens", [GRAM_PAPER, "gram.beta = 0.07"]),
    ("gram", "colouring", [GRAM_PAPER, "gram.beta = 0.5"]),
    (
        "gram",
        "arc",
        [GRAM_PAPER, "gram = { beta = 0.04, puzzle_slots = 16 }\narc = { canvas = 30, augmentations = 100 }"],
    ),
    ("gram", "digits", [GRAM_PAPER, "gram = { beta = 0.07, patch_size = 2, patch_channels = 0 }"]),
];

/// The combinations that have a recipe. `--method` and `--task` make any other.
const COMBINATIONS: [(&str, &str); 5] = [
    ("lookahead+mutor", "star"),
    ("dart+mutor", "arithmetic"),
    ("amvl+mutor", "scenes"),
    ("amvl+dart", "scenes"),
    ("mutor+grpo", "countdown"),
];

pub struct Listed {
    pub name: String,
    pub method: &'static str,
    pub task: &'static str,
    presets: &'static [&'static str],
}

impl Listed {
    pub fn is_paper(&self) -> bool {
        !self.presets.is_empty()
    }

    pub fn draft(&self) -> Draft {
        self.presets.iter().fold(Draft::new(self.method, self.task), |draft, preset| draft.with_preset(preset))
    }
}

pub fn catalogue() -> Vec<Listed> {
    let listed = |method, task, presets: &'static [_]| Listed {
        name: format!("{method}-{task}{}", if presets.is_empty() { "" } else { "-paper" }),
        method,
        task,
        presets,
    };
    let small = registry::tasks().flat_map(|task| {
        registry::methods()
            .filter(|method| (task.suits)(method) && (method.tasks.is_empty() || method.tasks.contains(&task.name)))
            .map(|method| listed(method.name, task.name, &[]))
    });
    small
        .chain(COMBINATIONS.map(|(method, task)| listed(method, task, &[])))
        .chain(PAPERS.iter().map(|(method, task, presets)| listed(method, task, presets)))
        .collect()
}

pub fn built_in(name: &str) -> Result<Listed> {
    let missing = || unknown("recipe", name, catalogue().iter().map(|listed| listed.name.as_str()));
    catalogue().into_iter().find(|listed| listed.name == name).ok_or_else(missing)
}
