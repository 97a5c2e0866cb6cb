//! `tacit generate` with a conversation, and `tacit chat`.

use std::io::Write;

use serde_json::json;

use super::*;

const MODEL: &str = "--model model --max-tokens 6";

fn chat(place: &Place, arguments: &str, typed: &str) -> (Vec<String>, String) {
    let mut command = place.command(&format!("chat {arguments} --json"));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(typed.as_bytes()).unwrap();
    let Output { stdout, stderr, .. } = child.wait_with_output().unwrap();
    let text = |line: &str| line.parse::<Value>().unwrap()["text"].as_str().unwrap().to_owned();
    (String::from_utf8(stdout).unwrap().lines().map(text).collect(), String::from_utf8(stderr).unwrap())
}

fn answer_to(place: &Place, messages: Value) -> String {
    place.write("messages.json", messages.to_string());
    place.json(&format!("generate {MODEL} --messages messages.json"))["text"].as_str().unwrap().into()
}

#[test]
fn messages_read_alike_in_each_form_and_a_system_prompt_counts() {
    let place = Place::new().with_model("qwen2");
    let [system, user] = [json!({"role": "system", "content": "tide"}), json!({"role": "user", "content": "twice"})];
    let expected = place.json(&format!("generate {MODEL} --system tide --prompt twice"));
    assert_ne!(expected, place.json(&format!("generate {MODEL} --prompt twice")));
    let sharegpt = json!([{"from": "system", "value": "tide"}, {"from": "human", "value": "twice"}]);
    let utf16 = format!("\u{feff}{:#}", json!([system, user])).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts =
        [json!({"messages": [system, user]}).to_string(), format!("{system}\r\n\r\n{user}\r\n"), sharegpt.to_string()];
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        place.write("messages.json", bytes);
        assert_eq!(place.json(&format!("generate {MODEL} --messages messages.json")), expected);
    }
    for (contents, words) in [
        (json!([user, {"role": "assistant", "content": "4"}]).to_string(), "nothing to answer"),
        (json!([{"role": "king", "content": "4"}]).to_string(), "the role \"king\""),
        ("[]".into(), "no message"),
        ("[{\n\"role\"".into(), "line 2"),
    ] {
        place.write("messages.json", contents);
        place.fails(2, &format!("generate {MODEL} --messages messages.json"), words);
    }
}

#[test]
fn an_answer_says_why_it_ended_and_streams_the_same_text() {
    let place = Place::new().with_model("qwen2");
    let whole = place.json("generate --model model --max-tokens 20 --prompt twice");
    assert_eq!([&whole["finish_reason"], &whole["tokens"]], [&json!("length"), &json!(20)]);
    let text = whole["text"].as_str().unwrap();
    let printed = place.text("generate --model model --max-tokens 20 --prompt twice");
    let visible = |text: &str| text.chars().filter(|symbol| !symbol.is_ascii()).collect::<String>();
    assert!(printed.len() > text.len() && visible(&printed) == visible(text), "{printed}");
    let stop = text.chars().rfind(char::is_ascii_alphabetic).unwrap();
    let cut = place.json(&format!("generate --model model --max-tokens 20 --prompt twice --stop {stop}"));
    assert_eq!([&cut["finish_reason"], &cut["text"]], ["stop", text.split(stop).next().unwrap()]);
}

#[test]
fn a_chat_remembers_until_it_is_cleared_or_its_context_is_full() {
    let place = Place::new().with_model("qwen2");
    let (answers, _) = chat(&place, MODEL, "twice\r\n\ntide\n/clear\ntide\n/exit\nunread\n");
    let turn = |role: &str, content: &str| json!({"role": role, "content": content});
    let first = answer_to(&place, json!([turn("user", "twice")]));
    let second = answer_to(&place, json!([turn("user", "twice"), turn("assistant", &first), turn("user", "tide")]));
    let fresh = answer_to(&place, json!([turn("user", "tide")]));
    assert_ne!(second, fresh);
    assert_eq!(answers, [first, second, fresh]);

    let (answers, said) = chat(&place, MODEL, &"twice\n".repeat(80));
    assert!(answers.len() == 80 && said.contains("earliest messages were left out"), "{said}");
    assert!(chat(&place, MODEL, "/latents 3\ntwice\n").1.contains("has no latents to set"));
}
