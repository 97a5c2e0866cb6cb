use crate::{Prediction, Sequence, Slot, Token};

/// A visualisation of what a model computes on one example before it answers. Each row has a label.
#[doc(alias = "visualisation")]
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum View {
    /// The attention mask of a training forward pass, given by its slots.
    Attention(Vec<Slot>),
    /// A title, and rows of tokens. `None` is a position that is not decided yet.
    Tokens(&'static str, Vec<(String, Vec<Option<Token>>)>),
    /// A title, and whole answers.
    Answers(&'static str, Vec<(String, Prediction)>),
    /// A title, and rows of numbers on one scale.
    Numbers(&'static str, Vec<(String, Vec<f32>)>),
}

impl View {
    /// A model's thoughts, decoded to tokens, above the written steps of the example that they are on.
    pub fn thoughts_beside_steps(thoughts: Vec<Token>, sequence: &Sequence) -> Self {
        if sequence.steps.is_empty() {
            let row = ("thoughts".into(), thoughts.into_iter().map(Some).collect());
            return Self::Tokens("The thoughts read as words", vec![row]);
        }
        let rows = [("thoughts", thoughts), ("written steps", sequence.steps.concat())];
        let rows = rows.map(|(label, tokens)| (label.into(), tokens.into_iter().map(Some).collect()));
        Self::Tokens("The thoughts read as words, beside the example's own steps", rows.into())
    }
}
