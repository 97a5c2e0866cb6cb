//! A prompt and its answer as rows of equal length, with one token per board cell.

use tacit_core::{Prediction, Prompt, Result, Sequence, Token, Vocabulary, require};

use crate::Gram;

/// A problem as the network reads it. It holds no answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Board {
    /// The prompt without its separator, padded with end tokens.
    pub(crate) cells: Vec<Token>,
    pub(crate) puzzle: usize,
}

/// A board with its target answer.
#[derive(Clone, Debug)]
pub(crate) struct LabelledBoard {
    pub board: Board,
    /// The answer, padded with end tokens.
    pub target: Vec<Token>,
}

/// The tokens before the first end token.
pub(crate) fn written(cells: &[Token], end: Token) -> &[Token] {
    cells.split(|&token| token == end).next().unwrap_or_default()
}

impl LabelledBoard {
    /// The cells that count in the loss: the answer, and one end token if there is room.
    pub fn counted(&self, end: Token) -> &[Token] {
        &self.target[..self.target.len().min(written(&self.target, end).len() + 1)]
    }

    /// The form in which a verifier takes it.
    pub fn sequence(&self, vocabulary: Vocabulary) -> Sequence {
        let prompt = written(&self.board.cells, vocabulary.end);
        let answer = written(&self.target, vocabulary.end);
        Sequence::new([prompt, &[vocabulary.separator]].concat(), [answer, &[vocabulary.end]].concat())
    }
}

impl Gram {
    /// A prompt's board. Refuses what this model cannot hold.
    pub fn board(&self, prompt: &Prompt) -> Result<Board> {
        require!(prompt.image.is_none(), "a recursive model reads no image; write the picture as cells");
        let puzzle = prompt.puzzle.unwrap_or(0);
        let puzzles = self.config.puzzles;
        require!(
            puzzles == 0 || prompt.puzzle.is_some_and(|puzzle| puzzle < puzzles),
            "this model knows {puzzles} puzzles, and the prompt belongs to none of them; train on its demonstrations too"
        );
        let given = prompt.tokens.strip_suffix(&[self.vocabulary.separator]).unwrap_or(&prompt.tokens);
        Ok(Board { cells: self.filled(if self.config.unconditional { &[] } else { given }, "a prompt")?, puzzle })
    }

    pub(crate) fn labelled_board(&self, sequence: &Sequence) -> Result<LabelledBoard> {
        require!(!sequence.answer.is_empty(), "a sequence has no answer; give it at least one token to learn");
        let target = self.filled(written(&sequence.answer, self.vocabulary.end), "an answer")?;
        Ok(LabelledBoard { board: self.board(&sequence.prompt)?, target })
    }

    pub(crate) fn prediction(&self, cells: &[Token]) -> Prediction {
        let mut prediction = Prediction::default();
        prediction.tokens = written(cells, self.vocabulary.end).to_vec();
        prediction
    }

    fn filled(&self, tokens: &[Token], what: &str) -> Result<Vec<Token>> {
        let cells = self.config.cells;
        let Vocabulary { size, end, .. } = self.vocabulary;
        require!(
            tokens.len() <= cells,
            "{what} has {} tokens and the board has {cells} cells; shorten it, or train with more cells",
            tokens.len()
        );
        require!(
            tokens.iter().all(|&token| token < size),
            "{what} has a token outside the vocabulary of {size}; use the model's own tokenizer"
        );
        Ok(tokens.iter().copied().chain(std::iter::repeat(end)).take(cells).collect())
    }
}
