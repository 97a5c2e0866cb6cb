use tacit_core::{Error, Example, Result, Streams, Task, stable_hash};

/// Consecutive draws that may miss a split, or repeat a problem, before a task counts as exhausted.
pub(super) const PATIENCE: usize = 2000;

/// A part of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Split {
    /// The training split.
    Train,
    /// The validation split, on which the best checkpoint is chosen.
    Validation,
    /// The test split, on which results are reported.
    Test,
}

impl Split {
    pub(super) const ALL: [Self; 3] = [Self::Train, Self::Validation, Self::Test];

    pub(super) fn name(self) -> &'static str {
        ["train", "validation", "test"][self as usize]
    }

    /// The split that a usual name, such as `train`, `dev` or `test`, stands for.
    pub fn named(name: &str) -> Option<Self> {
        match name.to_lowercase().as_str() {
            "train" | "training" => Some(Self::Train),
            "validation" | "valid" | "val" | "dev" => Some(Self::Validation),
            "test" | "testing" => Some(Self::Test),
            _ => None,
        }
    }

    /// The first split that a word of a path or label names. `eval` is validation, unless a word says more.
    pub(crate) fn mentioned_in(text: &str) -> Option<Self> {
        let text = text.to_lowercase();
        let words = || text.split(|character: char| !character.is_alphabetic());
        let is_held_out = words().any(|word| ["eval", "evaluation"].contains(&word));
        words().find_map(Self::named).or(is_held_out.then_some(Self::Validation))
    }

    /// One problem of this split. A problem's hash decides its split, whatever the seed.
    pub fn draw(self, task: &dyn Task, streams: Streams) -> Result<Example> {
        let mut rng = streams.named(self.name()).rng();
        let [test, validation, train] = task.split_parts();
        let split_of =
            |example: &Example| match stable_hash(identity(task, example).as_bytes()) % (test + validation + train) {
                part if part < test => Self::Test,
                part if part < test + validation => Self::Validation,
                _ => Self::Train,
            };
        let generate = |_| match self {
            Self::Train => task.generate_training(&mut rng),
            Self::Validation => task.generate(&mut rng),
            Self::Test => task.generate_test(&mut rng),
        };
        (0..PATIENCE).map(generate).find(|example| split_of(example) == self).ok_or_else(|| self.used_up())
    }

    pub(super) fn used_up(self) -> Error {
        let name = self.name();
        Error::Input(format!(
            "the task has too few different problems for its {name} split; make it larger or lower data.{name}_examples"
        ))
    }
}

/// What tells one of a task's examples from another.
pub(super) fn subject(task: &dyn Task, example: &Example) -> String {
    if task.is_open() { example.answer.clone() } else { task.problem(&example.prompt, example.pixels.as_deref()) }
}

/// Equal for examples that must share a split.
pub fn identity(task: &dyn Task, example: &Example) -> String {
    task.identity(&subject(task, example))
}
