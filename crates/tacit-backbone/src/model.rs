use std::collections::HashMap;

use burn::module::Param;
use burn::prelude::*;
use tacit_core::parameters::{self, Flat, normal};
use tacit_core::{
    Error, Input, Layout, Losses, Prompt, Result, Sequence, Slot, Streams, Target, Token, Vocabulary, require,
    require_within,
};
use tacit_ops::{Precision, cross_entropy, dropout, entropy, gather_rows, linear};

use crate::block::{Block, Manner, Surroundings};
use crate::grid::Grid;
use crate::images::Projector;
use crate::layers::Norm;
use crate::{BackboneConfig, Cache, NormPlacement, Output, Pass, Positions, Read};

/// The transformer. Make one with [`BackboneConfig::init`].
#[derive(Module, Debug)]
pub struct Backbone {
    tokens: Param<Tensor<2>>,
    positions: Option<Param<Tensor<2>>>,
    pub(crate) blocks: Vec<Block>,
    pub(crate) final_norm: Option<Norm>,
    unembedding: Option<Param<Tensor<2>>>,
    pub(crate) projector: Option<Projector>,
    #[module(skip)]
    config: BackboneConfig,
    #[module(skip)]
    vocabulary: Vocabulary,
    #[module(skip)]
    precision: Precision,
}

impl BackboneConfig {
    /// A backbone whose weights follow from `seed` alone. To train it, use `device.autodiff()`.
    pub fn init(&self, vocabulary: Vocabulary, seed: u64, device: &Device) -> Result<Backbone> {
        self.check()?;
        self.build(vocabulary, seed, device)
    }

    /// A backbone whose weights come from `source(name, shape)`, flat and in row order.
    pub fn init_from(
        &self,
        vocabulary: Vocabulary,
        device: &Device,
        mut source: impl FnMut(&str, &[usize]) -> Result<Tensor<1>>,
    ) -> Result<Backbone> {
        self.check()?;
        let blank =
            Backbone { config: self.clone(), ..Self { init_std: 0.0, ..self.clone() }.build(vocabulary, 0, device)? };
        let mut failure = None;
        let filled =
            parameters::map(blank, |name, blank| match failure.is_none().then(|| source(name, &blank.shape)) {
                Some(Ok(values)) if values.dims() == blank.values.dims() => Flat::from_parts(blank.shape, values),
                Some(other) => {
                    failure = Some(
                        other
                            .err()
                            .unwrap_or_else(|| Error::Input(format!("{name} needs the shape {:?}", blank.shape))),
                    );
                    blank
                }
                None => blank,
            });
        failure.map_or(Ok(filled), Err)
    }

    fn build(&self, vocabulary: Vocabulary, seed: u64, device: &Device) -> Result<Backbone> {
        let Vocabulary { size, end, separator, .. } = vocabulary;
        require!(end.max(separator) < size, "a vocabulary of {size} tokens cannot hold token {}", end.max(separator));
        let streams = Streams::new(seed).named("backbone");
        let table = |name, rows| normal([rows, self.width], self.init_std, streams.named(name), device);
        Ok(Backbone {
            tokens: table("tokens", size),
            positions: (self.positions == Positions::Learned).then(|| table("positions", self.context)),
            blocks: (0..self.layers).map(|layer| Block::new(self, streams.at(layer as u64), device)).collect(),
            final_norm: (self.norm_placement == NormPlacement::Pre).then(|| Norm::new(self.width, self, device)),
            unembedding: (!self.tied_embeddings).then(|| table("unembedding", size)),
            projector: None,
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
        self.tokens.val().device()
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

    /// These tokens' input vectors, `[tokens, width]`.
    pub fn embeddings(&self, tokens: &[Token]) -> Tensor<2> {
        gather_rows(self.tokens.val(), tokens) * self.config.embedding_scale
    }

    /// The same model for inference, in which `token` reads as `input` `[1, width]` and is never the likeliest.
    ///
    /// `token` is a spare row of the vocabulary, or the one after its last. The embeddings are untied.
    pub fn with_input_token(self, token: Token, input: Tensor<2>) -> Result<Self> {
        let mut backbone = self.valid();
        let size = self.vocabulary.size;
        require_within!("the new token", token, 0..=size);
        let put = |table: Tensor<2>, row: Tensor<2>| {
            Param::from_tensor(if token < size {
                table.slice_assign(s![token..token + 1], row)
            } else {
                Tensor::cat(vec![table, row], 0)
            })
        };
        // Its logit is then the mean of all logits, which never wins.
        backbone.unembedding = Some(put(backbone.head(), backbone.head().mean_dim(0)));
        backbone.tokens = put(backbone.tokens.val(), input.without_autodiff() / self.config.embedding_scale);
        backbone.config.tied_embeddings = false;
        backbone.vocabulary.size = size.max(token + 1);
        Ok(backbone)
    }

    /// Each sequence's layout for next-token training. Refuses what this model cannot hold.
    pub fn layouts(&self, batch: &[Sequence]) -> Result<Vec<Layout>> {
        require!(!batch.is_empty(), "the batch is empty; give at least one sequence");
        let layout = |sequence: &Sequence| {
            require!(!sequence.answer.is_empty(), "a sequence has no answer; give it at least one token to learn");
            self.admit(&sequence.prompt, &sequence.answer)?;
            Ok(Layout::new(sequence, self.config.bidirectional_prompt))
        };
        batch.iter().map(layout).collect::<Result<_>>().map(numbered)
    }

    /// Each prompt's layout. Refuses what this model cannot hold.
    pub fn prompt_layouts(&self, prompts: &[Prompt]) -> Result<Vec<Layout>> {
        require!(!prompts.is_empty(), "the batch is empty; give at least one prompt");
        let layout =
            |prompt| self.admit(prompt, &[]).map(|()| Layout::of_prompt(prompt, self.config.bidirectional_prompt));
        prompts.iter().map(layout).collect::<Result<_>>().map(numbered)
    }

    fn admit(&self, prompt: &Prompt, answer: &[usize]) -> Result<()> {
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

    /// Runs rows of slots, which may differ in length. Each attends to its row of `cache` and to itself.
    pub fn forward(&self, cache: &Cache, rows: &[impl AsRef<[Slot]>], pass: &Pass<'_>) -> Result<Output> {
        let grid = Grid::new(rows.iter().map(AsRef::as_ref).collect());
        self.run(cache, if pass.bucketed { grid.bucketed(self.device()) } else { grid }, pass)
    }

    fn run(&self, cache: &Cache, grid: Grid<'_>, pass: &Pass<'_>) -> Result<Output> {
        let config = &self.config;
        let batch = grid.rows.len();
        let cached_rows = cache.sights.len();
        require!(batch > 0 && [0, batch].contains(&cached_rows), "{batch} rows cannot run on a cache of {cached_rows}");
        let streams = pass.dropout.filter(|_| config.dropout > 0.0);
        let key_rotation = config.rotation(&grid.positions());
        let every = grid.chosen(Read::All);
        let wanted = grid.chosen(pass.read);
        let depth = self.blocks.len() * pass.loops;
        let prunes = !pass.keep_layers && pass.hooks.is_none() && wanted != every && depth > 0;

        let mut x = pass.hooks.into_iter().fold(self.embed(&grid, pass)?, |x, hooks| hooks.embedded(x)); // [batch, slots, width]
        if let Some(streams) = streams {
            x = dropout(x, streams.named("embedding").dropout(config.dropout), None);
        }
        let mut layers = Vec::new();
        let mut memory = Vec::new();
        let mut known_queries = HashMap::new();
        layers.extend(pass.keep_layers.then(|| x.clone()));
        for (layer, block) in self.blocks.iter().cycle().take(depth).enumerate() {
            let extra = pass.hooks.and_then(|hooks| hooks.extra_memory(layer));
            let extra_keys = extra.as_ref().map_or(0, |extra| extra.keys.dims()[1]);
            let pruned = prunes && layer + 1 == depth;
            let queries = known_queries
                .entry((extra_keys, pruned))
                .or_insert_with(|| grid.queries(if pruned { &wanted } else { &every }, cache, extra_keys, config));
            let around =
                Surroundings { queries, key_rotation: key_rotation.as_ref(), cached: cache.memory(layer), extra };
            let dropout = streams.map(|streams| streams.at(layer as u64));
            let manner = Manner { config, precision: self.precision, layer, dropout, hooks: pass.hooks };
            x = pass.hooks.into_iter().fold(x, |x, hooks| hooks.block_input(layer, x));
            let own;
            (x, own) = block.forward(x, &around, manner);
            memory.push(own);
            layers.extend(pass.keep_layers.then(|| x.clone()));
        }

        let stride = x.dims()[1];
        let mut picks = Vec::new();
        let mut targets = Vec::new();
        for (row, indices) in wanted.iter().enumerate() {
            picks.extend(
                indices.iter().enumerate().map(|(rank, &index)| row * stride + if prunes { rank } else { index }),
            );
            targets.extend(indices.iter().map(|&index| grid.rows[row][index].target));
        }
        let hidden = match picks.len() {
            0 => Tensor::zeros([0, config.width], &x.device()),
            _ => self.final_norm.iter().fold(pick(x, &picks), |x, norm| norm.forward(x, config)),
        };
        Ok(Output { hidden, targets, layers, memory, sights: grid.sights() })
    }

    /// Each slot's input vector, with its learned position: `[batch, slots, width]`.
    fn embed(&self, grid: &Grid<'_>, pass: &Pass<'_>) -> Result<Tensor<3>> {
        let tables: Vec<_> =
            [self.tokens.val()].into_iter().chain(pass.vectors.iter().map(|(_, table)| table.clone())).collect();
        // Each table is looked up once; `places` then says where in which look-up a slot's vector is.
        let mut lookups = vec![Vec::new(); tables.len()];
        let mut places = Vec::new();
        let sizes: Vec<_> = tables.iter().map(|table| table.dims()[0]).collect();
        for slot in grid.places() {
            let (table, row) = match slot.map_or(Input::Token(0), |slot| slot.input) {
                Input::Token(token) => (0, token),
                Input::Vector { source, row } => match pass.vectors.iter().position(|(name, _)| *name == source) {
                    Some(index) => (index + 1, row),
                    None => return Err(Error::Input(format!("no vectors are named {source}; add them to the pass"))),
                },
                other => return Err(Error::Input(format!("this backbone cannot read {other:?}"))),
            };
            require!(row < sizes[table], "a slot asks for row {row} of a table of {} input vectors", sizes[table]);
            places.push((table, lookups[table].len()));
            lookups[table].push(row);
        }
        let starts: Vec<usize> = (0..tables.len()).map(|table| lookups[..table].iter().map(Vec::len).sum()).collect();
        let used = tables.into_iter().zip(&lookups).enumerate().filter(|(_, (_, rows))| !rows.is_empty());
        let look_up =
            |(index, (table, rows)): (usize, (_, &Vec<_>))| match index == 0 && self.config.embedding_scale != 1.0 {
                true => gather_rows(table, rows) * self.config.embedding_scale,
                false => gather_rows(table, rows),
            };
        let found = join(used.map(look_up).collect());
        let mut x = pick(found, &places.iter().map(|&(table, rank)| starts[table] + rank).collect::<Vec<_>>());
        if let Some(table) = &self.positions {
            let positions: Vec<_> =
                grid.positions().iter().map(|&position| position.min(self.config.context - 1)).collect();
            x = x + gather_rows(table.val(), &positions);
        }
        Ok(x.reshape([grid.rows.len(), grid.length, self.config.width]))
    }

    fn head(&self) -> Tensor<2> {
        self.unembedding.as_ref().unwrap_or(&self.tokens).val()
    }

    /// The logits `[n, vocabulary]` of final states `[n, width]`.
    pub fn logits(&self, hidden: Tensor<2>) -> Tensor<2> {
        linear(hidden, self.head(), None, None, self.precision)
    }

    /// The likeliest token after each of the final states `[n, width]`, read back to the host.
    pub fn likeliest(&self, hidden: Tensor<2>) -> Vec<Token> {
        tacit_ops::read(self.logits(hidden).argmax(1).float()).into_iter().map(|token| token as Token).collect()
    }

    /// The log-probability `[n]` of each of `n` tokens after final states `[n, width]`. No logits are kept.
    pub fn log_probabilities(&self, hidden: Tensor<2>, tokens: &[Token]) -> Tensor<1> {
        cross_entropy(hidden, self.head(), tokens, self.precision).neg()
    }

    /// The entropy `[n]` of the next token after final states `[n, width]`, in nats.
    pub fn entropies(&self, hidden: Tensor<2>) -> Tensor<1> {
        entropy(hidden, self.head(), self.precision)
    }

    /// The mean cross-entropy of each term, over the slots that these passes read.
    pub fn losses(&self, outputs: &[&Output]) -> Losses {
        let read = outputs.iter().filter(|output| !output.targets.is_empty());
        let targets: Vec<_> = read.clone().flat_map(|output| output.targets.iter().copied()).collect();
        match targets.is_empty() {
            true => Losses::default(),
            false => self.losses_of(join(read.map(|output| output.hidden.clone()).collect()), &targets),
        }
    }

    /// The mean cross-entropy of each term, for final states `[n, width]` and their `n` targets.
    pub fn losses_of(&self, hidden: Tensor<2>, targets: &[Option<Target>]) -> Losses {
        let mut terms: Vec<(&'static str, Vec<(usize, usize)>)> = Vec::new();
        for (row, target) in targets.iter().enumerate().filter_map(|(row, target)| Some((row, (*target)?))) {
            match terms.iter_mut().find(|(name, _)| *name == target.term) {
                Some((_, members)) => members.push((row, target.token)),
                None => terms.push((target.term, vec![(row, target.token)])),
            }
        }
        let (rows, tokens): (Vec<_>, Vec<_>) = terms.iter().flat_map(|(_, members)| members.iter().copied()).unzip();
        if rows.is_empty() {
            return Losses::default();
        }
        let each = cross_entropy(pick(hidden, &rows), self.head(), &tokens, self.precision); // [targets]
        let mut start = 0;
        terms.iter().fold(Losses::default(), |losses, (name, members)| {
            start += members.len();
            losses.with(name, each.clone().narrow(0, start - members.len(), members.len()).mean(), members.len())
        })
    }
}

fn numbered(mut layouts: Vec<Layout>) -> Vec<Layout> {
    Layout::number_images(&mut layouts);
    layouts
}

/// [`gather_rows`], for free where it would change nothing.
fn pick<const D: usize>(x: Tensor<D>, rows: &[usize]) -> Tensor<2> {
    let width = x.dims()[D - 1];
    match rows.iter().copied().eq(0..x.shape().num_elements() / width) {
        true => x.reshape([rows.len(), width]),
        false => gather_rows(x, rows),
    }
}

fn join(mut parts: Vec<Tensor<2>>) -> Tensor<2> {
    if parts.len() == 1 { parts.remove(0) } else { Tensor::cat(parts, 0) }
}
