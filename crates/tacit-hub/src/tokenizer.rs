use std::sync::Once;

use serde_json::Value;
use tacit_core::{Error, Example, Prompt, Result, Sequence, Token, Tokenizer, Turn, Vocabulary, require};

use crate::chat::options::TokenizerOptions;
use crate::chat::spans::{self, THINK};
use crate::chat::template::{IMAGE_MARK, Template};
use crate::codec::{Codec, FENCE, GAP};
use crate::tokenizer_files::TokenizerFiles;

/// A pretrained model's own tokenizer.
///
/// Without a chat template a prompt is its text alone, as `transformers` would encode it, and the
/// answer follows after a space.
pub struct PretrainedTokenizer {
    codec: Codec,
    template: Option<Template>,
    /// `None` keeps the tokens that format 1's runs were trained on.
    options: Option<TokenizerOptions>,
    vocabulary: Vocabulary,
    end_of_turn: Option<Token>,
    /// Every token that ends an answer.
    ends: Vec<Token>,
    has_think_block: bool,
    /// What a vision-language model's template puts for an image.
    image_token: Option<Token>,
    tools_warning: Once,
}

impl PretrainedTokenizer {
    pub(crate) fn new(
        files: &TokenizerFiles<'_>,
        size: usize,
        chat: bool,
        options: Option<&TokenizerOptions>,
        reads_images: bool,
    ) -> Result<Self> {
        options.map(TokenizerOptions::check).transpose()?;
        let rebuilt = options.map(|_| files.rebuilt_tokenizer()).transpose()?.flatten();
        let codec = Codec::new(rebuilt.as_deref().unwrap_or(files.stored_tokenizer()), options)?;
        let largest = codec.largest_token();
        require!(
            largest < size,
            "tokenizer.json has a token {largest}, and the model only {size}; the two do not belong together"
        );
        let named = |key: &str| (key.into(), files.named(key).unwrap_or_default().into());
        let tokens = ["bos_token", "eos_token", "pad_token", "unk_token"].map(named).into_iter().collect();
        let template =
            files.template().filter(|_| chat).map(|source| Template::new(source, tokens, options)).transpose()?;
        let mut tokenizer = Self {
            codec,
            template: template.map(|template| template.taking_parts(reads_images)),
            image_token: files.image_token().filter(|_| reads_images),
            options: options.cloned(),
            vocabulary: Vocabulary::new(size, 0, 0),
            end_of_turn: None,
            ends: Vec::new(),
            has_think_block: false,
            tools_warning: Once::new(),
        };
        tokenizer.end_of_turn = tokenizer.find_end_of_turn();
        tokenizer.choose_ends(files)?;
        let separator = ["####", "##", "#"].iter().find_map(|text| tokenizer.codec.id(text));
        tokenizer.vocabulary.separator = separator.unwrap_or(tokenizer.vocabulary.end);
        tokenizer.has_think_block = options.is_some() && tokenizer.renders_reasoning();
        Ok(tokenizer)
    }

    /// The special token that the template puts after an answer, which need not be the model's end token.
    fn find_end_of_turn(&self) -> Option<Token> {
        let rendered =
            self.template.as_ref()?.render(&[Turn::new("user", "?"), Turn::new("assistant", FENCE)], &[], false);
        let after = rendered.as_deref().ok()?.rsplit_once(FENCE)?.1.trim_start();
        self.codec.id(self
            .codec
            .control_names
            .iter()
            .filter(|name| after.starts_with(*name))
            .max_by_key(|name| name.len())?)
    }

    fn choose_ends(&mut self, files: &TokenizerFiles<'_>) -> Result<()> {
        let named = files.named("eos_token").and_then(|name| self.codec.id(name));
        let declared: Vec<_> =
            named.into_iter().chain(files.end_tokens()).filter(|&id| id < self.vocabulary.size).collect();
        let mut end = self.end_of_turn.or(declared.first().copied());
        match &self.options {
            Some(TokenizerOptions { end_token: name, .. }) if !name.is_empty() => {
                end = self.codec.id(name);
                require!(end.is_some(), "pretrained.end_token is {name:?}, which is no token; name one of the model's");
            }
            Some(TokenizerOptions { frozen_head: true, .. }) => {
                if let Some((turn, &own)) = end.zip(declared.first()).filter(|(turn, _)| !declared.contains(turn)) {
                    log::info!(
                        "answers end with {}: the model does not stop at its template's {}, and adapters cannot teach \
                         it that token; pretrained.end_token chooses another",
                        self.codec.name(own),
                        self.codec.name(turn)
                    );
                    end = Some(own);
                }
            }
            _ => {}
        }
        let unnamed = || Error::Input("the model names no end token; set eos_token in tokenizer_config.json".into());
        self.vocabulary.end = end.ok_or_else(unnamed)?;
        self.ends = vec![self.vocabulary.end];
        for token in self.end_of_turn.into_iter().chain(declared).filter(|_| self.options.is_some()) {
            self.ends.extend(Some(token).filter(|token| !self.ends.contains(token)));
        }
        Ok(())
    }

    fn renders_reasoning(&self) -> bool {
        let example = Example::new("?", "!").with_steps(vec![GAP.into()]);
        let turns = [Turn::new("user", "?"), example.answer_turn()];
        let span = self
            .template
            .as_ref()
            .and_then(|template| spans::find(template, &turns, &[], 1, &self.end_names()).ok().map(|span| span.text));
        span.is_some_and(|text| text.split_once(THINK[1]).is_some_and(|(thought, _)| thought.contains(GAP)))
    }

    fn end_names(&self) -> Vec<String> {
        self.ends
            .iter()
            .map(|&token| self.codec.name(token))
            .filter(|name| self.codec.control_names.contains(name))
            .collect()
    }

    /// The turns before an example's answer, and its tools.
    fn question(&self, example: &Example) -> (Vec<Turn>, Vec<Value>) {
        let mut turns: Vec<_> = example.question_turns().into_iter().map(|turn| self.codec.fenced_turn(turn)).collect();
        let asked = turns.iter_mut().filter(|turn| turn.role == "user" && self.image_token.is_some());
        for (index, turn) in asked.enumerate() {
            let images = example.images_within(index + 1) - example.images_within(index);
            turn.content.insert_str(0, &String::from_iter(IMAGE_MARK).repeat(images));
        }
        (turns, example.tools.iter().map(|tool| self.codec.fenced_json(tool)).collect())
    }

    /// The prompt of a template's tokens, in which each image token becomes a place for one of so many `images`.
    fn with_image_places(&self, tokens: Vec<Token>, images: usize) -> Result<Prompt> {
        let mut prompt = Prompt::new(Vec::new());
        for token in tokens {
            match Some(token) == self.image_token {
                true => prompt.image_places.push(prompt.tokens.len()),
                false => prompt.tokens.push(token),
            }
        }
        let places = prompt.image_places.len();
        require!(
            self.image_token.is_none() || places == images,
            "the chat template gives {places} places for {images} images; put them in a user's turn, \
             and write no image token in the text"
        );
        Ok(prompt)
    }

    /// Warns, once, if a conversation reads the same without its tools or without its calls.
    fn warn_of_lost_tools(&self, template: &Template, turns: &[Turn], tools: &[Value]) {
        let has_calls = turns.iter().any(|turn| !turn.tool_calls.is_empty());
        if self.tools_warning.is_completed() || (tools.is_empty() && !has_calls) {
            return;
        }
        let mut without_calls = turns.to_vec();
        without_calls.iter_mut().for_each(|turn| turn.tool_calls.clear());
        let render = |turns, tools| template.render(turns, tools, false).ok();
        let whole = render(turns, tools);
        if (has_calls && render(&without_calls, tools) == whole) || (!tools.is_empty() && render(turns, &[]) == whole) {
            let fix = "use a model whose template has them, or set pretrained.chat_template=false";
            let warn = || log::warn!("this model's chat template leaves out tools or their calls; {fix}");
            self.tools_warning.call_once(warn);
        }
    }

    /// Encodes a prompt and its answer as one text, unless a token would then lie across the two.
    fn encode_pair(&self, prompt: &str, answer: &str) -> Result<(Vec<Token>, Vec<Token>)> {
        let both = self.codec.encode_rendered(&format!("{prompt}{answer}"), true)?;
        let prompt = self.codec.encode_rendered(prompt, true)?;
        if let Some(answer) = both.strip_prefix(&prompt[..]) {
            return Ok((prompt, answer.into()));
        }
        let answer = self.codec.encode_rendered(answer, false)?;
        Ok((both.strip_suffix(&answer[..]).map_or(prompt, Vec::from), answer))
    }
}

impl Tokenizer for PretrainedTokenizer {
    fn vocabulary(&self) -> Vocabulary {
        self.vocabulary
    }

    fn end_tokens(&self) -> Vec<Token> {
        self.ends.clone()
    }

    fn first_spare_token(&self) -> Token {
        self.codec.largest_token() + 1
    }

    fn text(&self, text: &str) -> Result<Vec<Token>> {
        self.codec.document(text)
    }

    fn prompt(&self, example: &Example) -> Result<Prompt> {
        let Some(template) = &self.template else { return self.text(&example.plain_prompt()).map(Prompt::new) };
        let (turns, tools) = self.question(example);
        let tokens = self.codec.encode_rendered(&template.render(&turns, &tools, true)?, true)?;
        self.with_image_places(tokens, example.image_count())
    }

    fn step(&self, step: &str) -> Result<Vec<Token>> {
        self.answer(&format!("{step}\n"))
    }

    fn answer(&self, answer: &str) -> Result<Vec<Token>> {
        let space = if self.template.is_some() || answer.starts_with(char::is_whitespace) && self.options.is_some() {
            ""
        } else {
            " "
        };
        self.codec.continuation(&format!("{space}{answer}"))
    }

    fn has_think_block(&self) -> bool {
        self.has_think_block
    }

    fn turn(&self, example: &Example, index: usize) -> Result<Option<Sequence>> {
        let end = self.vocabulary.end;
        let Some(template) = self.template.as_ref().filter(|_| self.options.is_some()) else {
            // Code continues its prompt's last line end without a space.
            let is_joined = self.template.is_none()
                && self.options.is_some()
                && example.history.is_empty()
                && example.prompt.ends_with('\n');
            let answer = is_joined.then(|| self.codec.continuation(&example.plain_answer())).transpose()?;
            return answer
                .map(|answer| Ok(Sequence::new(self.prompt(example)?.tokens, [answer, vec![end]].concat())))
                .transpose();
        };
        let (mut turns, tools) = self.question(example);
        turns.push(self.codec.fenced_turn(example.answer_turn()));
        let end_names = self.end_names();
        let span = spans::find(template, &turns, &tools, index.min(turns.len() - 1), &end_names)?;
        self.warn_of_lost_tools(template, &turns, &tools);
        let (prompt, mut answer) = self.encode_pair(&span.context, &span.text)?;
        answer.push(
            span.end
                .and_then(|name| self.codec.id(name))
                .filter(|&token| Some(token) != self.end_of_turn)
                .unwrap_or(end),
        );
        let mut sequence = Sequence::new(Vec::new(), answer);
        let asked = turns.iter().take(index).filter(|turn| turn.role == "user").count();
        sequence.prompt = self.with_image_places(prompt, example.images_within(asked.max(1)))?;
        Ok(Some(sequence))
    }

    fn decode(&self, tokens: &[Token]) -> String {
        self.codec.decode(tokens)
    }
}
