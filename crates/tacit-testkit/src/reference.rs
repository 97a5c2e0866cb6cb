use std::collections::HashMap;

use burn::prelude::*;
use tacit_backbone::{Activation, BackboneConfig, NormKind, NormPlacement, Positions};
use tacit_core::{Token, parameters};

type Vector = Vec<f64>;

/// The transformer as a textbook writes it: f64, one sequence, no cache, no layout and no Burn.
pub struct Reference {
    weights: HashMap<String, Vector>,
    config: BackboneConfig,
    /// By block: one more key and value, which every slot sees and which are not rotated.
    pub extra_memory: HashMap<usize, [Vector; 2]>,
}

impl Reference {
    /// Copies the weights of a backbone, or of a method that holds one in its field `backbone`.
    pub fn of(model: &impl Module, config: &BackboneConfig) -> Self {
        let copy =
            |(name, flat): (String, parameters::Flat)| (name.replace("backbone.", ""), crate::values(flat.values));
        Self {
            weights: parameters::values(model).into_iter().map(copy).collect(),
            config: config.clone(),
            extra_memory: HashMap::new(),
        }
    }

    /// A parameter's values in row order.
    pub fn weights(&self, name: &str) -> &[f64] {
        &self.weights[name]
    }

    /// The same, to change them.
    pub fn weights_mut(&mut self, name: &str) -> &mut [f64] {
        self.weights.get_mut(name).expect("a parameter of the model")
    }

    /// A row of an embedding table.
    pub fn row(&self, table: &str, row: usize) -> Vector {
        self.weights[table][row * self.config.width..][..self.config.width].to_vec()
    }

    /// The embeddings of some tokens.
    pub fn embed(&self, tokens: &[Token]) -> Vec<Vector> {
        tokens.iter().map(|&token| self.row("tokens", token)).collect()
    }

    /// The final states of a causal pass at positions 0, 1, 2 and so on, with the blocks run `loops` times.
    pub fn causal(&self, inputs: &[Vector], loops: usize) -> Vec<Vector> {
        self.finish(self.after_blocks(inputs, loops * self.config.layers))
    }

    /// The states of such a pass after its first `depth` blocks.
    pub fn after_blocks(&self, inputs: &[Vector], depth: usize) -> Vec<Vector> {
        self.blocks(inputs, &(0..inputs.len()).collect::<Vec<_>>(), &|query, key| key <= query, depth)
    }

    /// The final states, where `sees(query, key)` is the mask.
    pub fn run(&self, inputs: &[Vector], positions: &[usize], sees: impl Fn(usize, usize) -> bool) -> Vec<Vector> {
        self.finish(self.blocks(inputs, positions, &sees, self.config.layers))
    }

    /// The logits of a final state.
    pub fn logits(&self, hidden: &[f64]) -> Vector {
        let table = &self.weights[if self.config.tied_embeddings { "tokens" } else { "unembedding" }];
        table.chunks(hidden.len()).map(|row| dot(row, hidden)).collect()
    }

    /// Greedy generation after `inputs`, until the end token or `most` tokens.
    pub fn generate(&self, mut inputs: Vec<Vector>, most: usize) -> Vec<Token> {
        let next = |_| {
            let token = self.likeliest(self.causal(&inputs, 1).last()?);
            inputs.push(self.row("tokens", token));
            (token != 0).then_some(token)
        };
        (0..most).map_while(next).collect()
    }

    /// The likeliest token after a final state.
    pub fn likeliest(&self, hidden: &[f64]) -> Token {
        let logits = self.logits(hidden);
        (0..logits.len()).max_by(|&a, &b| logits[a].total_cmp(&logits[b])).unwrap_or(0)
    }

    /// The cross-entropy of each of `targets`, which follow `inputs`.
    pub fn losses_after(&self, inputs: &[Vector], targets: &[Token]) -> Vector {
        let states = self.causal(&[inputs, &self.embed(targets)].concat(), 1);
        states[inputs.len() - 1..].iter().zip(targets).map(|(state, &token)| self.loss(state, token)).collect()
    }

    /// The cross-entropy of a final state.
    pub fn loss(&self, hidden: &[f64], target: Token) -> f64 {
        let logits = self.logits(hidden);
        logits.iter().map(|logit| logit.exp()).sum::<f64>().ln() - logits[target]
    }

    /// `x + down(activation(up(input)))`, for the layers under `prefix`.
    pub fn mlp(&self, prefix: &str, input: &[f64], x: &[f64]) -> Vector {
        let up = self.linear(&format!("{prefix}.up"), input);
        let inner: Vector = if self.config.activation == Activation::Swiglu {
            self.linear(&format!("{prefix}.gate"), input)
                .iter()
                .zip(up)
                .map(|(g, u)| g / (1.0 + (-g).exp()) * u)
                .collect()
        } else {
            let slope = (2.0 / std::f64::consts::PI).sqrt();
            up.iter().map(|u| 0.5 * u * (1.0 + (slope * (u + 0.044715 * u.powi(3))).tanh())).collect()
        };
        add(x, &self.linear(&format!("{prefix}.down"), &inner))
    }

    fn blocks(
        &self,
        inputs: &[Vector],
        positions: &[usize],
        sees: &dyn Fn(usize, usize) -> bool,
        depth: usize,
    ) -> Vec<Vector> {
        let mut states = inputs.to_vec();
        if self.config.positions == Positions::Learned {
            states =
                states.iter().zip(positions).map(|(x, &position)| add(x, &self.row("positions", position))).collect();
        }
        for layer in 0..depth {
            let block = format!("blocks.{}", layer % self.config.layers);
            let norm = |placement, name: &str, x: &[f64]| self.norm(placement, &format!("{block}.{name}"), x);
            let normed: Vec<_> = states.iter().map(|x| norm(NormPlacement::Pre, "attention_norm", x)).collect();
            for (x, mixed) in states.iter_mut().zip(self.attend(layer, &normed, positions, sees)) {
                *x = norm(
                    NormPlacement::Post,
                    "attention_norm",
                    &add(x, &self.linear(&format!("{block}.output"), &mixed)),
                );
                *x = norm(
                    NormPlacement::Post,
                    "mlp.norm",
                    &self.mlp(&format!("{block}.mlp"), &norm(NormPlacement::Pre, "mlp.norm", x), x),
                );
            }
        }
        states
    }

    fn finish(&self, states: Vec<Vector>) -> Vec<Vector> {
        states.iter().map(|x| self.norm(NormPlacement::Pre, "final_norm", x)).collect()
    }

    fn attend(
        &self,
        layer: usize,
        inputs: &[Vector],
        positions: &[usize],
        sees: &dyn Fn(usize, usize) -> bool,
    ) -> Vec<Vector> {
        let block = format!("blocks.{}", layer % self.config.layers);
        let size = self.config.width / self.config.heads;
        let head_of = |name: &str, slot: usize, head: usize| {
            let all = self.linear(&format!("{block}.{name}"), &inputs[slot]);
            let head = all[head * (all.len() / size) / self.config.heads * size..][..size].to_vec();
            if name == "value" { head } else { self.rotate(head, positions[slot]) }
        };
        let mix = |query: usize, head: usize| {
            let mut sum = vec![0.0; size];
            let mut total = 0.0;
            let seen = (0..inputs.len()).filter(|&key| sees(query, key));
            let extra =
                self.extra_memory.get(&layer).map(|pair| pair.clone().map(|all| all[head * size..][..size].to_vec()));
            for [key, value] in seen.map(|slot| ["key", "value"].map(|name| head_of(name, slot, head))).chain(extra) {
                let weight = (dot(&head_of("query", query, head), &key) / (size as f64).sqrt()).exp();
                sum.iter_mut().zip(value).for_each(|(sum, value)| *sum += weight * value);
                total += weight;
            }
            sum.into_iter().map(move |sum| sum / total)
        };
        (0..inputs.len()).map(|query| (0..self.config.heads).flat_map(|head| mix(query, head)).collect()).collect()
    }

    fn rotate(&self, mut head: Vector, position: usize) -> Vector {
        let half = head.len() / 2;
        for pair in (0..half).filter(|_| self.config.positions == Positions::Rotary) {
            let (sin, cos) = (position as f64 / self.config.rope_base.powf(pair as f64 / half as f64)).sin_cos();
            let a = head[pair];
            let b = head[pair + half];
            head[pair] = a * cos - b * sin;
            head[pair + half] = a * sin + b * cos;
        }
        head
    }

    /// The linear layer of this name.
    pub fn linear(&self, layer: &str, x: &[f64]) -> Vector {
        self.with_bias(layer, self.weights[&format!("{layer}.weight")].chunks(x.len()).map(|row| dot(row, x)).collect())
    }

    fn norm(&self, placement: NormPlacement, layer: &str, x: &[f64]) -> Vector {
        if placement != self.config.norm_placement {
            return x.to_vec();
        }
        let mean = if self.config.norm == NormKind::Layer { crate::mean(x) } else { 0.0 };
        let centred: Vector = x.iter().map(|x| x - mean).collect();
        let spread = (dot(&centred, &centred) / x.len() as f64 + self.config.norm_epsilon).sqrt();
        self.with_bias(
            layer,
            centred.iter().zip(&self.weights[&format!("{layer}.weight")]).map(|(x, w)| x / spread * w).collect(),
        )
    }

    fn with_bias(&self, layer: &str, y: Vector) -> Vector {
        self.weights.get(&format!("{layer}.bias")).into_iter().fold(y, |y, bias| add(&y, bias))
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add(a: &[f64], b: &[f64]) -> Vector {
    a.iter().zip(b).map(|(a, b)| a + b).collect()
}
