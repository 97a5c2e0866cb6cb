//! Two columns of a suite's table against each other, as an SVG file.

use std::path::Path;

use plotters::prelude::*;
use tacit_core::{Error, Result, storage};

use super::file::Table;
use crate::report::charts::{ink, span};
use crate::results::Compared;
use crate::table::mean_of;

/// The rows that share a `line`, in their order.
#[derive(Debug, PartialEq)]
struct Line {
    name: String,
    points: Vec<(f64, f64)>,
}

/// Writes the plot of the suite's table `number`, if it asks for one, and gives the Markdown that shows it.
pub fn write(table: &Table, rows: &[Compared], number: usize, folder: &Path) -> Result<String> {
    let Some(axes) = table.plotted() else { return Ok(String::new()) };
    let point = |row: &Compared, prefix: &str| {
        let [x, y] = axes.map(|(heading, key)| {
            let scale = if heading.ends_with('%') { 100.0 } else { 1.0 };
            mean_of(&row.runs, &format!("{prefix}{key}")).map(|mean| scale * mean)
        });
        x.zip(y)
    };
    let named = table.rows.iter().zip(rows).map(|(planned, row)| {
        (planned.line.as_ref().unwrap_or(&row.label).as_str(), point(row, "start_"), point(row, ""))
    });
    let lines = joined(named);
    if lines.is_empty() {
        log::warn!("{:?} has no plot, as no run reports both of its figures", table.title);
        return Ok(String::new());
    }
    let name = format!("plot-{number}.svg");
    let path = folder.join(&name);
    let svg = draw(axes.map(|axis| axis.0.as_str()), &lines);
    storage::write(&path, svg.ok_or_else(|| Error::writing(&path, "its figures are too large to draw"))?)?;
    Ok(format!("![Its plot]({name})\n\n"))
}

type At = Option<(f64, f64)>;

/// From each row's line, its point before reinforcement learning, and its point at the end.
fn joined<'a>(rows: impl Iterator<Item = (&'a str, At, At)>) -> Vec<Line> {
    let mut lines = Vec::<Line>::new();
    for (name, start, end) in rows {
        let Some(end) = end else { continue };
        match lines.iter_mut().find(|line| line.name == name) {
            Some(line) => line.points.push(end),
            None => lines.push(Line { name: name.into(), points: start.into_iter().chain([end]).collect() }),
        }
    }
    lines
}

fn draw(headings: [&str; 2], lines: &[Line]) -> Option<String> {
    // Plotters escapes markup, but XML allows no control characters at all.
    let plain = |text: &str| text.replace(char::is_control, " ");
    let points = lines.iter().flat_map(|line| &line.points);
    let (x, y) = (span(points.clone().map(|point| point.0))?, span(points.map(|point| point.1))?);
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (780, 420)).into_drawing_area();
        area.fill(&WHITE).ok()?;
        let (left, legend) = area.split_horizontally(540);
        let mut chart = ChartBuilder::on(&left);
        let mut chart = chart.margin(12).x_label_area_size(44).y_label_area_size(56).build_cartesian_2d(x, y).ok()?;
        let font = ("sans-serif", 16);
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.08)).label_style(font);
        mesh.x_desc(plain(headings[0])).y_desc(plain(headings[1])).draw().ok()?;
        for (index, Line { name, points }) in lines.iter().enumerate() {
            let style = ink(index).filled().stroke_width(2);
            chart.draw_series(LineSeries::new(points.iter().copied(), style).point_size(4)).ok()?;
            let height = 24 + 22 * index as i32;
            legend.draw(&Circle::new((10, height + 6), 5, style)).ok()?;
            legend.draw(&Text::new(plain(name), (22, height), font)).ok()?;
        }
        area.present().ok()?;
    }
    Some(svg)
}

#[test]
fn a_line_starts_where_its_first_row_did_and_goes_through_its_rows_in_order() {
    let at = |x| Some((x, 1.0));
    let rows = [("a", at(1.0), at(2.0)), ("b", None, at(5.0)), ("a", at(9.0), at(3.0)), ("c", at(7.0), None)];
    let line = |name: &str, xs: &[f64]| Line { name: name.into(), points: xs.iter().map(|&x| (x, 1.0)).collect() };
    assert_eq!(joined(rows.into_iter()), [line("a", &[1.0, 2.0, 3.0]), line("b", &[5.0])]);
}
