use std::borrow::Cow;
use std::sync::Arc;

use rand::seq::IndexedRandom;
use rayon::prelude::*;
use tacit_core::{Error, Example, ImageEncoder, Result, Sequence, Streams, TextEncoder, Tokenizer};

use crate::files::Row;
use crate::tally::{Overflow, Tally};
use crate::{DataConfig, images};

const ROWS_AT_ONCE: usize = 256;

/// All that turns text and images into numbers.
pub struct Encoders {
    /// For text.
    pub tokenizer: Arc<dyn Tokenizer>,
    /// For images, if there are any.
    pub images: Option<Arc<dyn ImageEncoder>>,
    /// For a method that learns from its answers' features.
    pub texts: Option<Arc<dyn TextEncoder>>,
}

/// Turns examples into sequences that fit a context.
#[derive(Clone)]
pub struct Encoder {
    pub tokenizer: Arc<dyn Tokenizer>,
    pub images: Option<Arc<dyn ImageEncoder>>,
    pub texts: Option<Arc<dyn TextEncoder>>,
    pub config: DataConfig,
    pub context: usize,
}

impl Encoder {
    /// The sequences of some rows. `what` names them in messages. Only training takes a conversation's earlier answers.
    pub fn encode(&self, rows: &[Row], what: &str, trains: bool) -> Result<Vec<Sequence>> {
        let mut sequences = Vec::new();
        let mut tally = Tally::default();
        // In pieces, so that a bad row ends the work soon, and the first one is the one that is named.
        for piece in rows.chunks(ROWS_AT_ONCE) {
            for done in piece.par_iter().map(|row| self.fitting(row, trains)).collect::<Vec<_>>() {
                let (own, counted) = done?;
                sequences.extend(own.into_iter().map(|(_, sequence)| sequence));
                tally.add(counted);
            }
        }
        self.report(tally, what)?;
        self.with_features(sequences)
    }

    pub fn report(&self, tally: Tally, what: &str) -> Result<()> {
        tally.report(what, self.window(), self.context, self.config.too_long)
    }

    /// A row's sequences that fit the context, each with the number of its answer among the row's.
    pub fn fitting(&self, row: &Row, trains: bool) -> Result<(Vec<(usize, Sequence)>, Tally)> {
        let all = self.sequences(&row.example, trains).map_err(|error| error.at(&row.place))?;
        let longest = all.iter().map(|sequence| self.length(sequence)).max().unwrap_or(0);
        let mut tally = Tally { rows: 1, ..Tally::default() };
        if row.example.is_text() && all.len() > 1 {
            tally.long_texts = [1, all.len()];
        }
        tally.too_long =
            (longest > self.context).then(|| Overflow { first: (row.place.clone(), longest), rows: 1, longest });
        let fitting: Vec<_> =
            all.into_iter().enumerate().filter(|(_, sequence)| self.length(sequence) <= self.context).collect();
        if self.config.cuts == 0 {
            return Ok((fitting, tally));
        }
        let cut: Vec<_> = fitting.into_par_iter().map(|(number, sequence)| (number, self.cut(sequence))).collect();
        tally.cut = [cut.len(), cut.iter().filter(|(_, parts)| parts.is_empty()).count()];
        let numbered = |(number, parts): (usize, Vec<_>)| parts.into_iter().map(move |part| (number, part));
        Ok((cut.into_iter().flat_map(numbered).collect(), tally))
    }

    /// Gives each sequence with an answer the text encoder's embedding of it. A whole window is encoded from its start.
    pub fn with_features(&self, mut sequences: Vec<Sequence>) -> Result<Vec<Sequence>> {
        let Some(encoder) = &self.texts else { return Ok(sequences) };
        let text = |sequence: &&mut Sequence| match sequence.source.is_none() && self.config.cuts == 0 {
            true => self.tokenizer.decode(&[&sequence.prompt.tokens[..], &sequence.answer].concat()),
            false => self.tokenizer.decode(&sequence.answer),
        };
        let answered: Vec<_> = sequences.iter_mut().filter(|sequence| !sequence.answer.is_empty()).collect();
        let features = encoder.encode(&answered.iter().map(text).collect::<Vec<_>>())?;
        answered.into_iter().zip(features).for_each(|(sequence, features)| sequence.features = Some(features));
        Ok(sequences)
    }

    /// A window's prefixes with their continuations, cut between words if it has any. The cuts are seeded by its text.
    fn cut(&self, window: Sequence) -> Vec<Sequence> {
        if window.source.is_some() {
            return vec![window];
        }
        let tokens = [window.prompt.tokens, window.answer].concat();
        let end = self.tokenizer.vocabulary().end;
        let texts: Vec<_> = tokens.chunks(1).map(|token| self.tokenizer.decode(token)).collect();
        let last_word = (0..tokens.len()).rposition(|at| tokens[at] != end && !texts[at].trim().is_empty());
        let anywhere: Vec<_> = (1..=last_word.unwrap_or(0)).collect();
        let between: Vec<_> =
            anywhere.iter().copied().filter(|&at| texts[at].starts_with(char::is_whitespace)).collect();
        let mut rng =
            tokens.iter().fold(Streams::new(0).named("cuts"), |streams, &token| streams.at(token as u64)).rng();
        let places = if between.is_empty() { anywhere } else { between };
        let at = |&at: &usize| Sequence::new(tokens[..at].into(), tokens[at..].into());
        places.sample(&mut rng, self.config.cuts).map(at).collect()
    }

    /// A text's windows, or a sequence for each answer that is learned.
    pub fn sequences(&self, example: &Example, trains: bool) -> Result<Vec<Sequence>> {
        if example.is_text() {
            return self.windows(&example.text);
        }
        let mut sequences = Vec::new();
        for (index, earlier) in self.earlier_answers(example).filter(|_| trains) {
            sequences.push(self.sequence(earlier, self.tokenizer.turn(&self.as_written(example), index)?)?);
        }
        sequences.push(self.pair(example.clone())?);
        Ok(sequences)
    }

    /// The answers before a conversation's last that are trained on, as examples, each with its place in the history.
    pub fn earlier_answers(&self, example: &Example) -> impl Iterator<Item = (usize, Example)> {
        let is_learned = |&index: &usize| self.config.all_turns && example.history[index].is_learned();
        (1..example.history.len()).filter(is_learned).map(|index| {
            let mut earlier = Example::from_turns(example.history[..=index].into());
            earlier.tools = example.tools.clone();
            let asked = example.history[..index].iter().filter(|turn| turn.role == "user").count();
            if let shown @ 1.. = example.images_within(asked.max(1)) {
                earlier.image = example.image.clone();
                earlier.pixels = example.pixels.clone();
                earlier.more_images = example.more_images[..shown - usize::from(example.has_image())].into();
                earlier.image_turns = example.image_turns.iter().copied().take(shown).collect();
            }
            earlier.class = example.class.clone();
            (index, earlier)
        })
    }

    /// A question's sequence. It has no answer tokens if the example has no answer.
    pub fn pair(&self, example: Example) -> Result<Sequence> {
        let answer = example.history.len() + 1;
        let templated =
            if example.has_answer() { self.tokenizer.turn(&self.as_written(&example), answer)? } else { None };
        self.sequence(example, templated)
    }

    /// Whether the steps are written where the model's chat template has them, and not before a separator.
    pub fn writes_think_block(&self) -> bool {
        self.config.write_steps && self.tokenizer.has_think_block()
    }

    /// The example with the steps that a chat template is to write.
    fn as_written<'a>(&self, example: &'a Example) -> Cow<'a, Example> {
        if example.steps.is_empty() {
            return Cow::Borrowed(example);
        }
        let steps = if self.writes_think_block() { self.config.steps(example) } else { Vec::new() };
        Cow::Owned(example.clone().with_steps(steps.into_iter().map(String::from).collect()))
    }

    fn sequence(&self, example: Example, templated: Option<Sequence>) -> Result<Sequence> {
        let vocabulary = self.tokenizer.vocabulary();
        let mut sequence = match templated {
            Some(sequence) => sequence,
            None => {
                let mut sequence = Sequence::new(Vec::new(), Vec::new());
                sequence.prompt = self.tokenizer.prompt(&example)?;
                if example.has_answer() {
                    sequence.answer = [self.tokenizer.answer(&example.plain_answer())?, vec![vocabulary.end]].concat();
                }
                sequence
            }
        };
        sequence.prompt.puzzle = example.puzzle;
        sequence.prompt.class = example.class.clone();
        if example.image_count() > 0 {
            let blind = || {
                Error::Input("this example has an image and the model reads none; train one on data with images".into())
            };
            sequence.prompt.image = images::encoded(&example, self.images.as_deref().ok_or_else(blind)?)?;
        }
        if example.has_answer() && !self.writes_think_block() {
            sequence.steps =
                self.config.steps(&example).into_iter().map(|step| self.tokenizer.step(step)).collect::<Result<_>>()?;
        }
        sequence.source = Some(Arc::new(example));
        Ok(if self.config.write_steps { sequence.with_steps_written(vocabulary.separator) } else { sequence })
    }

    fn window(&self) -> usize {
        self.config.window.min(self.context)
    }

    /// Windows overlap by one token, so that every token but the first is a target once.
    fn windows(&self, text: &str) -> Result<Vec<Sequence>> {
        let tokens = [self.tokenizer.text(text)?, vec![self.tokenizer.vocabulary().end]].concat();
        let window = |start: usize| {
            Sequence::new(vec![tokens[start]], tokens[start + 1..].iter().take(self.window()).copied().collect())
        };
        Ok((0..tokens.len() - 1).step_by(self.window()).map(window).collect())
    }

    /// The positions that a sequence takes. Its last token is only predicted.
    fn length(&self, sequence: &Sequence) -> usize {
        let steps = if self.config.fit_steps { sequence.steps.iter().map(Vec::len).sum::<usize>() + 1 } else { 0 };
        sequence.prompt.length() + (steps + sequence.answer.len()).saturating_sub(1)
    }
}
