use std::path::{Path, PathBuf};
use std::time::Instant;

use burn::prelude::*;
use serde_json::{Value, json};
use tacit_core::Result;
use tacit_train::{Team, Trainer};

use crate::arguments::Train;
use crate::bench::peak_memory_mb;
use crate::console::{self, Answer};
use crate::device;
use crate::measure::measure;
use crate::recipe::{Draft, built_in};
use crate::run::{Finished, Ready, Run, Start};

pub fn run(arguments: &Train) -> Result<Answer> {
    let (device, team) = device::open_team(&arguments.hardware.device)?;
    let opened = team.leads().then(|| open(arguments, &device, &team)).transpose();
    let own = opened.as_ref().map(|ready| ready.as_ref().map(|ready| ready.run.folder.as_os_str().to_owned()));
    let folder = team.agree(own.map_err(Clone::clone))?.remove(0).unwrap_or_default();
    let ready = opened?.map_or_else(|| Run::follow(Path::new(&folder), &device), Ok)?;
    let folder = ready.run.folder.clone();
    let writes = team.leads();
    let before = Finished::read(&folder).map(|finished| finished.figures);
    writes.then(|| Finished::forget(&folder));
    let mut figures = train(ready, team)?;
    figures["peak_memory_mb"] = json!(peak_memory_mb());
    if writes && figures["interrupted"] != true {
        // The time that a run took before it was cut short is not known.
        let earlier =
            if arguments.resume.is_some() { before.and_then(|before| before["seconds"].as_f64()) } else { Some(0.0) };
        let mut whole = figures.clone();
        whole["seconds"] = json!(earlier.zip(figures["seconds"].as_f64()).map(|(earlier, now)| earlier + now));
        Finished::write(&folder, String::new(), &whole)?;
    }
    Ok(Answer::figures(figures))
}

fn open(arguments: &Train, device: &Device, team: &Team) -> Result<Ready> {
    let assignments = arguments.settings.with(arguments.length.assignments());
    if let Some(folder) = &arguments.resume {
        return Run::resume(folder, &assignments, device, team);
    }
    let draft = match arguments.recipe.as_deref() {
        Some(file) if file.to_lowercase().ends_with(".toml") || Path::new(file).is_file() => {
            Draft::read(Path::new(file))?
        }
        Some(name) => built_in(name)?.draft(),
        None => {
            Draft::new(arguments.method.as_deref().unwrap_or_default(), arguments.task.as_deref().unwrap_or_default())
        }
    };
    let model = arguments.model.as_deref();
    let assignments = [arguments.length.for_all_stages(), assignments].concat();
    let recipe = Start::recipe(draft, arguments.data.as_deref(), model, &assignments)?;
    team.check(&recipe.train)?;
    let subject = Path::new(&recipe.data.file)
        .file_prefix()
        .filter(|_| recipe.task.is_empty())
        .map_or(recipe.task.as_str().into(), |name| name.to_string_lossy());
    let folder = arguments.out.clone().unwrap_or_else(|| unused_folder(&format!("{}-{subject}", recipe.method)));
    Run::create(
        recipe,
        &folder,
        arguments.overwrite,
        arguments.from.as_deref().map_or(Start::of(model), Start::Weights),
        device,
    )
}

fn unused_folder(name: &str) -> PathBuf {
    let names = std::iter::once(name.into()).chain((2..).map(|count| format!("{name}-{count}")));
    names.map(|name| Path::new("runs").join(name)).find(|folder| !folder.exists()).expect("the names are endless")
}

/// Trains, then reports on the test split.
pub fn train(Ready { run, data, model }: Ready, team: Team) -> Result<Value> {
    let recipe = &run.recipe;
    let shown = run.folder.display();
    log::info!("training {} with {} parameters into {shown}", recipe.method, model.parameters());
    let display = console::progress_display(&run.folder.file_name().unwrap_or_default().to_string_lossy());
    let mut trainer =
        Trainer::new(recipe.train.clone(), recipe.seed, &run.folder).with_interrupter(console::catch_interrupts());
    if !recipe.pretrained.model.is_empty() {
        trainer = trainer.with_base(format!("{}@{}", recipe.pretrained.model, recipe.pretrained.revision));
    }
    let start = Instant::now();
    let trained = model.fit(&trainer.with_progress(display).with_team(team.clone()), data.clone())?;
    let seconds = start.elapsed().as_secs_f64();

    let mut figures = json!({"step": trained.step, "loss": trained.loss, "accuracy": null, "examples": 0});
    if trained.interrupted {
        log::info!("saved step {}; go on with `tacit train --resume` and the folder {shown}", trained.step);
        figures["interrupted"] = true.into();
    } else if team.leads() {
        for (name, value) in measure(&*trained.model, &data, data.test(), &run)?.0 {
            figures[if name == "loss" { "test_loss" } else { &name }] = value;
        }
        figures["best_step"] = trained.best_step.into();
    }
    figures["parameters"] = trained.model.parameters().into();
    figures["seconds"] = seconds.into();
    figures["run"] = shown.to_string().into();
    Ok(figures)
}
