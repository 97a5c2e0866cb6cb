//! The inputs, position ids, attention mask and targets of a sequence, as plain data that needs no tensors.

use crate::{Prompt, Sequence, Token};

/// The name of the ordinary next-token loss.
pub const NEXT_TOKEN: &str = "next_token";
/// The name of the input table that holds an image's embeddings.
pub const IMAGE: &str = "image";

/// The input of a [`Slot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Input {
    /// A token's embedding.
    Token(Token),
    /// An input embedding that the method supplies, as a row of a named table. It may be learned or computed.
    Vector {
        /// The table's name.
        source: &'static str,
        /// The row in it.
        row: usize,
    },
}

/// A slot's attention rule, from which the attention mask is built.
///
/// Causal order is given by `(token, after)`, not by the slot's index. A slot attends to itself, and to each slot that
/// is not later in that order, with two exceptions: slots in different groups never attend to each other, and a hidden
/// slot is masked from all outside its group. Slots with equal `(token, after)` attend bidirectionally.
#[doc(alias("attention rule", "attention mask"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sight {
    /// The index of the last token that the slot may attend to.
    pub token: usize,
    /// Its order among the slots inserted between that token and the next. The token itself has 0.
    pub after: usize,
    /// Slots in different groups never attend to each other. A slot without a group is visible to every group.
    pub group: Option<usize>,
    /// Whether the slot is masked from all slots outside its group.
    pub hidden: bool,
}

impl Sight {
    /// The causal rule of token number `token`: it attends to itself and all before it.
    pub fn of_token(token: usize) -> Self {
        Self { token, after: 0, group: None, hidden: false }
    }

    /// Orders the slot `after` places behind its token.
    pub fn after(self, after: usize) -> Self {
        Self { after, ..self }
    }

    /// Puts the slot in a group.
    pub fn in_group(self, group: usize) -> Self {
        Self { group: Some(group), ..self }
    }

    /// Masks the slot from all slots outside its group.
    pub fn hidden(self) -> Self {
        Self { hidden: true, ..self }
    }

    /// Whether a slot with this rule attends to a slot with the rule `other`.
    #[inline]
    pub fn sees(&self, other: &Self) -> bool {
        let open = match (self.group, other.group) {
            (Some(mine), Some(theirs)) => mine == theirs,
            _ => !other.hidden,
        };
        open && (other.token, other.after) <= (self.token, self.after)
    }
}

/// What a slot is trained to predict.
#[doc(alias = "label")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// The right token.
    pub token: Token,
    /// The loss term that it counts toward.
    pub term: &'static str,
}

/// One position of the model's input: a token, or a vector that a method inserts, such as a register or a latent.
#[doc(alias = "position")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Slot {
    /// The token or vector that is fed in.
    pub input: Input,
    /// The position id.
    pub position: usize,
    /// Its row and column in an image whose slots share one position, for multimodal rotary positions. Otherwise 0.
    pub cell: [u16; 2],
    /// Its attention rule.
    pub sight: Sight,
    /// What it predicts, if anything.
    pub target: Option<Target>,
}

impl Slot {
    /// A slot without a target.
    pub fn new(input: Input, position: usize, sight: Sight) -> Self {
        Self { input, position, cell: [0; 2], sight, target: None }
    }

    /// The same slot with `token` as its target in `term`, or with no target.
    pub fn predicting(self, token: Option<Token>, term: &'static str) -> Self {
        Self { target: token.map(|token| Target { token, term }), ..self }
    }

    /// The slot of `token`, when it is generated right after this slot.
    pub fn followed_by(&self, token: Token) -> Self {
        Self::new(Input::Token(token), self.position + 1, Sight::of_token(self.sight.token + 1))
    }
}

/// One sequence as the model gets it: a [`Slot`] for each position, with its input, position id, mask and target.
///
/// Slot `i` holds token `i`, where an image's slots count as the prompt's first tokens. A method appends its own slots
/// at the end, and gives each an attention rule ([`Sight`]) that says where it belongs in causal order. So no index
/// ever moves, and several methods can edit one layout in turn.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// The tokens' slots, then whatever methods added.
    pub slots: Vec<Slot>,
    tokens: Vec<Option<Token>>,
    prompt_length: usize,
    /// The slot that predicts the answer's first token.
    lead: usize,
}

impl Layout {
    /// The layout of next-token training: each token of the answer is the target of the one before.
    ///
    /// # Panics
    /// If the prompt is empty.
    pub fn new(sequence: &Sequence, bidirectional_prompt: bool) -> Self {
        let mut layout = Self::of_prompt(&sequence.prompt, bidirectional_prompt);
        layout.tokens.extend(sequence.answer.iter().copied().map(Some));
        for (count, &token) in sequence.answer.iter().enumerate() {
            let last = layout.slots.last_mut().expect("the prompt has a token");
            *last = last.predicting(Some(token), NEXT_TOKEN);
            let next = last.followed_by(token);
            layout.slots.extend((count + 1 < sequence.answer.len()).then_some(next));
        }
        layout
    }

    /// The layout of a prompt alone. An image's slots attend bidirectionally, and read [`IMAGE`] from row 0.
    /// [Framed](crate::Features::framed) images stand among the tokens instead, and attend as tokens do.
    ///
    /// # Panics
    /// If the prompt is empty.
    pub fn of_prompt(prompt: &Prompt, bidirectional: bool) -> Self {
        assert!(!prompt.tokens.is_empty(), "a prompt needs a token");
        let last = prompt.length() - 1;
        if prompt.image.as_ref().is_some_and(crate::Features::is_framed) {
            let mut slots = crate::frames::slots(prompt);
            slots.iter_mut().filter(|_| bidirectional).for_each(|slot| slot.sight = Sight::of_token(last));
            let token = |slot: &Slot| if let Input::Token(token) = slot.input { Some(token) } else { None };
            return Self { tokens: slots.iter().map(token).collect(), slots, prompt_length: last + 1, lead: last };
        }
        let patches = prompt.length() - prompt.tokens.len();
        let tokens: Vec<_> =
            std::iter::repeat_n(None, patches).chain(prompt.tokens.iter().copied().map(Some)).collect();
        let slot = |(index, token): (usize, &Option<Token>)| {
            let input = token.map_or(Input::Vector { source: IMAGE, row: index }, Input::Token);
            Slot::new(input, index, Sight::of_token(if bidirectional { last } else { index.max(patches.max(1) - 1) }))
        };
        Self { slots: tokens.iter().enumerate().map(slot).collect(), tokens, prompt_length: last + 1, lead: last }
    }

    /// Renumbers the image slots of a batch consecutively, so that all rows index one table.
    pub fn number_images(batch: &mut [Self]) {
        let inputs = batch.iter_mut().flat_map(|layout| &mut layout.slots).map(|slot| &mut slot.input);
        let patches = inputs.filter(|input| matches!(input, Input::Vector { source: IMAGE, .. }));
        patches.zip(0..).for_each(|(input, row)| *input = Input::Vector { source: IMAGE, row });
    }

    /// Inserts slots between the prompt and the answer, and shifts the answer's positions to make room.
    ///
    /// Each attends to those before it, and the last predicts the answer's first token.
    pub fn insert_before_answer(&mut self, inputs: impl IntoIterator<Item = Input>) {
        let answer = self.prompt_length..self.tokens.len() - 1;
        let before = self.slots.len();
        for input in inputs {
            let lead = &mut self.slots[self.lead];
            let sight = lead.sight.after(lead.sight.after + 1);
            let target = lead.target.take();
            let slot = Slot { target, ..Slot::new(input, lead.position + 1, sight) };
            self.lead = self.slots.len();
            self.slots.push(slot);
        }
        let added = self.slots.len() - before;
        answer.for_each(|index| self.slots[index].position += added);
    }

    /// For generation: adds the slot that `token` would have if it were generated after the last slot.
    pub fn push_token(&mut self, token: Token) {
        self.slots.push(self.slots[self.slots.len() - 1].followed_by(token));
    }

    /// The index of the slot that predicts the answer's first token.
    pub fn lead(&self) -> usize {
        self.lead
    }

    /// The number of tokens in the prompt, an image's slots included.
    pub fn prompt_length(&self) -> usize {
        self.prompt_length
    }

    /// The indices of the tokens that precede an answer token: the prompt's last, and all of the answer but its last.
    pub fn anchors(&self) -> std::ops::Range<usize> {
        self.prompt_length - 1..self.tokens.len() - 1
    }

    /// Token number `index` of prompt and answer together, or `None` in an image or past the end.
    pub fn token(&self, index: usize) -> Option<Token> {
        self.tokens.get(index).copied().flatten()
    }

    /// Whether slot `query` attends to slot `key`.
    pub fn sees(&self, query: usize, key: usize) -> bool {
        query == key || self.slots[query].sight.sees(&self.slots[key].sight)
    }
}

impl AsRef<[Slot]> for Layout {
    fn as_ref(&self) -> &[Slot] {
        &self.slots
    }
}

/// Draws the attention mask: a line for each query slot, with `x` for each key slot that it attends to.
impl std::fmt::Display for Layout {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let slots = 0..self.slots.len();
        let line = |query| slots.clone().map(|key| if self.sees(query, key) { 'x' } else { '.' }).collect::<String>();
        f.write_str(&slots.clone().map(line).collect::<Vec<_>>().join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(bidirectional: bool) -> Layout {
        Layout::new(&Sequence::new(vec![5, 6], vec![7, 8, 9]), bidirectional)
    }

    #[test]
    fn only_the_answer_is_a_target() {
        let targets: Vec<_> = layout(false).slots.iter().map(|slot| slot.target.map(|target| target.token)).collect();
        assert_eq!(targets, [None, Some(7), Some(8), Some(9)]);
        assert_eq!(layout(false).anchors(), 1..4);
    }

    #[test]
    fn inserted_slots_stand_between_prompt_and_answer() {
        let mut layout = layout(false);
        (0..2).for_each(|row| layout.insert_before_answer([Input::Vector { source: "new", row }]));
        let placed: Vec<_> = layout.slots.iter().map(|slot| (slot.position, slot.target.map(|it| it.token))).collect();
        assert_eq!(placed, [(0, None), (1, None), (4, Some(8)), (5, Some(9)), (2, None), (3, Some(7))]);
        assert_eq!(layout.to_string(), "x.....\nxx....\nxxx.xx\nxxxxxx\nxx..x.\nxx..xx");
    }

    #[test]
    fn an_image_comes_first_and_attends_both_ways() {
        let mut sequence = Sequence::new(vec![5], vec![7, 8]);
        sequence.prompt.image = Some(crate::Features::new(2, vec![0.0; 2]));
        let mut batch = [Layout::new(&sequence, false), layout(false), Layout::new(&sequence, false)];
        Layout::number_images(&mut batch);
        assert_eq!(batch[2].to_string(), "xx..\nxx..\nxxx.\nxxxx");
        assert_eq!((batch[2].slots[1].input, batch[2].anchors()), (Input::Vector { source: IMAGE, row: 3 }, 2..4));
    }

    #[test]
    fn a_prompt_may_attend_both_ways_but_never_to_the_answer() {
        assert_eq!(layout(false).to_string(), "x...\nxx..\nxxx.\nxxxx");
        assert_eq!(layout(true).to_string(), "xx..\nxx..\nxxx.\nxxxx");
    }
}
