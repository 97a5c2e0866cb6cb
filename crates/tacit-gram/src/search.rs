//! Generation, scaled by more steps (depth) and more samples (width): appendix B.1.

use burn::tensor::activation::sigmoid;
use tacit_backbone::{choose, draw};
use tacit_core::{Decoding, Prediction, Prompt, Result, Streams, Token, require};

use crate::network::pick;
use crate::training::branches;
use crate::{Board, Gram, Selection, State};

/// Trajectories run together in batches of about this many positions, which bounds the memory.
const SLOTS_AT_ONCE: usize = 1 << 13;

/// The end of one trajectory sampled from the prior.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Trajectory {
    /// Its answer.
    pub prediction: Prediction,
    /// The accuracy that the reward model expects of it.
    pub value: f32,
    /// The supervision steps that it took.
    pub steps: usize,
}

impl Selection {
    /// Equations 15 and 16. A tie goes to the first.
    pub fn choose(self, tries: Vec<Trajectory>) -> Prediction {
        let merit = |one: &Trajectory| match self {
            Self::Vote => tries.iter().filter(|other| other.prediction == one.prediction).count() as f32,
            Self::Reward => one.value,
        };
        let best = tries.iter().rev().map(|one| (merit(one), one)).max_by(|a, b| a.0.total_cmp(&b.0));
        best.map(|(_, one)| one.prediction.clone()).unwrap_or_default()
    }
}

impl Gram {
    /// [`trajectories`](crate::GramConfig::trajectories) samples of the prior for each prompt.
    ///
    /// A sample follows from the seed, its prompt and its number. A temperature above 0 also samples the cells.
    pub fn sample(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Vec<Trajectory>>> {
        decoding.check_unguided()?;
        require!(!self.device().is_autodiff(), "a model in training cannot generate; call this on model.valid()");
        let boards = prompts.iter().map(|prompt| self.board(prompt)).collect::<Result<Vec<_>>>()?;
        let width = self.config.trajectories;
        let root = Streams::new(decoding.seed).named("trajectories");
        let mut rows = Vec::new();
        for (prompt, board) in Prompt::numbered(prompts).iter().zip(&boards) {
            let streams = prompt.streams(root);
            rows.extend((0..width).map(|number| (board, streams.at(number as u64))));
        }
        let ended: Vec<_> =
            rows.chunks(SLOTS_AT_ONCE.div_ceil(self.dims(1)[1])).flat_map(|rows| self.follow(rows, decoding)).collect();
        Ok(ended.chunks(width).map(<[_]>::to_vec).collect())
    }

    /// Takes each row to the full depth, or to where it halts.
    fn follow(&self, rows: &[(&Board, Streams)], decoding: &Decoding) -> Vec<Trajectory> {
        let config = &self.config;
        let depth = config.search_depth();
        let (boards, all): (Vec<_>, Vec<_>) = rows.iter().copied().unzip();
        let mut state = self.start(&all);
        let mut input = self.encode(&boards);
        let mut running: Vec<_> = (0..rows.len()).collect();
        let mut ended = vec![Trajectory::default(); rows.len()];
        for steps in 1..=depth {
            let streams: Vec<_> = running.iter().map(|&row| all[row].at(steps as u64)).collect();
            for index in 0..config.outer_steps {
                state = self.transition(state, input.clone(), &branches(&streams, index));
            }
            if steps < depth && config.halt_above == 1.0 {
                continue;
            }
            let verdict = self.judge.forward(state.high.clone());
            let [sureness, values] = [sigmoid(verdict.halting), verdict.value].map(tacit_ops::read);
            let (done, kept): (Vec<_>, Vec<_>) =
                (0..running.len()).partition(|&at| steps == depth || f64::from(sureness[at]) > config.halt_above);
            if done.is_empty() {
                continue;
            }
            let streams: Vec<_> = done.iter().map(|&at| streams[at]).collect();
            for (&at, cells) in done.iter().zip(self.read(&state.clone().map(|x| pick(x, &done)), decoding, &streams)) {
                let prediction = self.prediction(&cells[..cells.len().min(decoding.max_tokens)]);
                ended[running[at]] = Trajectory { prediction, value: values[at], steps };
            }
            if kept.is_empty() {
                break;
            }
            state = state.map(|x| pick(x, &kept));
            input = pick(input, &kept);
            running = kept.iter().map(|&at| running[at]).collect();
        }
        ended
    }

    /// Equation 3: each row's cells.
    pub(crate) fn read(&self, state: &State, decoding: &Decoding, streams: &[Streams]) -> Vec<Vec<Token>> {
        let cells = self.config.cells;
        let mut draws = Vec::new();
        for mut rng in streams.iter().map(|streams| streams.named("cells").rng()) {
            draws.extend((0..cells).map(|_| draw(decoding, &mut rng)));
        }
        choose(self.logits(state), decoding, &draws, None)
            .chunks(cells)
            .map(|row| row.iter().map(|it| it.token).collect())
            .collect()
    }
}
