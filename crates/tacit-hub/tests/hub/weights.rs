//! Frozen weights in bf16 and int8.

use tacit_backbone::{Cache, LoraConfig, WeightType};
use tacit_core::Sequence;

use super::*;

fn load_as(family: &str, kind: WeightType) -> Backbone {
    let model = open(&models().join(family)).unwrap();
    model.load_as(kind, model.config(), model.tokenizer(false).unwrap().vocabulary(), &Device::flex()).unwrap()
}

/// The final states of two uneven rows, and then the gradients of adapters that are off their start.
fn results(base: Backbone) -> [Vec<f64>; 2] {
    let moved = |name: &str, flat: parameters::Flat| match name.ends_with("lora.up") {
        true => parameters::Flat::from_parts(flat.shape, flat.values + 0.01),
        false => flat,
    };
    let mut lora = LoraConfig::default();
    lora.rank = 3;
    let model = parameters::map(base.with_lora(&lora, 1).unwrap(), moved).train();
    let batch = [Sequence::new(vec![9, 20, 31], (10..80).collect()), Sequence::new(vec![7], vec![12, 40])];
    let output = model.forward(&Cache::default(), &model.layouts(&batch).unwrap(), &Pass::default()).unwrap();
    let gradients = parameters::gradients(&model, model.losses(&[&output]).total().unwrap().backward());
    let numbers = |data: TensorData| data.iter::<f64>().collect::<Vec<_>>();
    let gradients = gradients.into_iter().flat_map(|(_, flat)| numbers(flat.values.into_data())).collect();
    [numbers(output.hidden.into_data()), gradients]
}

/// The larger relative error of the two results.
fn error(found: Backbone, expected: Backbone) -> f64 {
    let relative = |(found, expected): (Vec<f64>, Vec<f64>)| {
        assert_eq!(found.len(), expected.len());
        let gap: f64 = found.iter().zip(&expected).map(|(a, b)| (a - b).powi(2)).sum();
        (gap / expected.iter().map(|value| value * value).sum::<f64>()).sqrt()
    };
    let errors: Vec<_> = results(found).into_iter().zip(results(expected)).map(relative).collect();
    assert!(errors.iter().all(|error| error.is_finite()));
    errors[0].max(errors[1])
}

fn holds_matrices_in_f32(backbone: &Backbone) -> bool {
    parameters::values(backbone).iter().any(|(name, _)| name.ends_with("query.weight"))
}

#[test]
fn a_file_stays_in_bf16_only_where_that_loses_nothing() {
    for (family, is_bf16) in [("qwen3", true), ("gemma", true), ("smollm", true), ("llama2", false), ("gpt2", false)] {
        let own = load_as(family, WeightType::Auto);
        assert_eq!(holds_matrices_in_f32(&own), !is_bf16, "{family}");
        assert_eq!(own.num_params(), load_as(family, WeightType::F32).num_params());
        assert!(error(own, load_as(family, WeightType::F32)) < 1e-4, "{family}");
    }
}

#[test]
fn rounded_weights_compute_what_their_values_do_in_f32() {
    for family in ["qwen2", "gpt2", "llama2"] {
        for (kind, most) in [(WeightType::Bf16, 0.05), (WeightType::Int8, 0.4)] {
            let rounded = load_as(family, kind);
            assert!(!holds_matrices_in_f32(&rounded) && holds_matrices_in_f32(&rounded.clone().merged()));
            let errors =
                [rounded.clone().merged(), load_as(family, WeightType::F32)].map(|wide| error(rounded.clone(), wide));
            assert!(errors[0] < 5e-3 && errors[1] < most, "{family} in {kind:?}: {errors:?}");
        }
    }
}
