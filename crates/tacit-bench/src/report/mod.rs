//! One web page on some runs or a suite. It needs nothing but itself, and runs no script.

pub mod charts;
mod groups;
mod samples;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use charts::{Chart, Line, Point};
use groups::{Group, Section};
use serde_json::{Value, json};
use tacit::Context;
use tacit_core::{Error, Result, require};

use crate::table::{cell, each};

const TEMPLATE: &str = include_str!("page.html");

/// Writes one web page on some runs or suites: tables, curves, samples and the model's thinking.
pub fn write_report(folders: &[PathBuf], to: &Path, context: impl Into<Context>) -> Result<()> {
    let is_page = to.extension().is_some_and(|end| ["html", "htm"].iter().any(|page| end.eq_ignore_ascii_case(page)));
    require!(is_page, "--to {} is no web page; end its name in .html", to.display());
    let context = &context.into();
    let sections: Vec<_> =
        groups::read(folders, context.registry())?.iter().map(|section| contents(section, context)).collect();
    let mut pages = minijinja::Environment::new();
    // The name's ending turns escaping on.
    let page = pages.add_template("page.html", TEMPLATE).and_then(|()| {
        pages.get_template("page.html")?.render(json!({"sections": sections, "version": env!("CARGO_PKG_VERSION")}))
    });
    tacit_train::write_atomically(to, page.map_err(|cause| Error::writing(to, cause))?)
}

fn contents(Section { title, text, groups, verdict }: &Section, context: &Context) -> Value {
    let (name, key, scale, digits) = measure(groups);
    let row = |(index, group): (usize, &Group)| {
        let of = |key, scale, digits, spreads| cell(&each(&group.figures, key), scale, digits, spreads);
        json!({
            "label": group.label, "colour": charts::colour(index), "seeds": group.folders.len(),
            "unfinished": group.folders.len() - group.figures.len(),
            "cells": [
                of(key, scale, digits, true), of("step", 1.0, 0, false),
                of("seconds", 1.0, 0, false), of("latency_ms", 1.0, 2, false), of("parameters", 1.0, 0, false),
            ],
            "samples": samples::of_run(&group.folders[0], context).unwrap_or_else(|error| {
                log::warn!("the report has no samples of {}: {error}", group.label);
                json!({"error": error.to_string()})
            }),
        })
    };
    json!({
        "title": title,
        "verdict": verdict, "measure": name, "text": text, "groups": groups.iter().enumerate().map(row).collect::<Vec<_>>(),
        "costs": costs(groups), "curves": curves(groups),
    })
}

/// The name, key, scale and digits of the figure that runs are compared by: accuracy, or without answers perplexity.
fn measure(groups: &[Group]) -> (&'static str, &'static str, f64, usize) {
    let has_accuracy = groups.iter().any(|group| !each(&group.figures, "accuracy").is_empty());
    if has_accuracy { ("Accuracy, %", "accuracy", 100.0, 1) } else { ("Perplexity", "perplexity", 1.0, 2) }
}

/// That figure against each cost.
fn costs(groups: &[Group]) -> Vec<Chart> {
    let (name, key, scale, _) = measure(groups);
    let against = |(title, cost): (&str, &str)| {
        let point = |(colour, group): (usize, &Group)| {
            let results: Vec<_> = each(&group.figures, key).into_iter().map(|result| scale * result).collect();
            Point::of(colour, &each(&group.figures, cost), &results)
        };
        charts::points(name, title, &groups.iter().enumerate().filter_map(point).collect::<Vec<_>>())
    };
    [("training time, s", "seconds"), ("latency of one answer, ms", "latency_ms")]
        .into_iter()
        .filter_map(against)
        .collect()
}

/// Validation accuracy and each term of the training loss, with a line for every run.
fn curves(groups: &[Group]) -> Vec<Chart> {
    let runs: Vec<_> = groups
        .iter()
        .enumerate()
        .flat_map(|(colour, group)| group.metrics.iter().map(move |lines| (colour, lines)))
        .collect();
    let keys = runs.iter().flat_map(|run| run.1).filter_map(Value::as_object).flat_map(|line| line.keys());
    let terms: BTreeSet<_> = keys.filter(|key| key.ends_with("_loss") || *key == "reward").collect();
    let chart = |title: String, split: &str, key: &str, scale: f64| {
        let line = |(colour, lines): &(usize, &Vec<Value>)| {
            let point = |line: &Value| Some((line["step"].as_f64()?, scale * line[key].as_f64()?));
            Line {
                colour: *colour,
                points: lines.iter().filter(|line| line["split"] == split).filter_map(point).collect(),
            }
        };
        charts::lines(title, runs.iter().map(line).collect())
    };
    let losses = terms.into_iter().map(|key| chart(format!("Training: {}", key.replace('_', " ")), "train", key, 1.0));
    [chart("Validation accuracy, %".into(), "validation", "accuracy", 100.0)]
        .into_iter()
        .chain(losses)
        .flatten()
        .collect()
}
