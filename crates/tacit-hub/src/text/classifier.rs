use burn::prelude::*;
use tacit_core::{Error, Result, require};
use tacit_ops::{Precision, linear};

use super::bert::Bert;
use crate::Hub;
use crate::source::{Source, parse};

/// A BERT or DistilBERT that was fine-tuned for text classification, to score generated text.
pub struct TextClassifier {
    bert: Bert,
    /// The weights and biases of the two layers over the first token.
    layers: [(Tensor<2>, Tensor<1>); 2],
    labels: Vec<String>,
}

impl TextClassifier {
    /// Loads a folder or a hub id.
    pub fn open(model: &str, hub: &Hub, device: &Device) -> Result<Self> {
        let source = Source::open(model, "", hub)?.1;
        let device = device.clone().without_autodiff();
        let open = || {
            let json = parse("config.json", &source.needed("config.json")?)?;
            let labels: Vec<String> =
                (0..).map_while(|id: usize| json["id2label"][id.to_string()].as_str().map(String::from)).collect();
            require!(labels.len() > 1, "config.json names no labels in id2label; use a model that classifies texts");
            let (bert, mut tensors) = Bert::load(&source, &json, &device)?;
            let width = bert.config().width;
            let mut layer = |name: &str, outputs| {
                let weight =
                    TensorData::new(tensors.values(&format!("{name}.weight"), &[outputs, width])?, [outputs, width]);
                let bias = tensors.values(&format!("{name}.bias"), &[outputs])?;
                Ok::<_, Error>((Tensor::from_data(weight, &device), Tensor::from_data(&bias[..], &device)))
            };
            let first = layer(if bert.is_distilled { "pre_classifier" } else { "pooler.dense" }, width)?;
            Ok(Self { layers: [first, layer("classifier", labels.len())?], bert, labels })
        };
        open().map_err(|error: Error| error.at(model))
    }

    /// Its labels.
    pub fn labels(&self) -> &[String] {
        &self.labels
    }

    /// For each text, each label's probability.
    pub fn probabilities(&self, texts: &[String]) -> Result<Vec<Vec<f64>>> {
        let rows = self.bert.truncated(&texts.iter().collect::<Vec<_>>(), self.bert.config().context)?;
        self.bert.read(&rows, |states| {
            let [(first, first_bias), (last, last_bias)] = self.layers.clone();
            let start = Tensor::<1>::from_data(&states[..self.bert.config().width], &first.device()).unsqueeze::<2>();
            let inner = linear(start, first, Some(first_bias), None, Precision::F32);
            let inner = if self.bert.is_distilled { inner.clamp_min(0.0) } else { inner.tanh() };
            let logits = linear(inner, last, Some(last_bias), None, Precision::F32);
            tacit_ops::read(burn::tensor::activation::softmax(logits, 1)).into_iter().map(f64::from).collect()
        })
    }
}
