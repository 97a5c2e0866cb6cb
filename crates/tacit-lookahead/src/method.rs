//! Training, after the paper's algorithm 1.
//!
//! One thing differs. There, later tokens see earlier thoughts while those are half built, which
//! generation cannot repeat. Here every thought is rolled out from the context without latents,
//! and tokens see the thoughts only in the final pass.

use crate::generation::{Thinker, triggers};
use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Guests, Host, Output, Pass, Read, Seat, Stepper};
use tacit_core::{
    Ablation, Budget, Decoding, Input, Layout, Losses, Method, Prediction, Prompt, Result, Rng, RunningBatch, Sequence,
    Slot, Step, Streams, Token, View, require,
};
use tacit_ops::gather_rows;

use crate::{LookaheadConfig, Placement};

/// The name of the latents' loss, and of the table of their input vectors.
pub const LATENT: &str = "latent";

/// A backbone that thinks ahead. Make one with [`LookaheadConfig::init`]. It adds no parameters but for the gate of
/// [`LookaheadConfig::start_like`]. The backbone alone generates without thoughts, which is not how it was trained.
#[derive(Module, Debug)]
pub struct Lookahead {
    pub(crate) backbone: Backbone,
    feedback: Option<Feedback>,
    #[module(skip)]
    pub(crate) config: LookaheadConfig,
}

/// Makes a latent of a hidden state `h`, as `embedding + gate ⊙ h`. Both are `[1, width]`.
#[derive(Module, Debug)]
struct Feedback {
    embedding: Param<Tensor<2>>,
    gate: Param<Tensor<2>>,
}

impl LookaheadConfig {
    /// Wraps `backbone` for lookahead training.
    pub fn init(&self, backbone: Backbone) -> Result<Lookahead> {
        self.check()?;
        let mut feedback = None;
        if !self.start_like.is_empty() {
            let embedding =
                backbone.new_embedding_like(1, ("lookahead.start_like", &self.start_like), Streams::new(0))?;
            let gate = Param::from_tensor(Tensor::zeros(embedding.dims(), &backbone.device()));
            feedback = Some(Feedback { embedding, gate });
        }
        Ok(Lookahead { backbone, feedback, config: self.clone() })
    }

    /// The indices of the tokens that a thought follows in training, in order.
    pub fn anchors(&self, layout: &Layout, rng: &mut Rng) -> Vec<usize> {
        let places = layout.anchors();
        let count = self.thoughts.min(places.len());
        if self.placement == Placement::Sequential || count <= 1 {
            return places.take(count).collect();
        }
        let later = rand::seq::index::sample(rng, places.len() - 1, count - 1);
        let mut anchors: Vec<_> = later.iter().map(|index| places.start + 1 + index).chain([places.start]).collect();
        anchors.sort_unstable();
        anchors
    }

    /// The slots of the first `steps` latents of each row's thoughts, given the slots that they follow.
    ///
    /// Thoughts are numbered through the batch. Latent `j` of thought `t` among `n` reads row `(j - 1) n + t` of the
    /// table [`LATENT`], and sits `j` positions past its anchor, the token that the thought follows. Tokens keep their
    /// own positions.
    pub fn latent_slots(&self, anchors: &[Vec<Slot>], steps: usize) -> Vec<Vec<Slot>> {
        let count = anchors.iter().map(Vec::len).sum::<usize>();
        let mut thought = 0;
        let mut rows = vec![Vec::new(); anchors.len()];
        for (row, anchors) in rows.iter_mut().zip(anchors) {
            for anchor in anchors {
                row.extend((1..=steps).map(|step| {
                    let input = Input::Vector { source: LATENT, row: (step - 1) * count + thought };
                    let sight = anchor.sight.after(if self.causal_thoughts { step } else { 1 });
                    Slot::new(input, anchor.position + step, sight.in_group(anchor.sight.token))
                }));
                thought += 1;
            }
        }
        rows
    }
}

/// What thoughts are rolled out from: the tokens, without any latent.
pub(crate) struct Context<'a> {
    pub cache: &'a Cache,
    /// Tokens that the cache lacks, to be computed again at each step.
    pub uncached: Option<&'a [&'a [Slot]]>,
    /// The settings that each step's forward pass starts from.
    pub pass: Pass<'a>,
}

impl Lookahead {
    fn latent_of(&self, hidden: Tensor<2>) -> Tensor<2> {
        self.feedback.iter().fold(hidden, |hidden, feedback| feedback.embedding.val() + feedback.gate.val() * hidden)
    }

    /// Equation 5: from each thought's first hidden state `[thoughts, width]`, the table of all τ.
    pub(crate) fn roll_out(&self, first: Tensor<2>, anchors: &[Vec<Slot>], context: &Context<'_>) -> Result<Tensor<2>> {
        let count = first.dims()[0];
        let mut table = self.latent_of(first);
        for step in 1..self.config.latents {
            // Latents attend bidirectionally, so the whole thought runs again; only the newest is read.
            let mut rows = self.config.latent_slots(anchors, step);
            for (row, tokens) in rows.iter_mut().zip(context.uncached.unwrap_or_default()) {
                row.iter_mut().for_each(|latent| latent.sight = latent.sight.hidden());
                row.splice(0..0, tokens.iter().copied());
            }
            let newest =
                |_, slot: &Slot| matches!(slot.input, Input::Vector { source: LATENT, row } if row / count == step - 1);
            let mut pass = context.pass.clone();
            pass.dropout = pass.dropout.map(|streams| streams.at(step as u64));
            let pass = pass.with_vectors(LATENT, table.clone()).reading(Read::Where(&newest));
            let next = self.backbone.forward(context.cache, &rows, &pass)?.hidden; // [thoughts, width]
            table = Tensor::cat(vec![table, self.latent_of(next)], 0);
        }
        Ok(table)
    }

    /// The forward passes that the losses come from, for thoughts after the tokens `anchors`.
    pub(crate) fn supervised_passes(
        &self,
        layouts: &[Layout],
        anchors: &[Vec<usize>],
        start: &Pass<'_>,
        step: &Step<'_>,
    ) -> Result<Vec<Output>> {
        let Thoughts { mut outputs, cache, rows, pass } = self.think(layouts, anchors, start, step)?;
        outputs.push(self.backbone.forward(&cache, &rows, &pass)?);
        Ok(outputs)
    }

    fn think<'a>(
        &self,
        layouts: &[Layout],
        anchors: &[Vec<usize>],
        start: &Pass<'a>,
        step: &Step<'_>,
    ) -> Result<Thoughts<'a>> {
        let backbone = &self.backbone;
        let mut outputs = Vec::new();
        let pairs = || layouts.iter().zip(anchors);
        let anchor_slots: Vec<Vec<Slot>> =
            pairs().map(|(layout, at)| at.iter().map(|&at| layout.slots[at]).collect()).collect();
        let is_anchor =
            |row: usize, slot: &Slot| anchor_slots[row].iter().any(|anchor| anchor.position == slot.position);
        let pass = |number| start.clone().with_dropout(step.dropout(number));
        let at_anchors = |number| pass(number).reading(Read::Where(&is_anchor));
        let contexts: Vec<_> = pairs().map(|(layout, at)| &layout.slots[..=at[at.len() - 1]]).collect();

        // A prompt never sees a thought, so the rollout and the final pass share its keys and values.
        let mut prompts = Cache::default();
        let shared = |layout: &Layout| if self.config.cache_context { layout.prompt_length() } else { 0 };
        let table = if self.config.cache_context {
            let (given, rest): (Vec<_>, Vec<_>) =
                layouts.iter().zip(&contexts).map(|(layout, slots)| slots.split_at(shared(layout))).unzip();
            let output = backbone.forward(&prompts, &given, &at_anchors(0))?;
            prompts.append(&output);
            let mut cache = prompts.clone();
            let mut first = output.hidden.clone();
            outputs.push(output);
            if rest.iter().any(|slots| !slots.is_empty()) {
                let output = backbone.forward(&cache, &rest, &at_anchors(1))?;
                cache.append(&output);
                first = gather_rows(Tensor::cat(vec![first, output.hidden], 0), &row_by_row(anchors));
            }
            self.roll_out(first, &anchor_slots, &Context { cache: &cache, uncached: None, pass: pass(2) })?
        } else {
            let first = backbone.forward(&prompts, &contexts, &at_anchors(0))?.hidden;
            self.roll_out(first, &anchor_slots, &Context { cache: &prompts, uncached: Some(&contexts), pass: pass(2) })?
        };

        // Equations 6 and 7. A thought near the end keeps all τ latents, or it would give away the length.
        let mut rows = self.config.latent_slots(&anchor_slots, self.config.latents);
        for (row, layout) in rows.iter_mut().zip(layouts) {
            self.aim(row, layout);
            row.extend(&layout.slots[shared(layout)..]);
        }
        Ok(Thoughts { outputs, cache: prompts, rows, pass: pass(3).with_vectors(LATENT, table) })
    }

    /// Gives the latents of whole thoughts their targets.
    fn aim(&self, latents: &mut [Slot], layout: &Layout) {
        for (latent, step) in latents.iter_mut().zip((1..=self.config.latents).cycle()) {
            let target = self.config.distance(step).and_then(|distance| layout.token(latent.sight.token + distance));
            *latent = latent.predicting(target, LATENT);
        }
    }

    /// The tokens of `layout` that generation would think after.
    fn generated_anchors(&self, layout: &Layout, prompt: &Prompt, decoding: &Decoding) -> Vec<usize> {
        let places = layout.anchors();
        let triggers = triggers(prompt, decoding);
        places
            .clone()
            .filter(|&at| at == places.start || self.config.is_triggered(triggers, at))
            .take(self.config.thoughts)
            .collect()
    }

    fn first_thoughts(&self, prompts: &[Prompt]) -> Result<FirstThoughts> {
        let backbone = &self.backbone;
        let mut cache = Cache::default();
        let layouts = backbone.prompt_layouts(prompts)?;
        let read = backbone.forward(&cache, &layouts, &backbone.pass_over(prompts, None)?.reading(Read::Last))?;
        cache.append(&read);
        let anchors: Vec<_> = layouts.iter().map(|layout| vec![layout.slots[layout.lead()]]).collect();
        let table =
            self.roll_out(read.hidden, &anchors, &Context { cache: &cache, uncached: None, pass: Pass::default() })?;
        Ok(FirstThoughts { cache, anchors, table })
    }

    /// What each latent of the first thought predicts, as the thought grows.
    fn growth(&self, prompt: &Prompt) -> Result<View> {
        let thoughts = self.first_thoughts(std::slice::from_ref(prompt))?;
        let row = |step| {
            Ok((format!("latent step {step}"), self.looked_ahead_to(&thoughts, step)?.into_iter().map(Some).collect()))
        };
        let rows = (1..=self.config.latents).map(row).collect::<Result<_>>()?;
        Ok(View::Tokens("The tokens that the first thought looks ahead to", rows))
    }

    /// The likeliest token at each of the first `steps` latents, thought after thought.
    fn looked_ahead_to(&self, thoughts: &FirstThoughts, steps: usize) -> Result<Vec<Token>> {
        let pass = Pass::default().with_vectors(LATENT, thoughts.table.clone()).reading(Read::All);
        let rows = self.config.latent_slots(&thoughts.anchors, steps);
        Ok(self.backbone.likeliest(self.backbone.forward(&thoughts.cache, &rows, &pass)?.hidden))
    }
}

/// The thought that follows each prompt: the prompts' cache, their last slots, and the latents' inputs.
struct FirstThoughts {
    cache: Cache,
    anchors: Vec<Vec<Slot>>,
    table: Tensor<2>,
}

/// Finished thoughts, and the final pass that is still to run on them.
struct Thoughts<'a> {
    /// The passes so far that have targets.
    outputs: Vec<Output>,
    cache: Cache,
    rows: Vec<Vec<Slot>>,
    pass: Pass<'a>,
}

/// Reorders [every row's first anchor, then every row's later anchors] to go row by row.
fn row_by_row(anchors: &[Vec<usize>]) -> Vec<usize> {
    let mut order = Vec::new();
    let mut later = anchors.len()..;
    for (row, anchors) in anchors.iter().enumerate() {
        order.push(row);
        order.extend(later.by_ref().take(anchors.len() - 1));
    }
    order
}

impl Host for Lookahead {
    fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn has_room(&self) -> bool {
        false
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let mut layouts = self.backbone.layouts(batch)?;
        let mut pass = self.backbone.pass_over(batch, None)?;
        let theirs = guests.teach(Seat::After, &self.backbone, batch, step, &mut layouts, &mut pass)?;
        let place =
            |(row, layout)| self.config.anchors(layout, &mut step.of_row(row, &batch[row]).named("anchors").rng());
        let anchors: Vec<_> = layouts.iter().enumerate().map(place).collect();
        let outputs = self.supervised_passes(&layouts, &anchors, &pass, step)?;
        let losses = self.backbone.losses(&outputs.iter().collect::<Vec<_>>());
        Ok(guests.weigh(losses.weighted(LATENT, self.config.weight) + theirs))
    }

    fn stepper(&self, _: &Guests<'_>, prompts: &[Prompt], decoding: &Decoding) -> Result<Box<dyn Stepper + '_>> {
        Ok(Box::new(Thinker::new(self, prompts, decoding)?))
    }

    fn states(&self, _: &Guests<'_>, batch: &[Sequence], decoding: &Decoding) -> Result<Tensor<2>> {
        require!(
            self.config.decoded_tokens == 1,
            "a rollout is scored with one token from each thought; leave lookahead.decoded_tokens at 1"
        );
        let layouts = self.backbone.layouts(batch)?;
        let place = |(layout, sequence): (_, &Sequence)| self.generated_anchors(layout, &sequence.prompt, decoding);
        let anchors: Vec<_> = layouts.iter().zip(batch).map(place).collect();
        let Thoughts { cache, mut rows, pass, .. } =
            self.think(&layouts, &anchors, &self.backbone.pass_over(batch, None)?, &Step::evaluation())?;
        // The token after a thought is read from the thought, and not from its anchor.
        for (row, anchors) in rows.iter_mut().zip(&anchors) {
            for slot in row {
                let is_read = match slot.input {
                    Input::Vector { source: LATENT, .. } => {
                        self.config.distance(slot.position - slot.sight.token) == Some(1)
                    }
                    _ => !anchors.contains(&slot.position),
                };
                slot.target = slot.target.filter(|_| is_read);
            }
        }
        self.backbone.states_in_order(&cache, &rows, pass)
    }

    fn attention(&self, guests: &Guests<'_>, sequence: &Sequence, decoding: &Decoding) -> Result<View> {
        let batch = std::slice::from_ref(sequence);
        let mut layouts = self.backbone.layouts(batch)?;
        guests.teach(Seat::After, &self.backbone, batch, &Step::evaluation(), &mut layouts, &mut Pass::default())?;
        let anchors = self.generated_anchors(&layouts[0], &sequence.prompt, decoding);
        let anchors = [anchors.iter().map(|&at| layouts[0].slots[at]).collect()];
        let mut latents = self.config.latent_slots(&anchors, self.config.latents).concat();
        self.aim(&mut latents, &layouts[0]);
        Ok(View::Attention([layouts.remove(0).slots, latents].concat()))
    }
}

impl Method for Lookahead {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.decode(self.stepper(&Guests::default(), prompts, decoding)?, prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.running_batch(|prompts, decoding| Thinker::new(self, prompts, decoding))
    }

    fn budgets(&self) -> Vec<Budget> {
        vec![Budget::new(Budget::LATENTS, self.config.latents, self.config.decoded_tokens..=256)]
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.config.latents = amount;
        self
    }

    fn predict_ablated(
        &self,
        prompts: &[Prompt],
        ablation: Ablation<'_>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        let Ablation::Swapped(others) = ablation else { return self.backbone.generate(prompts, decoding).map(Some) };
        let thinker = Thinker::starting_from(self, prompts, Some(self.first_thoughts(others)?.table), decoding)?;
        self.backbone.decode(thinker, prompts, decoding).map(Some)
    }

    /// The tokens that the first thought looks ahead to.
    fn thoughts(&self, prompts: &[Prompt], _: &Decoding) -> Result<Vec<Vec<Token>>> {
        let latents = self.config.latents;
        Ok(self.looked_ahead_to(&self.first_thoughts(prompts)?, latents)?.chunks(latents).map(Vec::from).collect())
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        Ok(vec![self.growth(&sequence.prompt)?, self.attention(&Guests::default(), sequence, decoding)?])
    }
}
