//! What the library uses of `tacit-hub`. Without the feature `hub`, opening any of it is an error that says so.

#[cfg(not(feature = "hub"))]
pub use absent::{Hub, Pretrained, PretrainedText, PretrainedVision, Reading, TextClassifier, TokenizerOptions};
#[cfg(feature = "hub")]
pub use tacit_hub::{Hub, Pretrained, PretrainedText, PretrainedVision, Reading, TextClassifier, TokenizerOptions};

#[cfg(not(feature = "hub"))]
mod absent {
    use std::convert::Infallible;
    use std::path::Path;

    use burn::prelude::Device;
    use tacit_backbone::{Backbone, BackboneConfig};
    use tacit_core::{Error, Features, ImageEncoder, Pixels, Result, TextEncoder, Vocabulary};
    use tacit_data_core::TrainedTokenizer;

    /// What is kept of a text encoder's last hidden states.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub enum Reading {
        /// One pooled vector.
        Sentence,
        /// A vector for each token.
        Tokens,
    }

    #[derive(Default)]
    #[allow(dead_code, reason = "only the real tokenizer reads them")]
    pub struct TokenizerOptions {
        pub chat_template: bool,
        pub variables: serde_json::Map<String, serde_json::Value>,
        pub date: String,
        pub special_tokens: bool,
        pub end_token: String,
        pub frozen_head: bool,
    }

    #[derive(Clone)]
    pub struct Hub;

    impl Hub {
        pub fn from_env() -> Self {
            Self
        }
    }

    /// A type that has no values, with the functions that are called on the real one.
    macro_rules! absent {
        ($name:ident opened with ($($argument:ty),*) { $(fn $function:ident($($input:ty),*) -> $output:ty;)* }) => {
            pub struct $name(Infallible);

            impl $name {
                pub fn open(model: &str, $(_: $argument),*) -> Result<Self> {
                    Err(Error::Input(format!("{model} is a pretrained model; turn on tacit-ml's feature `hub`")))
                }

                $(pub fn $function(&self, $(_: $input),*) -> $output {
                    match self.0 {}
                })*
            }
        };
    }

    absent!(Pretrained opened with (&str, &Hub) {
        fn name() -> &str;
        fn revision() -> Result<String>;
        fn reads_images() -> bool;
        fn config() -> &BackboneConfig;
        fn tokenizer(bool) -> Result<TrainedTokenizer>;
        fn tokenizer_with(&TokenizerOptions) -> Result<TrainedTokenizer>;
        fn date_for_template() -> Option<String>;
        fn small_files() -> std::iter::Empty<(&str, &str)>;
        fn load_as(tacit_backbone::WeightType, &BackboneConfig, Vocabulary, &Device) -> Result<Backbone>;
    });
    absent!(PretrainedText opened with (&str, Reading, &Hub, &Device) {
        fn name() -> &str;
        fn revision() -> &str;
        fn save_features(&Path) -> Result<()>;
        fn load_features(&Path) -> ();
        fn share_features(crate::context::Encoded) -> crate::context::Encoded;
        fn bound_memory() -> ();
    });
    absent!(PretrainedVision opened with (&str, usize, &Hub, &Device) {
        fn name() -> &str;
        fn revision() -> &str;
        fn save_features(&Path) -> Result<()>;
        fn load_features(&Path) -> ();
        fn share_features(crate::context::Encoded) -> crate::context::Encoded;
        fn bound_memory() -> ();
    });
    absent!(TextClassifier opened with (&Hub, &Device) {
        fn labels() -> &[String];
        fn probabilities(&[String]) -> Result<Vec<Vec<f64>>>;
    });

    impl TextEncoder for PretrainedText {
        fn width(&self) -> usize {
            match self.0 {}
        }

        fn encode(&self, _: &[String]) -> Result<Vec<Features>> {
            match self.0 {}
        }
    }

    impl PretrainedVision {
        pub fn hollow(model: &str, revision: &str, hub: &Hub) -> Result<Self> {
            Self::open(model, revision, 0, hub, &Device::flex())
        }

        pub fn with_scale_to(self, _: usize) -> Self {
            self
        }
    }

    impl ImageEncoder for PretrainedVision {
        fn shape(&self) -> [usize; 2] {
            match self.0 {}
        }

        fn encode(&self, _: &Pixels) -> Result<Features> {
            match self.0 {}
        }
    }
}
