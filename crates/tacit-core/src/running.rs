use burn::prelude::*;

use crate::{Decoding, Prompt, Result, Token};

/// Answers that are written a token at a time, and that new prompts may join at any token.
///
/// The caller chooses the tokens, so each row may have its own sampling and its own end.
#[doc(alias = "continuous batching")]
pub trait RunningBatch {
    /// Reads these prompts and thinks about them, and adds a row for each after those that it has.
    /// An error leaves it as it was.
    fn admit(&mut self, prompts: &[Prompt], decoding: &Decoding) -> Result<()>;

    /// The logits of each row's next token: `[rows, vocabulary]`. `None` without rows.
    fn logits(&self) -> Option<Tensor<2>>;

    /// Drops all but the rows `kept`, and gives each of those its next token. After an error, drop it.
    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()>;

    /// The logits that predict a prompt's own tokens from the second on, some rows at a time.
    ///
    /// `None` where they would mislead, as for a method that thinks only once a prompt has ended.
    fn prompt_logits(&self, _prompt: &Prompt) -> Result<Option<Box<dyn Iterator<Item = Tensor<2>> + '_>>> {
        Ok(None)
    }
}
