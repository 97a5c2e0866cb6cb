//! Judges a prediction. The input's first line is the expected answer, and the rest the prediction.
#![no_main]

use tacit_core::Example;
use tacit_data::{Rouge, Scoring};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (answer, prediction) = text.split_once('\n').unwrap_or((text, ""));
    let example = Example::new(prediction, answer);
    assert!(Scoring::Auto.accepts(&example, answer), "an answer is right as it stands");
    for scoring in [Scoring::Auto, Scoring::Number, Scoring::Choice] {
        scoring.accepts(&example, prediction);
        scoring.canonical(&example, prediction);
    }
    if let Ok(rouge) = Rouge::new(&example, prediction) {
        assert!(0.0 <= rouge.rouge_l && rouge.rouge_l <= rouge.rouge_1 && rouge.rouge_1 <= 1.0);
    }
});
