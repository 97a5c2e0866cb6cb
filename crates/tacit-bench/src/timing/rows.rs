//! The sequences that a measurement runs on.

use std::ops::Range;

use rand::RngExt;
use tacit::Context;
use tacit_core::{Data, Decoding, Error, Prediction, Result, Sequence, Streams, require};

use super::once::Shape;
use crate::options::Options;

pub enum Rows {
    /// Random tokens, with a target at every place after the prompt.
    Random(Shape),
    /// The start of a file, over and over.
    Read(Vec<Sequence>),
}

impl Rows {
    /// Those of `options.data`, of which `most` are read, or else random ones.
    pub fn new(shape: Shape, options: &Options, most: u64, context: &Context) -> Result<Self> {
        let Some(data) = &options.data else { return Ok(Self::Random(shape)) };
        let model = options
            .model
            .as_ref()
            .ok_or_else(|| Error::Input("--data needs a tokenizer here; give --model too".into()))?;
        require!(shape.shortest.is_none(), "the rows of --data have their own lengths; leave --shortest out");
        read(data, model, &options.set, most, context).map(Self::Read)
    }
}

/// The first sequences of a file, in the tokens of a pretrained model.
pub fn read(data: &str, model: &str, assignments: &[String], most: u64, context: &Context) -> Result<Vec<Sequence>> {
    let mut rows = Vec::new();
    tacit::data::read_tokens(data, model, assignments, Some(most), context, |_, all| {
        rows.extend(all.into_iter().map(|tokens| Sequence::new(tokens.prompt_tokens, tokens.answer_tokens)));
        Ok(())
    })?;
    require!(!rows.is_empty(), "{data} has no tokens to learn; give another file");
    Ok(rows)
}

impl Data for Rows {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        let sequence = |index: u64| match self {
            Self::Read(rows) => rows[index as usize % rows.len()].clone(),
            Self::Random(shape) => {
                let mut rng = Streams::new(index).rng();
                let length = shape.length(index as usize % shape.batch);
                let mut tokens: Vec<_> = (0..=length).map(|_| rng.random_range(0..shape.vocab)).collect();
                let answer = tokens.split_off(shape.prompt);
                Sequence::new(tokens, answer)
            }
        };
        Ok(range.map(sequence).collect())
    }

    fn validation(&self) -> &[Sequence] {
        &[]
    }

    fn decoding(&self) -> Option<Decoding> {
        None
    }

    fn is_right(&self, _: &Sequence, _: &Prediction) -> Option<bool> {
        None
    }
}
