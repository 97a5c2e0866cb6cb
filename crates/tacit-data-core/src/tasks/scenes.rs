use std::sync::Arc;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Pixels, Result, Rng, Task, require, require_within};

use super::canvas::{self, COLOURS, Object, SHAPES};

/// Each direction, with its step in rows and columns.
const DIRECTIONS: [(&str, [isize; 2]); 4] =
    [("above", [-1, 0]), ("below", [1, 0]), ("left-of", [0, -1]), ("right-of", [0, 1])];
const KINDS: usize = COLOURS.len() * SHAPES.len();

/// The settings of [`Scenes`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ScenesConfig {
    /// Cells along each side, 2 to 6. A cell is 8 pixels wide. Default 3.
    pub cells: usize,
    /// The most objects in a scene, up to 12; there are at least 3, and at most 2 fewer. Default 7.
    pub objects: usize,
    /// The kinds of question. Default: all of them.
    pub questions: Vec<SceneQuestion>,
}

/// A kind of question about a scene.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SceneQuestion {
    /// `how many red`, or `how many ring`.
    Count,
    /// `is red ring left-of blue square`, in any row; likewise for the other directions.
    Position,
    /// `what colour is above left-of red ring`: two steps, each to the next cell, the last-named first.
    Hops,
}

impl Default for ScenesConfig {
    fn default() -> Self {
        Self {
            cells: 3,
            objects: 7,
            questions: vec![SceneQuestion::Count, SceneQuestion::Position, SceneQuestion::Hops],
        }
    }
}

impl ScenesConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Scenes> {
        require_within!("scenes.cells", self.cells, 2..=6);
        require_within!("scenes.objects", self.objects, 3..=KINDS.min(self.cells * self.cells));
        require!(!self.questions.is_empty(), "scenes.questions is empty; list some of count, position and hops");
        Ok(Scenes(self.clone()))
    }
}

/// Questions on a drawn grid of coloured shapes, no two of them alike. The verifier reads the pixels.
///
/// The reasoning steps give the objects, rows or columns that the answer depends on, and then the answer.
#[derive(Clone, Debug)]
pub struct Scenes(ScenesConfig);

fn name((colour, shape): Object) -> String {
    format!("{} {}", COLOURS[colour], SHAPES[shape])
}

/// The reasoning steps for a question on these cells, which end with its answer; `None` if it has none.
fn solve(cells: &[Option<String>], question: &str) -> Option<Vec<String>> {
    let side = cells.len().isqrt() as isize;
    let find = |colour, shape| {
        let cell = cells.iter().position(|object| *object == Some(format!("{colour} {shape}")))? as isize;
        Some([cell / side, cell % side])
    };
    let step = |name| DIRECTIONS.iter().find(|direction| direction.0 == name).map(|direction| direction.1);
    let hop = |[row, column]: [isize; 2], direction| {
        let [row, column] = step(direction).map(|[down, right]| [row + down, column + right])?;
        let inside = (0..side).contains(&row) && (0..side).contains(&column);
        inside.then(|| Some(([row, column], cells[(row * side + column) as usize].clone()?)))?
    };
    Some(match question.split_whitespace().collect::<Vec<_>>()[..] {
        ["how", "many", kind] => {
            let found: Vec<_> =
                cells.iter().flatten().filter(|name| name.split(' ').any(|word| word == kind)).cloned().collect();
            [found.clone(), vec![found.len().to_string()]].concat()
        }
        ["is", colour, shape, direction, other_colour, other_shape] => {
            let a = find(colour, shape)?;
            let b = find(other_colour, other_shape)?;
            let [down, right] = step(direction)?;
            let holds = (a[0] - b[0]) * down + (a[1] - b[1]) * right > 0;
            let axis = usize::from(down == 0);
            vec![a[axis].to_string(), b[axis].to_string(), if holds { "yes" } else { "no" }.into()]
        }
        ["what", "colour", "is", second, first, colour, shape] => {
            let (place, passed) = hop(find(colour, shape)?, first)?;
            let (_, reached) = hop(place, second)?;
            vec![passed, reached.split(' ').next()?.into()]
        }
        _ => return None,
    })
}

impl Task for Scenes {
    fn generate(&self, rng: &mut Rng) -> Example {
        let ScenesConfig { cells: side, objects: most, ref questions } = self.0;
        let kind = questions[rng.random_range(0..questions.len())];
        let wanted = if rng.random() { "yes" } else { "no" };
        let mut objects: Vec<Object> = (0..KINDS).map(|kind| (kind / SHAPES.len(), kind % SHAPES.len())).collect();
        loop {
            objects.shuffle(rng);
            let count = rng.random_range((most - 2).max(3)..=most);
            let mut cells: Vec<_> = (0..side * side).map(|cell| (cell < count).then(|| objects[cell])).collect();
            cells.shuffle(rng);
            let [first, second] = [(); 2].map(|()| rng.random_range(0..DIRECTIONS.len()));
            let [a, b] = [objects[0], objects[1]].map(name);
            let [one, two] = [first, second].map(|at| DIRECTIONS[at].0);
            let question = match kind {
                SceneQuestion::Count => {
                    format!("how many {}", [&COLOURS[..], &SHAPES].concat().choose(rng).unwrap_or(&""))
                }
                SceneQuestion::Position => format!("is {a} {one} {b}"),
                // There and back again would put the answer into the question.
                SceneQuestion::Hops if first ^ second == 1 => continue,
                SceneQuestion::Hops => format!("what colour is {two} {one} {a}"),
            };
            let Some(steps) = solve(&cells.iter().map(|cell| cell.map(name)).collect::<Vec<_>>(), &question) else {
                continue;
            };
            let answer = steps[steps.len() - 1].clone();
            if kind != SceneQuestion::Position || answer == wanted {
                let mut example = Example::new(question, answer).with_steps(steps);
                example.pixels = Some(Arc::new(canvas::draw(&cells, rng)));
                return example;
            }
        }
    }

    /// The cells with commas between them, a colon, and the question.
    fn problem(&self, prompt: &str, image: Option<&Pixels>) -> String {
        let cells = image.and_then(canvas::read).unwrap_or_default();
        format!(
            "{}:{prompt}",
            cells.into_iter().map(|cell| cell.map(name).unwrap_or_default()).collect::<Vec<_>>().join(",")
        )
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        let Some((cells, question)) = problem.split_once(':').filter(|(cells, _)| !cells.is_empty()) else {
            return false;
        };
        let cells: Vec<_> = cells.split(',').map(|name| (!name.is_empty()).then(|| name.into())).collect();
        solve(&cells, question).is_some_and(|steps| steps.last().is_some_and(|last| last == answer.trim()))
    }

    fn symbols(&self) -> Vec<String> {
        let words = ["how", "many", "is", "what", "colour", "yes", "no", "0", "1", "2", "3", "4", "5"];
        words
            .into_iter()
            .chain(COLOURS)
            .chain(SHAPES)
            .chain(DIRECTIONS.map(|direction| direction.0))
            .map(String::from)
            .collect()
    }

    /// The scene alone, so that none is in two splits under another question.
    fn identity(&self, problem: &str) -> String {
        problem.split(':').next().unwrap_or_default().into()
    }
}
