use std::path::PathBuf;

use clap::{ArgGroup, Args, CommandFactory, Parser, Subcommand};
use tacit::Registry;
use tacit::internal::Schedule;

/// Teach a transformer to think before it answers, without writing the thought out.
#[derive(Parser)]
#[command(name = "tacit", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Print the result as one JSON object
    #[arg(long, global = true)]
    pub json: bool,
}

impl Arguments {
    /// The command line, whose help names the methods and tasks of `registry`.
    pub fn described(registry: &Registry) -> clap::Command {
        let list = |names: Vec<&str>| names.join(", ");
        let methods = format!("The method: {}. Combine methods with +", list(registry.methods().collect()));
        let tasks = format!("The generated task: {}", list(registry.generated_tasks().collect()));
        let suites = list(tacit_bench::suite_names().collect());
        let suites = format!("A suite's TOML file, or one of {suites}. Or one measurement: step or generate");
        let named = |command: clap::Command| {
            command.mut_args(|argument| match argument.get_id().as_str() {
                "method" => argument.help(&methods),
                "task" => argument.help(&tasks),
                _ => argument,
            })
        };
        Self::command()
            .mut_subcommand("train", named)
            .mut_subcommand("tune", named)
            .mut_subcommand("bench", |bench| bench.mut_arg("suite", |suite| suite.help(suites)))
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// List the built-in recipes, or print one as TOML
    Recipes {
        /// The recipe to print
        name: Option<String>,
    },
    /// Train a model, and report on the test split
    Train(Train),
    /// Search a method's settings on the validation split, and write the best recipe
    Tune(Tune),
    /// Evaluate a run's best checkpoint, or a pretrained model
    Eval(Eval),
    /// Judge a file of predictions against the answers, with no model
    Score(Score),
    /// Continue a prompt
    Generate(Generate),
    /// Talk with a model in the terminal
    Chat(Chat),
    /// Answer requests over HTTP, with OpenAI's protocol and a web page
    Serve(Serve),
    /// Write many texts, and measure them
    Sample(Sample),
    /// Train a classifier that steers a star-ldm run's plans
    Classifier(Classifier),
    /// Answer multiple-choice questions by a star-ldm run's variational bound
    Choose(Choose),
    /// Print examples as they are read, one JSON object a line
    Data(Data),
    /// Write a run's model as a folder that transformers, PEFT, llama.cpp or tacit loads
    Export(Export),
    /// Compare methods, or measure speed
    Bench(Bench),
    /// Write one web page on some runs or a suite: table, curves, samples and the model's thinking
    Report(Report),
    /// Print a script that completes this command in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// List the devices that are there, and what this build supports
    Devices,
}

#[derive(Args, Clone, Default)]
pub struct Settings {
    /// Set a recipe key, such as train.learning_rate=3e-4; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
    /// Seeds the weights, the order of the data and all sampling
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}

#[derive(Args, Clone)]
pub struct Hardware {
    /// cpu, cuda, vulkan, metal, rocm or wgpu, with :N for one of several. Training takes a list too, such as cuda:0,cuda:1
    #[arg(long, default_value = "cpu")]
    pub device: String,
}

#[derive(Args, Clone, Default)]
pub struct Length {
    /// Updates in each stage
    #[arg(long, value_name = "N")]
    pub steps: Option<u64>,
    /// Sequences in a forward pass
    #[arg(long, value_name = "N")]
    pub batch_size: Option<usize>,
    /// Steps between checkpoints
    #[arg(long, value_name = "N")]
    pub checkpoint_every: Option<u64>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("what").args(["recipe", "method", "resume"])))]
#[command(group(ArgGroup::new("any").required(true).multiple(true).args(["recipe", "method", "resume", "from"])))]
pub struct Train {
    /// A built-in recipe, such as lookahead-star, or a TOML file
    pub recipe: Option<String>,
    #[arg(long)]
    pub method: Option<String>,
    #[arg(long, conflicts_with_all = ["data", "recipe", "resume"])]
    pub task: Option<String>,
    /// Fine-tune this pretrained model, or the backbone of this run
    #[arg(long, value_name = "HUB_ID|DIR|RUN", conflicts_with = "resume")]
    pub model: Option<String>,
    /// A file or folder of your own examples, or the name of a public set
    #[arg(long, value_name = "FILE")]
    pub data: Option<String>,
    /// Go on with this run from its latest checkpoint
    #[arg(long, value_name = "RUN", conflicts_with_all = ["out", "overwrite"])]
    pub resume: Option<PathBuf>,
    /// Start from the weights of this run. Without a method or recipe, go on with its settings, such as on new --data
    #[arg(long, value_name = "RUN", conflicts_with = "resume")]
    pub from: Option<PathBuf>,
    /// The run folder; by default a new one under runs/
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Replace the run that is in --out
    #[arg(long, requires = "out")]
    pub overwrite: bool,
    /// Train for this many passes over the training split, in place of --steps
    #[arg(long, value_name = "N", conflicts_with_all = ["steps", "minutes"], allow_negative_numbers = true)]
    pub epochs: Option<f64>,
    /// Take this long, from reading the data to testing, in place of --steps
    #[arg(long, value_name = "M", conflicts_with = "steps", allow_negative_numbers = true)]
    pub minutes: Option<f64>,
    /// Stop early after this many validations without a new best; 0 never does
    #[arg(long, value_name = "N")]
    pub patience: Option<u64>,
    /// Print the steps, tokens, time and memory that training would take, and write nothing
    #[arg(long, conflicts_with = "resume")]
    pub dry_run: bool,
    /// With --dry-run: work out only the memory on each of this many GPUs, without any, and without pretrained weights
    #[arg(long, value_name = "N", requires = "dry_run")]
    pub gpus: Option<usize>,
    #[command(flatten)]
    pub length: Length,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).args(["data", "task"])))]
pub struct Tune {
    #[arg(long)]
    pub method: String,
    #[arg(long)]
    pub task: Option<String>,
    /// A file or folder of your own examples, or the name of a public set
    #[arg(long, value_name = "FILE")]
    pub data: Option<String>,
    /// Fine-tune this pretrained model, or the backbone of this run
    #[arg(long, value_name = "HUB_ID|DIR|RUN")]
    pub model: Option<String>,
    /// The time of the whole search
    #[arg(long, value_name = "M", allow_negative_numbers = true)]
    pub minutes: f64,
    /// The folder of the trials and the recipe; by default runs/tune/METHOD
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Start anew, and do not go on from the trials that have finished
    #[arg(long)]
    pub overwrite: bool,
    /// Sequences in a forward pass
    #[arg(long, value_name = "N")]
    pub batch_size: Option<usize>,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).args(["run", "model"])))]
pub struct Eval {
    /// The run folder
    pub run: Option<PathBuf>,
    /// A pretrained model, in place of a run
    #[arg(long, value_name = "HUB_ID|DIR", requires = "data")]
    pub model: Option<String>,
    /// Evaluate on all of this file; by default the run's test split
    #[arg(long, value_name = "FILE")]
    pub data: Option<String>,
    /// Write each prompt, prediction, answer and verdict here, one JSON object a line
    #[arg(long, value_name = "FILE")]
    pub predictions: Option<PathBuf>,
    /// Write an ARC run's two attempts for each test input here, in the competition's format
    #[arg(long, value_name = "FILE")]
    pub submission: Option<PathBuf>,
    /// Sequences in a forward pass
    #[arg(long, value_name = "N")]
    pub batch_size: Option<usize>,
    #[command(flatten)]
    pub sampling: Sampling,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
pub struct Score {
    /// The file or folder with the answers, or the name of a public set
    #[arg(long, value_name = "FILE")]
    pub data: String,
    /// JSON Lines with a `prediction` for each example, in order
    #[arg(long, value_name = "FILE")]
    pub predictions: PathBuf,
    /// Judge by this task's verifier, which accepts any solution
    #[arg(long, value_name = "TASK")]
    pub task: Option<String>,
    #[command(flatten)]
    pub settings: Settings,
}

#[derive(Args)]
pub struct Sampling {
    /// The most tokens to write
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub max_tokens: Option<u32>,
    /// 0 is greedy, which is the default of most methods
    #[arg(long, value_name = "T", allow_negative_numbers = true)]
    pub temperature: Option<f64>,
    /// Sample among this many likeliest tokens
    #[arg(long, value_name = "K")]
    pub top_k: Option<usize>,
    /// Sample among the likeliest tokens that have this much probability
    #[arg(long, value_name = "P")]
    pub top_p: Option<f64>,
    /// A recursive model's supervision steps
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub depth: Option<u32>,
    /// The trajectories that a recursive model chooses each answer from
    #[arg(long, value_name = "N")]
    pub width: Option<u32>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).args(["run", "model"])))]
pub struct Generator {
    /// The run folder
    pub run: Option<PathBuf>,
    /// A pretrained model, in place of a run
    #[arg(long, value_name = "HUB_ID|DIR")]
    pub model: Option<String>,
    #[command(flatten)]
    pub steering: Steering,
    #[command(flatten)]
    pub sampling: Sampling,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
pub struct Generate {
    /// The question, or the text to continue
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, required_unless_present_any = ["picture", "messages"])]
    pub prompt: Option<String>,
    /// A system prompt
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub system: Option<String>,
    /// Answer the conversation in this JSON file, a list of messages with a role and a content
    #[arg(long, value_name = "FILE", conflicts_with = "prompt")]
    pub messages: Option<PathBuf>,
    /// End the answer before this text; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub stop: Vec<String>,
    /// Draw 100 samples of a run on digits into this PNG
    #[arg(long, value_name = "FILE", conflicts_with_all = ["model", "image", "thought", "system", "messages", "stop"])]
    pub picture: Option<PathBuf>,
    /// The image that the question is about: PNG, JPEG or WebP. Repeat it for several
    #[arg(long, value_name = "FILE")]
    pub image: Vec<PathBuf>,
    /// Print the thought as words too, for lookahead, DART, Coconut, CODI and LaDi-RL
    #[arg(long)]
    pub thought: bool,
    #[command(flatten)]
    pub generator: Generator,
}

#[derive(Args)]
pub struct Chat {
    /// A system prompt
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub system: Option<String>,
    /// The image that the conversation is about: PNG, JPEG or WebP. Repeat it for several
    #[arg(long, value_name = "FILE")]
    pub image: Vec<PathBuf>,
    /// Print each thought as words too
    #[arg(long)]
    pub thought: bool,
    #[command(flatten)]
    pub generator: Generator,
}

#[derive(Args)]
pub struct Serve {
    /// The address to listen on; 0.0.0.0 opens it to other machines
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    pub host: String,
    /// 0 takes any free port
    #[arg(long, value_name = "P", default_value_t = 8000)]
    pub port: u16,
    /// The key that clients must send. TACIT_API_KEY sets it too, and keeps it out of the list of processes
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    pub api_key: Option<String>,
    /// The model's name. With it, a request for another model is refused
    #[arg(long)]
    pub name: Option<String>,
    /// The answers that are written at once
    #[arg(long, value_name = "N", default_value_t = 32)]
    pub max_batch: usize,
    /// The answers that may wait beyond those; more get the status 429
    #[arg(long, value_name = "N", default_value_t = 256)]
    pub max_queue: usize,
    /// How many times the run's own amount of thinking a request may ask for
    #[arg(long, value_name = "N", default_value_t = 8)]
    pub max_thinking: usize,
    #[command(flatten)]
    pub generator: Generator,
}

#[derive(Args)]
#[command(group(ArgGroup::new("direction").args(["toward", "away"])))]
pub struct Steering {
    /// Steer a star-ldm run's plan toward this label of its classifier
    #[arg(long, value_name = "LABEL")]
    pub toward: Option<String>,
    /// Steer it away from this label
    #[arg(long, value_name = "LABEL")]
    pub away: Option<String>,
    /// The factor of the classifier's gradient
    #[arg(long, value_name = "S", default_value_t = 40.0, requires = "direction", allow_negative_numbers = true)]
    pub strength: f64,
    /// The classifier's folder; by default RUN/classifier
    #[arg(long, value_name = "DIR", requires = "direction")]
    pub classifier: Option<PathBuf>,
}

#[derive(Args)]
pub struct Sample {
    /// The run folder
    pub run: PathBuf,
    /// The texts to write
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub count: u32,
    /// A text to continue; several take turns. By default the test split's prompts, or none for masked diffusion
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub prompt: Vec<String>,
    /// Write from this text's latent, with a diladiff run
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, conflicts_with = "prompt")]
    pub like: Option<String>,
    /// Move in equal steps from that latent to this text's
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, requires = "like")]
    pub to: Option<String>,
    /// Report the texts' perplexity under this language model
    #[arg(long, value_name = "HUB_ID|DIR")]
    pub scorer: Option<String>,
    /// Report the share of each label that this BERT or DistilBERT classifier gives the texts
    #[arg(long, value_name = "HUB_ID|DIR")]
    pub judge: Option<String>,
    /// Write this many for each text, and keep the one that a star-ldm run's classifier favours
    #[arg(long, value_name = "N", default_value_t = 1, requires = "direction", conflicts_with = "like")]
    pub best_of: usize,
    #[command(flatten)]
    pub steering: Steering,
    #[command(flatten)]
    pub sampling: Sampling,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
pub struct Classifier {
    /// The run folder
    pub run: PathBuf,
    /// Texts with their labels, which are read as prompts and answers
    #[arg(long, value_name = "FILE")]
    pub data: String,
    /// The labels are ratings: those above this are `positive`, those below `negative`
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
    pub threshold: Option<f64>,
    /// The classifier's folder; by default RUN/classifier
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Replace the classifier that is there
    #[arg(long)]
    pub overwrite: bool,
    #[command(flatten)]
    pub length: Length,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
pub struct Choose {
    /// The run folder
    pub run: PathBuf,
    /// Questions with a list of `choices`, and perhaps answers
    #[arg(long, value_name = "FILE")]
    pub data: String,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).args(["file", "task"])))]
pub struct Data {
    /// A file or folder to read, or the name of a public set
    pub file: Option<String>,
    /// A task to draw from
    #[arg(long)]
    pub task: Option<String>,
    /// Also print the tokens that this pretrained model is trained on
    #[arg(long, value_name = "HUB_ID|DIR", conflicts_with = "task")]
    pub model: Option<String>,
    /// The most examples to print; by default all of a file, 10 of a task
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,
    /// The split of a task to draw from
    #[arg(long, value_parser = ["train", "validation", "test"], default_value = "train", conflicts_with = "file")]
    pub split: String,
    /// Write a task's examples into this new folder, as examples.jsonl with a PNG file for each image
    #[arg(long, value_name = "DIR", conflicts_with = "file")]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    pub settings: Settings,
}

#[derive(Args)]
pub struct Export {
    /// The run folder
    pub run: PathBuf,
    /// The folder to write, which must be new or empty
    #[arg(long, value_name = "DIR")]
    pub to: PathBuf,
    /// `transformers` writes a folder that Hugging Face loads; `tacit` one that tacit opens, for any method; `gguf` one
    /// for llama.cpp, from a run that was trained from scratch
    #[arg(long, value_parser = ["transformers", "tacit", "gguf"], default_value = "transformers")]
    pub format: String,
    /// Write the LoRA adapter alone, for PEFT, rather than merge it
    #[arg(long)]
    pub adapter: bool,
    #[command(flatten)]
    pub settings: Settings,
}

#[derive(Args)]
pub struct Report {
    /// Run folders, or a suite's folder
    #[arg(required = true, value_name = "RUN")]
    pub runs: Vec<PathBuf>,
    /// The page to write
    #[arg(long, value_name = "FILE.html")]
    pub to: PathBuf,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
pub struct Bench {
    #[arg(default_value = "default")]
    pub suite: String,
    /// The folder of the suite's runs and results; by default runs/bench/SUITE
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Train again what the suite has finished before
    #[arg(long)]
    pub overwrite: bool,
    /// Give every run this much training time, in place of its steps
    #[arg(long, value_name = "S", conflicts_with = "steps", allow_negative_numbers = true)]
    pub seconds: Option<f64>,
    /// For compare: tune every method, train it on new seeds and give a verdict, all in this time
    #[arg(long, value_name = "M", conflicts_with_all = ["steps", "seconds"], allow_negative_numbers = true)]
    pub minutes: Option<f64>,
    /// For compare and l2d: a generated task, in place of --data
    #[arg(long, conflicts_with = "data")]
    pub task: Option<String>,
    /// The seeds to train. Without it, a built-in suite of recipes has its own
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    pub seeds: u64,
    /// Only the suite's tables whose title holds this text
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub only: String,
    /// Learn from this file, which compare, digits and star-ldm need; for sudoku, test on it too; for step and speed, time
    /// a pretrained model on it
    #[arg(long, value_name = "FILE")]
    pub data: Option<String>,
    /// The methods to compare, such as mutor,lookahead+mutor, by default those that suit the data; or the one to time
    #[arg(long, visible_alias = "method", value_name = "A,B", value_delimiter = ',')]
    pub methods: Vec<String>,
    /// Fine-tune this pretrained model. For step and generate, its shape replaces --layers, --dim and --heads
    #[arg(long, value_name = "HUB_ID|DIR")]
    pub model: Option<String>,
    /// For speed: a Python that has the peer's packages; by default a new virtual environment
    #[arg(long, value_name = "FILE")]
    pub python: Option<PathBuf>,
    #[command(flatten)]
    pub length: Length,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub hardware: Hardware,
    #[command(flatten)]
    pub shape: Shape,
    /// The ids of the flags that were typed.
    #[arg(skip)]
    pub given: Vec<String>,
    /// What starts this command, if that is not the process's own file.
    #[arg(skip)]
    pub program: Option<PathBuf>,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "For step and generate")]
pub struct Shape {
    /// Blocks
    #[arg(long, default_value_t = 2)]
    pub layers: usize,
    /// Channels of a hidden state
    #[arg(long, default_value_t = 128)]
    pub dim: usize,
    /// Attention heads
    #[arg(long, default_value_t = 4)]
    pub heads: usize,
    /// Tokens in a sequence
    #[arg(long, default_value_t = 48)]
    pub seq: usize,
    /// Sequences in a batch
    #[arg(long, default_value_t = 64)]
    pub batch: usize,
    /// Tokens in the vocabulary
    #[arg(long, default_value_t = 16)]
    pub vocab: usize,
    /// How many of a sequence's tokens are its prompt
    #[arg(long, default_value_t = 1)]
    pub prompt: usize,
    /// For step: makes a batch's rows uneven, from this many tokens up, with --seq as their mean
    #[arg(long, value_name = "N")]
    pub shortest: Option<usize>,
}

fn assignment(key: &str, value: Option<impl std::fmt::Debug>) -> Option<String> {
    value.map(|value| format!("{key}={value:?}"))
}

impl Settings {
    /// These and the other flags' assignments. Later ones win.
    pub fn with(&self, flags: impl IntoIterator<Item = String>) -> Vec<String> {
        self.set.iter().cloned().chain(assignment("seed", self.seed)).chain(flags).collect()
    }
}

impl Length {
    pub fn schedule(&self) -> Schedule {
        Schedule { steps: self.steps, batch_size: self.batch_size, checkpoint_every: self.checkpoint_every }
    }
}

impl Sampling {
    /// The likeliest token is among any top ones, so at temperature 0 those flags are followed but change nothing.
    pub fn warn_if_greedy(&self, temperature: f64) {
        if temperature == 0.0 && (self.top_k.is_some() || self.top_p.is_some()) {
            log::warn!("--top-k and --top-p change nothing at temperature 0; add --temperature 1 to sample");
        }
    }

    pub fn assignments(&self) -> Vec<String> {
        let limits = [assignment("eval.max_tokens", self.max_tokens), assignment("eval.top_k", self.top_k)];
        limits
            .into_iter()
            .chain([assignment("eval.temperature", self.temperature), assignment("eval.top_p", self.top_p)])
            .chain([assignment("depth", self.depth), assignment("trajectories", self.width)])
            .flatten()
            .collect()
    }
}
