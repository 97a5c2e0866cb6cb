//! Imports and exports Hugging Face models: GPT-2, GPT-NeoX, Llama, Mistral, SmolLM3, Qwen2 and 3, Gemma 1 to 3, Phi-3
//! and OLMo 2. Also loads SmolVLM and Qwen2.5-VL, and frozen encoders: BERT for text, and ViT and DINOv2 for images.
//!
//! ```no_run
//! use burn::prelude::*;
//! use tacit_core::{Decoding, Example, Tokenizer};
//! use tacit_hub::{Hub, Pretrained};
//!
//! let model = Pretrained::open("distilbert/distilgpt2", "", &Hub::from_env())?;
//! let tokenizer = model.tokenizer(true)?;
//! let backbone = model.load(model.config(), tokenizer.vocabulary(), &Device::flex())?;
//! let prompt = tokenizer.prompt(&Example::new("The tide", ""))?;
//! let written = backbone.generate(&[prompt], &Decoding::greedy(16))?;
//! println!("{}", tokenizer.decode(&written[0].tokens));
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod architecture;
mod chat;
mod codec;
mod datasets;
mod download;
mod export;
mod features;
mod gguf;
mod hub;
mod memory;
mod pretrained;
mod prompt_form;
mod snapshot;
mod source;
mod tensors;
mod text;
mod tokenizer;
mod tokenizer_files;
mod transfer;
mod vision;
mod weights;

pub use chat::options::TokenizerOptions;
pub use datasets::{Catalogue, PublicSet};
pub use export::Export;
#[doc(hidden)]
pub use gguf::write_gguf;
pub use hub::Hub;
pub use memory::require_memory;
pub use pretrained::Pretrained;
pub use text::{PretrainedText, Reading, TextClassifier};
pub use tokenizer::PretrainedTokenizer;
pub use transfer::Transfer;
pub use vision::PretrainedVision;
