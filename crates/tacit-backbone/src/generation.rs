use burn::prelude::*;
use tacit_core::{Decoding, Error, Layout, Prediction, Prompt, Result, Slot, Streams, Token, require};

use crate::sampling::{choose, penalised};
use crate::{Backbone, Cache, Pass, Read};

/// A batch in the middle of generation. A method with its own way of stepping implements this.
pub trait Stepper {
    /// The logits of each unfinished row's next token: `[rows, vocabulary]`.
    fn logits(&self) -> Tensor<2>;

    /// Drops all but the rows `kept`, and gives each of those its next token.
    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()>;
}

/// Ordinary cached generation: one pass of one slot for each token.
pub struct Continuation<'a> {
    backbone: &'a Backbone,
    pass: Pass<'a>,
    cache: Cache,
    last: Vec<Slot>,
    hidden: Tensor<2>,
}

impl<'a> Continuation<'a> {
    /// Reads the layouts, and leaves room for `room` more tokens. Each row goes on from its last slot.
    pub fn new(backbone: &'a Backbone, layouts: &[Layout], pass: Pass<'a>, room: usize) -> Result<Self> {
        Self::after(backbone, backbone.generation_cache(room)?, layouts, pass)
    }

    /// The same for rows of slots that follow those in a cache from [`Backbone::generation_cache`].
    pub fn after(
        backbone: &'a Backbone,
        mut cache: Cache,
        rows: &[impl AsRef<[Slot]>],
        pass: Pass<'a>,
    ) -> Result<Self> {
        let mut pass = pass.reading(Read::Last);
        let output = backbone.forward(&cache, rows, &pass)?;
        cache.append(&output);
        pass.vectors.clear();
        let last = rows.iter().filter_map(|row| row.as_ref().last().copied()).collect();
        Ok(Self { backbone, pass, cache, last, hidden: output.hidden })
    }
}

impl Stepper for Continuation<'_> {
    fn logits(&self) -> Tensor<2> {
        self.backbone.logits(self.hidden.clone())
    }

    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()> {
        self.cache.select_rows(kept);
        self.last = kept.iter().zip(tokens).map(|(&row, &token)| self.last[row].followed_by(token)).collect();
        let output = self.backbone.forward(&self.cache, &self.last.chunks(1).collect::<Vec<_>>(), &self.pass)?;
        self.cache.append(&output);
        self.hidden = output.hidden;
        Ok(())
    }
}

/// Classifier-free guidance: `l_u + scale (l_c - l_u)`, of logits with the prompt and without it.
struct Guided<'a> {
    conditional: Continuation<'a>,
    unconditional: Continuation<'a>,
    scale: f64,
}

impl Stepper for Guided<'_> {
    fn logits(&self) -> Tensor<2> {
        self.conditional.logits() * self.scale + self.unconditional.logits() * (1.0 - self.scale)
    }

    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()> {
        self.conditional.advance(kept, tokens)?;
        self.unconditional.advance(kept, tokens)
    }
}

impl Backbone {
    /// Continues each prompt in the ordinary way, with [`Decoding::guidance`] if that is set.
    pub fn generate(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        let start = |prompts: &[Prompt]| {
            Continuation::new(self, &self.prompt_layouts(prompts)?, self.pass_over(prompts, None)?, decoding.max_tokens)
        };
        if decoding.guidance == 1.0 {
            return self.decode(start(prompts)?, prompts, decoding);
        }
        decoding.check()?;
        let blanks: Vec<_> = prompts.iter().map(|prompt| prompt.blanked(self.vocabulary())).collect();
        let guided = Guided { conditional: start(prompts)?, unconditional: start(&blanks)?, scale: decoding.guidance };
        let mut plain = decoding.clone();
        plain.guidance = 1.0;
        self.decode(guided, prompts, &plain)
    }

    /// An empty cache with room for `room` slots. Fails under autodiff, which would keep every step's graph.
    pub fn generation_cache(&self, room: usize) -> Result<Cache> {
        require!(!self.device().is_autodiff(), "a model in training cannot generate; call this on model.valid()");
        Ok(Cache::with_room(room.min(self.config().context)))
    }

    /// Chooses tokens until each row has ended, has `max_tokens`, or fills the context.
    ///
    /// A row's draws follow from the seed and its own prompt, so other prompts do not change it.
    pub fn decode(&self, stepper: impl Stepper, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.decode_watched(stepper, prompts, decoding, |_, _, _| {})
    }

    /// The same, showing `watch` each token that is chosen, the end too, with its prompt's index and its logits.
    pub fn decode_watched(
        &self,
        mut stepper: impl Stepper,
        prompts: &[Prompt],
        decoding: &Decoding,
        mut watch: impl FnMut(usize, Token, &[f32]),
    ) -> Result<Vec<Prediction>> {
        decoding.check_unguided()?;
        let streams = Streams::new(decoding.seed).named("sampling");
        let mut generators: Vec<_> =
            Prompt::numbered(prompts).iter().map(|prompt| prompt.streams(streams).rng()).collect();
        let mut predictions = vec![Prediction::default(); prompts.len()];
        let mut unfinished: Vec<usize> = (0..prompts.len()).collect();
        for written in 1..=decoding.max_tokens {
            let logits = stepper.logits().into_data().convert::<f32>();
            let logits =
                logits.as_slice::<f32>().map_err(|cause| Error::Failure(format!("cannot read logits: {cause:?}")))?;
            let (mut kept, mut tokens) = (Vec::new(), Vec::new());
            for (row, (&index, logits)) in unfinished.iter().zip(logits.chunks(self.vocabulary().size)).enumerate() {
                let seen = prompts[index].tokens.iter().chain(&predictions[index].tokens);
                let token = choose(&penalised(logits, seen, decoding), decoding, &mut generators[index]);
                watch(index, token, logits);
                if decoding.stop_at_end && token == self.vocabulary().end {
                    continue;
                }
                predictions[index].tokens.push(token);
                if written < decoding.max_tokens && prompts[index].length() + written <= self.config().context {
                    kept.push(row);
                    tokens.push(token);
                }
            }
            if kept.is_empty() {
                break;
            }
            unfinished = kept.iter().map(|&row| unfinished[row]).collect();
            stepper.advance(&kept, &tokens)?;
        }
        Ok(predictions)
    }
}
