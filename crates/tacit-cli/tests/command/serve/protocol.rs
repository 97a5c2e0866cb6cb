//! The fields of OpenAI's protocol.

use super::*;

fn served_model() -> (Place, Server) {
    let place = Place::new().with_model("smollm");
    let server = Server::start(&place, "--model model");
    (place, server)
}

fn numbers(list: &Value) -> Vec<f64> {
    list.as_array().unwrap().iter().filter_map(Value::as_f64).collect()
}

#[test]
fn choices_are_numbered_counted_and_repeated_by_their_seed() {
    let (_place, server) = served_model();
    let unseeded = json!({"prompt": [[5, 6, 7], [8, 9]], "n": 3, "max_tokens": 8, "temperature": 1});
    let seeded = with(&unseeded, json!({"seed": -7}));
    let answer = server.answer(TEXT, &seeded);
    let texts: Vec<_> =
        answer["choices"].as_array().unwrap().iter().map(|choice| choice["text"].as_str().unwrap()).collect();
    assert_eq!(texts.iter().collect::<std::collections::HashSet<_>>().len(), 6);
    assert_eq!(answer["usage"], json!({"prompt_tokens": 5, "completion_tokens": 48, "total_tokens": 53}));
    assert_eq!(server.answer(TEXT, &with(&seeded, json!({"prompt": [8, 9], "n": 1})))["choices"][0]["text"], texts[3]);

    let chunks = server.chunks(TEXT, &with(&seeded, json!({"stream_options": {"include_usage": true}})));
    for (index, text) in texts.iter().enumerate() {
        assert_eq!([joined(&chunks, index, "/text"), joined(&chunks, index, "/finish_reason")], [text, "length"]);
    }
    let last = chunks.last().unwrap();
    assert_eq!([&last["usage"], &last["choices"], &chunks[0]["usage"]], [&answer["usage"], &json!([]), &Value::Null]);
    assert_eq!(server.metric("tacit_completion_tokens_total"), 2.0 * 48.0 + 8.0);
    assert_ne!(server.answer(TEXT, &unseeded)["choices"], server.answer(TEXT, &unseeded)["choices"]);
}

#[test]
fn no_part_of_a_stop_text_is_sent() {
    let (_place, server) = served_model();
    let asked = json!({"prompt": "twice", "max_tokens": 30, "temperature": 1, "seed": 1});
    let whole: Vec<char> = server.answer(TEXT, &asked)["choices"][0]["text"].as_str().unwrap().chars().collect();
    let text: String = whole.iter().collect();
    for stop in whole.windows(4).step_by(3).map(String::from_iter) {
        let asked = with(&asked, json!({"stop": ["never written", stop]}));
        let before = text.split(&stop).next().unwrap();
        let choice = &server.answer(TEXT, &asked)["choices"][0];
        assert_eq!([&choice["text"], &choice["finish_reason"]], [before, "stop"]);
        assert_eq!(joined(&server.chunks(TEXT, &asked), 0, "/text"), before);
    }
}

#[test]
fn a_prompt_scores_as_its_tokens_would_be_written() {
    let (_place, server) = served_model();
    // A bias forces each token, and the log-probability is from before any bias.
    let tokens = [5, 17, 9, 33, 6];
    let forced = |at: usize| {
        let asked = json!({"prompt": tokens[..at], "max_tokens": 1, "logprobs": 0, "logit_bias": {tokens[at].to_string(): 100}});
        numbers(&server.answer(TEXT, &asked)["choices"][0]["logprobs"]["token_logprobs"])[0]
    };
    let expected: Vec<_> = (1..tokens.len()).map(forced).collect();
    let scored = server.answer(TEXT, &json!({"prompt": tokens, "max_tokens": 0, "logprobs": 3, "echo": true}));
    let logprobs = &scored["choices"][0]["logprobs"];
    assert!(logprobs["token_logprobs"][0].is_null() && logprobs["top_logprobs"][0].is_null());
    tacit_testkit::assert_close(&numbers(&logprobs["token_logprobs"]), &expected);

    let asked = json!({"prompt": "the tide comes", "max_tokens": 3, "echo": true});
    let choice = &server.answer(TEXT, &with(&asked, json!({"logprobs": 1})))["choices"][0];
    assert!(choice["text"].as_str().unwrap().starts_with("the tide comes"));
    assert_eq!(choice["text"], server.answer(TEXT, &asked)["choices"][0]["text"]);

    let chat =
        server.answer(CHAT, &with(&user("twice"), json!({"max_tokens": 4, "logprobs": true, "top_logprobs": 5})));
    let content = chat["choices"][0]["logprobs"]["content"].as_array().unwrap();
    assert_eq!(chat["usage"]["completion_tokens"], content.len());
    for token in content {
        let top: Vec<_> =
            token["top_logprobs"].as_array().unwrap().iter().map(|it| it["logprob"].as_f64().unwrap()).collect();
        assert!(top.len() == 5 && top.is_sorted_by(|a, b| a >= b) && token["logprob"] == top[0]);
    }
}

#[test]
fn a_penalty_counts_a_token_once_or_each_time() {
    let place = with_stored("ntp");
    let server = Server::start(&place, "run");
    // This model is near uniform, so a token leads until its penalties outweigh its bias.
    let repeats = |penalty: Value| {
        let asked = with(&penalty, json!({"prompt": "twice", "max_tokens": 6, "logit_bias": {"5": 55, "6": 50}}));
        let text = server.answer(TEXT, &asked)["choices"][0]["text"].as_str().unwrap().to_owned();
        text.chars().take_while(|&symbol| text.starts_with(symbol)).count()
    };
    assert_eq!([json!({}), json!({"presence_penalty": 2}), json!({"frequency_penalty": 2})].map(repeats), [6, 6, 3]);
}
