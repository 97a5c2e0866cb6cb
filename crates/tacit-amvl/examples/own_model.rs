//! MuToR's registers and AMVL's head on a model that is built from Burn's own layers, with no tacit backbone.
//!
//! `cargo run --release --example own_model`

use burn::module::Param;
use burn::nn::loss::CrossEntropyLossConfig;
use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::{Embedding, EmbeddingConfig, Linear, LinearConfig};
use burn::optim::{AdamWConfig, GradientsParams};
use burn::prelude::*;
use tacit_amvl::{AmvlConfig, Gaussian, Head};
use tacit_core::{Input, Layout, Losses, NEXT_TOKEN, Result, Sequence, Streams, noise_rows, parameters};
use tacit_mutor::{MutorConfig, REGISTER};

const TOKENS: usize = 16;
const WIDTH: usize = 32;
const LATENT: &str = "latent";
const STEPS: u64 = 300;

#[derive(Module, Debug)]
struct Model {
    tokens: Embedding,
    positions: Embedding,
    blocks: TransformerEncoder,
    output: Linear,
    register: Param<Tensor<2>>,
    head: Head,
}

impl Model {
    /// Each slot's final state. A layout gives all that a transformer needs: inputs, positions and a mask.
    fn states(&self, layout: &Layout, latent: Option<Tensor<2>>) -> Tensor<2> {
        let (count, device) = (layout.slots.len(), self.register.val().device());
        let row = |table: &Embedding, row| table.weight.val().narrow(0, row, 1);
        let inputs = layout.slots.iter().map(|slot| {
            row(&self.positions, slot.position)
                + match (slot.input, &latent) {
                    (Input::Token(token), _) => row(&self.tokens, token),
                    (Input::Vector { source: LATENT, .. }, Some(latent)) => self.head.inject(latent.clone()),
                    _ => self.register.val(),
                }
        });
        let hidden: Vec<_> = (0..count * count).map(|at| !layout.sees(at / count, at % count)).collect();
        let input = TransformerEncoderInput::new(Tensor::cat(inputs.collect(), 0).unsqueeze())
            .mask_attn(Tensor::from_data(TensorData::new(hidden, [1, count, count]), &device));
        self.blocks.forward(input).squeeze_dim(0)
    }

    /// The latent's distribution after these tokens.
    fn infer(&self, tokens: Vec<usize>) -> Gaussian {
        let (last, layout) = (tokens.len() - 1, Layout::new(&Sequence::new(tokens, vec![0]), false));
        self.head.distribution(self.states(&layout, None).narrow(0, last, 1))
    }

    fn loss(&self, sequence: &Sequence, (amvl, mutor): (&AmvlConfig, &MutorConfig), step: u64) -> Result<Losses> {
        let (streams, device) = (Streams::new(step), self.register.val().device());
        let prior = self.infer(sequence.prompt.tokens.clone());
        let posterior = self.infer([&sequence.prompt.tokens[..], &sequence.answer].concat());
        let mut layout = Layout::new(sequence, false);
        layout.insert_before_answer([Input::Vector { source: LATENT, row: 0 }]);
        mutor.add_registers(&mut layout, &mut streams.named(REGISTER).rng())?;
        let latent = posterior.sample(noise_rows([streams], amvl.channels, &device));
        let logits = self.output.forward(self.states(&layout, Some(latent)));

        let mut losses = amvl.divergences(&prior, &posterior, step as f64 / STEPS as f64);
        for term in [NEXT_TOKEN, REGISTER] {
            let targets = layout.slots.iter().zip(0..).filter_map(|(slot, row)| Some((row, slot.target?)));
            let (rows, tokens): (Vec<i32>, Vec<i32>) = targets
                .filter(|(_, target)| target.term == term)
                .map(|(row, target)| (row, target.token as i32))
                .unzip();
            let [picked, expected] = [&rows, &tokens].map(|list| Tensor::<1, Int>::from_data(&list[..], &device));
            let mean = CrossEntropyLossConfig::new().init(&device).forward(logits.clone().select(0, picked), expected);
            losses = losses.with(term, mean, rows.len());
        }
        Ok(mutor.weigh(losses))
    }
}

fn main() -> Result<()> {
    let (device, mut amvl, mutor) = (Device::flex().autodiff(), AmvlConfig::default(), MutorConfig::default());
    amvl.channels = 4;
    let mut model = Model {
        tokens: EmbeddingConfig::new(TOKENS, WIDTH).init(&device),
        positions: EmbeddingConfig::new(16, WIDTH).init(&device),
        blocks: TransformerEncoderConfig::new(WIDTH, 2 * WIDTH, 2, 1).with_dropout(0.0).init(&device),
        output: LinearConfig::new(WIDTH, TOKENS).init(&device),
        register: parameters::normal([1, WIDTH], 1.0, Streams::new(7), &device),
        head: amvl.new_head(WIDTH, 1.0, 7, &device)?,
    };
    let mut optimiser = AdamWConfig::new().init();
    for step in 0..=STEPS {
        // Count on from a number: 2 | 3 4 5 6 7.
        let first = 2 + step as usize % 8;
        let losses =
            model.loss(&Sequence::new(vec![first, 1], (first + 1..first + 6).collect()), (&amvl, &mutor), step)?;
        if step % 100 == 0 {
            let terms = losses.terms().iter().map(|term| format!("{} {:.3}", term.name, losses.value(term.name)));
            println!("step {step}: {}", terms.collect::<Vec<_>>().join(", "));
        }
        let gradients = GradientsParams::from_grads(losses.total().expect("there are targets").backward(), &model);
        model = optimiser.step(3e-3, model, gradients);
    }
    Ok(())
}
