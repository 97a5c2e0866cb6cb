//! A run's examples, and their tokens and features.

use std::sync::Arc;

use tacit_core::{Error, Result, TextEncoder, stable_hash};
use tacit_data_core::{Dataset, Encoders, Splits, TokenCache};

use super::folder::{EMBEDDINGS, FEATURES, SPLITS};
use super::open::Run;
use super::text_encoder;
use crate::hub::PretrainedText;
use crate::recipe::tables::{leaves, table_of};

/// The sections that decide a row's tokens and features, but for the keys after them.
const ENCODING: [&str; 5] = ["data.", "pretrained.", "image.", "encoder.", "model.context"];
const NOT_ENCODING: [&str; 6] = [
    "pretrained.model",
    "pretrained.revision",
    "pretrained.weights",
    "image.encoder",
    "encoder.model",
    "data.memory_mb",
];

impl Run {
    /// The examples that it was trained, validated and tested on. A large training split stays in its file.
    ///
    /// An export has none. It gives its task's generated problems, or else an error.
    pub fn splits(&self) -> Result<Splits> {
        if self.is_export {
            return self.held_out();
        }
        Splits::open(&self.folder.join(SPLITS), &self.recipe.data)
    }

    /// The same without the training split, which is not read.
    pub fn held_out(&self) -> Result<Splits> {
        if !self.is_export {
            return Splits::load_held_out(&self.folder.join(SPLITS));
        }
        let lacks =
            || Error::Input(format!("{} is an export, and holds no examples; give --data", self.folder.display()));
        let task = self.task.as_deref().ok_or_else(lacks)?;
        log::info!("an export holds no examples, so its task generates some; its run may have been tested on others");
        let mut config = self.recipe.data.clone();
        config.train_examples = 0;
        Splits::from_task(task, &config)
    }

    /// Its splits, or some of them, as tokens and features.
    pub fn dataset(&self, splits: &Splits) -> Result<Arc<Dataset>> {
        self.vision.load_features(&self.folder);
        let texts = self.text_encoder()?;
        let data = self.dataset_with(splits, texts.clone())?;
        let texts = texts.filter(|_| !self.is_export);
        if let Some(Err(error)) = texts.map(|texts| texts.save_features(&self.folder.join(EMBEDDINGS))) {
            log::warn!("{error}; the texts will be encoded again next time");
        }
        Ok(data)
    }

    pub(crate) fn text_encoder(&self) -> Result<Option<Arc<PretrainedText>>> {
        text_encoder::of_run(&self.recipe, &self.folder, &self.context)
    }

    pub(crate) fn dataset_with(&self, splits: &Splits, texts: Option<Arc<PretrainedText>>) -> Result<Arc<Dataset>> {
        let recipe = &self.recipe;
        let mut cache = TokenCache::default();
        if splits.is_large() {
            // The token file holds the features, so the encoders need not.
            self.vision.bound_memory();
            texts.iter().for_each(|texts| texts.bound_memory());
            cache = self.token_cache(texts.is_some())?;
        }
        let texts = texts.map(|texts| texts as Arc<dyn TextEncoder>);
        let encoders = Encoders { tokenizer: self.tokenizer.clone(), images: self.vision.encoder(), texts };
        let task = self.context.registry().build_task(recipe)?;
        let mut data =
            Dataset::cached(splits, task, encoders, &recipe.data, (recipe.model.context, recipe.seed), &cache)?;
        if recipe.eval.max_tokens > 0 {
            data = data.with_max_tokens(recipe.eval.max_tokens);
        }
        if let Some(reward) = &self.context.reward {
            data = data.with_reward(reward.clone());
        } else if let Some(program) = recipe.reward.init()? {
            log::info!("answers are judged by the program {:?}", recipe.reward.program);
            data = data.with_reward(Arc::new(program));
        }
        Ok(Arc::new(data))
    }

    /// Its own token file, and those of the context's earlier runs.
    fn token_cache(&self, has_features: bool) -> Result<TokenCache> {
        let mut settings = leaves(&table_of(&self.recipe));
        settings.retain(|(key, _)| {
            ENCODING.iter().any(|start| key.starts_with(start)) && !NOT_ENCODING.contains(&key.as_str())
        });
        // A key that came later leaves the label alone while it is not set, so that stored token files still match.
        settings.retain(|(key, _)| key != "image.scale_to" || self.recipe.image.scale_to > 0);
        // Methods read one text encoder in different ways, and adapters may end an answer with another token.
        let reader = has_features.then_some(&self.recipe.method);
        let all = serde_json::json!([settings, self.base.files()?, reader, self.recipe.lora.rank > 0]);
        let folders = [self.folder.clone()].into_iter().chain(self.context.runs_on(&self.data_name()));
        Ok(TokenCache {
            label: format!("{:016x}", stable_hash(all.to_string().as_bytes())),
            files: folders.map(|folder| folder.join(SPLITS).join(Splits::TOKENS)).collect(),
            scratch: self.context.scratch(&self.folder),
        })
    }

    /// Equal for runs whose encoders may meet the same images and texts.
    pub(crate) fn data_name(&self) -> String {
        let recipe = &self.recipe;
        let reader = (!recipe.encoder.model.is_empty()).then_some(&recipe.method);
        serde_json::json!([recipe.task, recipe.data.file, recipe.image, recipe.encoder, reader]).to_string()
    }

    /// Takes the features of the context's latest plan on the same data, and leaves its own for the next.
    pub(crate) fn share_features(&self, texts: Option<&PretrainedText>) {
        self.context.share_features(self.data_name(), |[of_images, of_texts]| {
            [
                self.vision.share_features(of_images),
                texts.map(|texts| texts.share_features(of_texts)).unwrap_or_default(),
            ]
        });
    }

    /// Takes the features of the context's latest run on the same data.
    pub(crate) fn take_earlier_features(&self, texts: Option<&PretrainedText>) {
        let Some(earlier) = self.context.runs_on(&self.data_name()).into_iter().next() else { return };
        if earlier.join(FEATURES).is_file() {
            self.vision.load_features(&earlier);
        }
        texts.iter().for_each(|texts| texts.load_features(&earlier.join(EMBEDDINGS)));
    }
}
