//! The queue of requests, and the thread that answers them in batches.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use tacit::internal::{Batch, Event, Listener, Request};
use tacit::{Error, Model, Result, Run};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::metrics::Metrics;
use crate::options::Options;

/// Running answers wait while new prompts are read, so this bounds the pause between two of their tokens.
const PROMPT_TOKENS_AT_ONCE: usize = 2048;

type Job = (Request, Client);
/// What happens to each of a request's answers, by its index. The last event carries the answer's place in the queue, so
/// a client that reads nothing cannot pile up answers.
type Notice = (usize, Event, Option<OwnedSemaphorePermit>);
pub type Events = UnboundedReceiver<Notice>;

pub struct Queue {
    jobs: mpsc::Sender<Vec<Job>>,
    /// One for each answer that waits, runs or is still to be read.
    places: Arc<Semaphore>,
    /// Each answer that waits or runs has a clone.
    unfinished: Arc<()>,
    pub capacity: usize,
    metrics: Arc<Metrics>,
}

impl Queue {
    pub fn start(run: Arc<Run>, options: &Options, metrics: Arc<Metrics>) -> Result<(Self, JoinHandle<()>)> {
        let (jobs, arriving) = mpsc::channel();
        let capacity = options.max_batch + options.max_queue;
        let mut engine = Engine { run, arriving, max_batch: options.max_batch, metrics: metrics.clone() };
        let work = move || {
            // It waits outside the pool, which may have one thread, and be needed for a request's image.
            while let Ok(first) = engine.arriving.recv() {
                let engine = &mut engine;
                tacit_ops::on_pool(move || engine.answer_all(first));
            }
        };
        let thread = std::thread::Builder::new().spawn(work);
        let thread = thread.map_err(|cause| Error::Failure(format!("cannot start a thread: {cause}")))?;
        Ok((
            Self { jobs, places: Arc::new(Semaphore::new(capacity)), unfinished: Arc::default(), capacity, metrics },
            thread,
        ))
    }

    /// A place for a request's first answer, unless the queue is full.
    pub fn reserve(&self) -> Option<OwnedSemaphorePermit> {
        self.places.clone().try_acquire_owned().ok()
    }

    /// Queues all of `requests`, or none if there is no room for all.
    pub fn submit(&self, first: OwnedSemaphorePermit, requests: Vec<Request>, arrived: Instant) -> Option<Events> {
        let places = [first].into_iter().chain(std::iter::from_fn(|| self.reserve()));
        let places: Vec<_> = places.take(requests.len()).collect();
        if places.len() < requests.len() {
            return None;
        }
        let (events, heard) = unbounded_channel();
        let client = |(index, place)| Client {
            index,
            events: events.clone(),
            place: Some((place, self.unfinished.clone())),
            arrived,
            has_text: false,
            metrics: self.metrics.clone(),
        };
        // If the engine has gone, the channel closes, and the request fails.
        drop(self.jobs.send(requests.into_iter().zip(places.into_iter().enumerate().map(client)).collect()));
        Some(heard)
    }

    /// The answers that run or wait.
    pub fn taken(&self) -> usize {
        Arc::strong_count(&self.unfinished) - 1
    }

    pub fn is_idle(&self) -> bool {
        self.taken() == 0
    }
}

struct Client {
    index: usize,
    events: UnboundedSender<Notice>,
    place: Option<(OwnedSemaphorePermit, Arc<()>)>,
    arrived: Instant,
    has_text: bool,
    metrics: Arc<Metrics>,
}

impl Listener for Client {
    fn hear(&mut self, event: Event) {
        let seconds = self.arrived.elapsed().as_secs_f64();
        match &event {
            Event::Wrote(..) if !std::mem::replace(&mut self.has_text, true) => {
                self.metrics.first_text.observe(seconds)
            }
            Event::Finished(generation, _) => {
                self.metrics.written_tokens.inc_by(generation.tokens as u64);
                self.metrics.whole_answer.observe(seconds);
            }
            _ => {}
        }
        let place = matches!(event, Event::Finished(..) | Event::Failed(_)).then(|| self.leave()).flatten();
        drop(self.events.send((self.index, event, place)));
    }

    fn has_left(&self) -> bool {
        self.events.is_closed()
    }
}

impl Client {
    fn leave(&mut self) -> Option<OwnedSemaphorePermit> {
        let (place, _) = self.place.take()?;
        if self.has_left() {
            self.metrics.abandoned.inc();
        }
        Some(place)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        drop(self.leave());
    }
}

type ClientBatch<'a> = Batch<'a, Client>;

self_cell::self_cell!(
    /// A batch, with the model that thinks as much as its requests ask.
    struct Lane {
        owner: (Arc<Run>, Model),
        #[not_covariant]
        dependent: ClientBatch,
    }
);

/// Each lane, with the budgets of its requests.
type Lanes = Vec<(Vec<(&'static str, usize)>, Lane)>;

struct Engine {
    run: Arc<Run>,
    arriving: mpsc::Receiver<Vec<Job>>,
    max_batch: usize,
    metrics: Arc<Metrics>,
}

impl Engine {
    /// Works until nothing runs or waits. The batches' memory is then given back.
    fn answer_all(&mut self, first: Vec<Job>) {
        let mut waiting = VecDeque::from(first);
        let mut lanes = Lanes::new();
        loop {
            waiting.extend(self.arriving.try_iter().flatten());
            waiting.retain(|(_, client)| !client.has_left());
            if waiting.is_empty() && lanes.is_empty() {
                return self.metrics.running.set(0);
            }
            let running: usize = lanes.iter().map(|(_, lane)| rows(lane)).sum();
            let mut tokens = 0;
            let fits = |(request, _): &&Job| {
                let before = tokens;
                tokens += request.prompt.length();
                before == 0 || tokens <= PROMPT_TOKENS_AT_ONCE
            };
            let count = waiting.iter().take(self.max_batch - running).take_while(fits).count();
            self.metrics.running.set((running + count) as i64);
            let joining = waiting.drain(..count).collect();
            if catch_unwind(AssertUnwindSafe(|| self.step(&mut lanes, joining))).is_err() {
                // Their channels close, so each of their clients gets an error.
                lanes.clear();
            }
            lanes.retain(|(_, lane)| rows(lane) > 0);
            // Lets a request's image be encoded, should this be the pool's only thread.
            rayon::yield_now();
        }
    }

    fn step(&self, lanes: &mut Lanes, mut joining: Vec<Job>) {
        while let Some((first, _)) = joining.first() {
            let budgets = first.budgets.clone();
            let known = lanes.iter().position(|lane| lane.0 == budgets);
            let lane = known.map(Ok).unwrap_or_else(|| {
                let owner = (self.run.clone(), first.model(&self.run)?);
                lanes.push((budgets.clone(), Lane::new(owner, |(run, model)| Batch::new(run, model))));
                Ok::<_, Error>(lanes.len() - 1)
            });
            let alike: Vec<_> = joining.extract_if(.., |(request, _)| request.budgets == budgets).collect();
            self.metrics.prompt_tokens.inc_by(alike.iter().map(|(request, _)| request.prompt.length() as u64).sum());
            match lane {
                Ok(lane) => lanes[lane].1.with_dependent_mut(|_, batch| batch.admit(alike)),
                Err(error) => alike.into_iter().for_each(|(_, mut client)| client.hear(Event::Failed(error.clone()))),
            }
        }
        for (_, lane) in lanes {
            lane.with_dependent_mut(|_, batch| batch.step());
        }
        self.metrics.steps.inc();
    }
}

fn rows(lane: &Lane) -> usize {
    lane.with_dependent(|_, batch| batch.rows())
}
