//! Moves the slices of sharded tensors among ranks that need not want the same thing at the same time.
//!
//! One rank's answers may be longer than another's, so they read weights a different number of times. Ranks therefore
//! meet in rounds. In each, every rank says what it wants, and all take part in all that is wanted. A rank that wants
//! nothing serves rounds until none does.
//!
//! Gradients wait in an outbox, and then go on another thread while the backward pass runs. A rank's wishes still come in
//! an order that no timing changes, so sums have the same bits in every run.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_ops::read;

use crate::Ranks;

/// Gradients that may wait at once, which are more than a block has.
const MOST_WAITING: usize = 16;

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Wish {
    Gather(String),
    Scatter(String),
}

pub struct Exchange {
    ranks: Arc<dyn Ranks>,
    held: Mutex<Held>,
    outbox: Mutex<Outbox>,
}

#[derive(Default)]
struct Outbox {
    waiting: Vec<(String, Vec<f32>)>,
    sending: Option<JoinHandle<()>>,
}

impl Outbox {
    /// Waits for the gradients that are on their way.
    fn wait(&mut self) {
        if let Some(Err(panic)) = self.sending.take().map(JoinHandle::join) {
            std::panic::resume_unwind(panic);
        }
    }
}

#[derive(Default)]
pub struct Held {
    /// This rank's slice of each tensor that may be asked for.
    pub offered: BTreeMap<String, Tensor<1>>,
    /// Its slice of each one's gradient, summed over all ranks.
    pub gradients: BTreeMap<String, Tensor<1>>,
    /// Whole tensors that generation reads again and again.
    pub kept: BTreeMap<String, Tensor<1>>,
}

impl Exchange {
    pub fn new(ranks: Arc<dyn Ranks>) -> Self {
        Self { ranks, held: Mutex::default(), outbox: Mutex::default() }
    }

    pub fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The first `length` values of all ranks' slices, one after another.
    pub fn gather_tensor(&self, key: &str, length: usize) -> Vec<f32> {
        self.outbox().wait();
        let mut values = Vec::new();
        self.round(Some(Wish::Gather(key.into())), &mut values);
        values.truncate(length);
        values
    }

    pub fn scatter_gradient(self: &Arc<Self>, key: &str, gradient: Vec<f32>) {
        if self.outbox().waiting.len() >= MOST_WAITING {
            self.send();
        }
        self.outbox().waiting.push((key.into(), gradient));
    }

    /// Sends the waiting gradients in the background.
    pub fn send(self: &Arc<Self>) {
        let mut outbox = self.outbox();
        if !outbox.waiting.is_empty() {
            outbox.wait();
            let (exchange, gradients) = (self.clone(), std::mem::take(&mut outbox.waiting));
            outbox.sending = Some(std::thread::spawn(move || exchange.scatter(gradients)));
        }
    }

    fn scatter(&self, gradients: Vec<(String, Vec<f32>)>) {
        for (key, mut gradient) in gradients {
            self.round(Some(Wish::Scatter(key)), &mut gradient);
        }
    }

    /// Sends all gradients, and serves the other ranks until all have got here.
    pub fn settle(&self) {
        let mut outbox = self.outbox();
        outbox.wait();
        self.scatter(std::mem::take(&mut outbox.waiting));
        while self.round(None, &mut Vec::new()) {}
    }

    /// `values` are the result or the argument of this rank's wish. Says whether any rank had one.
    fn round(&self, own: Option<Wish>, values: &mut Vec<f32>) -> bool {
        let mut held = self.held();
        let parse = |bytes: &Vec<u8>| serde_json::from_slice::<Option<Wish>>(bytes).expect("all ranks are in a round");
        let said = self.ranks.gather(&serde_json::to_vec(&own).expect("plain data"));
        let wishes: BTreeSet<_> = said.iter().filter_map(parse).collect();
        for wish in &wishes {
            let is_own = own.as_ref() == Some(wish);
            match wish {
                Wish::Gather(key) => {
                    let bytes: Vec<_> = read(held.offered[key].clone()).into_iter().map(f32::to_le_bytes).collect();
                    for slice in self.ranks.gather(bytes.as_flattened()).into_iter().filter(|_| is_own) {
                        values.extend(slice.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)));
                    }
                }
                Wish::Scatter(key) => {
                    let slice = &held.offered[key];
                    let mut whole = if is_own { std::mem::take(values) } else { Vec::new() };
                    whole.resize(slice.dims()[0] * self.ranks.size(), 0.0);
                    let sum = TensorData::new(self.ranks.sum_own_part(&whole), slice.dims());
                    let sum = Tensor::from_data(sum, &slice.device());
                    let sum = held.gradients.remove(key).into_iter().fold(sum, |sum, earlier| earlier + sum);
                    held.gradients.insert(key.clone(), sum);
                }
            }
        }
        !wishes.is_empty()
    }
}

/// Any other collective operation waits until no rank needs a slice.
impl Ranks for Exchange {
    fn rank(&self) -> usize {
        self.ranks.rank()
    }

    fn size(&self) -> usize {
        self.ranks.size()
    }

    fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        self.settle();
        self.ranks.gather(bytes)
    }

    fn sum(&self, values: &[f32]) -> Vec<f32> {
        self.settle();
        self.ranks.sum(values)
    }
}

impl std::fmt::Debug for Exchange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "rank {} of {}", self.rank(), self.size())
    }
}

#[test]
fn a_gradient_travels_while_its_sender_goes_on() {
    use std::sync::mpsc::{Receiver, channel};

    /// One rank, whose sums wait for a signal.
    struct Gated(Mutex<Receiver<()>>);
    impl Ranks for Gated {
        fn rank(&self) -> usize {
            0
        }

        fn size(&self) -> usize {
            1
        }

        fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
            vec![bytes.into()]
        }

        fn sum(&self, values: &[f32]) -> Vec<f32> {
            self.0.lock().unwrap().recv_timeout(std::time::Duration::from_secs(60)).expect("the sender went on");
            values.into()
        }
    }

    let (signal, gate) = channel();
    let exchange = Arc::new(Exchange::new(Arc::new(Gated(Mutex::new(gate)))));
    exchange.held().offered.insert("w".into(), Tensor::from_data([5.0, 6.0], &Device::flex()));
    exchange.scatter_gradient("w", vec![1.0, 2.0]);
    exchange.send();
    exchange.scatter_gradient("w", vec![10.0, 20.0]);
    (0..2).for_each(|_| signal.send(()).unwrap());
    assert_eq!(exchange.gather_tensor("w", 2), [5.0, 6.0]);
    assert_eq!(read(exchange.held().gradients["w"].clone()), [1.0, 2.0]);
    exchange.settle();
    assert_eq!(read(exchange.held().gradients["w"].clone()), [11.0, 22.0]);
}
