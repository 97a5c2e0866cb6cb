use tacit::{Context, Length, Plan, Recipe, Result, Training};
use tacit_core::require;

use crate::arguments::Train;
use crate::console::Answer;

pub fn run(arguments: &Train, context: Context) -> Result<Answer> {
    // To go on with a run is to go on with its reward.
    let context = context.with_devices(&arguments.hardware.device)?.allow_stored_reward_programs();
    if let Some(gpus) = arguments.gpus {
        return tacit::footprint(&recipe(arguments, &context)?, gpus, context).map(Answer::figures);
    }
    if arguments.dry_run {
        require!(context.team().shards() == 1, "--dry-run times one device; give --device one, and start one rank");
        let forecast = match arguments.out {
            Some(_) => plan(arguments, &context)?.forecast(),
            None => tacit::dry_run(&recipe(arguments, &context)?, context),
        };
        return forecast.map(Answer::figures);
    }
    Training::on_every_rank(&context, || open(arguments, &context))?.train().map(Answer::figures)
}

fn assignments(arguments: &Train) -> Vec<String> {
    let patience = arguments.patience.map(|patience| format!("train.patience={patience}"));
    arguments.settings.with(arguments.length.schedule().assignments().into_iter().chain(patience))
}

fn length(arguments: &Train) -> Option<Length> {
    arguments.epochs.map(Length::Epochs).or(arguments.minutes.map(Length::Minutes))
}

fn recipe(arguments: &Train, context: &Context) -> Result<Recipe> {
    let mut recipe = match (&arguments.recipe, &arguments.method, &arguments.from) {
        (Some(name), ..) => context.registry().recipe(name)?,
        (None, None, Some(run)) => Recipe::after(run),
        (None, method, _) => Recipe::new(method.as_deref().unwrap_or_default()),
    };
    recipe = arguments.task.as_deref().into_iter().fold(recipe, Recipe::with_task);
    recipe = arguments.data.iter().fold(recipe, Recipe::with_data);
    recipe = arguments.model.iter().fold(recipe, Recipe::with_model);
    recipe = arguments.from.iter().fold(recipe, Recipe::with_weights_of);
    recipe = length(arguments).into_iter().fold(recipe, Recipe::with_length);
    Ok(recipe.set_all(arguments.length.schedule().for_all_stages()).set_all(assignments(arguments)))
}

fn open(arguments: &Train, context: &Context) -> Result<Training> {
    if let Some(folder) = &arguments.resume {
        require!(
            arguments.data.is_none(),
            "--resume goes on with the run's own data; to go on with new data, use --from {} --data FILE",
            folder.display()
        );
        return match length(arguments) {
            Some(length) => Training::resume_for(folder, &assignments(arguments), length, context),
            None => Training::resume(folder, &assignments(arguments), context),
        };
    }
    plan(arguments, context)?.create()
}

fn plan(arguments: &Train, context: &Context) -> Result<Plan> {
    let recipe = recipe(arguments, context)?.resolve(context.registry())?;
    match &arguments.out {
        None => Plan::in_new_folder(&recipe, context),
        Some(folder) if arguments.overwrite => Plan::overwriting(&recipe, folder, context),
        Some(folder) => Plan::new(&recipe, folder, context),
    }
}
