//! MuToR in a training loop of your own, with Burn's optimiser and no other tacit machinery.
//!
//! `cargo run --release --example own_loop`

use burn::optim::{AdamWConfig, GradientsParams};
use burn::prelude::*;
use tacit_backbone::{BackboneConfig, Host};
use tacit_core::{Decoding, Method, Sequence, Step, Vocabulary};
use tacit_mutor::{MutorConfig, REGISTER};

const END: usize = 0;
const SEPARATOR: usize = 1;

fn main() -> tacit_core::Result<()> {
    // Count on from a number: 2 | 3 4 5 6 7.
    let counting = |first: usize| Sequence::new(vec![first, SEPARATOR], (first + 1..first + 6).chain([END]).collect());
    let batch: Vec<_> = (2..10).map(counting).collect();

    let backbone =
        BackboneConfig::default().init(Vocabulary::new(16, END, SEPARATOR), 7, &Device::flex().autodiff())?;
    let mut model = MutorConfig::default().init(backbone, 7)?;
    let mut optimiser = AdamWConfig::new().init();
    for number in 0..200 {
        let losses = model.loss(&batch, &mut Step::training(7, number))?;
        if number % 50 == 0 {
            println!("step {number}: register loss {:.3}", losses.value(REGISTER));
        }
        let gradients = losses.total().expect("the batch has targets").backward();
        let gradients = GradientsParams::from_grads(gradients, &model);
        model = optimiser.step(1e-3, model, gradients);
    }

    // The registers have done their work: the plain backbone generates.
    let answers = model.valid().backbone().generate(&[counting(4).prompt], &Decoding::greedy(8))?;
    println!("after 4 come {:?}", answers[0].tokens);
    Ok(())
}
