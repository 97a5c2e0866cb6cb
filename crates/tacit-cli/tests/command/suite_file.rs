//! A suite that the user wrote.

use super::*;

const SUITE: &str = r#"
[[tables]]
title = "Weights | of <b>MuToR</b>"
set = ["data.test_examples=5"]
columns = [["Register loss", "register_loss"]]
rows = [
    { recipe = "ntp-star", label = "../plain | one" },
    { recipe = "small.toml", set = ["mutor.weight=0.2"], seeds = 1 },
]
"#;
const FLAGS: &str = "--steps 2 --seeds 2 --batch-size 4 --set model.width=16 --set validation_examples=4";

#[test]
fn it_trains_its_rows_and_keeps_them() {
    let place = Place::new();
    fs::create_dir(place.path("plans")).unwrap();
    // As Notepad saves it.
    place.write("plans/mine.toml", format!("\u{feff}{}", SUITE.replace('\n', "\r\n")));
    place.write("plans/small.toml", "method = 'mutor'\ntask = 'star'\nmodel.layers = 1\n");
    let results = place.json(&format!("bench plans/mine.toml {FLAGS}"));
    let [plain, own] = &results["results"].as_array().unwrap()[..] else { panic!("{results}") };
    assert_eq!([&plain["seeds"], &own["seeds"]], [&serde_json::json!([11, 12]), &serde_json::json!([11])]);
    assert!(own["method"] == "mutor" && own["examples"] == 5 && own["runs"][0]["register_loss"].is_f64());
    assert_eq!(fs::read_dir(place.path("runs/bench")).unwrap().count(), 1, "a label leads nowhere else");
    let folder = place.path("runs/bench/mine").join(own["folders"][0].as_str().unwrap());
    assert!(fs::read_to_string(folder.join("recipe.toml")).unwrap().contains("weight = 0.2"));

    let table = place.text(&format!("bench plans/mine.toml {FLAGS}"));
    assert!(table.contains(r"| ../plain \| one ") && table.contains(r"of \<b>"), "{table}");
    assert!(!String::from_utf8(place.read("runs/bench/mine/report.html")).unwrap().contains("<b>MuToR"));
    assert_eq!(place.json(&format!("bench plans/mine.toml {FLAGS}")), results, "finished runs are kept");
}

#[test]
fn a_mistake_in_it_is_named_before_anything_trains() {
    let place = Place::new();
    let rows = |rows: &str| format!("[[tables]]\ntitle = 't'\nrows = [{rows}]\n");
    for (suite, words) in [
        (String::new(), "s.toml has no tables"),
        ("method = 'ntp'".into(), "train a recipe with `tacit train`"),
        ("format = 2".into(), "upgrade tacit"),
        (rows(""), "has no rows"),
        (rows("{ recipy = 'ntp-star' }"), "line 3"),
        (rows("{ recipe = 'ntp-star' }, { recipe = 'ntp-stra' }"), "s.toml: the row \"ntp-stra\": there is no recipe"),
        (rows("{ recipe = 'gone.toml' }"), "cannot read gone.toml"),
        (rows("{ recipe = 'ntp-star', seeds = 0 }"), "use a value from 1 to 100"),
        (rows("{ recipe = 'ntp-star', set = ['train.stpes=1'] }"), "did you mean train.steps"),
        (rows("{ recipe = 'ntp-star', branches = true }"), "no stage of reinforcement learning"),
        (rows("{ recipe = 'grpo-star', trunk = 'ntp-star' }, { recipe = 'ntp-star' }"), "has the same recipe"),
        (rows("{ recipe = 'ntp-star', against = ['pause'] }, { recipe = 'pause-star' }"), "one of [\"pause-star\"]"),
        (rows("{ recipe = 'ntp-star' }") + "plot = ['loss', 'seconds']", "add both keys to `columns`"),
        (rows("{ recipe = 'ntp-star' }") + "solved = 95", "solved of \"t\""),
        (rows("{ recipe = 'ntp-star', label = 'a' }, { recipe = 'pause-star', label = 'A' }"), "another `label`"),
    ] {
        place.write("s.toml", suite);
        place.fails(2, "bench s.toml --steps 1", words);
    }
    assert!(!place.path("runs").exists());
}

#[test]
fn a_timed_table_stands_between_its_floors_and_the_published_scores() {
    let place = Place::new();
    let table = "[[tables]]\ntitle = 't'\nfloors = true\nminutes = 0.02\nset = ['pathstar.arms=4', 'test_examples=8']\n\
        published = [{ label = 'Theirs', accuracy = 'near 100', cost = '5e16' }]\n";
    place.write("s.toml", format!("{table}rows = [{{ recipe = 'ntp-pathstar', seeds = 1 }}]"));
    let small = "--batch-size 2 --set model.width=16 --set validation_examples=2";
    let timed = place.json(&format!("bench s.toml {small}"));
    assert!(timed["results"][0]["folders"][0].as_str().unwrap().contains("-0.02-minutes-"), "{timed}");
    assert_eq!(timed["references"][0]["floors"]["shortcut"], 0.25);
    let text = place.text(&format!("bench s.toml {small} --steps 3"));
    let line = |start: &str| text.lines().find(|line| line.starts_with(start)).unwrap().replace(' ', "");
    assert!(
        line("| Floor: the task's shortcut").contains("|25.0|") && line("| ntp-pathstar").contains("|3|"),
        "{text}"
    );
    assert_eq!(line("| Theirs"), "|Theirs|near100|5e16|");

    place.write("s.toml", format!("{table}rows = [{{ recipe = 'ntp-star', as_long_as = 'mutor-star' }}]"));
    place.fails(2, "bench s.toml", "take no `as_long_as`");
}

#[test]
fn a_table_counts_its_solved_runs_and_sets_one_row_against_another() {
    let place = Place::new();
    let rows: String = (0..300).map(|at| format!("{{\"prompt\": \"{at}\", \"answer\": \"y\"}}\n")).collect();
    place.write("yes.jsonl", rows);
    place.write("r.toml", "method = 'ntp'\ndata.file = 'yes.jsonl'\ntrain.validate_every = 5\ntrain.warmup_steps = 0");
    place.write(
        "s.toml",
        "[[tables]]\ntitle = 't'\nsolved = 0.95\nset = ['train.stop_accuracy=1']\nrows = [
            { recipe = 'r.toml', label = 'slow', set = ['train.learning_rate=1e-9'] },
            { recipe = 'r.toml', label = 'fast', set = ['train.learning_rate=0.01'], against = ['slow'] }]",
    );
    let bench = "bench s.toml --steps 100 --seeds 2 --set model.width=16";
    let results = place.json(bench);
    let steps = [0, 1].map(|row| results["results"][row]["steps"].as_u64().unwrap());
    assert!(steps[0] == 100 && steps[1] < 100, "{steps:?}");
    let difference = &results["differences"][0];
    assert!(difference["difference"] == 1.0 && difference["interval"][0].as_f64() > Some(0.0), "{difference}");
    let text = place.text(bench).replace(' ', "");
    assert!(["|0of2||", "|2of2|", "|fast|slow|100.0points|"].iter().all(|cells| text.contains(cells)), "{text}");
}

#[test]
fn a_table_plots_one_column_against_another() {
    let place = Place::new();
    place.write(
        "s.toml",
        r#"[[tables]]
        title = 't'
        columns = [['Loss <b>', 'loss'], ['Updates', 'step']]
        plot = ['step', 'loss']
        set = ['model.width=16', 'validation_examples=2', 'test_examples=2', 'train.batch_size=2']
        rows = [
            { recipe = 'ntp-star', set = ['train.steps=1'], line = "a & \u001bb" },
            { recipe = 'ntp-star', set = ['train.steps=2'], line = "a & \u001bb" },
            { recipe = 'pause-star', set = ['train.steps=3'] },
        ]"#,
    );
    assert!(place.text("bench s.toml --seeds 1").contains("(plot-1.svg)"));
    let svg = String::from_utf8(place.read("runs/bench/s/plot-1.svg")).unwrap();
    let counts = ["Loss &lt;b&gt;", "Updates", "a &amp;  b", "pause-star", "<circle"].map(|it| svg.matches(it).count());
    // A circle for each row, and one for each line in the legend.
    assert_eq!(counts, [1, 1, 1, 1, 5], "{svg}");
}

#[test]
fn a_row_takes_its_trunks_settings_and_cold_start() {
    let place = Place::new();
    place.write(
        "s.toml",
        "[[tables]]\ntitle = 't'\nset = ['validation_examples=2', 'test_examples=2', 'eval.samples=2']\nrows = [
            { recipe = 'grpo-countdown', label = 'a', set = ['model.width=16', 'stage_steps=[3]', 'train.steps=1'] },
            { recipe = 'grpo-countdown', label = 'b', trunk = 'a', set = ['train.steps=2'] }]",
    );
    let results = place.json("bench s.toml --seeds 1");
    let [trunk, branch] = [0, 1].map(|row| &results["results"][row]);
    assert!(trunk["parameters"] == branch["parameters"] && trunk["steps"] == 4 && branch["steps"] == 5, "{results}");
    let metrics = place.read(&format!("runs/bench/s/{}/metrics.jsonl", branch["folders"][0].as_str().unwrap()));
    assert!(!String::from_utf8(metrics).unwrap().contains("cold_start"), "the branch trains no cold start");
}
