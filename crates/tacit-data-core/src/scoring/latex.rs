//! Removes from LaTeX what only affects how it looks.

use crate::pattern::pattern;

/// Other spellings, and the one that is kept.
const SPELLINGS: [(&str, &str); 31] = [
    ("{,}", ""),
    (r",\!", ""),
    (r"\dfrac", r"\frac"),
    (r"\tfrac", r"\frac"),
    (r"\cfrac", r"\frac"),
    (r"\%", "%"),
    (r"\$", "$"),
    (r"\times", "*"),
    (r"\cdot", "*"),
    (r"\div", "/"),
    (r"\geq", r"\ge"),
    (r"\leq", r"\le"),
    (r"\neq", r"\ne"),
    (">=", r"\ge "),
    ("<=", r"\le "),
    ("≥", r"\ge "),
    ("≤", r"\le "),
    ("×", "*"),
    ("·", "*"),
    ("÷", "/"),
    ("−", "-"),
    ("–", "-"),
    ("π", r"\pi "),
    ("∞", r"\infty "),
    ("∪", r"\cup "),
    ("√", r"\root "),
    ("²", "^2"),
    ("³", "^3"),
    ("½", r"\frac12"),
    ("¼", r"\frac14"),
    ("¾", r"\frac34"),
];

/// Where the brace closes that was opened just before `text`.
pub fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 0usize;
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'{' => depth += 1,
            b'}' if depth == 0 => return Some(at),
            b'}' => depth -= 1,
            _ => {}
        }
    }
    None
}

pub fn has_math_command(text: &str) -> bool {
    pattern!(r"\\([dt]?frac|sqrt|pi|pm|infty|begin|circ|left|cup|cdot|times)\b").is_match(text)
}

/// Without fonts, spacing and the marks of math mode.
pub fn plain(text: &str) -> String {
    let font = pattern!(r"\\(text|textbf|textit|textrm|textnormal|mbox|mathrm|mathbf|operatorname)\s*\{([^{}]*)\}");
    let text = font.replace_all(text, " $2");
    // The line break of a matrix is matched first, so that its second backslash starts no command.
    let layout = pattern!(r"\\\\|\\(left|right|[bB]igg?[lr]?|displaystyle|q?quad)\b|\\[,;: ()\[\]]|~");
    let text = layout.replace_all(&text, |found: &regex::Captures<'_>| if &found[0] == r"\\" { r"\\" } else { " " });
    text.trim().into()
}

/// [`plain`], with one spelling for each symbol, and no currency sign or closing punctuation.
pub fn normalised(text: &str) -> String {
    let grouped = pattern!(r"(\d)(\\,|[\u{a0}\u{202f}\u{2009}])(\d{3})");
    let text = grouped.replace_all(&grouped.replace_all(text, "$1$3"), "$1$3").into_owned();
    let text = SPELLINGS.iter().fold(plain(&text), |text, (other, kept)| text.replace(other, kept));
    let text = pattern!(r"\^\s*(\\circ|\{\s*\\circ\s*\})|\\degree|°").replace_all(&text, " degrees ");
    let text = text.replace(r"\!", "").replace(['$', '€', '£', '¥', '₹'], "");
    let narrow = |symbol: char| match symbol {
        '０'..='９' => char::from(b'0' + (symbol as u32 - '０' as u32) as u8),
        other => other,
    };
    let text: String = text.chars().map(narrow).collect();
    let is_around = |symbol: char| symbol.is_whitespace() || "*`\"".contains(symbol);
    text.trim_start_matches(is_around).trim_end_matches(|symbol| is_around(symbol) || ".,;。".contains(symbol)).into()
}

/// A form in which two spellings of one formula are mostly equal.
pub fn compact(text: &str) -> String {
    let text: String = normalised(text).split_whitespace().collect();
    pattern!(r"\{(\w)\}").replace_all(&text, "$1").into_owned()
}
