use burn::prelude::*;
use tacit_core::{Decoding, Layout, Prediction, Prompt, Result, Slot, Token, require};
use tacit_ops::is_cpu;

use crate::sampling::{Choice, choose, draw, penalised, sampling_rng};
use crate::{Backbone, Cache, Joinable, Pass, Read};

/// The state of a batch during generation. A method with its own decoding step implements this.
#[doc(alias = "decoder")]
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

impl Joinable for Continuation<'_> {
    fn join(&mut self, other: Self) {
        self.cache.join(&other.cache);
        self.last.extend(other.last);
        self.hidden = Tensor::cat(vec![self.hidden.clone(), other.hidden], 0);
    }
}

/// Classifier-free guidance: `l_u + scale (l_c - l_u)`, of logits with the prompt and without it.
pub struct Guided<'a> {
    conditional: Continuation<'a>,
    /// `None` at a scale of 1.
    unconditional: Option<Continuation<'a>>,
    scale: f64,
}

impl<'a> Guided<'a> {
    /// Reads the prompts with the settings of `pass`.
    pub fn new(backbone: &'a Backbone, prompts: &[Prompt], pass: &Pass<'a>, decoding: &Decoding) -> Result<Self> {
        decoding.check()?;
        let start = |prompts: &[Prompt]| {
            let layouts = backbone.prompt_layouts(prompts)?;
            let mut pass = pass.clone();
            pass.vectors = backbone.pass_over(prompts, None)?.vectors;
            Continuation::new(backbone, &layouts, pass, decoding.max_tokens)
        };
        let blanks = || prompts.iter().map(|prompt| prompt.blanked(backbone.vocabulary())).collect::<Vec<_>>();
        let unconditional = (decoding.guidance != 1.0).then(|| start(&blanks())).transpose()?;
        Ok(Self { conditional: start(prompts)?, unconditional, scale: decoding.guidance })
    }
}

impl Stepper for Guided<'_> {
    fn logits(&self) -> Tensor<2> {
        let guide = |logits, other: &Continuation<'_>| logits * self.scale + other.logits() * (1.0 - self.scale);
        self.unconditional.iter().fold(self.conditional.logits(), guide)
    }

    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()> {
        self.conditional.advance(kept, tokens)?;
        self.unconditional.iter_mut().try_for_each(|other| other.advance(kept, tokens))
    }
}

impl Joinable for Guided<'_> {
    fn join(&mut self, other: Self) {
        self.conditional.join(other.conditional);
        self.unconditional.iter_mut().zip(other.unconditional).for_each(|(own, other)| own.join(other));
    }
}

impl Backbone {
    /// Continues each prompt in the ordinary way, with [`Decoding::guidance`] if that is set.
    pub fn generate(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        let guided = Guided::new(self, prompts, &Pass::default(), decoding)?;
        let mut plain = decoding.clone();
        plain.guidance = 1.0;
        self.decode(guided, prompts, &plain)
    }

    /// Continues each prompt as if the model had already written that row of `beginnings`, which the result leaves out.
    pub fn generate_after(
        &self,
        prompts: &[Prompt],
        beginnings: &[Vec<Token>],
        decoding: &Decoding,
    ) -> Result<Vec<Prediction>> {
        let mut layouts = self.prompt_layouts(prompts)?;
        for (layout, tokens) in layouts.iter_mut().zip(beginnings) {
            tokens.iter().for_each(|&token| layout.push_token(token));
        }
        let start = Continuation::new(self, &layouts, self.pass_over(prompts, None)?, decoding.max_tokens)?;
        self.decode(start, prompts, decoding)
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
        let is_text = |token: &Token| !decoding.stop_at_end || *token != self.vocabulary().end;
        let text = |choices: Vec<Choice>| Prediction::new(choices.iter().map(|it| it.token).filter(is_text).collect());
        Ok(self.choices(stepper, prompts, decoding, None)?.into_iter().map(text).collect())
    }

    /// The same as each row's choices, the end token too, with their scores at the temperature `scored_at`.
    pub fn choices(
        &self,
        mut stepper: impl Stepper,
        prompts: &[Prompt],
        decoding: &Decoding,
        scored_at: Option<f64>,
    ) -> Result<Vec<Vec<Choice>>> {
        decoding.check_unguided()?;
        let end = self.vocabulary().end;
        let mut generators: Vec<_> =
            Prompt::numbered(prompts).iter().map(|prompt| sampling_rng(prompt, decoding)).collect();
        let mut chosen = vec![Vec::<Choice>::new(); prompts.len()];
        let mut goes_on = vec![true; prompts.len()];
        let mut rows: Vec<usize> = (0..prompts.len()).collect();
        for written in 1..=decoding.max_tokens {
            let draws: Vec<_> = rows.iter().map(|&row| draw(decoding, &mut generators[row])).collect();
            let seen = |&row: &usize| {
                prompts[row].tokens.iter().copied().chain(chosen[row].iter().map(|it| it.token)).collect()
            };
            let logits = penalised(stepper.logits(), rows.iter().map(seen), decoding);
            let choices = choose(logits, decoding, &draws, scored_at);
            for (&row, &choice) in rows.iter().zip(&choices) {
                chosen[row].extend(goes_on[row].then_some(choice));
                goes_on[row] &= !(decoding.stop_at_end && choice.token == end)
                    && written < decoding.max_tokens
                    && prompts[row].length() + written <= self.config().context;
            }
            let left = rows.iter().filter(|&&row| goes_on[row]).count();
            if left == 0 {
                break;
            }
            // A GPU keeps some finished rows, so that the batch has few sizes and its cache is seldom copied.
            let mut spare = 0..if is_cpu(&self.device()) { 0 } else { left.next_power_of_two() - left };
            let kept: Vec<_> = (0..rows.len()).filter(|&at| goes_on[rows[at]] || spare.next().is_some()).collect();
            rows = kept.iter().map(|&at| rows[at]).collect();
            stepper.advance(&kept, &kept.iter().map(|&at| choices[at].token).collect::<Vec<_>>())?;
        }
        Ok(chosen)
    }
}
