use std::collections::HashSet;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;
use tacit_core::{
    Attempt, Data, Decoding, Error, Example, ImageEncoder, Prediction, Result, Reward, Sequence, Streams, Task,
    TextEncoder, Token, Tokenizer, require,
};

use crate::encoder::{Encoder, Encoders};
use crate::extremes::Extremes;
use crate::files::{Place, Row};
use crate::scoring::extract::THINK;
use crate::splits::identity;
use crate::training_set::{TokenCache, TrainingSet};
use crate::{DataConfig, Split, Splits, TrainedTokenizer, images};

/// Fresh problems that are drawn up front, to learn how long they are.
const SAMPLE: u64 = 512;
const REDRAWS: usize = 1000;

/// Tokenized splits, with the means to score an answer.
pub struct Dataset {
    encoder: Encoder,
    task: Option<Arc<dyn Task>>,
    reward: Option<Arc<dyn Reward>>,
    /// Empty where the task gives fresh problems.
    train: TrainingSet,
    validation: Vec<Sequence>,
    test: Vec<Sequence>,
    /// With augmentation, the prompts that it must not turn a training example into.
    held_out: HashSet<String>,
    /// Where a task is measured on files, their problems' identities, which fresh ones must avoid.
    measured: HashSet<String>,
    max_tokens: usize,
    streams: Streams,
    /// The latest epoch and its order.
    order: Mutex<Option<(u64, Vec<usize>)>>,
}

impl Dataset {
    /// A task's problems, one token per symbol. `seed` orders the training examples.
    pub fn from_task(task: Arc<dyn Task>, config: &DataConfig, context: usize, seed: u64) -> Result<Self> {
        let splits = Splits::from_task(&*task, config)?;
        let tokenizer = TrainedTokenizer::for_task(&*task)?;
        Self::new(&splits, Some(task), Arc::new(tokenizer), None, config, context, seed)
    }

    /// The files that `config` names, with a tokenizer trained on their training split.
    pub fn from_files(config: &DataConfig, context: usize, seed: u64) -> Result<Self> {
        let splits = Splits::from_files(config)?;
        let tokenizer = TrainedTokenizer::train(config.tokenizer, config.vocabulary, splits.examples(Split::Train))?;
        Self::new(&splits, None, Arc::new(tokenizer), None, config, context, seed)
    }

    /// Any splits with any tokenizer, and an encoder if they have images.
    ///
    /// A `task` verifies answers, and fills an empty training split.
    pub fn new(
        splits: &Splits,
        task: Option<Arc<dyn Task>>,
        tokenizer: Arc<dyn Tokenizer>,
        images: Option<Arc<dyn ImageEncoder>>,
        config: &DataConfig,
        context: usize,
        seed: u64,
    ) -> Result<Self> {
        let encoders = Encoders { tokenizer, images, texts: None };
        Self::cached(splits, task, encoders, config, (context, seed), &TokenCache::default())
    }

    /// The same with a text encoder too, and a place for the tokens of a large training split.
    #[doc(hidden)]
    pub fn cached(
        splits: &Splits,
        task: Option<Arc<dyn Task>>,
        Encoders { tokenizer, images, texts }: Encoders,
        config: &DataConfig,
        (context, seed): (usize, u64),
        cache: &TokenCache,
    ) -> Result<Self> {
        config.check()?;
        let encoder = Encoder { tokenizer, images, texts, config: config.clone(), context };
        let held_out = || -> Result<_> {
            let validation = encoder.encode(splits.rows(Split::Validation), "validation split", false)?;
            Ok((validation, encoder.encode(splits.rows(Split::Test), "test split", false)?))
        };
        // Before a long wait, a fault in the short splits should show. Their features are then also the ones remembered.
        let early = splits.is_large().then(held_out).transpose()?;
        let train = TrainingSet::new(splits, &encoder, cache)?;
        let (validation, test) = early.map_or_else(held_out, Ok)?;
        require!(!validation.is_empty() && !test.is_empty(), "a held-out split is empty; give more examples");

        let mut sample = Vec::new();
        if let (Some(task), true) = (&task, train.extremes.count == 0) {
            let draw = |index| Ok(Row::new(Split::Train.draw(&**task, Streams::new(index))?, Place::generated()));
            sample = Encoder { texts: None, ..encoder.clone() }.encode(
                &(0..SAMPLE).into_par_iter().map(draw).collect::<Result<Vec<_>>>()?,
                "sample of the task",
                true,
            )?;
        }
        // The limit comes from the training answers, so it says nothing about a held-out one.
        let longest = train.extremes.most_written.max(Extremes::of(&sample).most_written);
        let max_tokens = longest.map_or(config.window, |longest| longest + longest / 2 + 2);
        let streams = Streams::new(seed).named("data");
        let measured = || [Split::Validation, Split::Test].into_iter().flat_map(|split| splits.examples(split));
        let held_out = measured().filter(|_| config.augment).map(|example| example.prompt.clone()).collect();
        let has_files = !config.validation_file.is_empty() || !config.test_file.is_empty();
        let on_files = task.as_deref().filter(|_| has_files);
        let measured = on_files.into_iter().flat_map(|task| measured().map(|it| identity(task, it))).collect();
        Ok(Self {
            encoder,
            task,
            reward: None,
            train,
            validation,
            test,
            held_out,
            measured,
            max_tokens,
            streams,
            order: Mutex::new(None),
        })
    }

    /// Replaces the reward function, for both training and accuracy.
    pub fn with_reward(self, reward: Arc<dyn Reward>) -> Self {
        Self { reward: Some(reward), ..self }
    }

    /// Gives each sequence the [features](Sequence::features) that `encoder` computes.
    pub fn with_text_encoder(mut self, encoder: Arc<dyn TextEncoder>) -> Result<Self> {
        self.encoder.texts = Some(encoder);
        for split in self.train.all.get_mut().into_iter().chain([&mut self.validation, &mut self.test]) {
            *split = self.encoder.with_features(std::mem::take(split))?;
        }
        Ok(self)
    }

    /// The stored training sequences. Empty where a task gives fresh problems.
    ///
    /// Those of a run's large split are in a file, and this reads them all into memory. [`Data::training`] does not.
    ///
    /// # Panics
    /// If that file can no longer be read.
    pub fn train(&self) -> &[Sequence] {
        self.train.all(&self.encoder)
    }

    /// The number of stored training sequences.
    pub fn train_len(&self) -> usize {
        self.train.extremes.count
    }

    /// Each of them in turn, with only one in memory.
    #[doc(hidden)]
    pub fn each_trained(&self) -> impl Iterator<Item = Result<Sequence>> {
        (0..self.train_len()).map(|index| self.train.get(index, &self.encoder))
    }

    /// At most `count` of them, from all over the split and the same for any seed. For a task's fresh problems, the
    /// validation split.
    #[doc(hidden)]
    pub fn sample(&self, count: usize) -> Result<Vec<Sequence>> {
        let stored = self.train_len();
        if stored == 0 {
            return Ok(self.validation.iter().take(count).cloned().collect());
        }
        (0..stored).step_by(stored.div_ceil(count)).map(|index| self.train.get(index, &self.encoder)).collect()
    }

    /// The longest of them without its steps, and the longest with them.
    #[doc(hidden)]
    pub fn longest_trained(&self) -> Result<Vec<Sequence>> {
        let longest = self.train.extremes.longest.iter().filter(|_| self.train_len() > 0);
        longest.map(|&(_, index)| self.train.get(index, &self.encoder)).collect()
    }

    /// Keeps the tokens of a large training split at `path`, for a later [`TokenCache`]. Says whether they were not there.
    #[doc(hidden)]
    pub fn save_tokens(&self, path: &Path) -> Result<bool> {
        self.train.file.as_ref().map_or(Ok(false), |file| file.save(path))
    }

    /// Sets the most tokens that are generated for an answer, in validation and rollouts.
    pub fn with_max_tokens(self, max_tokens: usize) -> Self {
        Self { max_tokens, ..self }
    }

    /// Its tokenizer.
    pub fn tokenizer(&self) -> &dyn Tokenizer {
        &*self.encoder.tokenizer
    }

    /// The task that verifies its answers.
    pub fn task(&self) -> Option<&dyn Task> {
        self.task.as_deref()
    }

    /// The sequences that results are reported on.
    pub fn test(&self) -> &[Sequence] {
        &self.test
    }

    /// The most tokens that are generated for an answer: 1.5 times the longest in training, with its chain of thought.
    pub fn max_tokens(&self) -> usize {
        self.max_tokens
    }

    /// Other rows, encoded as this data is. Those without an answer get no answer tokens.
    pub fn encode(&self, rows: &[Row]) -> Result<Vec<Sequence>> {
        self.encoder.encode(rows, "file", false)
    }

    /// The sequences that one example is trained as, with no limit on their length and without its image.
    pub fn preview(example: &Example, tokenizer: Arc<dyn Tokenizer>, config: &DataConfig) -> Result<Vec<Sequence>> {
        let mut example = example.clone();
        example.image.clear();
        example.more_images.clear();
        example.pixels = None;
        Encoder { tokenizer, images: None, texts: None, config: config.clone(), context: usize::MAX }
            .sequences(&example, true)
    }

    /// Splits a prediction into its chain of thought and its answer.
    pub fn parts<'a>(&self, sequence: &Sequence, prediction: &'a Prediction) -> (&'a [Token], &'a [Token]) {
        let separator = self.tokenizer().vocabulary().separator;
        let others = &self.tokenizer().end_tokens()[1..];
        let tokens = prediction.tokens.split(|token| others.contains(token)).next().unwrap_or_default();
        // A pretrained model's separator is ordinary text, which an answer may hold.
        let is_text = !self.encoder.config.write_steps && sequence.answer.contains(&separator);
        match tokens.iter().rposition(|&token| token == separator) {
            Some(at) if !is_text && !self.encoder.writes_think_block() => (&tokens[..at], &tokens[at + 1..]),
            _ => (&[], tokens),
        }
    }

    /// Like [`Self::parts`], decoded to text. A think block counts as chain of thought.
    pub fn read(&self, sequence: &Sequence, prediction: &Prediction) -> (String, String) {
        let tokenizer = self.tokenizer();
        let (steps, answer) = self.parts(sequence, prediction);
        let expected = sequence.source.as_ref().map_or("", |example| &example.answer);
        let answer = tokenizer.decode(answer);
        let (thought, answer) = match answer.rsplit_once(THINK[1]).filter(|_| !expected.contains(THINK[1])) {
            Some((thought, answer)) => {
                (thought.trim_start().trim_start_matches(THINK[0]), answer.trim_start_matches('\n'))
            }
            None => ("", answer.as_str()),
        };
        let is_indented = expected.starts_with(char::is_whitespace);
        let answer = if is_indented { answer.trim_end() } else { answer.trim() };
        let asked = self.task.as_ref().zip(sequence.source.as_ref());
        let answer = asked.map_or_else(|| answer.into(), |(task, example)| task.spelled_out(&example.prompt, answer));
        ((tokenizer.decode(steps) + thought).trim().into(), answer)
    }

    /// A prediction's answer in the form that a majority vote counts.
    pub fn vote(&self, sequence: &Sequence, prediction: &Prediction) -> Option<String> {
        self.encoder.config.scoring.canonical(sequence.source.as_ref()?, &self.read(sequence, prediction).1)
    }

    fn fresh(&self, task: &dyn Task, index: u64) -> Result<Sequence> {
        let mut streams = self.streams.at(index);
        for _ in 0..REDRAWS {
            let example = Split::Train.draw(task, streams)?;
            if self.measured.is_empty() || !self.measured.contains(&identity(task, &example)) {
                return self.encoder.pair(example);
            }
            streams = streams.named("again");
        }
        Err(Error::Input(
            "data.validation_file and data.test_file hold nearly all the task's problems; shorten them".into(),
        ))
    }

    /// Training example number `index`, augmented and with its prompt dropped as the settings ask.
    fn varied(&self, mut sequence: Sequence, index: u64) -> Result<Sequence> {
        let config = &self.encoder.config;
        let mut rng = self.streams.named("variation").at(index).rng();
        if let (true, Some(task), Some(example)) = (config.augment, &self.task, &sequence.source)
            && let Some(other) = task.augment(example, &mut rng).filter(|other| !self.held_out.contains(&other.prompt))
        {
            sequence = self.encoder.pair(other)?;
        }
        if rng.random_bool(config.blank_prompts) {
            sequence.prompt = sequence.prompt.blanked(self.tokenizer().vocabulary());
        }
        Ok(sequence)
    }

    fn stream(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        if let (Some(task), true) = (&self.task, self.train_len() == 0) {
            return range.into_par_iter().map(|index| self.fresh(&**task, index)).collect();
        }
        require!(self.train_len() > 0, "there is nothing to train on; give some examples");
        let count = self.train_len() as u64;
        let mut latest = self.order.lock().unwrap_or_else(PoisonError::into_inner);
        let sequence = |index: u64| {
            latest.take_if(|(epoch, _)| *epoch != index / count);
            let (_, order) = latest.get_or_insert_with(|| {
                let mut order: Vec<_> = (0..self.train_len()).collect();
                order.shuffle(&mut self.streams.at(index / count).rng());
                (index / count, order)
            });
            self.train.get(order[(index % count) as usize], &self.encoder)
        };
        range.map(sequence).collect()
    }
}

impl Data for Dataset {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        let varied =
            self.stream(range.clone())?.into_iter().zip(range).map(|(sequence, index)| self.varied(sequence, index));
        let sequences: Vec<_> = varied.collect::<Result<_>>()?;
        // Only fresh or augmented problems are still to be read.
        if sequences.iter().all(|sequence| sequence.features.is_some()) {
            return Ok(sequences);
        }
        self.encoder.with_features(sequences)
    }

    fn validation(&self) -> &[Sequence] {
        &self.validation
    }

    fn decoding(&self) -> Option<Decoding> {
        let has_answers =
            self.train.extremes.has_questions || self.validation.iter().any(|sequence| sequence.source.is_some());
        has_answers.then(|| Decoding::greedy(self.max_tokens))
    }

    fn rewards(&self, answers: &[(&Sequence, &Prediction)]) -> Result<Vec<Option<f64>>> {
        let Some(reward) = &self.reward else {
            return Ok(answers
                .iter()
                .map(|(sequence, written)| self.is_right(sequence, written).map(f64::from))
                .collect());
        };
        let attempts = answers.iter().filter_map(|(sequence, prediction)| {
            let (steps, answer) = self.read(sequence, prediction);
            Some(Attempt::new(sequence.source.as_ref()?, steps, answer))
        });
        let attempts: Vec<_> = attempts.collect();
        let scores = if attempts.is_empty() { Vec::new() } else { reward.score(&attempts)? };
        require!(
            scores.len() == attempts.len() && scores.iter().all(|score| score.is_finite()),
            "the reward must give one finite number for each of {} attempts; correct it",
            attempts.len()
        );
        let mut scores = scores.into_iter();
        Ok(answers.iter().map(|(sequence, _)| sequence.source.as_ref().and_then(|_| scores.next())).collect())
    }

    fn is_right(&self, sequence: &Sequence, prediction: &Prediction) -> Option<bool> {
        let (_, answer) = self.read(sequence, prediction);
        let Some(example) = &sequence.source else {
            // A method that carries problems from step to step has only their tokens.
            let prompt = sequence.prompt.tokens.strip_suffix(&[self.tokenizer().vocabulary().separator])?;
            return Some(self.task.as_ref()?.verify(&self.tokenizer().decode(prompt), &answer));
        };
        example.has_answer().then(|| match &self.task {
            // A file of the user's own may hold problems that the verifier cannot read.
            Some(_) if answer.trim() == example.answer => true,
            Some(task) => {
                task.verify(&task.problem(&example.prompt, images::of(example).ok().flatten().as_deref()), &answer)
            }
            None => self.encoder.config.scoring.accepts(example, &answer),
        })
    }
}
