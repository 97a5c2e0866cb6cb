use burn::module::Param;
use burn::prelude::*;
use tacit_core::parameters::normal;
use tacit_core::{Boxed, Layout, Prompt, Result, Sequence, Streams, Token, Vocabulary, require, require_within};
use tacit_ops::Precision;
use tacit_ops::internal::Readout;

use crate::block::Block;
use crate::custom::{DynCustomModel, checked_width, int_tensor};
use crate::layers::Norm;
use crate::optional::Optional;
use crate::projector::Projector;
use crate::table::Table;
use crate::{BackboneConfig, CustomModel, NormPlacement, Positions};

/// The transformer that methods work on: the built-in one from [`BackboneConfig::init`], or a model of your own from
/// [`BackboneConfig::init_with`].
#[derive(Module, Debug)]
pub struct Backbone {
    /// There is either this and the blocks, or `custom`. The fields are flat as checkpoints store their names.
    tokens: Optional<Table>,
    pub(crate) previous_tokens: Option<Param<Tensor<2>>>,
    pub(crate) positions: Option<Param<Tensor<2>>>,
    pub(crate) blocks: Vec<Block>,
    pub(crate) final_norm: Option<Norm>,
    unembedding: Optional<Table>,
    pub(crate) projector: Option<Projector>,
    pub(crate) custom: Option<Boxed<dyn DynCustomModel>>,
    #[module(skip)]
    config: BackboneConfig,
    #[module(skip)]
    vocabulary: Vocabulary,
    #[module(skip)]
    precision: Precision,
}

/// What turns final states into logits.
#[expect(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
pub(crate) enum Head<'a> {
    Matrix(Readout),
    Custom(&'a dyn DynCustomModel),
}

impl BackboneConfig {
    /// A backbone whose weights follow from `seed` alone. To train it, use `device.autodiff()`.
    pub fn init(&self, vocabulary: Vocabulary, seed: u64, device: &Device) -> Result<Backbone> {
        self.check()?;
        let streams = Streams::new(seed).named("backbone");
        let of_block = |layer: Option<usize>| layer.map_or(streams, |layer| streams.at(layer as u64));
        self.build(vocabulary, &mut |layer, name, dims| self.drawing(of_block(layer), device)(name, dims), device)
    }

    /// A backbone that is `model`. Of this config, only `context`, `bidirectional_prompt` and `init_std` apply.
    ///
    /// `init_std` is for the vectors that methods add, and should be near the size of the model's own embeddings.
    pub fn init_with<M: CustomModel>(&self, model: M, vocabulary: Vocabulary) -> Result<Backbone> {
        self.check()?;
        require_special_tokens(vocabulary)?;
        require!(!self.previous_token, "model.previous_token needs the built-in transformer; leave it false");
        let width = checked_width(&model, vocabulary)?;
        let config = Self { width, heads: 1, key_value_heads: 0, positions: Positions::Learned, ..self.clone() };
        Ok(Backbone {
            tokens: Optional(None),
            previous_tokens: None,
            positions: None,
            blocks: Vec::new(),
            final_norm: None,
            unembedding: Optional(None),
            projector: None,
            custom: Some(Boxed::new(model, |any| Some(any.downcast_ref::<M>()?))),
            config,
            vocabulary,
            precision: Precision::F32,
        })
    }

    /// Draws each matrix from the streams of its name.
    pub(crate) fn drawing(&self, streams: Streams, device: &Device) -> impl Fn(&str, [usize; 2]) -> Table {
        move |name, dims| Table::drawn(dims, self.init_std, streams.named(name), device)
    }

    /// `make` gives each matrix, from the number of its block if it is in one, its name and its shape.
    pub(crate) fn build(
        &self,
        vocabulary: Vocabulary,
        make: &mut impl FnMut(Option<usize>, &str, [usize; 2]) -> Table,
        device: &Device,
    ) -> Result<Backbone> {
        require_special_tokens(vocabulary)?;
        let size = [vocabulary.size, self.width];
        let has_positions = self.positions == Positions::Learned;
        Ok(Backbone {
            tokens: Optional(Some(make(None, "tokens", size))),
            previous_tokens: self.previous_token.then(|| make(None, "previous_tokens", size).into_param()),
            positions: has_positions.then(|| make(None, "positions", [self.context, self.width]).into_param()),
            blocks: (0..self.layers)
                .map(|layer| Block::new(self, &mut |name, dims| make(Some(layer), name, dims), device))
                .collect(),
            final_norm: (self.norm_placement != NormPlacement::Post).then(|| Norm::new(self.width, self, device)),
            unembedding: Optional((!self.tied_embeddings).then(|| make(None, "unembedding", size))),
            projector: None,
            custom: None,
            config: self.clone(),
            vocabulary,
            precision: Precision::F32,
        })
    }
}

impl Backbone {
    /// Its shape.
    pub fn config(&self) -> &BackboneConfig {
        &self.config
    }

    /// Its vocabulary.
    pub fn vocabulary(&self) -> Vocabulary {
        self.vocabulary
    }

    /// The device that holds it.
    pub fn device(&self) -> Device {
        match &self.tokens.0 {
            Some(tokens) => tokens.device(),
            None => self.custom.devices().swap_remove(0),
        }
    }

    /// The model that [`BackboneConfig::init_with`] was given, with its weights as they are now, if it is an `M`.
    pub fn custom_model<M: CustomModel>(&self) -> Option<&M> {
        self.custom.as_ref()?.downcast()
    }

    /// Refuses a [`CustomModel`], for something that needs the inside of the built-in transformer. `what` names that.
    pub fn require_built_in(&self, what: &str) -> Result<()> {
        require!(self.custom.is_none(), "{what} needs the built-in transformer; make it with BackboneConfig::init");
        Ok(())
    }

    fn token_table(&self) -> &Table {
        self.tokens.0.as_ref().expect("the built-in transformer has token embeddings")
    }

    fn output_table(&self) -> &Table {
        self.unembedding.0.as_ref().unwrap_or_else(|| self.token_table())
    }

    pub(crate) fn widen_embeddings(&mut self) {
        self.tokens.0.iter_mut().chain(&mut self.unembedding.0).for_each(Table::widen);
    }

    pub(crate) fn head(&self) -> Head<'_> {
        let cap = Some(self.config.logit_cap as f32).filter(|&cap| cap > 0.0);
        let readout = || Readout { weight: self.output_table().weight(), precision: self.precision, cap };
        self.custom.as_deref().map_or_else(|| Head::Matrix(readout()), Head::Custom)
    }

    /// The same with its logits' soft cap divided by `temperature`. States that are divided alike then give the logits
    /// at that temperature.
    #[doc(hidden)]
    pub fn with_cap_over(mut self, temperature: f64) -> Self {
        self.config.logit_cap /= temperature;
        self
    }

    /// The precision of its matrix products.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// The same weights, with matrix products in another precision.
    pub fn with_precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    /// A new, small transformer over the same vocabulary and context, for a method's encoder or decoder.
    pub fn companion(&self, layers: usize, width: usize, streams: Streams) -> Result<Self> {
        require!(width >= 16 && width.is_multiple_of(16), "a width of {width} has no heads of 16; use 32, 64 or 256");
        let heads = width / 16;
        let context = self.config.context;
        let init_std = 0.6 / (width as f64).sqrt();
        let config = BackboneConfig { layers, width, heads, context, init_std, ..BackboneConfig::default() };
        config.init(self.vocabulary, streams.key(), &self.device())
    }

    /// A table of `rows` learned input vectors for a method, drawn as the token embeddings were.
    pub fn new_embedding(&self, rows: usize, streams: Streams) -> Param<Tensor<2>> {
        normal([rows, self.config.width], self.config.init_std, streams, &self.device())
    }

    /// A table of learned input vectors for a method, which start as these tokens' embeddings.
    pub fn embedding_like(&self, tokens: &[Token]) -> Param<Tensor<2>> {
        Param::from_tensor(self.embeddings(tokens).detach())
    }

    /// A table of `rows` that each start as the mean embedding of the tokens `like`; without any, a
    /// [new one](Self::new_embedding). `key` names the setting for an error.
    #[doc(hidden)]
    pub fn new_embedding_like(
        &self,
        rows: usize,
        (key, like): (&str, &[Token]),
        streams: Streams,
    ) -> Result<Param<Tensor<2>>> {
        for &token in like {
            tacit_core::require_within!(format!("an item of {key}"), token, 0..self.vocabulary().size);
        }
        Ok(match like {
            [] => self.new_embedding(rows, streams),
            _ => Param::from_tensor(self.embeddings(like).detach().mean_dim(0).repeat_dim(0, rows)),
        })
    }

    /// These tokens' input vectors, `[tokens, width]`.
    pub fn embeddings(&self, tokens: &[Token]) -> Tensor<2> {
        match &self.custom {
            Some(model) => model.embed(int_tensor(tokens, [1, tokens.len()], &self.device())).flatten(0, 1),
            None if self.config.embedding_scale == 1.0 => self.token_table().rows(tokens),
            None => self.token_table().rows(tokens) * self.config.embedding_scale,
        }
    }

    /// The same model for inference, in which `token` reads as `input` `[1, width]` and is never the likeliest.
    ///
    /// `token` is a spare row of the vocabulary, or the one after its last. The embeddings are untied.
    pub fn with_input_token(self, token: Token, input: Tensor<2>) -> Result<Self> {
        self.require_built_in("a new input token")?;
        require!(
            !self.config.previous_token,
            "a new input token cannot stand for a method's slot in a model with model.previous_token"
        );
        let mut backbone = self.valid();
        let size = self.vocabulary.size;
        require_within!("the new token", token, 0..=size);
        let put = |table: Tensor<2>, row: Tensor<2>| {
            Table::Dense(Param::from_tensor(if token < size {
                table.slice_assign(s![token..token + 1], row)
            } else {
                Tensor::cat(vec![table, row], 0)
            }))
        };
        let [tokens, outputs] =
            [backbone.token_table(), backbone.output_table()].map(|table| table.clone().into_param().val());
        // Its logit is then the mean of all logits, which never wins.
        backbone.unembedding.0 = Some(put(outputs.clone(), outputs.mean_dim(0)));
        backbone.tokens.0 = Some(put(tokens, input.without_autodiff() / self.config.embedding_scale));
        backbone.config.tied_embeddings = false;
        backbone.vocabulary.size = size.max(token + 1);
        Ok(backbone)
    }

    /// Each sequence's layout for next-token training. Refuses what this model cannot hold.
    pub fn layouts(&self, batch: &[Sequence]) -> Result<Vec<Layout>> {
        require!(!batch.is_empty(), "the batch is empty; give at least one sequence");
        let layout = |sequence: &Sequence| {
            require!(!sequence.answer.is_empty(), "a sequence has no answer; give it at least one token to learn");
            self.require_fit(&sequence.prompt, &sequence.answer)?;
            Ok(Layout::new(sequence, self.config.bidirectional_prompt))
        };
        batch.iter().map(layout).collect::<Result<_>>().map(numbered)
    }

    /// Each prompt's layout. Refuses what this model cannot hold.
    pub fn prompt_layouts(&self, prompts: &[Prompt]) -> Result<Vec<Layout>> {
        require!(!prompts.is_empty(), "the batch is empty; give at least one prompt");
        let layout = |prompt| {
            self.require_fit(prompt, &[]).map(|()| Layout::of_prompt(prompt, self.config.bidirectional_prompt))
        };
        prompts.iter().map(layout).collect::<Result<_>>().map(numbered)
    }

    fn require_fit(&self, prompt: &Prompt, answer: &[usize]) -> Result<()> {
        // The last token of an answer is only predicted, so it takes no place.
        let length = prompt.length() + answer.len().saturating_sub(1);
        let context = self.config.context;
        require!(!prompt.tokens.is_empty(), "a prompt is empty; give it at least one token");
        let other_fix = if self.config.positions == Positions::Learned { "" } else { " or raise model.context" };
        require!(length <= context, "{length} tokens do not fit in a context of {context}; shorten them{other_fix}");
        let largest = prompt.tokens.iter().chain(answer).max().copied().unwrap_or(0);
        let size = self.vocabulary.size;
        require!(largest < size, "token {largest} is outside the vocabulary of {size}; use the model's own tokenizer");
        Ok(())
    }
}

fn require_special_tokens(Vocabulary { size, end, separator, .. }: Vocabulary) -> Result<()> {
    require!(end.max(separator) < size, "a vocabulary of {size} tokens cannot hold token {}", end.max(separator));
    Ok(())
}

fn numbered(mut layouts: Vec<Layout>) -> Vec<Layout> {
    Layout::number_images(&mut layouts);
    layouts
}
