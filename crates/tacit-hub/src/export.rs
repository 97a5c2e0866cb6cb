use std::collections::BTreeMap;
use std::path::Path;

use burn::prelude::*;
use serde_json::{Value, json};
use tacit_backbone::{Backbone, LoraConfig};
use tacit_core::parameters::{self, Flat};
use tacit_core::{Result, Token, require, storage};

use crate::Pretrained;
use crate::architecture::names::Place;
use crate::architecture::{self, Family};
use crate::source::parse;
use crate::tokenizer_files::{GENERATION, TokenizerFiles};

/// The files of a folder that `transformers` or PEFT loads.
pub struct Export {
    pub(crate) texts: BTreeMap<String, String>,
    weights_file: &'static str,
    tensors: BTreeMap<String, Flat>,
}

impl Export {
    /// A fine-tuned `base`, with any adapters merged in.
    pub fn fine_tuned(backbone: &Backbone, base: &Pretrained) -> Result<Self> {
        let texts: BTreeMap<_, _> = base.small_files().map(|(name, text)| (name.to_owned(), text.to_owned())).collect();
        require_text_model(base)?;
        let mut config = parse("config.json", &texts["config.json"])?;
        // The code that it names is not in the folder.
        config.as_object_mut().map(|config| config.shift_remove("auto_map"));
        Self::whole(backbone, base.family, config, texts)
    }

    /// A model that was trained from scratch, with the name and text of each of its tokenizer's files.
    pub fn from_scratch(backbone: &Backbone, tokenizer_files: Vec<(String, String)>) -> Result<Self> {
        require_plain(backbone)?;
        let (family, config) = architecture::describe(backbone.config(), backbone.vocabulary().size)?;
        Self::whole(backbone, family, config, tokenizer_files.into_iter().collect())
    }

    fn whole(
        backbone: &Backbone,
        family: &Family,
        mut config: Value,
        mut texts: BTreeMap<String, String>,
    ) -> Result<Self> {
        require_plain(backbone)?;
        let mut groups: BTreeMap<String, Vec<(Place, Flat)>> = BTreeMap::new();
        for (name, Flat { shape, values, .. }) in parameters::values(&backbone.clone().merged()) {
            let place = family.place(&name, backbone.config());
            let values = if place.less_one { values - 1.0 } else { values };
            groups.entry(place.name.clone()).or_default().push((place, Flat::from_parts(shape, values)));
        }
        let join = |parts: Vec<(Place, Flat)>| {
            let (place, mut joined) = (&parts[0].0, parts[0].1.clone());
            if let Some((all, _)) = place.share {
                let spread = |(place, flat): &(Place, Flat)| {
                    in_share(place, flat.values.clone().reshape([flat.shape[0] as i64, -1]))
                };
                joined.values = parts.iter().map(spread).reduce(|a, b| a + b).expect("it has a part").flatten(0, 1);
                joined.shape[0] = all;
            }
            if place.transposed { Flat::new(joined.into_tensor::<2>().transpose()) } else { joined }
        };
        let end = backbone.vocabulary().end;
        let generation = generation_config(&texts, end)?;
        config["eos_token_id"] = generation["eos_token_id"].clone();
        config["dtype"] = "float32".into();
        config["torch_dtype"] = "float32".into();
        config["vocab_size"] = backbone.vocabulary().size.into();
        config["tie_word_embeddings"] = backbone.config().tied_embeddings.into();
        texts.extend([
            ("config.json".into(), format!("{config:#}\n")),
            (GENERATION.into(), format!("{generation:#}\n")),
        ]);
        Ok(Self {
            texts,
            weights_file: "model.safetensors",
            tensors: groups.into_iter().map(|(name, group)| (name, join(group))).collect(),
        })
    }

    /// The adapters alone, for PEFT. They belong to `base` at `revision`, whose full name is `base_name`.
    pub fn adapter(
        backbone: &Backbone,
        lora: &LoraConfig,
        base: &Pretrained,
        base_name: &str,
        revision: Option<&str>,
    ) -> Result<Self> {
        require_plain(backbone)?;
        require_text_model(base)?;
        let all = parameters::values(backbone).into_iter().collect::<BTreeMap<_, _>>();
        let mut modules = BTreeMap::<_, Vec<_>>::new();
        for (layer, down) in all.iter().filter_map(|(name, down)| Some((name.strip_suffix(".lora.down")?, down))) {
            let place = base.family.place(&format!("{layer}.weight"), backbone.config());
            let [down, up] = [down, &all[&format!("{layer}.lora.up")]].map(|flat| flat.clone().into_tensor::<2>());
            modules
                .entry(place.name.trim_end_matches(".weight").to_owned())
                .or_default()
                .push((down, in_share(&place, up)));
        }
        require!(!modules.is_empty(), "this model has no adapters, as every weight was trained; export it whole");
        // Some families have one layer for queries, keys and values. Their adapters become one of higher rank,
        // and the others are filled up with zeros, since PEFT's files have one rank and one scale.
        let rank = lora.rank * modules.values().map(Vec::len).max().unwrap_or(1);
        let mut tensors = BTreeMap::new();
        for (module, parts) in &modules {
            let (mut downs, mut ups): (Vec<_>, Vec<_>) = parts.iter().cloned().unzip();
            downs.resize(rank / lora.rank, downs[0].zeros_like());
            ups.resize(rank / lora.rank, ups[0].zeros_like());
            let (a, b) = (Tensor::cat(downs, 0), Tensor::cat(ups, 1));
            tensors
                .extend([("A", a), ("B", b)].map(|(side, factor)| {
                    (format!("base_model.model.{module}.lora_{side}.weight"), Flat::new(factor))
                }));
        }
        let config = json!({
            "peft_type": "LORA", "task_type": "CAUSAL_LM",
            "base_model_name_or_path": base_name, "revision": revision,
            "r": rank, "lora_alpha": lora.scale() * rank as f64, "target_modules": modules.keys().collect::<Vec<_>>(),
            "fan_in_fan_out": base.family.is_transposed, "bias": "none", "inference_mode": true,
        });
        let mut texts: BTreeMap<_, _> =
            base.small_files().map(|(name, text)| (name.to_owned(), text.to_owned())).collect();
        let generation = generation_config(&texts, backbone.vocabulary().end)?;
        texts.remove("config.json");
        texts.insert(GENERATION.into(), format!("{generation:#}\n"));
        texts.insert("adapter_config.json".into(), format!("{config:#}\n"));
        Ok(Self { texts, weights_file: "adapter_model.safetensors", tensors })
    }

    /// Writes the folder, which must be absent or empty. It appears whole or not at all.
    pub fn write(&self, folder: &Path) -> Result<()> {
        for (name, flat) in &self.tensors {
            let is_finite = tacit_ops::internal::are_finite(&tacit_ops::read(flat.values.clone()));
            require!(is_finite, "the tensor {name} holds a value that is not finite; export an earlier checkpoint");
        }
        storage::write_folder(folder, |draft| {
            self.texts.iter().try_for_each(|(name, text)| storage::write(&draft.join(name), text))?;
            let tensors = self.tensors.iter().map(|(name, flat)| (name.clone(), flat));
            storage::replace(&draft.join(self.weights_file), |file| {
                storage::write_tensors(file, ("format", "pt"), tensors)
            })
        })
    }
}

/// A layer's rows in their places in the tensor that it may share, among zeros.
fn in_share(place: &Place, rows: Tensor<2>) -> Tensor<2> {
    let Some((all, own)) = &place.share else { return rows };
    let mut sources = vec![own.len(); *all];
    own.iter().enumerate().for_each(|(source, &row)| sources[row] = source);
    let zeros = Tensor::zeros([1, rows.dims()[1]], &rows.device());
    tacit_ops::gather_rows(Tensor::cat(vec![rows, zeros], 0), &sources)
}

fn require_text_model(base: &Pretrained) -> Result<()> {
    require!(
        !base.reads_images(),
        "a vision-language model cannot be exported for transformers; use --format tacit, or `tacit serve`"
    );
    Ok(())
}

/// The base model's generation config, which stops at `end` and at all that the base model stops at.
fn generation_config(base: &BTreeMap<String, String>, end: Token) -> Result<Value> {
    let object =
        |name: &str| base.get(name).map(|text| parse(name, text)).transpose().map(|json| json.filter(Value::is_object));
    let start = object("config.json")?.map_or(Value::Null, |config| config["bos_token_id"].clone());
    let mut generation = object(GENERATION)?.unwrap_or(json!({"bos_token_id": start}));
    let mut ends = TokenizerFiles::new(base)?.end_tokens();
    if !ends.contains(&end) {
        ends.insert(0, end);
    }
    generation["eos_token_id"] = if ends.len() == 1 { json!(end) } else { json!(ends) };
    if generation["pad_token_id"].is_null() {
        generation["pad_token_id"] = end.into();
    }
    // With this mark, transformers would take the settings from config.json again.
    generation.as_object_mut().map(|settings| settings.shift_remove("_from_model_config"));
    Ok(generation)
}

pub fn require_plain(backbone: &Backbone) -> Result<()> {
    backbone.require_built_in("an export for transformers")?;
    require!(
        backbone.image_shape().is_none(),
        "this model reads images, which no language model of transformers does; use `tacit generate`"
    );
    require!(
        !backbone.config().previous_token,
        "this model also embeds each previous token, which transformers does not; \
         use `tacit generate`, or train with model.previous_token = false"
    );
    require!(
        !backbone.config().bidirectional_prompt,
        "this model reads its prompt both ways, which transformers does not; \
         use `tacit generate`, or train with model.bidirectional_prompt = false"
    );
    Ok(())
}
