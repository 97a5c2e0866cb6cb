use tacit::{Context, Plan, Recipe, Result, Training};

use crate::arguments::Train;
use crate::console::Answer;

pub fn run(arguments: &Train, context: Context) -> Result<Answer> {
    // To go on with a run is to go on with its reward.
    let context = context.with_devices(&arguments.hardware.device)?.allow_stored_reward_programs();
    Training::on_every_rank(&context, || open(arguments, &context))?.train().map(Answer::figures)
}

fn open(arguments: &Train, context: &Context) -> Result<Training> {
    let schedule = arguments.length.schedule();
    let assignments = arguments.settings.with(schedule.assignments());
    if let Some(folder) = &arguments.resume {
        return Training::resume(folder, &assignments, context);
    }
    let mut recipe = match &arguments.recipe {
        Some(name) => context.registry().recipe(name)?,
        None => Recipe::new(arguments.method.as_deref().unwrap_or_default()),
    };
    recipe = arguments.task.as_deref().into_iter().fold(recipe, Recipe::with_task);
    recipe = arguments.data.iter().fold(recipe, Recipe::with_data);
    recipe = arguments.model.iter().fold(recipe, Recipe::with_model);
    recipe = arguments.from.iter().fold(recipe, Recipe::with_weights_of);
    let recipe = recipe.set_all(schedule.for_all_stages()).set_all(assignments).resolve(context.registry())?;

    let plan = match &arguments.out {
        None => Plan::in_new_folder(&recipe, context),
        Some(folder) if arguments.overwrite => Plan::overwriting(&recipe, folder, context),
        Some(folder) => Plan::new(&recipe, folder, context),
    };
    plan?.create()
}
