//! What the built-in tasks are like, so that a method can say which suit it. Any other task has questions and steps.

pub const TEXT: &str = "text";
pub const DIGITS: &str = "digits";
pub const ARC: &str = "arc";

pub fn is_plain_text(task: &str) -> bool {
    [TEXT, "grammar"].contains(&task)
}

/// Whether it generates prompts with answers.
pub fn has_questions(task: &str) -> bool {
    !is_plain_text(task) && ![ARC, DIGITS].contains(&task)
}

/// Whether its answers come with written reasoning.
pub fn has_steps(task: &str) -> bool {
    has_questions(task) && !["queens", "colouring"].contains(&task)
}

/// Whether an answer can be refined as a whole, from a prompt that is tokens alone.
#[cfg(feature = "gram")]
pub fn is_board(task: &str) -> bool {
    !is_plain_text(task)
        && !["scenes", "countdown", "prosqa", "pathstar", "mult4", "mult5", "countdown4"].contains(&task)
}
