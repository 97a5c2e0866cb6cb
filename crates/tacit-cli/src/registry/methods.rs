use std::collections::BTreeSet;

use tacit_amvl::AmvlConfig;
use tacit_backbone::Backbone;
use tacit_baselines::{ChainOfThought, LoopedConfig, MultiTokenConfig, NextToken, PauseConfig};
use tacit_core::{Data, Result, Sequence, require};
use tacit_dart::DartConfig;
use tacit_data::{Dataset, Split, Splits};
use tacit_diladiff::{DiladiffConfig, MdlmConfig};
use tacit_gram::GramConfig;
use tacit_hub::Reading;
use tacit_i2b::I2bConfig;
use tacit_l2d::L2dConfig;
use tacit_ladi::LadiConfig;
use tacit_lookahead::LookaheadConfig;
use tacit_mutor::MutorConfig;
use tacit_rl::GrpoConfig;
use tacit_star_ldm::StarLdmConfig;
use toml::Table;

use crate::commands::export::{Plain, its_backbone, silent_path};
use crate::model::Model;
use crate::recipe::{Recipe, table_of, unknown};
use crate::run::Run;
use crate::{masked, plans};

pub struct MethodEntry {
    pub name: &'static str,
    /// Its section of a recipe.
    pub defaults: fn() -> Table,
    /// What its recipes start from, under the preset of their task.
    pub preset: &'static str,
    pub build: fn(Backbone, &Recipe) -> Result<Box<dyn Model>>,
    /// Refuses data that it cannot learn from.
    pub admit: fn(&Recipe, &Splits) -> Result<()>,
    /// Refuses steps for its stages that do not fit together, told whether earlier training is there.
    pub check_stages: fn(&Recipe, bool) -> Result<()>,
    /// Whether it refines a whole board. Such methods share the `recursive` parts of a preset.
    pub is_recursive: bool,
    /// For reinforcement learning, the supervised stages that come before it; otherwise 0.
    pub stages_before_rl: usize,
    /// Fills in the settings that follow from the data.
    pub fit: fn(&mut Recipe, &Splits, &Dataset) -> Result<()>,
    /// What it wants of a text encoder, if it can use one.
    pub reading: Option<Reading>,
    /// The only tasks that it has built-in recipes for; empty for all that it suits.
    pub tasks: &'static [&'static str],
    /// Makes a run's model an ordinary transformer, for export.
    pub to_plain: Option<fn(Backbone, &Run) -> Result<Plain>>,
}

/// Next-token training, which other entries differ from.
const USUAL: MethodEntry = MethodEntry {
    name: "ntp",
    defaults: Table::new,
    preset: "",
    build: |backbone, _| Ok(Box::new(NextToken::new(backbone))),
    admit: |_, _| Ok(()),
    check_stages: |_, _| Ok(()),
    is_recursive: false,
    stages_before_rl: 0,
    fit: |_, _, _| Ok(()),
    reading: None,
    tasks: &[],
    to_plain: Some(its_backbone),
};

const GRAM: MethodEntry = MethodEntry {
    name: "gram",
    defaults: || table_of(GramConfig::default()),
    preset: include_str!("../../recipes/recursive.toml"),
    build: |backbone, recipe| {
        let config: GramConfig = recipe.method_settings()?;
        let model = config.init(backbone.config(), backbone.vocabulary(), recipe.seed, &backbone.device());
        Ok(Box::new(model.map_err(|error| error.at(&recipe.method))?.with_precision(recipe.precision)))
    },
    admit: require_boards,
    is_recursive: true,
    fit: fit_board,
    to_plain: None,
    ..USUAL
};

const MDLM: MethodEntry = MethodEntry {
    name: "mdlm",
    to_plain: None,
    defaults: || table_of(MdlmConfig::default()),
    preset: include_str!("../../recipes/masked.toml"),
    build: |backbone, recipe| Ok(Box::new(masked::mdlm(backbone, recipe)?)),
    fit: masked::fit,
    tasks: &["grammar", "text"],
    ..USUAL
};

pub const METHODS: &[MethodEntry] = &[
    USUAL,
    MethodEntry {
        name: "pause",
        to_plain: None,
        defaults: || table_of(PauseConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<PauseConfig>()?.init(backbone, recipe.seed)?)),
        ..USUAL
    },
    MethodEntry {
        name: "mtp",
        defaults: || table_of(MultiTokenConfig::default()),
        build: |backbone, recipe| {
            Ok(Box::new(recipe.method_settings::<MultiTokenConfig>()?.init(backbone, recipe.seed)?))
        },
        ..USUAL
    },
    MethodEntry {
        name: "looped",
        to_plain: None,
        defaults: || table_of(LoopedConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LoopedConfig>()?.init(backbone)?)),
        ..USUAL
    },
    MethodEntry {
        name: "cot",
        preset: "data.write_steps = true",
        build: |backbone, _| Ok(Box::new(ChainOfThought::new(backbone))),
        ..USUAL
    },
    MethodEntry {
        name: "lookahead",
        to_plain: None,
        defaults: || table_of(LookaheadConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LookaheadConfig>()?.init(backbone)?)),
        ..USUAL
    },
    MethodEntry {
        name: "mutor",
        defaults: || table_of(MutorConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<MutorConfig>()?.init(backbone, recipe.seed)?)),
        ..USUAL
    },
    MethodEntry {
        name: "dart",
        defaults: || table_of(DartConfig::default()),
        preset: include_str!("../../recipes/dart.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<DartConfig>()?.init(backbone, recipe.seed)?)),
        admit: require_chains,
        to_plain: Some(silent_path),
        ..USUAL
    },
    MethodEntry {
        name: "amvl",
        to_plain: None,
        defaults: || table_of(AmvlConfig::default()),
        preset: include_str!("../../recipes/amvl.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<AmvlConfig>()?.init(backbone, recipe.seed)?)),
        ..USUAL
    },
    GRAM,
    MethodEntry { name: "trm", defaults: || table_of(GramConfig::trm()), ..GRAM },
    MethodEntry { name: "hrm", defaults: || table_of(GramConfig::hrm()), ..GRAM },
    MethodEntry {
        name: "grpo",
        stages_before_rl: 1,
        defaults: || table_of(GrpoConfig::default()),
        preset: include_str!("../../recipes/rl.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<GrpoConfig>()?.init(backbone)?)),
        admit: require_rewards,
        ..USUAL
    },
    MethodEntry {
        name: "ladi",
        stages_before_rl: 2,
        to_plain: None,
        defaults: || table_of(LadiConfig::default()),
        preset: include_str!("../../recipes/rl.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LadiConfig>()?.init(backbone, recipe.seed)?)),
        admit: |recipe, splits| require_rewards(recipe, splits).and_then(|()| require_steps(recipe, splits)),
        ..USUAL
    },
    MethodEntry {
        name: "i2b",
        stages_before_rl: 2,
        defaults: || table_of(I2bConfig::default()),
        preset: include_str!("../../recipes/rl.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<I2bConfig>()?.init(backbone, recipe.seed)?)),
        admit: require_rewards,
        ..USUAL
    },
    MethodEntry {
        name: "l2d",
        to_plain: None,
        defaults: || table_of(L2dConfig::default()),
        preset: include_str!("../../recipes/l2d.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<L2dConfig>()?.init(backbone, recipe.seed)?)),
        fit: fit_classes,
        ..USUAL
    },
    MethodEntry {
        name: "star-ldm",
        to_plain: None,
        defaults: || table_of(StarLdmConfig::default()),
        preset: include_str!("../../recipes/star-ldm.toml"),
        build: |backbone, recipe| Ok(Box::new(plans::build(backbone, recipe)?)),
        admit: plans::admit,
        fit: plans::fit,
        reading: Some(Reading::Sentence),
        tasks: &["text"],
        ..USUAL
    },
    MDLM,
    MethodEntry {
        name: "diladiff",
        defaults: || table_of(MdlmConfig::default()).into_iter().chain(table_of(DiladiffConfig::default())).collect(),
        build: |backbone, recipe| Ok(Box::new(masked::diladiff(backbone, recipe)?)),
        admit: masked::admit_diladiff,
        check_stages: masked::require_predecessors,
        reading: Some(Reading::Tokens),
        ..MDLM
    },
];

/// Lists the classes of the data, unless the recipe does.
fn fit_classes(recipe: &mut Recipe, splits: &Splits, _: &Dataset) -> Result<()> {
    let config = recipe.method_settings::<L2dConfig>()?;
    // A run without adapters is expected to hold every weight, and a frozen base is not stored.
    require!(
        config.warm_up || recipe.lora.rank > 0 || recipe.pretrained.model.is_empty(),
        "l2d leaves the base model as it is; leave lora.rank out, and train the whole path with l2d.path_rank = 0"
    );
    let classes =
        |split| splits.rows(split).iter().map(|row| (&row.example.class, &row.place)).filter(|it| !it.0.is_empty());
    let known: BTreeSet<_> = match config.classes.is_empty() {
        true => classes(Split::Train).map(|it| it.0).collect(),
        false => config.classes.iter().collect(),
    };
    require!(known.len() <= 1000, "data.class_column holds {} classes; name a column with 1000 at most", known.len());
    for (class, place) in [Split::Train, Split::Validation, Split::Test].into_iter().flat_map(classes) {
        require!(known.contains(class), "{place}: the class {class:?} is not trained; use one of {known:?}");
    }
    if config.classes.is_empty() {
        recipe.set_method_value("classes", known.into_iter().cloned().collect::<Vec<_>>());
    }
    Ok(())
}

fn require_boards(recipe: &Recipe, splits: &Splits) -> Result<()> {
    let method = &recipe.method;
    require!(
        recipe.pretrained.model.is_empty(),
        "{method} is a network of its own, and learns from scratch; leave --model out"
    );
    require!(
        !splits.examples(Split::Train).any(|example| example.is_text()),
        "{method} learns from prompts with answers, and {} is running text; give it such a file, or another method",
        recipe.data.file
    );
    Ok(())
}

/// Sizes the board for the longest prompt or answer, and gives each puzzle an embedding.
fn fit_board(recipe: &mut Recipe, splits: &Splits, data: &Dataset) -> Result<()> {
    let (config, rows) = (recipe.method_settings::<GramConfig>()?, splits.rows(Split::Train).len());
    let train = data.training(0..if rows == 0 { 512 } else { rows as u64 })?;
    let all = || train.iter().chain(data.validation()).chain(data.test());
    let cells = |sequence: &Sequence| sequence.prompt.tokens.len().max(sequence.answer.len()) - 1;
    let (fewest, most) = (all().map(cells).min().unwrap_or(0), all().map(cells).max().unwrap_or(0));
    if config.cells == 0 {
        // A fresh problem may be longer than any so far.
        recipe.set_method_key("cells", if rows == 0 && fewest < most { most + most / 4 + 1 } else { most });
    } else {
        require!(
            config.cells >= most,
            "{}.cells is {}, and an example needs {most}; raise it, or leave it 0",
            recipe.method,
            config.cells
        );
    }
    if config.patch_size > 0 {
        let prompts = all().filter(|_| !config.unconditional).map(|sequence| &sequence.prompt.tokens);
        let boards = all().map(|sequence| &sequence.answer).chain(prompts);
        let symbols: BTreeSet<_> = boards.flat_map(|tokens| &tokens[..tokens.len() - 1]).collect();
        // The encoder tells the two levels apart by their tokens' parity.
        require!(
            symbols.iter().map(|&token| token % 2).collect::<BTreeSet<_>>().len() == symbols.len(),
            "{}.patch_size is for images of two levels, and these examples have {} symbols; leave it 0",
            recipe.method,
            symbols.len()
        );
    }
    if let Some(last) = all().filter_map(|sequence| sequence.prompt.puzzle).max().filter(|_| config.puzzles == 0) {
        recipe.set_method_key("puzzles", last + 1);
    }
    Ok(())
}

fn require_rewards(recipe: &Recipe, splits: &Splits) -> Result<()> {
    let (method, file, train) = (&recipe.method, &recipe.data.file, || splits.examples(Split::Train));
    require!(
        !train().any(|example| example.is_text()),
        "{method} learns from the rewards of answers, and {file} is running text; give it a file of prompts and answers"
    );
    require!(
        train().next().is_none()
            || train().any(|example| !example.answer.is_empty())
            || recipe.train.of_stage(0).steps == 0,
        "{file} has no answers for {method}'s cold start; skip the stages before the last with a 0 for each in train.stage_steps"
    );
    Ok(())
}

fn require_steps(recipe: &Recipe, splits: &Splits) -> Result<()> {
    let (method, rows) = (&recipe.method, splits.rows(Split::Train));
    require!(
        !recipe.data.write_steps,
        "{method} learns its steps on a path of their own; leave data.write_steps false"
    );
    require!(
        rows.is_empty() || rows.iter().any(|row| !recipe.data.steps(&row.example).is_empty()),
        "{method} learns from written reasoning, and {} has none; give its rows a `steps` field, or name one in data.steps_column",
        recipe.data.file
    );
    Ok(())
}

fn require_chains(recipe: &Recipe, splits: &Splits) -> Result<()> {
    require_steps(recipe, splits)?;
    let (config, rows) = (recipe.method_settings::<DartConfig>()?, splits.rows(Split::Train).len());
    let steps = || splits.examples(Split::Train).map(|example| recipe.data.steps(example));
    let empty = steps().filter(|steps| config.chain(steps).is_empty()).count();
    require!(
        rows == 0 || empty < rows,
        "every example has one step at most, and dart drops the last; set dart.drop_last_step = false"
    );
    if empty > 0 {
        let cause = if config.drop_last_step { " once the last step is dropped" } else { "" };
        log::info!("{empty} of {rows} training examples have an empty chain{cause}; they are kept");
    }
    Ok(())
}

pub fn method(name: &str) -> Result<&'static MethodEntry> {
    METHODS
        .iter()
        .find(|entry| entry.name == name)
        .ok_or_else(|| unknown("method", name, METHODS.iter().map(|entry| entry.name)))
}
