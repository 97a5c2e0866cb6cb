use super::*;

fn said(role: &str, content: &str) -> Value {
    json!({"role": role, "content": content})
}

#[test]
fn a_question_and_its_answer_read_alike_in_every_form() {
    let expected = json!([{"prompt": "Name a colour.", "answer": "Teal."}]);
    input("trl-prompt-completion.jsonl").is(expected.clone()).without_warning();
    input("content-parts.jsonl").is(expected.clone()).without_warning();
    let [asked, answered] = [said("user", "Name a colour."), said("assistant", "Teal.")];
    for row in [
        json!({"prompt": "Name a colour.", "chosen": [asked, answered]}),
        json!({"chosen": [asked, answered]}),
        json!({"chosen": "\n\nHuman: Name a colour.\n\nAssistant: Teal."}),
        json!({"conversations": [{"from": "human", "value": "Name a colour."}], "chosen": {"from": "gpt", "value": "Teal."}}),
        json!({"messages": [asked], "answer": "Teal."}),
        json!({"messages": [asked, answered], "kto_tag": true}),
    ] {
        rows(json!([row])).is(expected.clone()).without_warning();
    }
    let printed =
        "[{'role': 'user', 'content': 'Name a colour.'}\n {'role': 'assistant', 'content': 'Teal.', 'name': None}]";
    file("a.csv", format!("messages\n\"{printed}\"\n")).is(expected);
}

#[test]
fn alpacas_system_and_history_are_earlier_turns() {
    let history =
        [said("system", "Reply in capitals."), said("user", "My boat is called Wren."), said("assistant", "NOTED.")];
    let expected = json!([{"history": history, "prompt": "What is my boat called?", "answer": "WREN"}]);
    input("alpaca-system-history.jsonl").is(expected.clone()).without_warning();
    rows(expected.clone()).is(expected);
}

#[test]
fn a_named_answer_wins_over_the_chats() {
    read_path(&inputs().join("messages-beside-answer.jsonl"), json!({"answer_column": "answer"}))
        .is(json!([{"prompt": "What is 6 times 7?", "steps": ["Six sevens.", "It is \\boxed{42}."], "answer": "42"}]));
    input("messages-beside-answer.jsonl").says(r#"not used: "problem", "answer""#);
}

#[test]
fn reasoning_is_the_steps() {
    input("reasoning-content.jsonl")
        .is(json!([{"prompt": "What is 6 times 7?", "steps": ["Six sevens make 42."], "answer": "42"}]));
}

#[test]
fn tools_calls_and_results_are_kept() {
    let call = json!({"id": "c1", "type": "function", "function": {"name": "tide", "arguments": {"port": "north"}}});
    let tools = json!([{"type": "function", "function": {"name": "tide"}}]);
    input("tool-call-dropped.jsonl").is(
        json!([{"tools": tools, "prompt": "When is high tide?", "answer": "Looking it up.", "tool_calls": [call]}]),
    );
    let history = json!([
        said("user", "When is high tide?"),
        {"role": "assistant", "content": "", "tool_calls": [call]},
        {"role": "tool", "content": "06:10", "tool_call_id": "c1"},
    ]);
    let expected = json!([{"history": history, "answer": "At ten past six."}]);
    let read = input("tool-result.jsonl").is(expected.clone());
    rows(expected.clone()).is(expected);
    assert_eq!(
        read.rows.unwrap()[0].example.plain_prompt(),
        "user: When is high tide?\nassistant: {\"name\":\"tide\",\"arguments\":{\"port\":\"north\"}}\ntool: 06:10"
    );
    let shared = json!([{"from": "human", "value": "Q"}, {"from": "function_call", "value": "{\"name\": \"tide\"}"}]);
    let read = rows(json!([{"conversations": shared, "tools": tools.to_string()}]));
    assert_eq!(
        (&read.examples()[0]["tools"], &read.examples()[0]["tool_calls"][0]["function"]["name"]),
        (&tools, &json!("tide"))
    );
}

#[test]
fn an_answer_of_weight_0_is_not_learned() {
    let weighted = |text: &str, weight: u8| json!({"role": "assistant", "content": text, "weight": weight, "score": 3});
    let chat = |first, second| json!({"messages": [said("user", "Q"), weighted("a", first), said("user", "R"), weighted("b", second)]});
    let read = rows(json!([chat(0, 1), chat(1, 0), chat(0, 0)])).has_answers(&["b", "a"]);
    assert!(!read.rows.as_ref().unwrap()[0].example.history[1].is_learned());
    read.says("line 2: 1 row cut").says("line 3: 1 row left out").says(r#"not used: "messages.score""#);
    rows(json!([chat(2, 1)])).refused_with("messages.weight is neither 0 nor 1");
}

#[test]
fn an_image_is_found_wherever_the_row_has_it() {
    let example = input("images-list.jsonl").rows.unwrap().remove(0).example;
    assert_eq!(example.prompt, "What shape is this?");
    assert!(tacit_data::images::of(&example).unwrap_err().to_string().contains("ring.png"));
    let parts = json!([{"type": "image_url", "image_url": {"url": "data:x"}}, {"type": "text", "text": "Q"}]);
    rows(json!([{"messages": [{"role": "user", "content": parts}, said("assistant", "A")]}]))
        .is(json!([{"prompt": "Q", "image": "data:x", "answer": "A"}]));
    rows(json!([{"prompt": "<image><image>Q", "answer": "A", "images": ["data:a", "data:b"]}]))
        .is(json!([{"prompt": "Q", "image": "data:a", "more_images": ["data:b"], "answer": "A"}]));
    let as_printed = json!([{"prompt": "Q", "image": "data:a", "more_images": ["data:b"], "answer": "A"}]);
    rows(as_printed.clone()).is(as_printed);
    let history = json!([{"role": "user", "content": "P"}, {"role": "assistant", "content": "B"}]);
    let later = json!([{
        "history": history, "prompt": "Q", "image": "data:a", "more_images": ["data:b"], "image_turns": [0, 1], "answer": "A"
    }]);
    rows(later.clone()).is(later.clone());
    let said = |first: serde_json::Value, second: serde_json::Value| {
        let turns = [("user", first), ("assistant", json!("B")), ("user", second), ("assistant", json!("A"))];
        turns.map(|(role, content)| json!({"role": role, "content": content}))
    };
    let marked = said(json!("<image>P"), json!("Q <image>"));
    rows(json!([{"messages": marked, "images": ["data:a", "data:b"]}])).is(later.clone());
    let shown = |url: &str, text: &str| json!([{"type": "image", "url": url}, {"type": "text", "text": text}]);
    rows(json!([{"messages": said(shown("data:a", "P"), shown("data:b", "Q"))}])).is(later);
    rows(json!([{"prompt": "Q", "answer": "A", "images": vec!["a.png"; 33]}])).refused_with("has 33 images");
    rows(json!([{"prompt": "<image>Q", "answer": "A", "images": []}]))
        .refused_with("marks 1 places for an image and has 0");
    rows(json!([{"messages": [{"role": "user", "content": [{"type": "input_audio"}]}]}]))
        .refused_with("\"input_audio\"");
}
