//! Starting a run.

use std::fs;
use std::path::Path;

use burn::prelude::*;
use tacit_core::{Error, Example, Result, require};
use tacit_data::{Split, Splits, TrainedTokenizer};
use tacit_train::write_atomically;

use super::{CHECKPOINTS, CONTENTS, METRICS, RECIPE, Ready, Run, SPLITS, require_idle};
use crate::base::{Base, Purpose};
use crate::encoder::{self, EMBEDDINGS};
use crate::published::Published;
use crate::recipe::{Draft, Recipe, leaves, table_of};
use crate::registry::{self, Plain};
use crate::source::{splits_of, task_of};
use crate::vision::Vision;

/// The model's keys that may differ from those of the run that it starts from.
const TRAINING_ONLY: [&str; 4] = ["model.dropout", "model.init_std", "model.context", "model.activation_checkpointing"];

/// Where a new run's first weights come from.
#[derive(Clone, Copy)]
pub enum Start<'a> {
    /// The seed, or a pretrained model.
    Fresh,
    /// All the best weights of a run.
    Weights(&'a Path),
    /// Those of its backbone, with its tokenizer.
    Backbone(&'a Path),
}

impl<'a> Start<'a> {
    /// What `--model` asks for, which is a run's backbone if it names a run.
    pub fn of(model: Option<&'a str>) -> Self {
        model.map(Path::new).filter(|folder| folder.join(RECIPE).is_file()).map_or(Self::Fresh, Self::Backbone)
    }

    /// The recipe of `draft` with `--data`, `--model` and `assignments` on top.
    pub fn recipe(draft: Draft, data: Option<&str>, model: Option<&str>, assignments: &[String]) -> Result<Recipe> {
        let draft = data.into_iter().fold(draft, Draft::with_data);
        let Start::Backbone(folder) = Start::of(model) else {
            return model.into_iter().fold(draft, Draft::with_model).resolve(assignments);
        };
        let theirs = Draft::read_stored(&folder.join(RECIPE))?.resolve(&[])?;
        require!(
            registry::plain(&theirs.method)? == Plain::Backbone,
            "the backbone of {} does not answer without {}; give --model a run of ntp, mtp, cot, mutor, grpo or i2b",
            folder.display(),
            theirs.method
        );
        let draft = draft.with_backbone_of(&theirs);
        let own = registry::method(&draft.resolve(assignments)?.method)?.on_a_run.iter().map(|&own| own.into());
        draft.resolve(&assignments.iter().cloned().chain(own).collect::<Vec<_>>())
    }
}

impl Run {
    /// Starts a run. Nothing is written or removed until every setting and file has passed its checks.
    pub fn create(
        mut recipe: Recipe,
        folder: &Path,
        overwrite: bool,
        start: Start<'_>,
        device: &Device,
    ) -> Result<Ready> {
        require_vacant(folder, overwrite)?;
        let (from, part) = match start {
            Start::Fresh => (None, None),
            Start::Weights(from) => (Some(from), None),
            Start::Backbone(from) => (Some(from), Some("backbone")),
        };
        let method = registry::method(&recipe.method)?;
        (method.check_stages)(&recipe, from.is_some())?;
        let task = task_of(&recipe)?;
        let splits = splits_of(&mut recipe, task.as_deref())?;
        (method.admit)(&recipe, &splits)?;
        let has_images = [Split::Train, Split::Validation]
            .into_iter()
            .flat_map(|split| splits.examples(split))
            .any(Example::has_image);
        let vision = Vision::adopt(&mut recipe.image, has_images, device)?;
        let base = match (&task, Published::of(&recipe).and_then(Published::symbols), &recipe.data) {
            _ if !recipe.pretrained.model.is_empty() => Base::adopt(&mut recipe)?,
            _ if let Start::Backbone(from) = start => Base::of_run(from, &recipe)?,
            (Some(task), ..) => Base::Scratch(TrainedTokenizer::for_task(&**task)?.into()),
            (None, Some(symbols), _) => Base::Scratch(TrainedTokenizer::for_characters(symbols)?.into()),
            (None, None, data) => Base::Scratch(
                TrainedTokenizer::train(data.tokenizer, data.vocabulary, splits.examples(Split::Train))?.into(),
            ),
        };
        let texts = encoder::adopt(&mut recipe, folder, device)?;
        let mut run = Self::new(recipe, folder, base, vision, device)?;
        from.map(|from| run.require_same_start(from)).transpose()?;
        if let Some(Ok(theirs)) = from.map(|from| Splits::load(&from.join(SPLITS))) {
            theirs.warn_of_overlap([Split::Validation, Split::Test].into_iter().flat_map(|split| splits.rows(split)));
        }
        let data = run.dataset(&splits, texts.clone())?;
        (method.fit)(&mut run.recipe, &splits, &data)?;
        let model = run.new_model(Purpose::Start)?;
        if run.recipe.eval.max_tokens == 0 {
            run.recipe.eval.max_tokens = data.max_tokens();
        }
        model.check(data.clone(), &run.recipe.train)?;
        if method.is_recursive || run.recipe.eval.guidance != 1.0 {
            // What these cannot generate from would otherwise show only after training.
            model.predict(&[data.test()[0].prompt.clone()], &run.recipe.decoding(), 1)?;
        }
        if let Base::Pretrained(model) = &run.base {
            run.recipe.pretrained.revision = model.revision()?;
        }

        // The new splits are written first, since their images may lie in the run that is being replaced.
        let draft = fs::create_dir_all(folder).and_then(|()| tempfile::tempdir_in(folder)).map_err(|cause| {
            Error::Input(format!("cannot make the folder {}: {cause}; choose another --out", folder.display()))
        })?;
        splits.save(&draft.path().join(SPLITS))?;
        from.map(|from| model.start_from(from, part, draft.path())).transpose()?;
        for path in CONTENTS.map(|name| folder.join(name)).iter().filter(|path| path.exists()) {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
                .map_err(|cause| Error::writing(path, cause))?;
        }
        write_atomically(&folder.join(METRICS), "")?;
        for name in [SPLITS].into_iter().chain(from.map(|_| CHECKPOINTS)) {
            fs::rename(draft.path().join(name), folder.join(name)).map_err(|cause| Error::writing(folder, cause))?;
        }
        texts.map(|texts| texts.save_features(&folder.join(EMBEDDINGS))).transpose()?;
        run.vision.save_features(folder)?;
        run.base.files()?.into_iter().try_for_each(|(name, text)| write_atomically(&folder.join(name), text))?;
        run.save_recipe()?;
        Ok(Ready { run, data, model })
    }

    /// Weights mean nothing with other tokens, another base, or another encoder's features.
    fn require_same_start(&self, from: &Path) -> Result<()> {
        let other = Self::open(from, &[], &self.device)?;
        let shown = from.display();
        require!(
            other.base.files()? == self.base.files()? && other.recipe.pretrained.model == self.recipe.pretrained.model,
            "{shown} has another tokenizer or pretrained model; give the data and the --model that it was trained with"
        );
        // The shapes of the weights do not show these.
        let has = |key: &String| leaves(&table_of(&other.recipe)).iter().any(|leaf| leaf.0 == *key);
        let is_shape = |key: &String| {
            (key.starts_with("model.") && !TRAINING_ONLY.contains(&key.as_str())) || key.ends_with(".heads")
        };
        if let Some(key) = self.recipe.changes_from(&other.recipe).into_iter().find(|key| is_shape(key) && has(key)) {
            return Err(Error::Input(format!("{key} is not that of {shown}; set it as in its {RECIPE}")));
        }
        let theirs = &other.recipe.encoder;
        require!(
            theirs.model.is_empty() || theirs.revision == self.recipe.encoder.revision,
            "{shown} was trained on the features of {}; set encoder.model to that",
            theirs.model
        );
        Ok(())
    }
}

fn require_vacant(folder: &Path, overwrite: bool) -> Result<()> {
    // Other trainers use these names too, and only our own files may be replaced.
    let has_our_recipe = fs::read_to_string(folder.join(RECIPE))
        .is_ok_and(|text| ["format =", "method ="].iter().all(|key| text.lines().any(|line| line.starts_with(key))));
    let is_run = has_our_recipe && [METRICS, SPLITS].iter().all(|name| folder.join(name).exists());
    let shown = folder.display();
    match CONTENTS.iter().find(|name| folder.join(name).exists()) {
        None => Ok(()),
        Some(name) if !is_run => {
            Err(Error::Input(format!("{shown} is no run, and a run would replace its {name}; choose another --out")))
        }
        Some(_) if overwrite => require_idle(folder),
        Some(_) => Err(Error::Input(format!(
            "{shown} already holds a run; go on with --resume, replace it with --overwrite, or choose another --out"
        ))),
    }
}
