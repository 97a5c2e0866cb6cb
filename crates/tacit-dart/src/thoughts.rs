//! Section 4.3: decodes the silent tokens' hidden states to text.

use tacit_backbone::{Cache, Guests, Host, Read};
use tacit_core::{Decoding, Examination, Figures, Input, Prompt, Result, Sequence, Slot, Token};

use crate::{Dart, SILENT};

impl Dart {
    /// The likeliest token of each silent token's final hidden state.
    pub(crate) fn decode_silent_tokens(&self, prompts: &[Prompt]) -> Result<Vec<Vec<Token>>> {
        if self.config.silent_tokens == 0 {
            return Ok(Vec::new());
        }
        let mut layouts = self.backbone.prompt_layouts(prompts)?;
        let is_silent = |_, slot: &Slot| matches!(slot.input, Input::Vector { source: SILENT, .. });
        let pass = self
            .lay_out(&Guests::default(), prompts, &Decoding::greedy(0), &mut layouts)?
            .reading(Read::Where(&is_silent));
        let hidden = self.backbone.forward(&Cache::default(), &layouts, &pass)?.hidden; // [batch * C, width]
        let tokens = self.backbone.likeliest(hidden);
        Ok(tokens.chunks(self.config.silent_tokens).map(<[_]>::to_vec).collect())
    }

    /// The fraction of those tokens that occur in the chain of thought: over all answers, over the right ones, and, as
    /// a control, against the next example's chain, since signs such as `=` occur in any.
    pub(crate) fn matches(&self, examination: &Examination<'_>) -> Result<Figures> {
        let mut thoughts = Vec::new();
        for batch in &examination.batches {
            thoughts.extend(self.decode_silent_tokens(&Sequence::prompts(batch))?);
        }
        let steps = examination.batches.iter().copied().flatten().map(|sequence| sequence.steps.concat());
        let rows: Vec<_> =
            steps.zip(thoughts).zip(examination.verdicts).filter(|((written, _), _)| !written.is_empty()).collect();
        let [mut all, mut right, mut chance] = [(); 3].map(|()| Vec::new());
        for (((written, thought), is_right), ((other, _), _)) in rows.iter().zip(rows.iter().cycle().skip(1)) {
            let found = thought.iter().map(|token| written.contains(token));
            right.extend(found.clone().filter(|_| **is_right));
            all.extend(found);
            chance.extend(thought.iter().filter(|_| rows.len() > 1).map(|token| other.contains(token)));
        }
        let share = |(name, found): (_, Vec<bool>)| {
            (!found.is_empty())
                .then(|| (name, found.iter().filter(|&&found| found).count() as f64 / found.len() as f64))
        };
        let named = [("silent_match", all), ("silent_match_when_right", right), ("silent_match_by_chance", chance)];
        Ok(named.into_iter().filter_map(share).collect())
    }
}
