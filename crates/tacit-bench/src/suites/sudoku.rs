//! The suite `sudoku`: one run of a recursive method, then its accuracy against depth and width.

use std::path::Path;
use std::time::Instant;

use serde_json::json;
use tacit::internal::{FORMAT, read_each};
use tacit::{Context, Plan, ResolvedRecipe, Run, Training};
use tacit_core::{Data, Result, Sequence, require};
use tacit_data_core::files::Row;
use tacit_data_core::tasks::SudokuConfig;
use tacit_data_core::{DataConfig, Split, Splits};

use crate::options::Options;
use crate::results::Results;
use crate::table::markdown;

const METHODS: [&str; 3] = ["gram", "trm", "hrm"];
const TITLE: &str = "9×9 Sudoku: whole puzzles solved, %, by depth × width";
const CLUES: [usize; 3] = [36, 30, 26];
const PUZZLES: usize = 200;
/// Depth and width.
const SEARCHES: [(usize, usize); 5] = [(8, 1), (32, 1), (128, 1), (32, 4), (32, 16)];

/// The puzzles of each line of the table, under its name.
fn puzzles(options: &Options, recipe: &ResolvedRecipe, context: &Context) -> Result<Vec<(String, Vec<Row>)>> {
    let mut sets = Vec::new();
    let mut config = DataConfig::default();
    config.validation_examples = 1;
    config.test_examples = PUZZLES.min(recipe.data.test_examples);
    for clues in CLUES {
        let mut task = SudokuConfig::nine();
        task.min_blanks = 81 - clues;
        task.max_blanks = 81 - clues;
        sets.push((format!("{clues} clues"), Splits::from_task(&task.init()?, &config)?.rows(Split::Test).to_vec()));
    }
    if let Some(file) = &options.data {
        let mut rows = Vec::new();
        read_each(recipe, Path::new(file), context, |row| {
            rows.extend(Some(row).filter(|row| !row.example.answer.is_empty()));
            Ok(())
        })?;
        require!(!rows.is_empty(), "{file} has no puzzle with a solution; give another file");
        let stride = (rows.len() / config.test_examples).max(1);
        sets.push(("--data".into(), rows.into_iter().step_by(stride).take(config.test_examples).collect()));
    }
    Ok(sets)
}

pub fn run(options: &Options, context: &Context, folder: &Path) -> Result<Results> {
    let method = options.methods.first().map_or(METHODS[0], String::as_str);
    require!(
        options.methods.len() <= 1 && METHODS.contains(&method),
        "the suite sudoku takes one recursive method; give --method one of {}",
        METHODS.join(", ")
    );
    // Only GRAM's trajectories differ from each other.
    let searches: Vec<_> = SEARCHES.into_iter().filter(|&(_, width)| width == 1 || method == METHODS[0]).collect();
    let name = format!("{method}-sudoku");
    let folder = folder.join(&name);
    let assignments = options.assignments_with_length();
    let recipe = context.registry().built_in(&name)?.recipe.set_all(&assignments).resolve(context.registry())?;
    let sets = puzzles(options, &recipe, context)?;
    let training = match folder.join("recipe.toml").exists() && !options.overwrite {
        true => Training::resume(&folder, &assignments, context)?,
        false => Plan::overwriting(&recipe, &folder, context)?.create()?,
    };
    let trained = training.train()?;
    if trained.interrupted {
        return Ok(Results::interrupted());
    }

    let mut lines: Vec<_> = sets.iter().map(|(name, _)| vec![name.clone()]).collect();
    let mut results = Vec::new();
    for &(depth, width) in &searches {
        let run = Run::open_with(
            &folder,
            &[format!("{method}.depth={depth}"), format!("{method}.trajectories={width}")],
            context,
        )?;
        let model = run.model()?;
        let data = run.dataset(&run.held_out()?)?;
        for ((name, rows), line) in sets.iter().zip(&mut lines) {
            let sequences = data.encode(rows)?;
            let start = Instant::now();
            let answers = tacit_train::predict(
                model,
                &Sequence::prompts(&sequences),
                &run.recipe().decoding(),
                run.recipe().eval.batch_size,
            )?;
            let solved =
                sequences.iter().zip(&answers).filter(|(puzzle, answer)| data.is_right(puzzle, answer) == Some(true));
            let accuracy = solved.count() as f64 / rows.len() as f64;
            let seconds = start.elapsed().as_secs_f64();
            log::info!("{name}, depth {depth}, width {width}: {:.1}% in {seconds:.0} s", 100.0 * accuracy);
            line.push(format!("{:.1}", 100.0 * accuracy));
            results.push(json!({
                "puzzles": name, "depth": depth, "width": width, "accuracy": accuracy, "examples": rows.len(), "seconds": seconds,
            }));
        }
    }
    let searches: Vec<_> = searches.iter().map(|(depth, width)| format!("{depth} × {width}")).collect();
    let headings: Vec<_> = ["Puzzles"].into_iter().chain(searches.iter().map(String::as_str)).collect();
    Ok(Results::new(markdown(TITLE, &headings, &lines), json!({"format": FORMAT, "run": trained, "results": results})))
}
