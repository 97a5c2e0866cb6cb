use tacit_core::Token;

/// The texts written after some prompts, and how long that took.
#[derive(Default)]
pub struct Written {
    pub texts: Vec<Vec<Token>>,
    pub seconds: f64,
    /// The part of that which went into drawing latents, if any were drawn.
    pub latent_seconds: Option<f64>,
}
