//! The public tasks' files, and the checks on a score.

use super::*;

const PROSQA: &str = r#"[{"question": "Tom is a impus. Eva is a gorpus. Every impus is a lempus. Is Tom a gorpus or lempus?",
    "answer": "Tom is a lempus.", "steps": ["Tom is a impus.", "Every impus is a lempus."],
    "idx_to_symbol": ["Tom", "Eva", "impus", "gorpus", "lempus"], "edges": [[0, 2], [1, 3], [2, 4]],
    "root": 0, "target": 4, "neg_target": 3}]"#;
const PATHS: &str = "1,2|4,7|0,4|0,1/0,7=0,4,7\n";
const PRODUCTS: &str = "2 0 0 1 * 3 0 0 1||6 0 0 3 0 + 0 0 0 0 0 0 ( 6 0 0 3 0 0 ) + 0 0 0 0 0 0 0 ( 6 0 0 3 0 0 0 ) + 0 0 0 2 0 0 1 0 #### 6 0 0 5 0 0 1 0\n";
const COUNTDOWN: &str = "{\"input\": \"1,2,4,6,24\", \"output\": \"6*4=24,2-1=1,24*1=24\"}\n";

#[test]
fn a_cold_start_can_leave_the_steps_out() {
    let place = Place::new();
    place.write("row.jsonl", r#"{"prompt": "a", "steps": ["b"], "answer": "c"}"#);
    let data = "--data row.jsonl --set validation_file=row.jsonl --set test_file=row.jsonl";
    for (skips, steps) in [(false, Some("b")), (true, None)] {
        let small = "--steps 1 --set stage_steps=100 --set layers=1 --set warmup_steps=5 --set temperature=0";
        place.json(&format!("train --method grpo {data} {small} --set data.skip_steps={skips} --out {skips}"));
        place.json(&format!("eval {skips} --predictions out.jsonl"));
        let line: Value = serde_json::from_slice(&place.read("out.jsonl")).unwrap();
        assert_eq!((line["steps"].as_str(), line["prediction"].as_str()), (steps, Some("c")), "{line}");
    }
    for method in ["cot", "dart", "coconut", "icot", "codi", "ladi"] {
        place.fails(2, &format!("train --method {method} {data} --set data.skip_steps=true"), "data.skip_steps");
    }
}

#[test]
fn a_model_reads_its_tasks_published_file_and_answers_in_that_form() {
    let place = Place::new();
    for (task, file, row, answer) in [
        ("prosqa", "prosqa.json", PROSQA, "Tom is a lempus."),
        ("pathstar", "paths.txt", PATHS, "0,4,7"),
        ("mult4", "products.txt", PRODUCTS, "6 0 0 5 0 0 1 0"),
        ("countdown4", "countdown.jsonl", COUNTDOWN, "6*4=24,2-1=1,24*1=24"),
    ] {
        // As Notepad saves it. The model learns the one row by heart.
        place.write(file, format!("\u{feff}{}", row.replace('\n', "\r\n")));
        let files = format!("--data {file} --set validation_file={file} --set test_file={file}");
        let small = "--steps 100 --batch-size 1 --set layers=1 --set warmup_steps=5 --set test_examples=2";
        place.json(&format!("train ntp-{task} {files} {small} --out {task}"));
        let result = place.json(&format!("eval {task} --data {file} --predictions out.jsonl"));
        let line: Value = serde_json::from_slice(&place.read("out.jsonl")).unwrap();
        assert!(result["accuracy"] == 1.0 && line["prediction"] == answer && line["answer"] == answer, "{line}");
        assert_eq!(place.json(&format!("score --task {task} --data {file} --predictions out.jsonl"))["accuracy"], 1.0);
        let typed = place.command(&format!("generate {task} --prompt")).arg(line["prompt"].as_str().unwrap()).output();
        assert_eq!(String::from_utf8_lossy(&typed.unwrap().stdout).trim(), answer);
    }
    let result = place.json("eval prosqa --data prosqa.json");
    assert!(result["shortcut_accuracy"] == 1.0 && result["accuracy_without_shortcut"].is_f64(), "{result}");

    place.write("other.jsonl", "{\"prediction\": \"2+6=8,4-1=3,3*8=24\"}");
    assert_eq!(place.json("score --task countdown4 --data countdown.jsonl --predictions other.jsonl")["accuracy"], 1.0);
    place.write("wrong.txt", format!("{PATHS}1,2|0,1/0,2=0,2\n"));
    place.fails(2, "eval pathstar --data wrong.txt", "wrong.txt, line 2: this answer does not solve");
    place.fails(2, "eval mult4 --data countdown.jsonl", "line 1: give two factors of 4 spaced digits");
}

#[test]
fn a_task_is_tested_on_a_file_and_never_trains_on_its_problems() {
    let place = Place::new();
    let tiny = "--task pathstar --set pathstar.length=2 --set pathstar.labels=6";
    place.write("test.jsonl", place.text(&format!("data {tiny} --count 12")));
    let recipe = tacit::Recipe::new("ntp").with_task("pathstar").set("pathstar.length", 2).set("pathstar.labels", 6);
    let recipe = recipe.set_all(["validation_examples=2", "test_examples=2", "steps=1"]);
    let recipe = recipe.set("test_file", place.path("test.jsonl").display()).resolve(&Default::default()).unwrap();
    let plan = tacit::Plan::new(&recipe, place.path("run"), tacit::Context::default()).unwrap();
    let prompts = |sequences: &[tacit_core::Sequence]| -> std::collections::HashSet<_> {
        sequences.iter().map(|sequence| sequence.prompt.tokens.clone()).collect()
    };
    let trained = prompts(&tacit_core::Data::training(&**plan.data(), 0..2000).unwrap());
    assert!(plan.data().test().len() == 12 && trained.len() > 50 && trained.is_disjoint(&prompts(plan.data().test())));
}

#[test]
fn only_a_method_that_thinks_is_scored_without_its_thoughts() {
    let place = Place::new();
    for (method, thinks) in [("ntp", false), ("icot", false), ("cot", true), ("lookahead+mutor", true), ("codi", true)]
    {
        let plain = place.json(&format!("train --method {method} --task pathstar --steps 2 {TINY} --out {method}"));
        let ablated = place.json(&format!("eval {method} --set eval.ablate_thoughts=true"));
        for key in ["accuracy_without_thoughts", "accuracy_with_swapped_thoughts"] {
            assert!(plain[key].is_null() && ablated[key].is_f64() == thinks, "{method}: {ablated}");
        }
    }
}

#[test]
fn a_model_that_is_too_small_for_the_generated_problems_keeps_its_result() {
    let place = Place::new();
    place.write("small.json", PROSQA);
    let files = "--data small.json --set validation_file=small.json --set test_file=small.json";
    let result = place.json(&format!("train ntp-prosqa {files} --steps 1 {TINY} --set model.context=32"));
    assert!(result["shortcut_accuracy"] == 1.0 && result["accuracy_without_shortcut"].is_null(), "{result}");
}

#[test]
fn a_model_from_an_unfinished_curriculum_says_so() {
    let place = Place::new();
    place.json(&format!("train icot-pathstar --steps 2 {TINY} --set train.curriculum.advance=learned --out run"));
    assert!(ending(&mut place.command("eval run")).1.contains("at level 0 of its curriculum's 4"));
    place.json("train --resume run --steps 3 --set train.curriculum.advance=schedule");
    assert!(!ending(&mut place.command("eval run")).1.contains("curriculum"));
}

#[test]
fn the_public_suite_tests_on_the_published_files() {
    let place = Place::new();
    for (file, row) in [
        ("prosqa-4hop/prosqa_test_graph_4_coconut.json", PROSQA),
        ("mult4x4/test_bigbench.txt", PRODUCTS),
        ("mult5x5/test_bigbench.txt", "2 0 0 0 1 * 3 0 0 0 1||6 0 0 0 3 0 #### 6 0 0 0 5 0 0 0 1 0\n"),
        ("countdown/cd4_test.jsonl", COUNTDOWN),
    ] {
        fs::create_dir(place.path(file).parent().unwrap()).unwrap();
        place.write(file, row);
    }
    let small = "--steps 1 --seeds 1 --batch-size 2 --set layers=1 --set validation_examples=2 --set eval.max_tokens=4";
    let results = place.json(&format!("bench public {small} --set test_examples=3"));
    for row in results["results"].as_array().unwrap() {
        assert_eq!(row["examples"], if row["task"] == "pathstar" { 3 } else { 1 }, "{row}");
    }
    assert_eq!(results["references"][0]["floors"]["shortcut"], 1.0);

    let row = |n: u32| format!("{}\n", serde_json::json!({"prompt": n, "steps": ["a", "b"], "answer": n % 3}));
    place.write("steps.jsonl", (0..40).map(row).collect::<String>());
    let worded = "bench worded --model model --data steps.jsonl";
    let text = place.with_model("llama3").text(&format!("{worded} --steps 1 --batch-size 2 --set eval.max_tokens=4"));
    assert!(text.contains("| coconut ") && text.contains("Floor: the untuned base model"), "{text}");
}

#[test]
fn every_row_of_the_worded_suite_trains_as_next_token_training_does() {
    let place = Place::new();
    let section = |recipe: &str| place.text(&format!("recipes {recipe}")).split("[train]").nth(1).unwrap().to_owned();
    let training = |recipe: &str| section(recipe).split("\n[").next().unwrap().to_owned();
    let rows: Vec<_> = include_str!("../../../tacit-bench/suites/worded.toml").split("recipe = \"").skip(1).collect();
    assert!(rows.len() > 1);
    for row in rows {
        assert_eq!(training(row.split('"').next().unwrap()), training("ntp-text"), "{row}");
    }
    place.fails(2, "recipes nothing-text", "there is no recipe");
}
