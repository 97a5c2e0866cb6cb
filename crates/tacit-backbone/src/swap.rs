//! Answering from the inserted slots of another prompt.

use tacit_core::{Decoding, Layout, Prediction, Prompt, Result, Slot};

use crate::{Backbone, Cache, Continuation, Pass, Read};

impl Backbone {
    /// Generates for `prompts` as if their inserted slots had read `others`, for a method whose slots have fixed inputs.
    ///
    /// `lay_out` inserts the slots, and returns their pass. All but the last get the keys and values that they have after
    /// the other prompt. `None` if there are no such slots, or for a custom model, which keeps no keys and values.
    pub fn generate_swapped<'a>(
        &'a self,
        prompts: &[Prompt],
        others: &[Prompt],
        lay_out: impl Fn(&[Prompt], &mut [Layout]) -> Result<Pass<'a>>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        let read = |prompts: &[Prompt], mut cache: Cache| -> Result<_> {
            let mut layouts = self.prompt_layouts(prompts)?;
            let pass = lay_out(prompts, &mut layouts)?.reading(Read::Last);
            let (given, inserted): (Vec<_>, Vec<_>) =
                layouts.iter().map(|layout| layout.slots.split_at(layout.prompt_length())).unzip();
            cache.append(&self.forward(&cache, &given, &pass)?);
            Ok((cache, inserted.into_iter().map(Vec::from).collect::<Vec<Vec<Slot>>>(), pass))
        };
        let (mut cache, mut own, pass) = read(prompts, self.generation_cache(decoding.max_tokens)?)?;
        let (their_cache, mut theirs, their_pass) = read(others, Cache::default())?;
        if self.custom.is_some() || own[0].len() < 2 {
            return Ok(None);
        }
        for (own, theirs) in own.iter_mut().zip(&mut theirs) {
            // In causal order they must follow both prompts.
            let token = own[0].sight.token.max(theirs[0].sight.token);
            own.iter_mut().chain(&mut *theirs).for_each(|slot| slot.sight.token = token);
            own.drain(..own.len() - 1);
            theirs.pop();
        }
        let mut swapped = self.forward(&their_cache, &theirs, &their_pass)?;
        swapped.latest.clone_from(&cache.latest);
        cache.append(&swapped);
        self.decode(Continuation::after(self, cache, &own, pass)?, prompts, decoding).map(Some)
    }
}
