//! Charts as SVG. They hold numbers only: every name is in the page, where it is escaped.

use std::ops::Range;

use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use serde::Serialize;
use tacit::internal::{mean, spread};

/// Okabe and Ito's colours, which people with colour blindness can tell apart, and then some darker ones.
const COLOURS: [u32; 12] = [
    0x666666, 0x0072b2, 0xe69f00, 0x009e73, 0xd55e00, 0xcc79a7, 0x56b4e9, 0x000000, 0x882255, 0x999933, 0x332288,
    0x44aa99,
];
/// A longer line is drawn as the means of its stretches.
const MOST_POINTS: usize = 100;

#[derive(Serialize)]
pub struct Chart {
    title: String,
    axis: &'static str,
    svg: String,
}

pub struct Line {
    pub colour: usize,
    pub points: Vec<(f64, f64)>,
}

/// A mean over seeds, with the standard deviation of its height.
pub struct Point {
    colour: usize,
    at: (f64, f64),
    spread: f64,
}

impl Point {
    pub fn of(colour: usize, x: &[f64], y: &[f64]) -> Option<Self> {
        (!x.is_empty() && !y.is_empty()).then(|| Self {
            colour,
            at: (mean(x), mean(y)),
            spread: spread(y).unwrap_or(0.0),
        })
    }
}

pub fn colour(index: usize) -> String {
    format!("#{:06x}", COLOURS[index % COLOURS.len()])
}

pub fn ink(index: usize) -> RGBColor {
    let [_, red, green, blue] = COLOURS[index % COLOURS.len()].to_be_bytes();
    RGBColor(red, green, blue)
}

pub fn points(result: &str, cost: &str, points: &[Point]) -> Option<Chart> {
    let ends: Vec<_> = points
        .iter()
        .flat_map(|point| [-1.0, 1.0].map(|side| (point.at.0, point.at.1 + side * point.spread)))
        .collect();
    let svg = plot(&ends, |chart| {
        for &Point { colour, at: (x, y), spread } in points {
            chart
                .draw_series([ErrorBar::new_vertical(
                    x,
                    y - spread,
                    y,
                    y + spread,
                    ink(colour).filled().stroke_width(2),
                    9,
                )])
                .ok()?;
            chart.draw_series([Circle::new((x, y), 5, ink(colour).filled())]).ok()?;
        }
        Some(())
    })?;
    Some(Chart { title: format!("{result}, against {cost}"), axis: "mean ± standard deviation over seeds", svg })
}

pub fn lines(title: String, mut lines: Vec<Line>) -> Option<Chart> {
    for Line { points, .. } in &mut lines {
        let middle = |part: &[(f64, f64)]| {
            let (x, y): (Vec<_>, Vec<_>) = part.iter().copied().unzip();
            (mean(&x), mean(&y))
        };
        *points = points.chunks(points.len().div_ceil(MOST_POINTS).max(1)).map(middle).collect();
    }
    let all: Vec<_> = lines.iter().flat_map(|line| line.points.iter().copied()).collect();
    let svg = plot(&all, |chart| {
        for Line { colour, points } in &lines {
            let dots = if points.len() < 3 { 3 } else { 0 };
            chart
                .draw_series(
                    LineSeries::new(points.iter().copied(), ink(*colour).filled().stroke_width(2)).point_size(dots),
                )
                .ok()?;
        }
        Some(())
    })?;
    Some(Chart { title, axis: "by step, one line for each seed", svg })
}

type Axes<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// Axes around `points`, with what `draw` adds; `None` if there is nothing to show.
fn plot(points: &[(f64, f64)], draw: impl FnOnce(&mut Axes<'_, '_>) -> Option<()>) -> Option<String> {
    let x = span(points.iter().map(|point| point.0).chain([0.0]))?;
    let y = span(points.iter().map(|point| point.1))?;
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (380, 230)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .x_label_area_size(20)
            .y_label_area_size(42)
            .build_cartesian_2d(0.0..x.end, y)
            .ok()?;
        let number = |value: &f64| format!("{}", (value * 1e6).round() / 1e6 + 0.0);
        let mut mesh = chart.configure_mesh();
        mesh.x_labels(6).y_labels(6).max_light_lines(0).bold_line_style(BLACK.mix(0.08)).axis_style(BLACK.mix(0.4));
        mesh.label_style(("sans-serif", 14)).x_label_formatter(&number).y_label_formatter(&number).draw().ok()?;
        draw(&mut chart)?;
        area.present().ok()?;
    }
    Some(svg)
}

/// A range around `values`, with a margin; `None` for none, or for huge ones.
pub fn span(values: impl Iterator<Item = f64> + Clone) -> Option<Range<f64>> {
    let low = values.clone().reduce(f64::min)?;
    let high = values.reduce(f64::max)?;
    let margin = if high - low > 1e-6 * high.abs().max(1.0) { 0.06 * (high - low) } else { 0.1 * high.abs().max(1.0) };
    (low.abs().max(high.abs()) < 1e30).then_some(low - margin..high + margin)
}
