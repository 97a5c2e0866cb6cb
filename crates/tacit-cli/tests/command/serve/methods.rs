//! Every method answers as `tacit generate` does.

use super::*;

/// The recipe's key behind a method's budget.
fn key_of(method: &str, budget: &str) -> String {
    let main = method.trim_end_matches("+mutor").rsplit('+').next().unwrap();
    let key = match (main, budget) {
        ("pause", _) => "tokens",
        ("looped", _) => "loops",
        ("dart", _) => "silent_tokens",
        ("codi", _) => "thoughts",
        ("coconut", _) => "thoughts_per_step",
        ("ladi", _) => "eval_steps",
        ("star-ldm", _) => "plan_steps",
        ("mdlm" | "diladiff", _) => "decode_steps",
        (_, "width") => "trajectories",
        _ => budget,
    };
    format!("{main}.{key}")
}

#[test]
fn each_method_answers_as_generate_does_alone_and_among_others() {
    let runs = fs::read_dir(stored_runs::stored(1)).unwrap().flatten().filter(|entry| entry.path().is_dir());
    for method in runs.map(|entry| entry.file_name().into_string().unwrap()) {
        let place = with_stored(&method);
        let server = Server::start(&place, "run");
        let mut cases = vec![(json!({"temperature": 0}), "--temperature 0".to_owned())];
        // The stored runs are barely trained, so only samples tell much.
        cases.push((json!({"temperature": 1, "seed": 5}), "--temperature 1 --seed 5".into()));
        for budget in status_and_json(server.get("/v1/models")).1["data"][0]["budgets"].as_array().unwrap() {
            let name = budget["name"].as_str().unwrap();
            let [amount, step] = ["amount", "step"].map(|key| budget[key].as_u64().unwrap());
            let value = if method == "coconut" { amount / step + 1 } else { amount + step };
            let flags = format!("--temperature 0.1 --seed 1 --set {}={value}", key_of(&method, name));
            cases.push((json!({name: amount + step, "temperature": 0.1, "seed": 1}), flags));
        }
        let expected: Vec<_> =
            cases.iter().map(|case| place.json(&format!("generate run --prompt twice {}", case.1))).collect();
        let check = |case: usize| {
            let choice = &server.answer(TEXT, &with(&cases[case].0, json!({"prompt": "twice"})))["choices"][0];
            let chunks = server.chunks(CHAT, &with(&cases[case].0, user("twice")));
            let expected = &expected[case];
            assert_eq!(
                [&choice["text"], &choice["finish_reason"]],
                [&expected["text"], &expected["finish_reason"]],
                "{method}"
            );
            assert_eq!(joined(&chunks, 0, "/delta/content"), expected["text"], "{method} {}", cases[case].1);
        };
        (0..cases.len()).for_each(check);
        std::thread::scope(|scope| {
            for client in 0..16 {
                let other = json!({"prompt": format!("twice {client}"), "max_tokens": 1 + client, "temperature": 1});
                let server = &server;
                scope.spawn(move || server.answer(TEXT, &other));
                let case = client % cases.len();
                scope.spawn(move || check(case));
            }
        });
        assert!(server.answer(CHAT, &with(&user("twice"), json!({"views": true})))["choices"][0]["views"].is_array());
    }
}

#[test]
fn a_budget_changes_the_thinking_up_to_its_cap() {
    let place = with_stored("lookahead");
    let server = Server::start(&place, "run --set lookahead.latents=2 --max-thinking 3");
    let ask = |latents: usize| json!({"prompt": "twice", "latents": latents, "thought": true, "views": true});
    for latents in [1, 2, 6] {
        let choice = &server.answer(TEXT, &ask(latents))["choices"][0];
        let generated = place.json(&format!("generate run --prompt twice --thought --set lookahead.latents={latents}"));
        assert_eq!(choice["thought"], generated["thought"]);
        assert_eq!(
            [&choice["thought"], &choice["views"][0]["rows"]].map(|it| it.as_array().unwrap().len()),
            [latents; 2]
        );
    }
    let (status, refusal) = status_and_json(server.post(TEXT, ask(7)));
    assert_eq!((status, &refusal["error"]["message"]), (400, &json!("latents is 7; use a value from 1 to 6")));
}

#[test]
fn an_image_comes_as_a_data_url_and_in_no_other_way() {
    let place = Place::new();
    place.text("data --task scenes --count 2 --out album");
    place.text(&format!("train amvl-scenes --steps 2 {TINY} --out run"));
    // One thread must do for both the model and the image.
    let server = Server::of(place.command("serve run --port 0 --json").env("RAYON_NUM_THREADS", "1"));
    let ask = |url: &str| {
        let parts = json!([{"type": "text", "text": "how many red"}, {"type": "image_url", "image_url": {"url": url}}]);
        json!({"messages": [{"role": "user", "content": parts}], "logprobs": true, "temperature": 1, "seed": 3})
    };
    let example = |number| place.path(&format!("album/images/00000{number}.png")).display().to_string();
    let inlined = |number| {
        let mut asked = tacit_core::Example::default();
        asked.pixels = Some(tacit_data::images::open(&example(number)).unwrap().into());
        server.answer(CHAT, &ask(&tacit_data::images::inlined(asked).image))["choices"][0].clone()
    };
    let mut generate = place.command(&format!("generate run --json --temperature 1 --seed 3 --image {}", example(1)));
    let generated: Value =
        serde_json::from_slice(&generate.args(["--prompt", "how many red"]).output().unwrap().stdout).unwrap();
    assert_eq!(inlined(1)["message"]["content"], generated["text"]);
    assert_ne!(inlined(1)["logprobs"], inlined(2)["logprobs"]);
    for url in [
        example(1),
        format!("file://{}", example(1)),
        format!("{}/health", server.url),
        "data:image/png;base64,AAAA".into(),
    ] {
        assert_eq!(status_and_json(server.post(CHAT, ask(&url))).0, 400, "{url}");
    }
    assert!(!server.get("/metrics").send().unwrap().text().unwrap().contains("/health"));
}

#[test]
fn an_answer_that_fills_the_context_still_has_its_views() {
    let place = with_stored("coconut");
    let server = Server::start(&place, "run --set model.context=40");
    for (symbols, views) in [(30, 2), (39, 0)] {
        let asked = json!({"prompt": "t".repeat(symbols), "max_tokens": 99, "logit_bias": {"5": 100}, "views": true});
        let choice = &server.answer(TEXT, &asked)["choices"][0];
        assert_eq!((&choice["finish_reason"], choice["views"].as_array().unwrap().len()), (&json!("length"), views));
    }
}
