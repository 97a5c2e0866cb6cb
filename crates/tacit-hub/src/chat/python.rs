//! Values as Python writes them. Templates were written for that, and a model has only seen it.

use minijinja::value::{Kwargs, Value as Jinja, ValueKind};
use minijinja::{Environment, Error, ErrorKind};
use serde_json::Value;

pub fn install(environment: &mut Environment<'static>) {
    environment.add_filter("tojson", tojson);
    environment.add_filter("string", |value: &Jinja| text(value));
    environment.add_test("iterable", |value: &Jinja| !value.is_none() && value.try_iter().is_ok());
    environment.set_formatter(|output, _, value| output.write_str(&text(value)).map_err(Error::from));
}

/// What `str` gives.
fn text(value: &Jinja) -> String {
    match value.kind() {
        ValueKind::None | ValueKind::Bool | ValueKind::Seq | ValueKind::Map => {
            serde_json::to_value(value).map_or_else(|_| value.to_string(), |value| Style::python().write(&value, 0))
        }
        _ => value.to_string(),
    }
}

/// What `json.dumps` gives.
fn tojson(value: &Jinja, options: Kwargs) -> Result<String, Error> {
    let mut value =
        serde_json::to_value(value).map_err(|cause| Error::new(ErrorKind::BadSerialization, cause.to_string()))?;
    if options.get::<Option<bool>>("sort_keys")? == Some(true) {
        value.sort_all_objects();
    }
    let indent = options.get::<Option<usize>>("indent")?.map(|indent| indent.min(64));
    let usual = [if indent.is_some() { "," } else { ", " }, ": "].map(String::from);
    let separators = options.get::<Option<Vec<String>>>("separators")?.and_then(|given| given.try_into().ok());
    let json = Style { is_python: false, indent, separators: separators.unwrap_or(usual) }.write(&value, 0);
    let escaped = |unit: u16| if unit < 128 { char::from(unit as u8).to_string() } else { format!("\\u{unit:04x}") };
    let is_ascii = options.get::<Option<bool>>("ensure_ascii")? == Some(true);
    Ok(if is_ascii { json.encode_utf16().map(escaped).collect() } else { json })
}

/// A value as a literal in a template.
pub fn literal(value: &Value) -> String {
    Style::python().write(value, 0)
}

struct Style {
    /// `repr` rather than JSON.
    is_python: bool,
    indent: Option<usize>,
    /// Between items, and after a key.
    separators: [String; 2],
}

impl Style {
    fn python() -> Self {
        Self { is_python: true, indent: None, separators: [", ", ": "].map(String::from) }
    }

    fn write(&self, value: &Value, depth: usize) -> String {
        let (items, [open, close]): (Vec<_>, _) = match value {
            Value::Array(items) => (items.iter().map(|item| self.write(item, depth + 1)).collect(), ['[', ']']),
            Value::Object(fields) => {
                let field = |(key, value): (&String, _)| {
                    [self.string(key), self.write(value, depth + 1)].join(&self.separators[1])
                };
                (fields.iter().map(field).collect(), ['{', '}'])
            }
            Value::String(text) => return self.string(text),
            Value::Null if self.is_python => return "None".into(),
            Value::Bool(flag) if self.is_python => return if *flag { "True" } else { "False" }.into(),
            other => return other.to_string(),
        };
        let line = |depth: usize| match self.indent.filter(|_| !items.is_empty()) {
            Some(indent) => format!("\n{}", " ".repeat(indent * depth)),
            None => String::new(),
        };
        let between = format!("{}{}", self.separators[0], line(depth + 1));
        format!("{open}{}{}{}{close}", line(depth + 1), items.join(&between), line(depth))
    }

    fn string(&self, text: &str) -> String {
        if !self.is_python {
            return Value::from(text).to_string();
        }
        let quote = if text.contains('\'') && !text.contains('"') { '"' } else { '\'' };
        let text = text.replace('\\', r"\\").replace('\n', r"\n").replace('\r', r"\r").replace('\t', r"\t");
        format!("{quote}{}{quote}", text.replace(quote, &format!("\\{quote}")))
    }
}
