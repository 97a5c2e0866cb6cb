use crate::{Prediction, Slot, Token};

/// A picture of what a model does with one example before it answers. Each row has a label.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum View {
    /// The slots of a training pass, whose sights say what attends to what.
    Attention(Vec<Slot>),
    /// A title, and rows of tokens. `None` is a place that is still open.
    Tokens(&'static str, Vec<(String, Vec<Option<Token>>)>),
    /// A title, and whole answers.
    Answers(&'static str, Vec<(String, Prediction)>),
    /// A title, and rows of numbers on one scale.
    Numbers(&'static str, Vec<(String, Vec<f32>)>),
}
