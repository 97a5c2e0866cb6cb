//! A list or a dict as pandas writes it into a cell: `['a', "it's"]`, `[{'role': 'user'}]`, NumPy's `['a' 'b']`.

use crate::pattern::pattern;

/// The same as JSON text, or `None` if the cell holds anything but literals.
pub fn to_json(cell: &str) -> Option<String> {
    let token = pattern!(r"^(array\(|dtype=[^)]*\)|None|nan|True|False|-?[0-9][0-9.eE+-]*|[^\s\w])");
    let mut json = String::new();
    let mut rest = cell;
    // Whether each open parenthesis is a tuple's, and not that of `array(`.
    let mut tuples = Vec::new();
    loop {
        rest = rest.trim_start_matches(|symbol: char| symbol.is_whitespace() || symbol == ',');
        if rest.is_empty() {
            return Some(json);
        }
        let found = token.find(rest)?.as_str();
        rest = &rest[found.len()..];
        let text;
        let written = match found {
            "'" | "\"" => {
                text = serde_json::Value::from(string(&mut rest, found)?).to_string();
                &text
            }
            "(" | "array(" => {
                tuples.push(found == "(");
                if found == "(" { "[" } else { continue }
            }
            _ if found.ends_with(')') => {
                if tuples.pop()? {
                    "]"
                } else {
                    continue;
                }
            }
            "None" | "nan" => "null",
            "True" => "true",
            "False" => "false",
            other => other,
        };
        // NumPy leaves the commas out, so all are put in here.
        if json.ends_with(|last| !"[{:".contains(last)) && !["]", "}", ":"].contains(&written) {
            json.push(',');
        }
        json.push_str(written);
    }
}

/// Takes the rest of a string that `quote` opened.
fn string(rest: &mut &str, quote: &str) -> Option<String> {
    let mut characters = rest.chars();
    let mut text = String::new();
    while !characters.as_str().starts_with(quote) {
        text.push(match characters.next()? {
            '\\' => escaped(&mut characters)?,
            character => character,
        });
    }
    *rest = &characters.as_str()[1..];
    Some(text)
}

fn escaped(rest: &mut std::str::Chars<'_>) -> Option<char> {
    let digits = match rest.next()? {
        'n' => return Some('\n'),
        'r' => return Some('\r'),
        't' => return Some('\t'),
        itself @ ('\\' | '\'' | '"') => return Some(itself),
        'x' => 2,
        'u' => 4,
        'U' => 8,
        _ => return None,
    };
    (0..digits).try_fold(0, |code, _| Some(16 * code + rest.next()?.to_digit(16)?)).and_then(char::from_u32)
}
