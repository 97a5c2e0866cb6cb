//! The built-in methods. Each has one file, which holds all that the library knows about it.

#[cfg(feature = "amvl")]
mod amvl;
mod chain_of_thought;
#[cfg(feature = "coconut")]
mod coconut;
#[cfg(feature = "codi")]
mod codi;
pub mod combination;
pub mod config;
#[cfg(feature = "dart")]
mod dart;
mod data_checks;
pub mod entry;
mod grpo;
#[cfg(feature = "i2b")]
mod i2b;
#[cfg(feature = "icot")]
mod icot;
#[cfg(feature = "l2d")]
mod l2d;
#[cfg(feature = "ladi")]
mod ladi;
#[cfg(feature = "lookahead")]
mod lookahead;
mod looped;
#[cfg(feature = "diladiff")]
pub mod masked;
mod multi_token;
#[cfg(feature = "mutor")]
mod mutor;
mod next_token;
mod pause;
mod pretrained;
#[cfg(feature = "gram")]
mod recursive;
#[cfg(feature = "star-ldm")]
mod star_ldm;

use entry::MethodEntry;

/// Those in this build, in the order in which they are listed. One that is added must be replaceable, since a user's
/// program may already give its name to a method of its own.
pub fn built_in() -> Vec<MethodEntry> {
    let entries = [
        MethodEntry::of::<next_token::NextTokenConfig>(),
        MethodEntry::of::<tacit_baselines::PauseConfig>(),
        MethodEntry::of::<tacit_baselines::MultiTokenConfig>(),
        MethodEntry::of::<tacit_baselines::LoopedConfig>(),
        MethodEntry::of::<chain_of_thought::ChainOfThoughtConfig>(),
        #[cfg(feature = "lookahead")]
        MethodEntry::of::<tacit_lookahead::LookaheadConfig>(),
        #[cfg(feature = "mutor")]
        MethodEntry::of::<tacit_mutor::MutorConfig>(),
        #[cfg(feature = "dart")]
        MethodEntry::of::<tacit_dart::DartConfig>(),
        #[cfg(feature = "amvl")]
        MethodEntry::of::<tacit_amvl::AmvlConfig>(),
        #[cfg(feature = "gram")]
        MethodEntry::of::<tacit_gram::GramConfig>(),
        #[cfg(feature = "gram")]
        MethodEntry::of::<recursive::TrmConfig>(),
        #[cfg(feature = "gram")]
        MethodEntry::of::<recursive::HrmConfig>(),
        MethodEntry::of::<tacit_rl::GrpoConfig>(),
        #[cfg(feature = "ladi")]
        MethodEntry::of::<tacit_ladi::LadiConfig>(),
        #[cfg(feature = "i2b")]
        MethodEntry::of::<tacit_i2b::I2bConfig>(),
        #[cfg(feature = "l2d")]
        MethodEntry::of::<tacit_l2d::L2dConfig>(),
        #[cfg(feature = "star-ldm")]
        MethodEntry::of::<tacit_star_ldm::StarLdmConfig>(),
        #[cfg(feature = "diladiff")]
        MethodEntry::of::<tacit_diladiff::MdlmConfig>(),
        #[cfg(feature = "diladiff")]
        MethodEntry::of::<masked::DiladiffSettings>(),
        #[cfg(feature = "coconut")]
        MethodEntry::of::<tacit_coconut::CoconutConfig>().map(MethodEntry::replaceable),
        #[cfg(feature = "icot")]
        MethodEntry::of::<tacit_icot::IcotConfig>().map(MethodEntry::replaceable),
        #[cfg(feature = "codi")]
        MethodEntry::of::<tacit_codi::CodiConfig>().map(MethodEntry::replaceable),
    ];
    entries.into_iter().map(|entry| entry.expect("the built-in presets are valid")).collect()
}
