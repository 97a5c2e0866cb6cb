//! Bad requests, and who may send any.

use super::*;

#[track_caller]
fn check(request: RequestBuilder, status: u16, words: &str) {
    let (found, body) = status_and_json(request);
    let error = &body["error"];
    assert!(found == status && error["message"].as_str().unwrap().contains(words), "{found}: {body}");
    assert!(error.as_object().unwrap().keys().eq(["message", "type", "param", "code"]));
}

#[test]
fn a_bad_request_gets_an_error_that_names_its_fault() {
    let place = with_stored("lookahead");
    let server = Server::start(&place, "run --name mine");
    let context = status_and_json(server.get("/v1/models/mine")).1["max_model_len"].as_u64().unwrap() as usize;
    for (fields, words) in [
        (json!({"prompt": null}), "prompt is missing"),
        (json!({"prompt": ""}), "the prompt is empty"),
        (json!({"prompt": []}), "prompts times n is 0"),
        (json!({"prompt": [[]]}), "the prompt is empty"),
        (json!({"prompt": [1, "a"]}), "list of token ids"),
        (json!({"prompt": [9999]}), "outside the vocabulary"),
        (json!({"prompt": "t".repeat(context)}), "the context holds"),
        (json!({"prompt": "t".repeat(1 << 20)}), "bytes, and this model takes"),
        (json!({"prompt": vec!["t"; 65], "n": 2}), "prompts times n is 130"),
        (json!({"max_tokens": 0}), "max_tokens is 0"),
        (json!({"max_tokens": -1}), "max_tokens must be a whole number"),
        (json!({"max_tokens": 1u64 << 40}), "from 0 to 4096"),
        (json!({"temperature": "hot"}), "temperature must be a number"),
        (json!({"top_p": 1.5}), "top_p is 1.5"),
        (json!({"n": 128, "logprobs": 20, "max_tokens": 999}), "log-probabilities; ask for fewer"),
        (json!({"n": 0}), "n is 0"),
        (json!({"stop": [""]}), "stop takes"),
        (json!({"logit_bias": {"9999": 1}}), "logit_bias must be"),
        (json!({"depth": 2}), "set latents instead"),
        (json!({"tools": [{"type": "function"}]}), "does not support tools"),
        (json!({"temprature": 0}), "no field temprature"),
        (json!({"echo": true, "logprobs": 1, "stream": true}), "no log-probabilities for the prompt"),
    ] {
        check(server.post(TEXT, with(&json!({"prompt": "twice"}), fields)), 400, words);
    }
    for messages in
        [json!([]), json!("hi"), json!([3]), json!([{"role": "user"}]), json!([{"role": "user", "content": {"a": 1}}])]
    {
        check(server.post(CHAT, json!({"messages": messages})), 400, "");
    }
    for body in
        ["", "[]", "{\"prompt\": \"\\ud800\"}", &"[".repeat(100_000), &format!("{{\"prompt\": {}", "[".repeat(100_000))]
    {
        check(server.post(TEXT, body), 400, "");
    }
    check(server.post(TEXT, " ".repeat(5 << 20)), 413, "over 4 MiB");
    check(server.post(TEXT, json!({"model": "other", "prompt": "twice"})), 404, "only the model mine");
    check(server.get("/v1/embeddings"), 404, "no such route");
    check(server.get(TEXT), 405, "use POST");
    let full =
        server.answer(TEXT, &json!({"prompt": "t".repeat(context - 3), "max_tokens": 9, "logit_bias": {"5": 100}}));
    assert_eq!(
        [&full["choices"][0]["finish_reason"], &full["usage"]["completion_tokens"]],
        [&json!("length"), &json!(3)]
    );
    assert!(server.answer(TEXT, &json!({"prompt": "twice ☃"}))["warnings"][0].as_str().unwrap().contains("vocabulary"));

    let place = with_stored("gram");
    let server = Server::start(&place, "run");
    check(server.post(TEXT, json!({"prompt": "twice", "logprobs": 0})), 400, "whole answer at once");
    check(server.post(TEXT, json!({"prompt": "twice", "thought": true})), 400, "leave thought out");
    // Its board is smaller than its context, so only the model finds this out.
    check(server.post(TEXT, json!({"prompt": ["twice", "t".repeat(200)]})), 400, "");
}

#[test]
fn a_key_guards_the_model_and_without_one_other_sites_are_kept_out() {
    let place = with_stored("ntp");
    let open = Server::start(&place, "run");
    assert!(open.url.starts_with("http://127.0.0.1:"));
    let asked = json!({"prompt": "twice"});
    check(open.post(TEXT, &asked).header("origin", "http://site.example"), 403, "another site");
    check(open.post(TEXT, &asked).header("host", "site.example"), 403, "only as localhost");
    assert_eq!(status_and_json(open.post(TEXT, &asked).header("origin", &open.url)).0, 200);
    place.fails(2, &format!("serve run --port {}", open.url.rsplit(':').next().unwrap()), "another --host or --port");

    let locked = Server::of(place.command("serve run --port 0 --json").env("TACIT_API_KEY", "sesame"));
    for request in [locked.post(TEXT, &asked), locked.get("/metrics"), locked.get("/v1/models").bearer_auth("sesam")] {
        check(request, 401, "API key");
    }
    assert_eq!(status_and_json(locked.post(TEXT, &asked).bearer_auth("sesame")).0, 200);
    assert_eq!(status_and_json(locked.get("/health")), (200, json!({"status": "ok"})));
    let (code, said) = ending(place.command("serve run --port 0").env("TACIT_API_KEY", ""));
    assert!(code == Some(2) && said.contains("API key is empty"), "{said}");
}
