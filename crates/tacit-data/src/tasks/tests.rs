use std::collections::HashSet;

use tacit_core::{Streams, Task, Tokenizer};

use super::*;
use crate::{DataConfig, Split, Splits, TrainedTokenizer};

fn all() -> Vec<Box<dyn Task>> {
    vec![
        Box::new(StarConfig::default().init().unwrap()),
        Box::new(GraphConfig::default().init().unwrap()),
        Box::new(MazeConfig::default().init().unwrap()),
        Box::new(SudokuConfig::four().init().unwrap()),
        Box::new(SudokuConfig::nine().init().unwrap()),
    ]
}

#[test]
fn generated_answers_verify_and_survive_the_tokenizer() {
    for task in all() {
        let tokenizer = TrainedTokenizer::for_task(&*task).unwrap();
        for seed in 0..40 {
            let example = task.generate(&mut Streams::new(seed).rng());
            assert_eq!(example, task.generate(&mut Streams::new(seed).rng()));
            assert!(task.verify(&example.prompt, &example.answer), "{example:?}");
            assert!(!task.verify(&example.prompt, "") && !task.verify("", &example.answer));
            for text in [&example.prompt, &example.answer].into_iter().chain(&example.steps) {
                assert_eq!(&tokenizer.decode(&tokenizer.answer(text).unwrap()), text);
            }
        }
    }
}

#[test]
fn no_problem_is_in_two_splits() {
    let config =
        DataConfig { train_examples: 150, validation_examples: 20, test_examples: 20, ..DataConfig::default() };
    for task in &all()[..4] {
        let splits = Splits::from_task(&**task, &config).unwrap();
        let identities =
            |split| splits.examples(split).map(|example| task.identity(&example.prompt)).collect::<HashSet<_>>();
        let [train, validation, test] = [Split::Train, Split::Validation, Split::Test].map(identities);
        assert!(train.len() > 100 && validation.len() > 10 && test.len() > 10);
        assert!(train.is_disjoint(&validation) && train.is_disjoint(&test) && validation.is_disjoint(&test));
    }
}

#[test]
fn a_task_with_too_few_problems_says_so() {
    let tiny = StarConfig { arms: 2, length: 2, labels: 3 }.init().unwrap();
    assert!(Splits::from_task(&tiny, &DataConfig::default()).unwrap_err().to_string().contains("too few"));
}

#[track_caller]
fn check(task: &dyn Task, prompt: &str, right: &[&str], wrong: &[&str]) {
    right.iter().for_each(|answer| assert!(task.verify(prompt, answer), "{answer} is right"));
    wrong.iter().for_each(|answer| assert!(!task.verify(prompt, answer), "{answer} is wrong"));
}

#[test]
fn verifiers_judge_worked_cases() {
    let tasks = all();
    check(&*tasks[0], "0-1 1-2 0-3 3-4 0 4", &["3 4"], &["1 2", "4", "3", "3 4 3 4", "1 4", "3 x"]);
    check(&*tasks[1], "0-1 0-2 1-3 2-3 4-5 0 5 3", &["1 3", "2 3"], &["3", "4 5", "1 2 3"]);
    check(&*tasks[2], "0-1 1-6 5-6 5 0", &["6 1 0"], &["0", "6 5 6 1 0", "6 1"]);
    // A changed clue, a repeat in a column, a repeat in a box alone, a blank, a digit too large, a cell too many.
    let wrong = [
        "2134341212434321",
        "1234341212344321",
        "1234214334124321",
        "123434122143432.",
        "1234341221434325",
        "12343412214343211",
    ];
    check(&*tasks[3], "1...............", &["1234341221434321", "1243342121344312"], &wrong);
}

#[test]
fn a_sudoku_has_one_solution_and_its_number_of_blanks() {
    let (task, mut rng) = (SudokuConfig::four().init().unwrap(), Streams::new(0).rng());
    let mut grids = Vec::new();
    task.solve(&mut [0; 16], usize::MAX, &mut grids, &mut rng);
    assert_eq!(grids.len(), 288);
    let grids: Vec<String> = grids.iter().map(|grid| grid.iter().map(u8::to_string).collect()).collect();
    let blanks = |_| {
        let prompt = task.generate(&mut rng).prompt;
        assert_eq!(grids.iter().filter(|grid| task.verify(&prompt, grid)).count(), 1);
        prompt.matches('.').count()
    };
    assert_eq!((0..60).map(blanks).collect::<HashSet<_>>(), (8..=12).collect());
}

#[test]
fn only_one_candidate_of_a_graph_question_is_reachable_and_it_may_be_either() {
    let mut first = 0;
    for seed in 0..200 {
        let question = Question::parse(&all()[1].generate(&mut Streams::new(seed).rng()).prompt).unwrap();
        let mut reached = HashSet::from([question.start]);
        for &(from, to) in question.edges.iter().cycle().take(8 * question.edges.len()) {
            reached.extend(reached.contains(&from).then_some(to));
        }
        assert_ne!(reached.contains(&question.goals[0]), reached.contains(&question.goals[1]));
        first += usize::from(reached.contains(&question.goals[0]));
    }
    assert!((75..125).contains(&first));
}
