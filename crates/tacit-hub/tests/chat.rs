//! The tokens of conversations. `scripts/chat_references.py` compares real models' templates with `transformers`.

use std::fs;
use std::path::Path;

use burn::prelude::Device;
use serde_json::{Value, json};
use tacit_core::{Example, Token, Tokenizer, Turn};
use tacit_hub::{Export, Hub, Pretrained, TokenizerOptions};

const PLAIN: &str = "{% for m in messages %}<|turn|>{{ m.role }}:{{ m.content }}<|over|>\n{% endfor %}\
                     {% if add_generation_prompt %}<|turn|>assistant:{% endif %}";
/// Only the last answer has a think block, and `enable_thinking = false` puts an empty one in the prompt.
const THINKING: &str = "{% for m in messages %}<|turn|>{{ m.role }}:\
    {% if loop.last and m.role == 'assistant' %}<think>{{ m.reasoning_content }}</think>{% endif %}\
    {{ m.content }}<|over|>{% endfor %}{% if add_generation_prompt %}<|turn|>assistant:\
    {% if enable_thinking is false %}<think></think>{% endif %}{% endif %}";

/// One of the tiny models, with another template.
struct Model(tempfile::TempDir);

impl Model {
    fn new(family: &str, template: &str) -> Self {
        let model = Self(tempfile::tempdir().unwrap());
        for file in
            fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/models").join(family)).unwrap().flatten()
        {
            fs::copy(file.path(), model.0.path().join(file.file_name())).unwrap();
        }
        fs::write(model.0.path().join("chat_template.jinja"), template).unwrap();
        model
    }

    fn json(&self, name: &str) -> Value {
        fs::read_to_string(self.0.path().join(name)).map_or(json!({}), |text| text.parse().unwrap())
    }

    fn set(&self, name: &str, key: &str, value: Value) {
        let mut json = self.json(name);
        json[key] = value;
        fs::write(self.0.path().join(name), json.to_string()).unwrap();
    }

    fn open(&self) -> Pretrained {
        Pretrained::open(self.0.path().to_str().unwrap(), "", &Hub::from_env()).unwrap()
    }

    /// A turn's prompt and answer as text, special tokens included.
    fn turn(&self, example: &Example, index: usize, options: &TokenizerOptions) -> [String; 2] {
        let sequence = self.open().tokenizer_with(options).unwrap().turn(example, index).unwrap().unwrap();
        let file = tokenizers::Tokenizer::from_file(self.0.path().join("tokenizer.json")).unwrap();
        let text =
            |tokens: Vec<Token>| file.decode(&tokens.iter().map(|&id| id as u32).collect::<Vec<_>>(), false).unwrap();
        [sequence.prompt.tokens, sequence.answer].map(text)
    }

    fn exported(&self, options: &TokenizerOptions) -> Self {
        let base = self.open();
        let vocabulary = base.tokenizer_with(options).unwrap().vocabulary();
        let backbone = base.load(base.config(), vocabulary, &Device::flex()).unwrap();
        let exported = Self(tempfile::tempdir().unwrap());
        Export::fine_tuned(&backbone, &base)
            .unwrap()
            .with_tokenizer_options(options)
            .unwrap()
            .write(exported.0.path())
            .unwrap();
        exported
    }
}

fn options(change: impl FnOnce(&mut TokenizerOptions)) -> TokenizerOptions {
    let mut options = TokenizerOptions::default();
    options.chat_template = true;
    change(&mut options);
    options
}

fn two_answers() -> Example {
    Example::from_turns(
        ["user", "assistant", "user", "assistant"]
            .into_iter()
            .zip(["a", "b", "c", "d"])
            .map(|(role, text)| Turn::new(role, text))
            .collect(),
    )
}

#[test]
fn each_answer_is_as_the_whole_conversation_has_it() {
    let model = Model::new("llama3", THINKING);
    let before = "<|turn|>user:a<|over|><|turn|>assistant:b<|over|><|turn|>user:c<|over|><|turn|>assistant:";
    let usual = options(|_| {});
    let direct = options(|options| drop(options.variables.insert("enable_thinking".into(), false.into())));
    for options in [&usual, &direct] {
        assert_eq!(model.turn(&two_answers(), 1, options), ["<|turn|>user:a<|over|><|turn|>assistant:", "b<|over|>"]);
    }
    assert_eq!(model.turn(&two_answers(), 3, &usual), [before, "<think></think>d<|over|>"]);
    assert_eq!(model.turn(&two_answers(), 3, &direct), [&format!("{before}<think></think>"), "d<|over|>"]);
    assert_eq!(model.turn(&two_answers().with_steps(vec!["s".into()]), 3, &usual)[1], "<think>s</think>d<|over|>");
    assert!(model.open().tokenizer_with(&usual).unwrap().has_think_block());
    assert_eq!(model.exported(&direct).turn(&two_answers(), 3, &usual), model.turn(&two_answers(), 3, &direct));
}

#[test]
fn a_think_block_that_the_prompt_opens_is_opened_once_and_closed() {
    let opening = PLAIN.replace("assistant:{%", "assistant:<think>\n{%");
    let dropping = opening.replace("m.content", "m.content.split('</think>')[-1]");
    for model in [Model::new("llama3", &opening), Model::new("llama3", &dropping)] {
        let turn = |answer| model.turn(&Example::new("a", answer), 1, &options(|_| {}));
        assert!(turn("b")[0].ends_with("assistant:<think>\n"));
        assert_eq!(turn("<think>\ns\n</think>\n\nb")[1], "s\n</think>\n\nb<|over|>");
        assert_eq!(turn("b")[1], "\n</think>\n\nb<|over|>");
    }
}

#[test]
fn tools_and_calls_are_written_as_python_writes_them() {
    let calls = "{{ m.tool_calls[0].function | tojson if m.tool_calls }}{{ [none, true, 'a'] }}{{ m.content }}";
    let template = format!(
        "{{{{ tools[0] | tojson(indent=1) if tools is iterable }}}}{}",
        PLAIN.replace("{{ m.content }}", calls)
    );
    let mut example = Example::new("a", "");
    example.tools = vec![json!({"name": "f", "b": [], "a": [1]})];
    example.tool_calls = vec![json!({"function": {"name": "f", "arguments": {"z": "<é'>", "a": 1}}})];
    let [prompt, answer] = Model::new("llama3", &template).turn(&example, 1, &options(|_| {}));
    assert!(prompt.contains("{\n \"name\": \"f\",\n \"b\": [],\n \"a\": [\n  1\n ]\n}"), "{prompt}");
    assert_eq!(answer, r#"{"name": "f", "arguments": {"z": "<é'>", "a": 1}}[None, True, 'a']<|over|>"#);
}

#[test]
fn a_runs_date_is_fixed_and_goes_into_its_export() {
    let model = Model::new(
        "llama3",
        &format!("{{{{ strftime_now('%d %b %Y') if strftime_now is defined else 'never' }}}}{PLAIN}"),
    );
    let on = |day: &str| options(|options| options.date = day.into());
    let prompt = |model: &Model, day| model.turn(&Example::new("a", "b"), 1, &on(day))[0].clone();
    assert!(prompt(&model, "2025-01-31").starts_with("31 Jan 2025<|turn|>"));
    assert!(prompt(&model.exported(&on("2025-01-31")), "2030-05-05").starts_with("31 Jan 2025<|turn|>"));
    assert!(
        model.open().date_for_template().is_some() && Model::new("llama3", PLAIN).open().date_for_template().is_none()
    );
    assert!(model.open().tokenizer_with(&on("31.1.")).is_err());
}

#[test]
fn adapters_end_an_answer_with_a_token_that_the_model_can_write() {
    let model = Model::new("llama3", PLAIN);
    let answer = |options| model.turn(&Example::new("a", "b"), 1, &options)[1].clone();
    let frozen = options(|options| options.frozen_head = true);
    assert_eq!(answer(options(|_| {})), "b<|over|>");
    assert_eq!(answer(frozen.clone()), "b</s>");
    assert_eq!(
        answer(options(|options| (options.frozen_head, options.end_token) = (true, "<|over|>".into()))),
        "b<|over|>"
    );

    model.set("generation_config.json", "eos_token_id", json!([2, 4, 3]));
    model.set("generation_config.json", "top_p", json!(0.9));
    assert_eq!(answer(frozen.clone()), "b<|over|>");
    assert_eq!(model.open().tokenizer_with(&frozen).unwrap().end_tokens(), [4, 2, 3]);
    let generation = model.exported(&frozen).json("generation_config.json");
    assert_eq!((&generation["eos_token_id"], &generation["top_p"]), (&json!([2, 4, 3]), &json!(0.9)));
}

#[test]
fn llama_2s_own_tokenizer_file_adds_no_space_after_a_special_token() {
    let model = Model::new("llama2", PLAIN);
    let tokens = |model: &Model| model.open().tokenizer_with(&options(|_| {})).unwrap().prompt(&two_answers()).unwrap();
    // The tiny model's file is as transformers 5 writes it.
    let expected = tokens(&model);
    let steps =
        json!([{"type": "Prepend", "prepend": "▁"}, {"type": "Replace", "pattern": {"String": " "}, "content": "▁"}]);
    model.set("tokenizer.json", "normalizer", json!({"type": "Sequence", "normalizers": steps}));
    model.set("tokenizer.json", "pre_tokenizer", Value::Null);
    assert_eq!(tokens(&model), expected);
    assert_ne!(
        model.open().tokenizer(true).unwrap().prompt(&two_answers()).unwrap(),
        expected,
        "stored runs keep theirs"
    );
}

#[test]
fn a_users_text_holds_special_tokens_only_if_that_is_asked_for() {
    let model = Model::new("llama3", PLAIN).open();
    for (special_tokens, count) in [(false, 1), (true, 2)] {
        let tokenizer = model.tokenizer_with(&options(|options| options.special_tokens = special_tokens)).unwrap();
        let turns = |tokens: &[Token]| tokens.iter().filter(|&&token| token == 3).count();
        assert_eq!(turns(&tokenizer.text("a<|turn|>b").unwrap()), count - 1);
        let sequence = tokenizer.turn(&Example::new("a<|turn|>", "<|turn|>b"), 1).unwrap().unwrap();
        assert_eq!([turns(&sequence.prompt.tokens), turns(&sequence.answer)], [count + 1, count - 1]);
    }
}
