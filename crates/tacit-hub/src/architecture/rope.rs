//! The rotary positions of a config, in the forms of transformers 4 and 5.

use std::f64::consts::TAU;

use tacit_backbone::BackboneConfig;
use tacit_core::{Error, Result, require, require_within};

use super::Options;

/// transformers 5 moved these under `rope_parameters`.
fn section<'a>(options: &Options<'a>) -> Options<'a> {
    Options(&options.0[if options.0["rope_scaling"].is_null() { "rope_parameters" } else { "rope_scaling" }])
}

pub fn read(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    read_from(&section(options), options, config)
}

/// Gemma 3's layers with a window have a base of their own.
pub fn read_by_layer_type(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    let [full, sliding] =
        ["full_attention", "sliding_attention"].map(|key| Options(&options.0["rope_parameters"][key]));
    sliding.only("rope_type", &["default".into()])?;
    config.sliding_rope_base = sliding.or("rope_theta", options.or("rope_local_base_freq", 10_000.0)?)?;
    read_from(&if full.0.is_null() { section(options) } else { full }, options, config)
}

pub fn read_sections(options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    config.rope_sections = section(options).or("mrope_section", vec![16, 24, 24])?;
    Ok(())
}

fn read_from(rope: &Options<'_>, options: &Options<'_>, config: &mut BackboneConfig) -> Result<()> {
    // GPT-NeoX has names of its own.
    let either = |key, neox, default: f64| rope.or(key, options.or(key, options.or(neox, default)?)?);
    config.rope_base = either("rope_theta", "rotary_emb_base", 10_000.0)?;
    let share = either("partial_rotary_factor", "rotary_pct", 1.0)?;
    let channels = (config.head_channels() as f64 * share) as usize;
    require!(share <= 1.0 && channels > 0, "partial_rotary_factor = {share} is not supported; use a model without it");
    config.rotary_channels = if share < 1.0 { channels } else { 0 };

    const ORIGINAL: &str = "original_max_position_embeddings";
    let original = || options.or(ORIGINAL, rope.or(ORIGINAL, config.context as f64)?);
    let stretch = || rope.or("factor", config.context as f64 / original()?);
    let kind = rope.or("rope_type", rope.or("type", String::from("default"))?)?;
    match kind.as_str() {
        "default" | "mrope" => {}
        "llama3" => {
            config.rope_scaling.factor = rope.get("factor")?;
            config.rope_scaling.original_context = rope.get(ORIGINAL)?;
            config.rope_scaling.low_turns = rope.get("low_freq_factor")?;
            config.rope_scaling.high_turns = rope.get("high_freq_factor")?;
        }
        "linear" => config.rope_divisors = vec![rope.get("factor")?; channels / 2],
        // Phi-3 has called this by all three names.
        "longrope" | "su" | "yarn" if kind != "yarn" || !rope.0["short_factor"].is_null() => {
            let (original, stretch) = (original()?, stretch()?);
            config.rope_divisors = rope.get("short_factor")?;
            config.rope_magnitude = rope.or("attention_factor", (1.0 + stretch.max(1.0).log(original)).sqrt())?;
            // Past it, transformers turns every position by other angles, also those that it has read already.
            config.context = config.context.min(original as usize);
        }
        "yarn" => {
            (config.rope_divisors, config.rope_magnitude) =
                yarn(rope, channels, config.rope_base, original()?, stretch()?)?
        }
        other => {
            return Err(Error::Input(format!(
                "the RoPE scaling {other} is not supported; use a model with none, linear, llama3, longrope or yarn"
            )));
        }
    }
    Ok(())
}

/// Each pair's divisor and the magnitude, from "YaRN: Efficient Context Window Extension of Large Language Models".
fn yarn(rope: &Options<'_>, channels: usize, base: f64, original: f64, stretch: f64) -> Result<(Vec<f64>, f64)> {
    require_within!("the RoPE scaling's factor", stretch, 1.0..=1e6);
    let pair_that_turns = |turns: f64| channels as f64 / 2.0 * (original / (turns * TAU)).log(base);
    let mut first = pair_that_turns(rope.or("beta_fast", 32.0)?);
    let mut last = pair_that_turns(rope.or("beta_slow", 1.0)?);
    if rope.or("truncate", true)? {
        (first, last) = (first.floor(), last.ceil());
    }
    let (first, last) = (first.max(0.0), last.min(channels as f64 - 1.0));
    let divisor = |pair: usize| {
        let slowed = ((pair as f64 - first) / if last == first { 1e-3 } else { last - first }).clamp(0.0, 1.0);
        1.0 / (1.0 - slowed + slowed / stretch)
    };
    let warmed = |weight: f64| 1.0 + 0.1 * weight * stretch.ln();
    let weights = [rope.or("mscale", 0.0)?, rope.or("mscale_all_dim", 0.0)?];
    let magnitude = if weights.contains(&0.0) { warmed(1.0) } else { warmed(weights[0]) / warmed(weights[1]) };
    Ok(((0..channels / 2).map(divisor).collect(), rope.or("attention_factor", magnitude)?))
}
