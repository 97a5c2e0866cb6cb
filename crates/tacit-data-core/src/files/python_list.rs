//! A list of texts as pandas writes it into a table's cell: `['a', "it's"]`, or NumPy's `['a' 'b']`.

/// The texts, or `None` if the cell holds anything else.
pub fn parse(cell: &str) -> Option<Vec<String>> {
    let mut rest = cell.trim().strip_prefix('[')?.strip_suffix(']')?.chars();
    let mut items = Vec::new();
    while let Some(quote) = rest.find(|&character| !character.is_whitespace() && character != ',') {
        if !['\'', '"'].contains(&quote) {
            return None;
        }
        let mut item = String::new();
        loop {
            match rest.next()? {
                '\\' => item.push(escaped(&mut rest)?),
                character if character == quote => break,
                character => item.push(character),
            }
        }
        items.push(item);
    }
    Some(items)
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
