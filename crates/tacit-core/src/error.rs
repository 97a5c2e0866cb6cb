use std::fmt::Display;
use std::path::Path;

/// What went wrong, in words that name the cause and the fix.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting, file or argument that the caller can correct.
    #[error("{0}")]
    Input(String),
    /// Anything else, such as a full disk or a diverged run.
    #[error("{0}")]
    Failure(String),
}

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// A file that could not be read.
    pub fn reading(path: &Path, cause: impl Display) -> Self {
        Self::Input(format!("cannot read {}: {cause}; check the path and its permissions", path.display()))
    }

    /// A file that could not be written.
    pub fn writing(path: &Path, cause: impl Display) -> Self {
        Self::Failure(format!("cannot write {}: {cause}; check the free space and permissions", path.display()))
    }

    /// The same error, with `place: ` in front of its message.
    pub fn at(self, place: impl Display) -> Self {
        match self {
            Self::Input(message) => Self::Input(format!("{place}: {message}")),
            Self::Failure(message) => Self::Failure(format!("{place}: {message}")),
        }
    }
}

/// Returns an [`Error::Input`] with the formatted message unless the condition holds.
#[macro_export]
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::Input(format!($($message)+)));
        }
    };
}

/// Returns an [`Error::Input`] that names the setting unless its value lies in the range.
#[macro_export]
macro_rules! require_within {
    ($name:expr, $value:expr, $low:literal ..= $high:expr) => {
        let value = $value;
        let high = $high;
        $crate::require!(($low..=high).contains(&value), "{} is {value}; use a value from {} to {high}", $name, $low);
    };
    ($name:expr, $value:expr, $low:literal .. $high:expr) => {
        let value = $value;
        let high = $high;
        $crate::require!(
            ($low..high).contains(&value),
            "{} is {value}; use at least {} and less than {high}",
            $name,
            $low
        );
    };
}
