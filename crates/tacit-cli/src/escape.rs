//! Keeps users' text from controlling the terminal.

use std::borrow::Cow;

/// `text` with each control character written as JSON writes it, such as `\u001b`. Tabs and line ends stay.
///
/// In JSON it changes no value: only DEL and the C1 controls are left to escape there, and only within strings.
pub fn text(text: &str) -> Cow<'_, str> {
    let is_escaped = |&(at, symbol): &(usize, char)| {
        symbol.is_control() && !matches!(symbol, '\n' | '\t') && !text[at..].starts_with("\r\n")
    };
    let mut shown = String::new();
    let mut copied = 0;
    for (at, symbol) in text.char_indices().filter(is_escaped) {
        shown += &format!("{}\\u{:04x}", &text[copied..at], u32::from(symbol));
        copied = at + symbol.len_utf8();
    }
    if copied == 0 { text.into() } else { (shown + &text[copied..]).into() }
}
