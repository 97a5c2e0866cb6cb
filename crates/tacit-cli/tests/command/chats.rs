//! Conversations, from a file to the tokens that are trained on.

use serde_json::json;

use super::*;

impl Place {
    fn with_input(self, name: &str) -> Self {
        copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tacit-data/tests/inputs").join(name), &self.path(name));
        self
    }

    /// The tiny Llama, whose special tokens 3 and 4 get ChatML's names.
    fn with_chatml_model(self) -> Self {
        let place = self.with_model("llama3").with_input("think-doubled.jinja");
        let tokenizer = String::from_utf8(place.read("model/tokenizer.json")).unwrap();
        place.write(
            "model/tokenizer.json",
            tokenizer.replace("<|turn|>", "<|im_start|>").replace("<|over|>", "<|im_end|>"),
        );
        place.write("model/chat_template.jinja", place.read("think-doubled.jinja"));
        place
    }

    fn log(&self, arguments: &str) -> String {
        String::from_utf8(self.command(arguments).output().unwrap().stderr).unwrap()
    }

    /// All the tokens of the first example's last sequence.
    fn tokens(&self, arguments: &str) -> Vec<u64> {
        let printed = self.json(&format!("data --model model {arguments}"));
        let last = printed["examples"][0]["sequences"].as_array().unwrap().last().unwrap().as_object().unwrap();
        last.values().flat_map(|tokens| tokens.as_array().unwrap()).map(|token| token.as_u64().unwrap()).collect()
    }
}

#[test]
fn a_think_block_is_learned_once() {
    let place = Place::new().with_chatml_model().with_input("think-doubled.jsonl");
    let tokens: Vec<_> = place.tokens("think-doubled.jsonl").into_iter().map(|token| token as usize).collect();
    let model =
        tacit_hub::Pretrained::open(place.path("model").to_str().unwrap(), "", &tacit_hub::Hub::from_env()).unwrap();
    let text = tacit_core::Tokenizer::decode(&model.tokenizer(false).unwrap(), &tokens);
    assert_eq!(text, "user\nWhat is 6 times 7?\nassistant\n<think>\nSix sevens.\n</think>\n\n42");
}

#[test]
fn rendered_text_gets_its_special_tokens_by_a_setting_that_a_warning_names() {
    let place = Place::new().with_chatml_model().with_input("rendered-text.jsonl");
    let setting = "pretrained.special_tokens=true";
    assert_eq!(place.log("data rendered-text.jsonl --model model").matches(setting).count(), 1);
    let control = |arguments: &str| place.tokens(arguments).into_iter().filter(|token| [3, 4].contains(token)).count();
    assert_eq!([control("rendered-text.jsonl"), control(&format!("rendered-text.jsonl --set {setting}"))], [0, 4]);
}

#[test]
fn a_template_that_leaves_out_tools_is_warned_of() {
    let place = Place::new().with_chatml_model().with_input("tool-call-dropped.jsonl");
    assert!(place.log("data tool-call-dropped.jsonl --model model").contains("leaves out tools"));
    place.write(
        "model/chat_template.jinja",
        "{{ tools }}{% for m in messages %}{{ m.content }}{{ m.tool_calls }}<|im_end|>{% endfor %}",
    );
    assert!(!place.log("data tool-call-dropped.jsonl --model model").contains("warning"));
}

#[test]
fn a_new_run_learns_every_answer_and_keeps_its_templates_settings() {
    let place = Place::new().with_model("llama3");
    let template = String::from_utf8(place.read("model/chat_template.jinja")).unwrap();
    place.write("model/chat_template.jinja", format!("{{{{ strftime_now('%Y') if brief }}}}{template}"));
    let chat =
        |number| json!({"history": [["hi", "ho"], ["hum", "ha"]], "instruction": format!("{number}"), "output": "x"});
    place.write("chats.jsonl", (0..20).map(|number| format!("{}\n", chat(number))).collect::<String>());
    let train = "train --method ntp --model model --data chats.jsonl --steps 1 --set eval.max_tokens=2";
    let trained = place.json(&format!("{train} --out all --set pretrained.template_variables.brief=True"));
    place.json(&format!("{train} --out last --set data.all_turns=false"));
    let sequences = |run: &str| {
        let run = tacit::Run::open(place.path(run), &tacit::Device::flex()).unwrap();
        run.dataset(&run.splits().unwrap()).unwrap().train().len()
    };
    assert_eq!((sequences("all"), sequences("last"), &trained["examples"]), (3 * 18, 18, &json!(1)));

    place.json("export all --to out");
    let exported = String::from_utf8(place.read("out/chat_template.jinja")).unwrap();
    assert!(exported.starts_with("{% set brief = brief | default(True) %}{{ '20"), "{exported}");
    place.fails(2, &format!("{train} --set enable_thinking=false"), "pretrained.template_variables.enable_thinking");
}
