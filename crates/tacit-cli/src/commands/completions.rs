use clap::CommandFactory;
use clap_complete::Shell;

use crate::arguments::Arguments;
use crate::console::Answer;

pub fn run(shell: Shell) -> Answer {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tacit", &mut script);
    let text = String::from_utf8_lossy(&script).into_owned();
    Answer { json: serde_json::json!({"script": text}), text }
}
