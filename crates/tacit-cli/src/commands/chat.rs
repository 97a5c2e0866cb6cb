//! `tacit chat`.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustyline::error::ReadlineError;
use rustyline::{Config, DefaultEditor};
use tacit::internal::Request;
use tacit::{Budget, Context, Error, Query, Result, Run, Turn};

use super::generate::{open, print_answer};
use crate::arguments::Chat;
use crate::console::{Answer, say};
use crate::signals;

static STOPPED: AtomicBool = AtomicBool::new(false);

struct Conversation<'a> {
    run: &'a Run,
    /// The settings and the history of the next question.
    next: Query,
    /// The turns at the start of the history that always stay.
    pinned: usize,
    json: bool,
}

pub fn run(arguments: Chat, context: Context, json: bool) -> Result<Answer> {
    let run = open(&arguments.generator, context)?;
    let budgets = run.budgets()?;
    let mut next = Query::default().with_images(arguments.image);
    next.history.extend(arguments.system.map(|system| Turn::new("system", system)));
    next.thought = arguments.thought;
    next.max_tokens = (run.recipe().eval.max_tokens == 0).then_some(run.recipe().model.context);
    let mut conversation = Conversation { run: &run, pinned: next.history.len(), next, json };

    let is_typed = io::stdin().is_terminal();
    if is_typed {
        signals::on_ctrl_c(|| STOPPED.store(true, Relaxed));
        say(&help(&budgets));
    }
    let unreadable = |cause| Error::Input(format!("cannot read the next line: {cause}; give text in UTF-8"));
    let mut editor =
        DefaultEditor::with_config(Config::builder().auto_add_history(true).build()).map_err(unreadable)?;
    loop {
        let line = match editor.readline(if is_typed { "> " } else { "" }) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(cause) => return Err(unreadable(cause)),
        };
        let line = line.trim_start_matches('\u{feff}').trim();
        let (word, rest) = line.split_once(' ').unwrap_or((line, ""));
        let done = match word.strip_prefix('/') {
            _ if line.is_empty() => continue,
            Some("exit" | "quit") => break,
            Some("help") => {
                say(&help(&budgets));
                continue;
            }
            Some("clear") => {
                conversation.next.history.truncate(conversation.pinned);
                continue;
            }
            Some(name) if Budget::NAMES.contains(&name) => conversation.set(&budgets, name, rest),
            _ => conversation.ask(line),
        };
        match done {
            // A person can type the line again, and a script must not go on without it.
            Err(Error::Input(message)) if is_typed => log::error!("{message}"),
            other => other?,
        }
    }
    Ok(Answer::printed())
}

fn help(budgets: &[Budget]) -> String {
    let sets = budgets
        .iter()
        .map(|budget| format!(" /{} N sets the thinking, which starts at {}.", budget.name, budget.amount));
    format!("/clear starts anew, Ctrl-C stops an answer, and /exit or Ctrl-D ends.{}", sets.collect::<String>())
}

impl Conversation<'_> {
    fn set(&mut self, budgets: &[Budget], name: &str, amount: &str) -> Result<()> {
        let budget = tacit::internal::budget_named(self.run, budgets, name)?;
        let unreadable = |_| Error::Input(format!("/{name} needs a whole number, as in /{name} {}", budget.amount));
        let amount = amount.trim().parse().map_err(unreadable)?;
        budget.check(amount)?;
        self.next.budgets.insert(name.into(), amount);
        Ok(())
    }

    fn ask(&mut self, text: &str) -> Result<()> {
        let mut query = self.next.clone();
        query.text = text.into();
        let forgotten = self.make_room(&mut query)?;
        STOPPED.store(false, Relaxed);
        let answer = print_answer(self.run, query.clone(), self.json, || STOPPED.load(Relaxed))?;
        if forgotten > 0 {
            log::warn!("the context is full, so the {forgotten} earliest messages were left out");
        }
        // A task's problems do not follow from each other.
        if self.run.recipe().task.is_empty() {
            self.next.history = query.history;
            self.next.history.extend([Turn::new("user", text), Turn::new("assistant", answer.text)]);
        }
        Ok(())
    }

    /// Drops the earliest exchanges until an answer has room, and counts their messages.
    fn make_room(&self, query: &mut Query) -> Result<usize> {
        let context = self.run.recipe().model.context;
        let turns = query.history.len();
        while query.history.len() > self.pinned {
            let request = Request::new(self.run, query)?;
            if request.prompt.length() + request.decoding.max_tokens.min(context / 4) <= context {
                break;
            }
            query.history.drain(self.pinned..self.pinned + 2);
        }
        Ok(turns - query.history.len())
    }
}
