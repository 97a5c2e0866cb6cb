//! Muon, from "Muon: An optimizer for hidden layers in neural networks". Its update has the size of AdamW's, as in "Muon
//! is Scalable for LLM Training", so the two share a learning rate and a weight decay.

use burn::prelude::*;
use tacit_ops::orthogonalised;

const MOMENTUM: f64 = 0.95;
/// The root mean square of AdamW's updates, in learning rates.
const UPDATE_SIZE: f64 = 0.2;

/// Whether Muon trains this parameter: the matrix of a linear layer or an adapter, and no embedding or head.
pub fn suits(name: &str, shape: &[usize]) -> bool {
    let is_table = name.split('.').any(|part| part.contains("embed") || ["head", "lm_head"].contains(&part));
    let is_layer = ["weight", "down", "up"].contains(&name.rsplit('.').next().unwrap_or(name));
    shape.len() == 2 && !shape.contains(&1) && is_layer && !is_table
}

/// What is taken from the weights for each unit of the learning rate, and the new momentum. All are flat.
pub fn direction(gradient: Tensor<1>, momentum: Tensor<1>, dims: [usize; 2]) -> (Tensor<1>, Tensor<1>) {
    let momentum = momentum * MOMENTUM + gradient.clone();
    let ahead = gradient + momentum.clone() * MOMENTUM; // Nesterov's
    let size = UPDATE_SIZE * (dims[0].max(dims[1]) as f64).sqrt();
    (orthogonalised(ahead.reshape(dims)).flatten(0, 1) * size, momentum)
}

#[test]
fn it_takes_hidden_matrices_alone() {
    let taken = ["backbone.blocks.0.mlp.up.weight", "backbone.blocks.0.query.lora.down", "rem.keys.0.up"];
    let left = ["backbone.tokens", "backbone.unembedding", "custom.embedding.weight", "custom.head.weight", "silent"];
    assert!(taken.iter().all(|name| suits(name, &[8, 4])) && !left.iter().any(|name| suits(name, &[8, 4])));
    assert!(!suits("norm.weight", &[8]) && !suits("halting.weight", &[1, 8]));
}
