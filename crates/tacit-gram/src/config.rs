use serde::{Deserialize, Serialize};
use tacit_backbone::Mixing;
use tacit_core::{Result, require, require_within};

/// The settings of [`Gram`](crate::Gram). The defaults suit a small model on a CPU.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GramConfig {
    /// The most tokens in a prompt, and in an answer: up to 4096. It has no default.
    pub cells: usize,
    /// The token mixer between cells. Default `mlp`.
    pub mixing: Mixing,
    /// `K`, the low-level updates in a transition. Default 1.
    pub inner_steps: usize,
    /// `T`, the transitions in a supervision step. Default 1.
    pub outer_steps: usize,
    /// `N_sup`, the most updates that one example stays in the batch. Default 8.
    pub supervision_steps: usize,
    /// The stochastic guidance that is added to the high-level state. Default `full`.
    pub guidance: Guidance,
    /// `β`, the weight of the KL, which is summed over hidden dimensions and cells, and divided by the number of
    /// targets. Default 2.
    pub beta: f64,
    /// The fraction of the KL's gradient that moves the prior rather than the posterior. Default 0.8.
    pub kl_balance: f64,
    /// Adaptive computation time: whether an example leaves the batch once the halting head predicts that it is solved.
    /// Default false.
    #[doc(alias = "act")]
    pub halting: bool,
    /// The fraction of examples that must take a random minimum number of steps before they may halt. Default 0.1.
    pub exploration: f64,
    /// Rollouts of the prior that train the halting head and the reward model, as a fraction of the batch. Default
    /// 0.25.
    pub rollouts: f64,
    /// Whether the two levels have a network each, as in HRM. Default false.
    pub separate_networks: bool,
    /// Whether only the last of the `K` updates has a gradient, as in HRM. Default false.
    pub one_step_gradient: bool,
    /// Whether each trajectory starts from a fresh draw, rather than a fixed state. Default false.
    pub random_start: bool,
    /// Whether the prompt is ignored, so that the model learns the answers' own distribution. Default false.
    pub unconditional: bool,
    /// The number of puzzles that have an embedding; see [`Prompt::puzzle`](tacit_core::Prompt::puzzle). Default 0.
    pub puzzles: usize,
    /// The positions that a puzzle's embedding takes in front of the cells. Default 1.
    pub puzzle_slots: usize,
    /// Reads the cells as a square image, in patches with this side. Default 0: one position for each cell.
    pub patch_size: usize,
    /// The channels of the patch encoder's convolutions. Default 0: half the hidden size.
    pub patch_channels: usize,
    /// Supervision steps in generation. Default 0: `supervision_steps`.
    pub depth: usize,
    /// The trajectories that are sampled for each answer (the paper's width). Default 1.
    pub trajectories: usize,
    /// How one of those is chosen. Default `reward`.
    pub selection: Selection,
    /// In generation a trajectory stops once the halting probability is above this. Default 1: never.
    pub halt_above: f64,
}

/// The distribution of `ε` in `h = u + ε`, and the paper's ablations of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Guidance {
    /// `N(μ, σ²)`.
    Full,
    /// `N(0, σ²)`.
    ZeroMean,
    /// `μ` alone. The KL is then that of unit variances.
    ZeroVariance,
    /// `h = ε`, without `u`.
    NoResidual,
    /// `h = u`, which is TRM.
    None,
}

/// How one of several trajectories is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Selection {
    /// Majority vote; a tie goes to the first.
    Vote,
    /// The one that the latent process reward model values most.
    Reward,
}

impl Default for GramConfig {
    fn default() -> Self {
        Self {
            cells: 0,
            mixing: Mixing::Mlp,
            inner_steps: 1,
            outer_steps: 1,
            supervision_steps: 8,
            guidance: Guidance::Full,
            beta: 2.0,
            kl_balance: 0.8,
            halting: false,
            exploration: 0.1,
            rollouts: 0.25,
            separate_networks: false,
            one_step_gradient: false,
            random_start: false,
            unconditional: false,
            puzzles: 0,
            puzzle_slots: 1,
            patch_size: 0,
            patch_channels: 0,
            depth: 0,
            trajectories: 1,
            selection: Selection::Reward,
            halt_above: 1.0,
        }
    }
}

impl GramConfig {
    /// The supervision steps of a trajectory in generation.
    pub(crate) fn search_depth(&self) -> usize {
        if self.depth == 0 { self.supervision_steps } else { self.depth }
    }

    /// TRM, from "Less is More: Recursive Reasoning with Tiny Networks": GRAM without guidance.
    pub fn trm() -> Self {
        Self { guidance: Guidance::None, ..Self::default() }
    }

    /// HRM, from "Hierarchical Reasoning Model": TRM with two networks and the one-step gradient.
    pub fn hrm() -> Self {
        Self { separate_networks: true, one_step_gradient: true, ..Self::trm() }
    }

    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("cells", self.cells, 1..=4096);
        require_within!("inner_steps", self.inner_steps, 1..=64);
        require_within!("outer_steps", self.outer_steps, 1..=64);
        require_within!("supervision_steps", self.supervision_steps, 1..=1024);
        require_within!("beta", self.beta, 0.0..=1e6);
        require_within!("kl_balance", self.kl_balance, 0.0..=1.0);
        require_within!("exploration", self.exploration, 0.0..=1.0);
        require!(
            self.rollouts > 0.0 && self.rollouts <= 1.0,
            "rollouts is {}; use more than 0 and at most 1",
            self.rollouts
        );
        require_within!("puzzles", self.puzzles, 0..=4_000_000);
        require_within!("puzzle_slots", self.puzzle_slots, 1..=64);
        require_within!("patch_channels", self.patch_channels, 0..=4096);
        require_within!("depth", self.depth, 0..=65_536);
        require_within!("trajectories", self.trajectories, 1..=4096);
        require_within!("halt_above", self.halt_above, 0.0..=1.0);
        let side = self.cells.isqrt();
        require!(
            self.patch_size == 0 || (side * side == self.cells && side.is_multiple_of(self.patch_size)),
            "{} cells are no square that patches of side {} fill; change patch_size, or set it to 0",
            self.cells,
            self.patch_size
        );
        Ok(())
    }

    /// The positions of a state that stand for cells.
    pub(crate) fn cell_slots(&self) -> usize {
        self.cells / self.patch_size.max(1).pow(2)
    }

    /// The positions in front of those.
    pub(crate) fn leading_slots(&self) -> usize {
        if self.puzzles > 0 { self.puzzle_slots } else { 0 }
    }
}
