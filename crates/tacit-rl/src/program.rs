//! Rewards from a program of the user's own.

use std::io::{Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tacit_core::{Attempt, Error, Result, Reward, require, require_within};

/// The most that a program may print for one attempt.
const BYTES_FOR_EACH: usize = 1 << 16;
/// The end of its stderr that an error shows.
const MESSAGE_BYTES: usize = 2000;
/// How long to wait for the rest of its stderr once it has ended.
const STDERR_WAIT: Duration = Duration::from_millis(500);

/// Names a reward program.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RewardConfig {
    /// The program and its arguments. No shell reads them. Default none.
    pub program: Vec<String>,
    /// In place of a program: the name of a function that the caller gives, such as one in Python. Default none.
    pub function: String,
    /// The seconds that it has for one batch. Default 60.
    pub timeout: f64,
    /// The most attempts in one batch. Default 256.
    pub batch_size: usize,
}

impl Default for RewardConfig {
    fn default() -> Self {
        Self { program: Vec::new(), function: String::new(), timeout: 60.0, batch_size: 256 }
    }
}

impl RewardConfig {
    /// The program, if one is named. It is not started yet.
    pub fn init(&self) -> Result<Option<RewardProgram>> {
        require!(
            self.program.is_empty() || self.function.is_empty(),
            "reward.program and reward.function are both set; keep one"
        );
        require_within!("reward.timeout", self.timeout, 0.001..=1e6);
        require_within!("reward.batch_size", self.batch_size, 1..=65_536);
        Ok((!self.program.is_empty()).then(|| RewardProgram(self.clone())))
    }
}

/// A [`Reward`] that starts a program for each batch, and gives it one JSON object a line on its stdin.
///
/// An object has the example's `prompt`, `answer` and `tests`, and the model's `steps` and `prediction`. For each,
/// the program prints a line with a number, or with an object whose `reward` is one.
#[derive(Clone, Debug)]
pub struct RewardProgram(RewardConfig);

impl Reward for RewardProgram {
    fn score(&self, attempts: &[Attempt<'_>]) -> Result<Vec<f64>> {
        let batches = attempts.chunks(self.0.batch_size).map(|batch| self.ask(batch));
        Ok(batches.collect::<Result<Vec<_>>>()?.concat())
    }
}

impl RewardProgram {
    fn ask(&self, attempts: &[Attempt<'_>]) -> Result<Vec<f64>> {
        let line = |Attempt { example, steps, answer, .. }: &Attempt<'_>| {
            let prompt = &example.prompt;
            let tests = &example.tests;
            let expected = example.plain_answer();
            let object = json!({
                "prompt": prompt, "answer": expected, "tests": tests, "steps": steps, "prediction": answer,
            });
            format!("{object}\n")
        };
        let mut running = self.start()?;
        let limit = attempts.len() * BYTES_FOR_EACH;
        let ended = running.communicate(attempts.iter().map(line).collect(), limit, self.0.timeout);
        let said = running.stop();
        let rewards = ended.and_then(|(status, printed)| match status.success() {
            true => parse(&String::from_utf8_lossy(&printed), attempts.len()),
            false => Err(format!("failed with {status}; correct it")),
        });
        let said = if said.is_empty() { said } else { format!("\nIts message:\n{said}") };
        rewards.map_err(|what| Error::Input(format!("the reward program {:?} {what}{said}", self.0.program)))
    }

    fn start(&self) -> Result<Running> {
        let mut command = Command::new(&self.0.program[0]);
        command.args(&self.0.program[1..]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        // In its own process group, its children can be killed with it, and Ctrl-C reaches only the trainer.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut child = command.spawn().map_err(|cause| {
            Error::Input(format!(
                "cannot start the reward program {:?}: {cause}; reward.program lists a program and then each \
                 argument, such as [\"python3\", \"score.py\"]",
                self.0.program[0]
            ))
        })?;
        #[cfg(unix)]
        let watchdog = watchdog(&child);
        #[cfg(not(unix))]
        let watchdog = None;
        let mut stderr = child.stderr.take().expect("it is piped");
        let said = Arc::new(Mutex::new(Vec::new()));
        let kept = said.clone();
        let (open, closed) = mpsc::channel::<()>();
        thread::spawn(move || {
            let mut piece = [0; MESSAGE_BYTES];
            let _open = open;
            while let Ok(length @ 1..) = stderr.read(&mut piece) {
                let mut kept = kept.lock().unwrap_or_else(PoisonError::into_inner);
                kept.extend(&piece[..length]);
                let excess = kept.len().saturating_sub(MESSAGE_BYTES);
                kept.drain(..excess);
            }
        });
        Ok(Running { child, watchdog, said, closed })
    }
}

/// Starts a shell that kills the program's group when its stdin closes, which happens however this process ends.
#[cfg(unix)]
fn watchdog(program: &Child) -> Option<Child> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", r#"trap '' HUP INT TERM; read -r _; kill -s KILL -- "-$0""#, &program.id().to_string()]);
    shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    std::os::unix::process::CommandExt::process_group(&mut shell, 0).spawn().ok()
}

struct Running {
    child: Child,
    watchdog: Option<Child>,
    said: Arc<Mutex<Vec<u8>>>,
    /// Disconnects when its stderr closes.
    closed: mpsc::Receiver<()>,
}

impl Running {
    /// Writes `input` to it, and waits for it to exit. Each pipe has a thread, so that neither side blocks the other.
    fn communicate(&mut self, input: String, limit: usize, seconds: f64) -> Result<(ExitStatus, Vec<u8>), String> {
        let deadline = Instant::now() + Duration::from_secs_f64(seconds);
        let late = || format!("did not finish in {seconds} s; correct it, or raise reward.timeout");
        let (mut stdin, stdout) = self.child.stdin.take().zip(self.child.stdout.take()).expect("they are piped");
        // If it stops reading, its status or its lines say so.
        thread::spawn(move || stdin.write_all(input.as_bytes()));
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || {
            let mut printed = Vec::new();
            sender.send(stdout.take(limit as u64 + 1).read_to_end(&mut printed).map(|_| printed))
        });
        let printed = receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())).map_err(|_| late())?;
        let printed = printed.map_err(|cause| format!("cannot be read from: {cause}"))?;
        if printed.len() > limit {
            return Err(format!("printed over {limit} bytes; print only the rewards, and the rest to stderr"));
        }
        loop {
            match self.child.try_wait().map_err(|cause| format!("cannot be waited for: {cause}"))? {
                Some(status) => return Ok((status, printed)),
                None if Instant::now() > deadline => return Err(late()),
                None => thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    /// Ends it and whatever it has left running, and returns the end of its stderr.
    fn stop(mut self) -> String {
        #[cfg(unix)]
        let _ = nix::sys::signal::killpg(nix::unistd::Pid::from_raw(self.child.id() as i32), nix::sys::signal::SIGKILL);
        let _ = self.watchdog.as_mut().map(|watchdog| watchdog.kill().and_then(|()| watchdog.wait()));
        let _ = self.child.kill().and_then(|()| self.child.wait());
        let _ = self.closed.recv_timeout(STDERR_WAIT);
        let said = self.said.lock().unwrap_or_else(PoisonError::into_inner);
        // It may quote generated text, whose escape codes must not reach the terminal.
        String::from_utf8_lossy(&said).trim().replace(|it: char| it.is_control() && it != '\n' && it != '\t', "")
    }
}

fn parse(printed: &str, count: usize) -> Result<Vec<f64>, String> {
    let lines = printed.trim_start_matches('\u{feff}').lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
    let reward = |(line, number): (&str, usize)| {
        let value = serde_json::from_str::<Value>(line).unwrap_or_default();
        let value = value.get("reward").unwrap_or(&value);
        value.as_f64().or(value.as_bool().map(f64::from)).ok_or_else(|| {
            let shown: String = line.chars().take(200).collect();
            format!(
                "printed {shown:?} on line {number}; print a number or {{\"reward\": number}}, and the rest to stderr"
            )
        })
    };
    let rewards = lines.map(reward).collect::<Result<Vec<_>, _>>()?;
    match rewards.len() {
        printed if printed == count => Ok(rewards),
        printed => {
            Err(format!("printed {printed} rewards for {count} attempts; print one line for each line it reads"))
        }
    }
}
