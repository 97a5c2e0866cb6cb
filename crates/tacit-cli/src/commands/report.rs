use tacit_core::{Result, require};

use crate::arguments::Report;
use crate::console::Answer;
use crate::{device, report};

pub fn run(arguments: &Report) -> Result<Answer> {
    let is_page =
        arguments.to.extension().is_some_and(|end| ["html", "htm"].iter().any(|page| end.eq_ignore_ascii_case(page)));
    require!(is_page, "--to {} is no web page; end its name in .html", arguments.to.display());
    report::write(&arguments.runs, &arguments.to, &device::open(&arguments.hardware.device)?)?;
    Ok(Answer::figures(serde_json::json!({"report": arguments.to.display().to_string()})))
}
