use serde::{Deserialize, Serialize};
use tacit_core::{Error, Prompt, Result, require, require_within};
use tacit_diffusion::Solver;

/// The settings of [`L2d`](crate::L2d). Where the paper has one, it is the default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct L2dConfig {
    /// The dimension of the diffusion vocabulary's embeddings. Default 256.
    pub channels: usize,
    /// `σ`, the scale of the base noise, relative to an embedding. Default 64.
    pub noise: f64,
    /// The dimension of the time embedding. Default 256.
    pub condition_width: usize,
    /// The rank of the diffusion path's LoRA adapters; 0 is full fine-tuning. Default 16.
    pub path_rank: usize,
    /// They are scaled by `path_alpha / path_rank`. Default 32.
    pub path_alpha: f64,
    /// The classes that prompts may have. Default none.
    pub classes: Vec<String>,
    /// The fraction of training examples whose class is dropped, for classifier-free guidance. Default 0.1.
    pub class_dropout: f64,
    /// Whether a first stage trains the base model. Default true; turn it off for a pretrained one.
    pub warm_up: bool,
    /// Forward passes of the diffusion path for each token, with a fixed-step solver. 1 is the base model. Default 15.
    #[doc(alias = "nfe")]
    pub evaluations: usize,
    /// The ODE solver. Default `midpoint`.
    pub solver: SolverKind,
    /// The adaptive solver's tolerance. Default 0.003.
    pub tolerance: f64,
    /// The most steps that it may try for one token. Default 64.
    pub max_steps: usize,
    /// The temperature of the token that gives the first velocity. It falls to 0 with the time. Default 1.
    pub first_temperature: f64,
    /// The class to generate in, in place of each prompt's own. Default none.
    pub class: String,
}

/// The ODE solver that turns noise into a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SolverKind {
    /// One evaluation for each step.
    Euler,
    /// Two evaluations for each step.
    Midpoint,
    /// Four evaluations for each step.
    Rk4,
    /// As many steps as each token needs.
    Adaptive,
}

impl Default for L2dConfig {
    fn default() -> Self {
        Self {
            channels: 256,
            noise: 64.0,
            condition_width: 256,
            path_rank: 16,
            path_alpha: 32.0,
            classes: Vec::new(),
            class_dropout: 0.1,
            warm_up: true,
            evaluations: 15,
            solver: SolverKind::Midpoint,
            tolerance: 0.003,
            max_steps: 64,
            first_temperature: 1.0,
            class: String::new(),
        }
    }
}

impl L2dConfig {
    pub(crate) fn fixed_solver(&self) -> Option<Solver> {
        match self.solver {
            SolverKind::Euler => Some(Solver::Euler),
            SolverKind::Midpoint => Some(Solver::Midpoint),
            SolverKind::Rk4 => Some(Solver::RungeKutta),
            SolverKind::Adaptive => None,
        }
    }

    /// The row of a class's embedding. Row 0 is for no class.
    pub(crate) fn class_row(&self, name: &str) -> Result<usize> {
        let row = if name.is_empty() {
            Some(0)
        } else {
            self.classes.iter().position(|known| known == name).map(|at| at + 1)
        };
        row.ok_or_else(|| {
            Error::Input(match self.classes.is_empty() {
                true => format!("the class {name:?} was not trained, and nor was any; train with data.class_column"),
                false => format!("the class {name:?} was not trained; use one of {:?}", self.classes),
            })
        })
    }

    /// The same for the class that a prompt is generated in.
    pub(crate) fn class_row_for(&self, prompt: &Prompt) -> Result<usize> {
        self.class_row(if self.class.is_empty() { &prompt.class } else { &self.class })
    }

    pub(crate) fn check(&self) -> Result<()> {
        require_within!("l2d.channels", self.channels, 2..=16_384);
        require_within!("l2d.noise", self.noise, 2.0..=1e4);
        require_within!("l2d.condition_width", self.condition_width, 1..=16_384);
        require_within!("l2d.path_rank", self.path_rank, 0..=1024);
        require_within!("l2d.path_alpha", self.path_alpha, 1e-6..=1e6);
        require_within!("the number of l2d.classes", self.classes.len(), 0..=1000);
        require_within!("l2d.class_dropout", self.class_dropout, 0.0..=1.0);
        require_within!("l2d.evaluations", self.evaluations, 1..=10_001);
        let each = self.fixed_solver().map_or(1, Solver::evaluations);
        require!(
            (self.evaluations - 1).is_multiple_of(each),
            "l2d.evaluations is {}, and this solver takes {each} for each step and 1 at the end; use {}, or another l2d.solver",
            self.evaluations,
            (self.evaluations - 1).next_multiple_of(each) + 1
        );
        require_within!("l2d.tolerance", self.tolerance, 1e-9..=1.0);
        require_within!("l2d.max_steps", self.max_steps, 1..=10_000);
        require_within!("l2d.first_temperature", self.first_temperature, 0.0..=100.0);
        self.class_row(&self.class).map(drop).map_err(|error| error.at("l2d.class"))
    }
}
