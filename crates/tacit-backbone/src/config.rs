use serde::{Deserialize, Serialize};
use tacit_core::{Result, require, require_within};

/// More weights than this are taken for a typing mistake.
const MAX_WEIGHTS: usize = 1_000_000_000_000;

/// The shape of a [`Backbone`](crate::Backbone). The default is a small model for a CPU.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BackboneConfig {
    /// Blocks, 1 to 256. Default 3.
    pub layers: usize,
    /// Channels of a hidden state. Default 64.
    pub width: usize,
    /// Attention heads. Default 4.
    pub heads: usize,
    /// Heads of keys and values; they divide `heads`. Default 0: as many as `heads`.
    pub key_value_heads: usize,
    /// Channels of a head. Default 0: `width / heads`.
    pub head_size: usize,
    /// Channels inside the MLP. Default 0: four times `width`.
    pub mlp_width: usize,
    /// The most tokens in a prompt and its answer. Default 1024.
    pub context: usize,
    /// Default `layer`.
    pub norm: NormKind,
    /// Default `pre`.
    pub norm_placement: NormPlacement,
    /// Added to the variance in a norm. Default 1e-5.
    pub norm_epsilon: f64,
    /// Default `gelu`.
    pub activation: Activation,
    /// Default `rotary`.
    pub positions: Positions,
    /// The longest wavelength of rotary positions, over 2π. Default 10,000.
    pub rope_base: f64,
    /// Slows the long rotary wavelengths, as Llama 3 does. Default: not at all.
    pub rope_scaling: RopeScaling,
    /// Divides each rotated pair's frequency, as YaRN and LongRoPE do. Default: none.
    pub rope_divisors: Vec<f64>,
    /// Multiplies the rotated channels, as those do. Default 1.
    pub rope_magnitude: f64,
    /// How many pairs follow the position, an image's row and its column, as in Qwen2.5-VL. Default: all the position.
    pub rope_sections: Vec<usize>,
    /// The channels of a head that are rotated. Default 0: all.
    pub rotary_channels: usize,
    /// The blocks, from 0, that have no positions, as in SmolLM3. Default: none.
    pub unrotated_layers: Vec<usize>,
    /// A slot attends to this many positions, up to its own. Default 0: to all.
    pub sliding_window: usize,
    /// The blocks, from 0, that attend past that window. Default: none.
    pub full_layers: Vec<usize>,
    /// The `rope_base` of the blocks with a window, which are then not stretched. Default 0: as the others.
    pub sliding_rope_base: f64,
    /// Makes rotary positions 2-D, for a grid with this many tokens in a row. Default 0: 1-D.
    pub grid_width: usize,
    /// The position of that grid's first token. Earlier ones stand off its corner. Default 0.
    pub grid_start: usize,
    /// Which of the blocks' linear layers have biases. Default `all`.
    pub bias: Bias,
    /// Whether each head's queries and keys are normalised, as in Qwen3. Default false.
    pub query_key_norm: bool,
    /// Whether that norm takes all heads together, as in OLMo 2. Default false.
    pub norm_across_heads: bool,
    /// Multiplies the attention scores. Default 0: one over the root of the head size.
    pub attention_scale: f64,
    /// A soft cap on them, `cap · tanh(score / cap)`, as in Gemma 2. Default 0: none.
    pub attention_cap: f64,
    /// The same on the logits. Default 0: none.
    pub logit_cap: f64,
    /// Whether the MLP reads the block's input, and not the attention's result, as in GPT-NeoX. Default false.
    pub parallel_residual: bool,
    /// Multiplies a token's embedding on the way in, as in Gemma. Default 1.
    pub embedding_scale: f64,
    /// Whether the token embeddings also give the logits. Default true.
    pub tied_embeddings: bool,
    /// Whether each token's embedding is summed with a second one, for the token before it. A method's own slots take
    /// none. It helps a small model to bind neighbouring tokens, and `transformers` cannot load it. Default false.
    pub previous_token: bool,
    /// Whether a prompt's tokens attend both ways. Default false.
    pub bidirectional_prompt: bool,
    /// The dropout rate of embeddings, attention weights and residual branches. Default 0.
    pub dropout: f64,
    /// The standard deviation of the initial weights. Default 0.02, as in GPT-2.
    pub init_std: f64,
    /// Whether the backward pass computes activations again rather than keep them: each MLP's on a CPU, and each
    /// block's on a GPU. It changes memory and time, and no result. Default false.
    pub activation_checkpointing: bool,
}

/// Llama 3's stretching of rotary positions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RopeScaling {
    /// How much slower the long wavelengths turn. Default 1.
    pub factor: f64,
    /// The context before it was stretched. Default 8192.
    pub original_context: f64,
    /// A pair with fewer turns than this in that context is slowed in full. Default 1.
    pub low_turns: f64,
    /// A pair with more turns than this is left alone. Default 4.
    pub high_turns: f64,
}

impl Default for RopeScaling {
    fn default() -> Self {
        Self { factor: 1.0, original_context: 8192.0, low_turns: 1.0, high_turns: 4.0 }
    }
}

/// Which linear layers have biases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Bias {
    /// None of them.
    None,
    /// Those of queries, keys and values.
    Qkv,
    /// Those, and the attention's output.
    Attention,
    /// Those, and the MLP's.
    All,
}

/// How hidden states are normalised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NormKind {
    /// LayerNorm.
    Layer,
    /// RMSNorm.
    Rms,
}

/// Where a block normalises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NormPlacement {
    /// Before each branch, and once after the last block.
    Pre,
    /// After each residual sum.
    Post,
    /// As `Pre`, and again on each branch's output, as in Gemma 2.
    Sandwich,
    /// On each branch's output, and once after the last block, as in OLMo 2.
    Output,
}

/// The MLP's non-linearity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Activation {
    /// GELU in its tanh form.
    Gelu,
    /// GELU in its exact form.
    #[serde(rename = "gelu_erf")]
    GeluErf,
    /// A SiLU gate on a second projection.
    Swiglu,
    /// A GELU gate on a second projection.
    Geglu,
}

impl Activation {
    /// Whether the MLP has a [gate](crate::Projection::Gate).
    pub fn is_gated(self) -> bool {
        matches!(self, Self::Swiglu | Self::Geglu)
    }
}

/// How position ids enter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Positions {
    /// An embedding added to the input. A method's slots past the context share its last position.
    Learned,
    /// A rotation of queries and keys (RoPE).
    Rotary,
}

impl Default for BackboneConfig {
    fn default() -> Self {
        Self {
            layers: 3,
            width: 64,
            heads: 4,
            key_value_heads: 0,
            head_size: 0,
            mlp_width: 0,
            context: 1024,
            norm: NormKind::Layer,
            norm_placement: NormPlacement::Pre,
            norm_epsilon: 1e-5,
            activation: Activation::Gelu,
            positions: Positions::Rotary,
            rope_base: 10_000.0,
            rope_scaling: RopeScaling::default(),
            rope_divisors: Vec::new(),
            rope_magnitude: 1.0,
            rope_sections: Vec::new(),
            rotary_channels: 0,
            unrotated_layers: Vec::new(),
            sliding_window: 0,
            full_layers: Vec::new(),
            sliding_rope_base: 0.0,
            grid_width: 0,
            grid_start: 0,
            bias: Bias::All,
            query_key_norm: false,
            norm_across_heads: false,
            attention_scale: 0.0,
            attention_cap: 0.0,
            logit_cap: 0.0,
            parallel_residual: false,
            embedding_scale: 1.0,
            tied_embeddings: true,
            previous_token: false,
            bidirectional_prompt: false,
            dropout: 0.0,
            init_std: 0.02,
            activation_checkpointing: false,
        }
    }
}

impl BackboneConfig {
    /// Refuses values that are out of range or do not fit together.
    pub fn check(&self) -> Result<()> {
        let Self { width, heads, .. } = *self;
        require_within!("model.layers", self.layers, 1..=256);
        require_within!("model.width", width, 1..=32_768);
        require_within!("model.heads", heads, 1..=width);
        require_within!("model.key_value_heads", self.key_value_heads, 0..=heads);
        require_within!("model.mlp_width", self.mlp_width, 0..=262_144);
        require_within!("model.context", self.context, 2..=1 << 20);
        require_within!("model.norm_epsilon", self.norm_epsilon, 1e-12..=1.0);
        require_within!("model.rope_base", self.rope_base, 1.0..=1e12);
        require_within!("model.dropout", self.dropout, 0.0..1.0);
        require_within!("model.init_std", self.init_std, 1e-6..=10.0);
        require_within!("model.head_size", self.head_size, 0..=4096);
        require_within!("model.embedding_scale", self.embedding_scale, 1e-6..=1e6);
        require_within!("model.attention_scale", self.attention_scale, 0.0..=1e3);
        require_within!("model.attention_cap", self.attention_cap, 0.0..=1e6);
        require_within!("model.logit_cap", self.logit_cap, 0.0..=1e6);
        require!(
            self.query_key_norm || !self.norm_across_heads,
            "model.norm_across_heads needs model.query_key_norm = true"
        );
        let RopeScaling { factor, original_context, low_turns, high_turns } = self.rope_scaling;
        require_within!("model.rope_scaling.factor", factor, 1.0..=1e6);
        require_within!("model.rope_scaling.original_context", original_context, 1.0..=1e9);
        require_within!("model.rope_scaling.low_turns", low_turns, 0.0..high_turns);
        let rotary = self.positions == Positions::Rotary;
        require!(
            !rotary || self.head_size.is_multiple_of(2),
            "model.head_size is {}; rotary positions need an even one",
            self.head_size
        );
        require!(rotary || self.grid_width == 0, "model.grid_width needs model.positions = \"rotary\"");
        let unit = if rotary { 2 * heads } else { heads };
        require!(
            self.head_size > 0 || width.is_multiple_of(unit),
            "model.width {width} does not give model.heads {heads} {} number of channels each; try width {} or {}",
            if rotary { "the same even" } else { "the same" },
            (width / unit).max(1) * unit,
            ((width / unit).max(1) + 1) * unit
        );
        require!(
            heads.is_multiple_of(self.key_heads()),
            "model.key_value_heads {} does not divide model.heads {heads}; use a divisor, or 0 for as many",
            self.key_value_heads
        );
        self.check_layer_kinds()?;
        let weights = self.weights(0);
        require!(
            weights <= MAX_WEIGHTS,
            "the model would have {weights} weights, past the limit of {MAX_WEIGHTS}; lower model.width or model.layers"
        );
        Ok(())
    }

    /// The weights in its matrices, with a vocabulary of this size. Norms and biases add little.
    pub fn weights(&self, vocabulary: usize) -> usize {
        let attention = 2 * (self.heads + self.key_heads()) * self.head_channels();
        let mlp = if self.activation.is_gated() { 3 } else { 2 } * self.inner_width();
        let positions = if self.positions == Positions::Learned { self.context } else { 0 };
        let tables = 1 + usize::from(!self.tied_embeddings) + usize::from(self.previous_token);
        self.width * (self.layers * (attention + mlp) + positions + tables * vocabulary)
    }

    /// `head_size`, with its default worked out.
    pub fn head_channels(&self) -> usize {
        if self.head_size == 0 { self.width / self.heads } else { self.head_size }
    }

    /// `key_value_heads`, with its default worked out.
    pub fn key_heads(&self) -> usize {
        if self.key_value_heads == 0 { self.heads } else { self.key_value_heads }
    }

    /// `mlp_width`, with its default worked out.
    pub fn inner_width(&self) -> usize {
        if self.mlp_width == 0 { 4 * self.width } else { self.mlp_width }
    }
}
