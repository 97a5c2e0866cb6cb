//! Metrics: whether the blocks encode the chains of thought, whether the answers need them, and what repulsion does.

use std::cell::Cell;

use tacit_core::{Examination, Figures, Result, Sequence, Streams};
use tacit_ops::read_scalar;

use crate::exploration::pair_distances;
use crate::vae::chains;
use crate::{Ladi, LadiConfig};

impl Ladi {
    pub(crate) fn use_of_latents(&self, examination: &Examination<'_>) -> Result<Figures> {
        let decoding = examination.decoding;
        let all = examination.batches.concat();
        let mut exact = 0;
        let mut count = 0;
        for batch in &examination.batches {
            let chains = chains(batch);
            let longest = chains.iter().map(Vec::len).max().unwrap_or(0);
            let read = self.vae().decode(self.vae().encode(&chains)?.mean, longest + 1)?;
            let pairs = chains.iter().zip(&read).filter(|(chain, _)| !chain.is_empty());
            count += pairs.clone().count();
            exact += pairs.filter(|(chain, read)| chain == read).count();
        }
        let mut metrics = Figures::from_iter((count > 0).then(|| ("reconstruction", exact as f64 / count as f64)));

        let from_chain = |batch: &[Sequence]| {
            self.answer_from(&Sequence::prompts(batch), self.vae().encode(&chains(batch))?.mean, decoding)
        };
        metrics.insert("chain_latent_accuracy", examination.accuracy(from_chain)?);
        let prompts = Sequence::prompts(&all);
        let done = Cell::new(0);
        let from_next = |batch: &[Sequence]| {
            let start = done.replace(done.get() + batch.len());
            let others: Vec<_> = prompts.iter().cycle().skip(start + 1).take(batch.len()).cloned().collect();
            self.answer_from(&Sequence::prompts(batch), self.think(&others, decoding)?, decoding)
        };
        if all.len() > 1 {
            metrics.insert("other_latent_accuracy", examination.accuracy(from_next)?);
        }

        // Each prompt takes a whole group of blocks, so few are used. Both runs draw the same noise.
        let first = examination.batches[0];
        let prompts = Sequence::prompts(&first[..first.len().div_ceil(4)]);
        let size = self.config.latents;
        let device = self.backbone.device();
        let questions = self.ask(&prompts, None)?.repeated(size);
        for (repulsion, [distance, length]) in [
            (self.config.repulsion, ["latent_distance", "latent_size"]),
            (0.0, ["latent_distance_unrepelled", "latent_size_unrepelled"]),
        ] {
            let config = LadiConfig { repulsion, ..self.config.clone() };
            let (blocks, _) = config.explore(&questions, prompts.len() * size, Streams::new(decoding.seed), &device)?;
            metrics.insert(distance, read_scalar(pair_distances(blocks.clone(), size).mean()));
            metrics.insert(length, read_scalar(blocks.square().sum_dim(1).sqrt().mean()));
        }
        Ok(metrics)
    }
}
