//! A method of the user's own gets what a built-in one has.

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit::{Combining, Context, Exporting, MethodConfig, Registry, ResolvedRecipe, Run, Splits};
use tacit_backbone::{Backbone, Guests, Host};
use tacit_core::{Decoding, Figures, Losses, Method, Prediction, Prompt, Result, Sequence, Step, Task, require};

use super::{assert_refused, tiny};

#[derive(Default, Serialize, Deserialize)]
struct PlainConfig {
    probed: f64,
    refuses: bool,
    longest: usize,
}

#[derive(Module, Debug)]
struct Plain {
    backbone: Backbone,
    #[module(skip)]
    probed: f64,
}

impl MethodConfig for PlainConfig {
    const NAME: &'static str = "plain";
    type Method = Plain;
    const PRESETS: &'static [&'static str] =
        &["own.probed = 1.0\n[on.star]\nown.probed = 7.0\nmodel.bidirectional_prompt = false"];

    fn init(&self, backbone: Backbone, _: u64) -> Result<Plain> {
        Ok(Plain { backbone, probed: self.probed })
    }

    fn check_data(&self, _: &ResolvedRecipe, _: &Splits, _: Option<&dyn Task>) -> Result<()> {
        require!(!self.refuses, "not this data");
        Ok(())
    }

    fn fit_to_data(&mut self, _: &mut ResolvedRecipe, _: &Splits, data: &tacit::Dataset) -> Result<()> {
        self.longest = data.test()[0].answer.len();
        Ok(())
    }

    fn combining() -> Combining {
        Combining::main::<Self>()
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}

impl Method for Plain {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }

    fn probe(&self, _: &[Sequence], _: usize) -> Result<Figures> {
        Ok([("probed", self.probed)].into())
    }
}

impl Host for Plain {
    fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.backbone.loss_among(guests, batch, step, |_, _| {})
    }
}

fn context() -> Context {
    Context::default().with_registry(Registry::default().with_method::<PlainConfig>().unwrap())
}

#[test]
fn it_combines_exports_and_keeps_its_probe_inside_every_wrapper() {
    let scratch = tempfile::tempdir().unwrap();
    for method in ["plain", "mutor+plain", "plain+grpo+mutor"] {
        let folder = scratch.path().join(method);
        let test = tacit::train(&tiny(method), &folder, context()).unwrap().test.unwrap();
        assert_eq!(test.get("probed"), Some(7.0), "{method}");
        assert_eq!(test.get("register_loss").is_some(), method.contains("mutor"), "{method}");

        let run = Run::open(&folder, context()).unwrap();
        assert!(run.recipe().section::<PlainConfig>("plain").unwrap().longest > 0, "the run stores what was fitted");
        assert!(run.export(folder.join("exported")).unwrap().folder.join("model.safetensors").is_file());
        assert_eq!(run.method::<PlainConfig>().is_ok(), method == "plain");
        assert_refused(Run::open(&folder, Context::default()), "there is no method \"plain\"");
    }
    assert_refused(tiny("plain+pause").resolve(context().registry()), "cannot be combined: pause and plain");
}

#[test]
fn its_preset_and_its_data_check_apply() {
    let context = context();
    let on_maze = tiny("plain").with_task("maze").resolve(context.registry()).unwrap();
    assert_eq!(on_maze.section::<PlainConfig>("plain").unwrap().probed, 1.0);
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("run");
    assert_refused(tacit::train(&tiny("plain+mutor").set("refuses", true), &folder, &context), "not this data");
    assert!(!folder.exists());
    assert_refused(context.registry().clone().with_method::<PlainConfig>(), "is taken");
}

#[derive(Default, Serialize, Deserialize)]
struct OwnCoconutConfig {}

impl MethodConfig for OwnCoconutConfig {
    const NAME: &'static str = "coconut";
    type Method = Plain;

    fn init(&self, backbone: Backbone, _: u64) -> Result<Plain> {
        Ok(Plain { backbone, probed: 0.0 })
    }
}

#[test]
fn it_keeps_a_name_that_tacit_has_taken_since() {
    let registry = Registry::default().with_method::<OwnCoconutConfig>().unwrap();
    assert!(!tiny("coconut").resolve(&registry).unwrap().to_toml().contains("replaced_steps"));
    assert_refused(registry.with_method::<OwnCoconutConfig>(), "is taken");
}
