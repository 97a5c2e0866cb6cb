//! What happened to a split's rows on their way to sequences, for the messages at the end.

use tacit_core::{Error, Result, require};

use crate::TooLong;
use crate::files::Place;

#[derive(Default)]
pub struct Tally {
    pub rows: usize,
    /// Texts that became several windows, and those windows.
    pub long_texts: [usize; 2],
    /// Rows with a sequence that is longer than the context.
    pub too_long: Option<Overflow>,
    /// Sequences that were to be cut into prefix and continuation, and those of them that were too short.
    pub cut: [usize; 2],
}

pub struct Overflow {
    /// The first such row, and its length.
    pub first: (Place, usize),
    pub rows: usize,
    pub longest: usize,
}

impl Tally {
    pub fn add(&mut self, later: Self) {
        self.rows += later.rows;
        self.long_texts = [0, 1].map(|at| self.long_texts[at] + later.long_texts[at]);
        self.cut = [0, 1].map(|at| self.cut[at] + later.cut[at]);
        self.too_long = match (self.too_long.take(), later.too_long) {
            (Some(own), Some(later)) => {
                Some(Overflow { rows: own.rows + later.rows, longest: own.longest.max(later.longest), ..own })
            }
            (own, later) => own.or(later),
        };
    }

    /// Logs what was cut or left out of the rows that `what` names, or refuses them.
    pub fn report(self, what: &str, window: usize, context: usize, policy: TooLong) -> Result<()> {
        let Self { rows: all, long_texts: [texts, windows], too_long, cut: [cut, short] } = self;
        if texts > 0 {
            log::info!(
                "{what}: cut {texts} text(s) into {windows} windows of at most {window} tokens; no token is lost"
            );
        }
        if let Some(Overflow { first: (place, length), rows, longest }) = too_long {
            if policy == TooLong::Refuse || rows == all {
                return Err(Error::Input(format!(
                    "{place}: this example has {length} tokens and the context holds {context} ({rows} of {all} in the {what} are too long); \
                     set model.context to {longest}, or leave them out with data.too_long = \"drop\""
                )));
            }
            log::warn!("{what}: dropped {rows} of {all} examples that are longer than the context of {context} tokens");
        }
        require!(
            cut == 0 || short < cut,
            "every text of the {what} is too short for a prefix and a continuation; give longer ones"
        );
        if short > 0 {
            log::warn!("{what}: left out {short} of {cut} texts or windows, too short for a prefix and a continuation");
        }
        Ok(())
    }
}
