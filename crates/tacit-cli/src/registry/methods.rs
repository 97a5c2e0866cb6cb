use tacit_amvl::AmvlConfig;
use tacit_backbone::Backbone;
use tacit_baselines::{ChainOfThought, LoopedConfig, MultiTokenConfig, NextToken, PauseConfig};
use tacit_core::Result;
use tacit_dart::DartConfig;
use tacit_data::{Dataset, Splits};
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

use super::admission::{fit_board, fit_classes, require_boards, require_chains, require_rewards, require_steps};
use crate::model::Model;
use crate::recipe::{Recipe, table_of};
use crate::{masked, plans};

/// What is left of a trained method for a program that knows only ordinary transformers.
#[derive(Clone, Copy, PartialEq)]
pub enum Plain {
    /// Its backbone generates alone.
    Backbone,
    /// DART's silent path, merged into the weights.
    SilentPath,
    /// It needs its own inference code.
    Nothing,
}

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
    pub plain: Plain,
    /// Why it combines with no other method, after its name; empty if it does.
    pub alone: &'static str,
    /// Its settings where `--model` names a run.
    pub on_a_run: &'static [&'static str],
}

/// Next-token training, which other entries differ from.
pub const USUAL: MethodEntry = MethodEntry {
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
    plain: Plain::Backbone,
    alone: "",
    on_a_run: &[],
};

const GRAM: MethodEntry = MethodEntry {
    name: "gram",
    alone: "is a network of its own, with no sequence of slots",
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
    plain: Plain::Nothing,
    ..USUAL
};

const MDLM: MethodEntry = MethodEntry {
    name: "mdlm",
    alone: "writes by lifting masks, and not token after token",
    plain: Plain::Nothing,
    defaults: || table_of(MdlmConfig::default()),
    preset: include_str!("../../recipes/masked.toml"),
    build: |backbone, recipe| Ok(Box::new(masked::mdlm(backbone, recipe)?)),
    fit: masked::fit,
    tasks: &["grammar", "text"],
    ..USUAL
};

pub const METHODS: &[MethodEntry] = &[
    MethodEntry { alone: "is part of every method already", ..USUAL },
    MethodEntry {
        name: "pause",
        plain: Plain::Nothing,
        defaults: || table_of(PauseConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<PauseConfig>()?.init(backbone, recipe.seed)?)),
        ..USUAL
    },
    MethodEntry {
        name: "mtp",
        alone: "has no way in for another method's slots",
        defaults: || table_of(MultiTokenConfig::default()),
        build: |backbone, recipe| {
            Ok(Box::new(recipe.method_settings::<MultiTokenConfig>()?.init(backbone, recipe.seed)?))
        },
        ..USUAL
    },
    MethodEntry {
        name: "looped",
        alone: "has no way in for another method's slots",
        plain: Plain::Nothing,
        defaults: || table_of(LoopedConfig::default()),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LoopedConfig>()?.init(backbone)?)),
        ..USUAL
    },
    MethodEntry {
        name: "cot",
        alone: "is the setting data.write_steps = true",
        preset: "data.write_steps = true",
        build: |backbone, _| Ok(Box::new(ChainOfThought::new(backbone))),
        ..USUAL
    },
    MethodEntry {
        name: "lookahead",
        plain: Plain::Nothing,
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
        plain: Plain::SilentPath,
        ..USUAL
    },
    MethodEntry {
        name: "amvl",
        plain: Plain::Nothing,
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
        alone: "has latents and reinforcement learning of its own",
        stages_before_rl: 2,
        plain: Plain::Nothing,
        defaults: || table_of(LadiConfig::default()),
        preset: include_str!("../../recipes/rl.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<LadiConfig>()?.init(backbone, recipe.seed)?)),
        admit: |recipe, splits| require_rewards(recipe, splits).and_then(|()| require_steps(recipe, splits)),
        ..USUAL
    },
    MethodEntry {
        name: "i2b",
        alone: "has latents and reinforcement learning of its own",
        stages_before_rl: 2,
        defaults: || table_of(I2bConfig::default()),
        preset: include_str!("../../recipes/rl.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<I2bConfig>()?.init(backbone, recipe.seed)?)),
        admit: require_rewards,
        ..USUAL
    },
    MethodEntry {
        name: "l2d",
        alone: "trains beside a finished model, which --model RUN can name",
        plain: Plain::Nothing,
        defaults: || table_of(L2dConfig::default()),
        preset: include_str!("../../recipes/l2d.toml"),
        build: |backbone, recipe| Ok(Box::new(recipe.method_settings::<L2dConfig>()?.init(backbone, recipe.seed)?)),
        fit: fit_classes,
        // The base is then stored with the path, and frozen by the stage.
        on_a_run: &["l2d.warm_up=true", "train.stage_steps=[0]"],
        ..USUAL
    },
    MethodEntry {
        name: "star-ldm",
        alone: "reads and denoises its plan in passes of its own",
        plain: Plain::Nothing,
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
