//! The library as a Rust program uses it. `tacit-cli`'s tests cover the rest, through the commands.
#![cfg(all(feature = "all-methods", feature = "hub"))]

mod custom_model;
mod own_method;
mod recipes;
mod runs;

use tacit::Recipe;

/// A few steps of a small model on the star graph.
fn tiny(method: &str) -> Recipe {
    let sizes = ["model.width=16", "model.layers=1", "data.validation_examples=6", "data.test_examples=6"];
    Recipe::new(method).with_task("star").set_all(sizes).set("train.steps", 3).set("train.batch_size", 4)
}

#[track_caller]
fn assert_refused<T>(result: tacit::Result<T>, words: &str) {
    match result {
        Err(tacit::Error::Input(message)) => assert!(message.contains(words), "{message}"),
        other => panic!("expected {words:?}, and got {:?}", other.map(drop)),
    }
}
