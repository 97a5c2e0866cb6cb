//! Multiple-choice rows.

use tacit_core::{Error, Example, Result, require};

use crate::ChoiceAnswers;

/// Lists the choices under the prompt, and turns the answer into its letter.
pub fn with_choices(mut example: Example, mut choices: Vec<String>, mut form: ChoiceAnswers) -> Result<Example> {
    while choices.pop_if(|choice| choice.is_empty()).is_some() {}
    require!((2..=26).contains(&choices.len()), "this row has {} choices; give a list of 2 to 26", choices.len());
    require!(!choices.contains(&String::new()), "one of this row's choices is blank; fill it in or remove it");
    let letters: Vec<String> = ('A'..='Z').take(choices.len()).map(String::from).collect();
    let list: String = letters.iter().zip(&choices).map(|(letter, choice)| format!("\n{letter}. {choice}")).collect();
    if !example.prompt.ends_with(&list) {
        example.prompt += &list;
    } else if form == ChoiceAnswers::Auto && letters.contains(&example.answer) {
        // As `tacit data` prints such a row.
        form = ChoiceAnswers::Letter;
    }
    if !example.answer.is_empty() {
        example.answer = letters[index_of(&example.answer, &choices, &letters, form)?].clone();
    }
    example.choices = choices;
    Ok(example)
}

fn index_of(answer: &str, choices: &[String], letters: &[String], form: ChoiceAnswers) -> Result<usize> {
    let readings = [
        (ChoiceAnswers::Text, "text", choices.iter().position(|choice| choice == answer)),
        (ChoiceAnswers::Letter, "letter", letters.iter().position(|letter| letter.eq_ignore_ascii_case(answer))),
        (ChoiceAnswers::Index, "index", answer.parse().ok().filter(|&index| index < choices.len())),
    ];
    let mut found = readings
        .into_iter()
        .filter(|reading| [reading.0, ChoiceAnswers::Auto].contains(&form))
        .filter_map(|(_, name, index)| Some((name, index?)));
    let (name, index) = found.next().ok_or_else(|| {
        let ways = match form {
            ChoiceAnswers::Auto => "its text, its letter, or its index from 0",
            ChoiceAnswers::Text => "its text",
            ChoiceAnswers::Letter => "its letter",
            ChoiceAnswers::Index => "its index from 0",
        };
        Error::Input(format!("the answer {answer:?} is none of the choices; give {ways}"))
    })?;
    match found.find(|&(_, other)| choices[other] != choices[index]) {
        Some((other, _)) => Err(Error::Input(format!(
            "the answer {answer:?} is one choice's {name} and another's {other}; \
             set data.choice_answers to {name} or {other}"
        ))),
        None => Ok(index),
    }
}
