use std::collections::HashSet;

use tacit_core::{Example, Streams, Task, Tokenizer};

use super::graph_prompt::Question;
use super::sudoku_grid::{Grid, Search};
use super::*;
use crate::{DataConfig, Split, Splits, TrainedTokenizer};

fn all() -> Vec<Box<dyn Task>> {
    vec![
        Box::new(StarConfig::default().init().unwrap()),
        Box::new(GraphConfig::default().init().unwrap()),
        Box::new(MazeConfig::default().init().unwrap()),
        Box::new(SudokuConfig::four().init().unwrap()),
        Box::new(ArithmeticConfig::default().init().unwrap()),
        Box::new(ArithmeticConfig { modulus: 7, operands: 7, chained: true, easy_share: 0.0 }.init().unwrap()),
        Box::new(MultiplicationConfig::default().init().unwrap()),
        Box::new(ScenesConfig::default().init().unwrap()),
        Box::new(QueensConfig::default().init().unwrap()),
        Box::new(ColouringConfig::default().init().unwrap()),
        Box::new(CountdownConfig::default().init().unwrap()),
        Box::new(CountdownConfig { numbers: 6, largest: 100, largest_result: 999 }.init().unwrap()),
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
            let problem = task.problem(&example.prompt, example.pixels.as_deref());
            assert!(task.verify(&problem, &example.answer), "{example:?}");
            assert!(!task.verify(&problem, "") && !task.verify("", &example.answer));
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
    for task in &all()[..12] {
        let splits = Splits::from_task(&**task, &config).unwrap();
        let identities = |split| {
            splits
                .examples(split)
                .map(|example| task.identity(&task.problem(&example.prompt, example.pixels.as_deref())))
                .collect::<HashSet<_>>()
        };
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
pub(super) fn check(task: &dyn Task, prompt: &str, right: &[&str], wrong: &[&str]) {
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
fn arithmetic_and_scene_verifiers_judge_worked_cases() {
    let tasks = all();
    check(&*tasks[4], "3 * 5 + 2 * 9", &["16"], &["33", "0", "16 16"]);
    check(&*tasks[4], "( 3 * 5 + 3 ) * 9", &["9"], &["8"]);
    ["( 3 * 5", "3 * 5 )", "3 +", &"( ".repeat(100_000)]
        .iter()
        .for_each(|broken| check(&*tasks[4], broken, &[], &["15", "3"]));
    // 123 × 456 = 56,088.
    check(&*tasks[6], "3 2 1 * 6 5 4", &["8 8 0 6 5 0"], &["5 6 0 8 8", "8 8 0 6 5 1", "88 0 6 5", "8 8 0 6 5 +"]);
    let scene = |question| format!("red ring,blue square,,,green ring,red square,,,blue ring:{question}");
    check(&*tasks[7], &scene("how many ring"), &["3"], &["2", "5"]);
    check(&*tasks[7], &scene("how many yellow"), &["0"], &["1"]);
    check(&*tasks[7], &scene("is red ring left-of blue ring"), &["yes"], &["no"]);
    check(&*tasks[7], &scene("is red ring above blue square"), &["no"], &["yes"]);
    check(&*tasks[7], &scene("what colour is below right-of red ring"), &["green"], &["blue", "red"]);
    check(&*tasks[7], &scene("what colour is right-of right-of green ring"), &[], &["red", "green", "blue"]);
}

#[test]
fn countdown_takes_any_expression_that_uses_each_number_once() {
    let task = CountdownConfig::default().init().unwrap();
    let right = ["( 7 + 3 ) * 2", "2*(3+7)", "((7 + 3)) * 2"];
    let wrong =
        ["7 + 3 * 2", "20", "( 7 + 3 ) + ( 7 + 3 )", "( 7 + 3 ) * 2 )", "( 7 + 3 * 2", "7 3 2", &"(".repeat(100_000)];
    check(&task, "2 3 7 = 20", &right, &wrong);
    check(&task, "2 2 7 = 7", &["7 * 2 / 2", "2 - 2 + 7", "7 + ( 2 - 2 )"], &["7 / 2 * 2", "7 / ( 2 - 2 )", "7"]);
    check(&task, "1 2 7 = 4", &["7 - 2 - 1", "7 - ( 2 + 1 )"], &["7 - ( 2 - 1 )", "7 / 2 + 1"]);
    assert!(right.iter().all(|answer| task.canonical(answer) == task.canonical(right[0])));
    assert_ne!(task.canonical("7 - 2 - 1"), task.canonical("7 - 1 - 2"));
    assert_eq!(task.typed("7, 2, 3=20").unwrap(), "2 3 7 = 20");
    assert!(task.typed("7 2 = 20").unwrap_err().to_string().contains("give 3 numbers"));
    for example in (0..50).map(|seed| task.generate(&mut Streams::new(seed).rng())) {
        for (operation, result) in example.steps.iter().map(|step| step.split_once(" = ").unwrap()) {
            assert!(task.verify(&format!("{} = {result}", operation.replace(['+', '-', '*', '/'], "")), operation));
        }
        assert_eq!(example.steps[1].split(' ').next_back(), example.prompt.split(' ').next_back());
    }
}

#[test]
fn written_arithmetic_is_right_step_by_step() {
    let (tasks, mut rng) = (all(), Streams::new(0).rng());
    for (task, count) in [(&tasks[4], 3), (&tasks[5], 6)] {
        let example = task.generate(&mut rng);
        let steps: Vec<_> = example.steps.iter().filter_map(|step| step.split_once(" = ")).collect();
        assert!(steps.len() == count && steps.iter().all(|(sum, result)| task.verify(sum, result)));
        assert_eq!(steps[count - 1].1, example.answer);
    }
    let example = tasks[6].generate(&mut rng);
    assert!(example.steps.len() == 3 && example.steps[2].ends_with(&format!("( {} )", example.answer)));
}

#[test]
fn a_sudoku_has_one_solution_and_its_number_of_blanks() {
    let (task, mut rng) = (SudokuConfig::four().init().unwrap(), Streams::new(0).rng());
    let mut grids = Vec::new();
    sudoku::draw_solutions(&mut Grid(vec![0; 16]), usize::MAX, &mut grids, &mut rng);
    assert_eq!(grids.len(), 288);
    let grids: Vec<String> = grids.iter().map(Grid::to_string).collect();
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

#[test]
fn queens_have_their_known_numbers_of_solutions_and_conflicts() {
    let count = |size: usize| QueensConfig { size }.init().unwrap().solutions(&".".repeat(size * size)).unwrap().len();
    assert_eq!([4, 6, 8, 10].map(count), [2, 4, 92, 724]);
    let (task, problem) = (QueensConfig { size: 4 }.init().unwrap(), ".Q..............");
    assert_eq!(task.solutions(problem).unwrap(), [".Q.....QQ.....Q."]);
    // Right; the other solution, without the given queen; one on a diagonal and a column; too few; no board.
    let answers = [".Q.....QQ.....Q.", "..Q.Q......Q.Q..", ".Q.....QQ......Q", ".Q.....Q........", "Q"];
    assert_eq!(answers.map(|answer| task.conflicts(problem, answer).unwrap()), [0, 1, 1, 2, 5]);
}

#[test]
fn colourings_are_listed_once_for_all_renamings() {
    let (task, mut rng) = (ColouringConfig { nodes: 5, density: 0.4 }.init().unwrap(), Streams::new(0).rng());
    let every: Vec<String> =
        (0..243).map(|code| (0..5).map(|node| ['r', 'g', 'b'][code / 3usize.pow(node) % 3]).collect()).collect();
    for graph in (0..30).map(|_| task.generate(&mut rng).prompt) {
        let found: HashSet<_> =
            every.iter().filter(|one| task.verify(&graph, one)).map(|one| task.canonical(one)).collect();
        let listed = task.solutions(&graph).unwrap();
        assert!(found.len() == listed.len() && listed.iter().all(|one| found.contains(one)), "{graph}");
    }
    // The triangle 0, 1, 2.
    assert_eq!(["rgbrr", "rrbrr", "rrrrr", "r"].map(|one| task.conflicts("1100100000", one).unwrap()), [0, 1, 3, 3]);
    assert_eq!(task.solutions("1100100000").unwrap().len(), 9);
    let triangle = Example::new(".....1100100000", "rgbrr");
    let redrawn: HashSet<_> = (0..100).map(|_| task.augment(&triangle, &mut rng).unwrap().answer).collect();
    assert!(redrawn.len() == 9 && redrawn.iter().all(|one| task.verify(&triangle.prompt, one)));
}

#[test]
fn an_augmented_sudoku_is_another_with_its_solution() {
    let task = SudokuConfig { dropped_clues: 2, ..SudokuConfig::nine() }.init().unwrap();
    let (mut rng, blanks) = (Streams::new(0).rng(), |example: &Example| example.prompt.matches('.').count());
    let example = task.generate(&mut rng);
    let others: Vec<_> = (0..50).map(|_| task.augment(&example, &mut rng).unwrap()).collect();
    assert!(others.iter().all(|other| task.verify(&other.prompt, &other.answer)));
    assert_eq!(others.iter().map(|other| &other.answer).collect::<HashSet<_>>().len(), 50);
    assert_eq!(others.iter().map(|other| blanks(other) - blanks(&example)).collect::<HashSet<_>>(), [0, 1, 2].into());
}

#[test]
fn the_solver_finds_the_solution_or_says_why_not() {
    let (task, mut rng) = (
        SudokuConfig { min_blanks: 55, max_blanks: 55, ..SudokuConfig::nine() }.init().unwrap(),
        Streams::new(0).rng(),
    );
    for example in (0..10).map(|_| task.generate(&mut rng)) {
        let [puzzle, solution] = [example.prompt, example.answer].map(|text| Grid::parse(&text, 9).unwrap());
        assert_eq!((puzzle.solve(), puzzle.clone().search(&mut 54)), (Search::Solved(solution), Search::GaveUp));
    }
    assert_eq!(Grid::parse(&format!("{:.<81}", "12345678.........9"), 9).unwrap().solve(), Search::Impossible);
}

#[test]
fn only_training_problems_of_arithmetic_are_made_shorter() {
    let task = |easy_share| ArithmeticConfig { operands: 5, chained: true, easy_share, modulus: 7 }.init().unwrap();
    let drawn = |draw: &dyn Fn(&mut tacit_core::Rng) -> tacit_core::Example| -> Vec<_> {
        (0..100).map(|seed| draw(&mut Streams::new(seed).rng())).collect()
    };
    let (plain, mixed) = (task(0.0), task(0.5));
    let training = drawn(&|rng| mixed.generate_training(rng));
    assert!(training.iter().all(|example| mixed.verify(&example.prompt, &example.answer)));
    assert_eq!(training.iter().map(|example| example.steps.len()).collect::<HashSet<_>>(), (1..=4).collect());
    assert_eq!(drawn(&|rng| mixed.generate_test(rng)), drawn(&|rng| plain.generate_training(rng)));
}
