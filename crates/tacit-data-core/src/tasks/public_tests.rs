//! The tasks that have their papers' published forms.

use std::collections::HashSet;

use tacit_core::{Example, Streams, Task, Tokenizer};

use super::equations::solved;
use super::published::is_published;
use super::tests::check;
use super::*;
use crate::{Split, TrainedTokenizer};

const RULES: &str = "Tom is a impus. Every impus is a lempus. Every lempus is a terpus. Eva is a gorpus. Every gorpus is a lempus. Eva is a wumpus.";

fn drawn(task: &dyn Task, split: Split, count: u64) -> Vec<Example> {
    (0..count).map(|seed| split.draw(task, Streams::new(seed)).unwrap()).collect()
}

fn prosqa() -> ProsQa {
    ProsQaConfig::default().init().unwrap()
}

#[test]
fn answers_verify_and_come_back_from_their_tokens() {
    let tasks: [Box<dyn Task>; 6] = [
        Box::new(ProsQaConfig { easy_share: 0.5, balanced_share: 0.5, ..ProsQaConfig::default() }.init().unwrap()),
        Box::new(PathStarConfig::default().init().unwrap()),
        Box::new(PathStarConfig { arms: 5, ..PathStarConfig::default() }.init().unwrap()),
        Box::new(MultConfig { easy_share: 0.5, ..MultConfig::five() }.init().unwrap()),
        Box::new(EquationsConfig::default().init().unwrap()),
        Box::new(EquationsConfig { numbers: 5 }.init().unwrap()),
    ];
    for task in tasks {
        let tokenizer = TrainedTokenizer::for_task(&*task).unwrap();
        let symbols = |text: &str| tokenizer.decode(&tokenizer.text(text).unwrap());
        for Example { prompt, steps, answer, .. } in drawn(&*task, Split::Train, 60) {
            assert!(task.verify(&prompt, &answer) && task.verify(&symbols(&prompt), &symbols(&answer)), "{prompt}");
            assert!(!task.verify(&prompt, "") && !task.verify("", &answer) && task.typed(&answer).is_err());
            assert_eq!(task.typed(&prompt).unwrap(), prompt);
            assert_eq!(task.spelled_out(&prompt, &symbols(&answer)), answer);
            assert_eq!(task.spelled_out(&prompt, &answer), answer);
            assert!(steps.iter().chain([&prompt]).all(|text| !symbols(text).contains('\u{fffd}')), "{prompt}");
        }
    }
}

#[test]
fn prosqa_is_judged_by_the_final_choice() {
    let task = prosqa();
    let question = format!("{RULES} Is Tom a wumpus or terpus?");
    let right = ["Tom is a terpus.", "terpus", "gorpus terpus"];
    check(&task, &question, &right, &["Tom is a wumpus.", "Tom is a lempus.", "terpus wumpus", "Tom is a zebra."]);
    let symbols = "Tom impus impus lempus lempus terpus Eva gorpus gorpus lempus Eva wumpus ? wumpus ? terpus Tom";
    assert_eq!(task.notation().unwrap()(&question), symbols);
    assert!(task.typed(&question.replace("gorpus", "zebra")).unwrap_err().to_string().contains("\"zebra\""));

    let shortcut = |question| task.shortcut(&format!("{RULES} {question}")).unwrap();
    let asked = ["Is Tom a wumpus or terpus?", "Is Tom a impus or wumpus?", "Is Eva a impus or lempus?"];
    assert_eq!(asked.map(shortcut), [1.0, 0.5, 1.0]);
    assert_eq!(
        task.shortcut("Tom is a impus. Eva is a gorpus. Every gorpus is a lempus. Is Tom a impus or lempus?"),
        Some(0.0)
    );
    assert_eq!(
        task.identity(&question),
        task.identity(&format!("{RULES} Is Eva a impus or gorpus?").replace("Tom", "Max"))
    );
    assert_ne!(task.identity(&question), task.identity(&format!("Tom is a terpus. {question}")));
}

/// The public validation file of 3 and 4 hops has 36.3 rules and 3.52 hops, and its shortcut is worth 92%.
#[test]
fn prosqas_graphs_are_like_the_published_and_the_balanced_ones_have_no_shortcut() {
    let task = prosqa();
    let mean = |examples: &[Example], of: &dyn Fn(&Example) -> f64| examples.iter().map(of).sum::<f64>() / 600.0;
    let plain = drawn(&task, Split::Train, 600);
    assert!((34.0..38.0).contains(&mean(&plain, &|it| it.prompt.matches('.').count() as f64)));
    assert_eq!(plain.iter().map(|it| it.steps.len()).collect::<HashSet<_>>(), [3, 4].into());
    let shortcut = |example: &Example| task.shortcut(&example.prompt).unwrap();
    assert!((0.78..0.95).contains(&mean(&plain, &shortcut)), "{}", mean(&plain, &shortcut));
    let balanced = drawn(&*task.without_shortcut().unwrap(), Split::Train, 600);
    assert!((0.46..0.54).contains(&mean(&balanced, &shortcut)), "{}", mean(&balanced, &shortcut));
}

#[test]
fn pathstar_has_two_tokens_for_an_edge() {
    let task = PathStarConfig::default().init().unwrap();
    let problem = "1,2|4,7|0,4|0,1/0,7=";
    check(&task, problem, &["0,4,7", "0 4 7"], &["4,7", "0,1,2", "0,7", "1,4,7", "0,4,7,7", "0,4,x"]);
    assert_eq!(task.notation().unwrap()(problem), "1 2 4 7 0 4 0 1 / / 0 7");
    assert_eq!(task.shortcut(problem), Some(0.5));
    assert!(task.typed("1,50/1,50=").is_err() && task.typed("1,2|3/1,2=").is_err());
}

#[test]
fn multiplication_has_the_published_chain_and_never_a_published_problem() {
    let task = MultConfig { easy_share: 1.0, ..MultConfig::default() }.init().unwrap();
    for example in drawn(&task, Split::Test, 20) {
        assert_eq!(example.steps.join(" ").split(' ').count(), 46);
        assert!(!example.prompt.contains("0 *") && !example.prompt.ends_with('0'), "a test problem is never easier");
    }
    assert!(drawn(&task, Split::Train, 20).iter().any(|example| example.prompt.ends_with('0')));
    assert!(is_published(&task.identity("1 6 3 6 * 7 6 9 2")) && !is_published(&task.identity("1 6 3 6 * 7 6 9 3")));

    // The first factors of one seed in 20,000 are a published problem's.
    let plain = MultiplicationConfig { digits: 4 }.init().unwrap();
    let prompt = |task: &dyn Task, seed| task.generate(&mut Streams::new(seed).rng()).prompt;
    let seed = (0..).find(|&seed| is_published(&task.identity(&prompt(&plain, seed)))).unwrap();
    assert!(prompt(&task, seed) != prompt(&plain, seed) && prompt(&task, seed + 1) == prompt(&plain, seed + 1));
}

#[test]
fn countdown_checks_the_numbers_that_were_used() {
    let task = EquationsConfig::default().init().unwrap();
    let wrong = [
        "6*4=24",                 // 1 and 2 are left.
        "6*4=24,24*1=24,24*1=24", // 1 is used twice.
        "8*3=24,2-1=1,24*1=24",   // 8 and 3 were not given.
        "6+4=24,2-1=1,24*1=24",   // It is false.
        "6/4=1,2-1=1,1+1=2",      // It is inexact.
        "6*4=24,2-1=1,24+1=25",   // It misses the target.
        "6*4=24,2-1=1,24*1=24,",
        "6*4=24,2-1=1,24*+1=24",
    ];
    check(&task, "1,2,4,6,24", &["6*4=24,2-1=1,24*1=24", "2-1=1, 4/1=4, 4*6=24", "2+6=8,4-1=3,3*8=24"], &wrong);
    // Sums come before products, and results go last.
    assert_eq!(solved(&[1, 2, 12], 25).unwrap().answer, "2*12=24,1+24=25");
    assert_eq!(solved(&[1, 1, 1], 25), None);
    assert_eq!(solved(&[2, 33, 87, 71], 47).unwrap().steps, ["35,31,", "158,16,"]);

    let targets = |split| -> HashSet<i64> {
        drawn(&task, split, 200).iter().map(|it| it.prompt.rsplit(',').next().unwrap().parse().unwrap()).collect()
    };
    assert_eq!(targets(Split::Test), [14, 39, 41, 57, 62, 81, 87, 89, 96].into());
    assert!(targets(Split::Train).len() > 60 && targets(Split::Train).is_disjoint(&targets(Split::Test)));
}

#[test]
#[ignore = "needs the public files, in the folder that TACIT_PUBLIC_FILES names"]
fn the_public_files_are_held_out_and_countdowns_search_gives_their_answers() {
    let folder = std::path::PathBuf::from(std::env::var("TACIT_PUBLIC_FILES").unwrap());
    let read = |name: &str, task: &dyn Task| {
        let mut examples = Vec::new();
        let mut keep = |row: crate::files::Row| {
            examples.push(row.example);
            Ok(())
        };
        crate::files::problems::read_each(&folder.join(name), task, &Default::default(), &mut keep).unwrap();
        examples
    };
    let [four, five] = [MultConfig::default(), MultConfig::five()].map(|config| config.init().unwrap());
    let sets: [(_, &dyn Task); 4] =
        [("prosqa", &prosqa()), ("prosqa-4hop", &prosqa()), ("mult4x4", &four), ("mult5x5", &five)];
    for (name, task) in sets {
        assert!(read(name, task).iter().all(|example| is_published(&task.identity(&example.prompt))), "{name}");
    }
    for numbers in 3..=5 {
        for example in read(&format!("countdown/cd{numbers}_test.jsonl"), &EquationsConfig { numbers }.init().unwrap())
        {
            let given: Vec<_> = example.prompt.split(',').map(|number| number.parse().unwrap()).collect();
            assert_eq!(solved(&given[..numbers], given[numbers]).unwrap().answer, example.answer);
        }
    }
}
