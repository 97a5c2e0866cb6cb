//! Resolves the input as a recipe file, and as the assignments of `--set`, one on each line.
#![no_main]

use std::sync::LazyLock;

use tacit::{Recipe, Registry};

static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::default);

libfuzzer_sys::fuzz_target!(|text: &str| {
    let base = Recipe::new("lookahead+mutor");
    for recipe in [base.clone().with_toml(text), base.with_model("a/b").set_all(text.lines())] {
        if let Ok(resolved) = recipe.resolve(&REGISTRY) {
            let again = Recipe::new(&resolved.method).with_toml(&resolved.to_toml()).resolve(&REGISTRY);
            assert_eq!(again.unwrap().to_toml(), resolved.to_toml(), "a recipe reads back as itself");
        }
    }
});
