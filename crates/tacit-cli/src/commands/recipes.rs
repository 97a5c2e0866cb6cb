use serde_json::json;
use tacit_core::Result;

use crate::console::Answer;
use crate::recipe::{built_in, catalogue};

const PAPER_NOTE: &str = "the paper's scale, for a GPU; not run at that scale";

pub fn run(name: Option<&str>) -> Result<Answer> {
    if let Some(name) = name {
        let listed = built_in(name)?;
        let recipe = listed.draft().resolve(&[])?;
        let note = if listed.is_paper() { format!("# {PAPER_NOTE}\n") } else { String::new() };
        return Ok(Answer { text: note + &recipe.to_toml(), json: json!(recipe) });
    }
    let mut text = String::new();
    let mut recipes = Vec::new();
    for listed in catalogue() {
        text += &if listed.is_paper() {
            format!("{:<26}{PAPER_NOTE}\n", listed.name)
        } else {
            format!("{}\n", listed.name)
        };
        recipes.push(json!({"name": listed.name, "method": listed.method, "task": listed.task}));
    }
    Ok(Answer { text, json: json!({"recipes": recipes}) })
}
