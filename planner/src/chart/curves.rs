//! Streams admitted against Zipf skew and against buffer size.

use super::{Area, Error, HEADING, TEXT};
use crate::{Plan, Problem, Scheme, admission, human_bytes, zipf};
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use std::ops::Range;

const SKEWS: [f64; 7] = [0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5];

struct Panel {
    heading: &'static str,
    axis: String,
    range: Range<f64>,
    ticks: usize,
    tick: fn(&f64) -> String,
    curves: Vec<(Scheme, Vec<(f64, u64)>)>,
}

pub fn draw(area: &Area, problem: &Problem, plans: &[Plan], buffer: Option<u64>) -> Result<(), Error> {
    let (panels, legend) = area.split_vertically(area.dim_in_pixel().1 - 30);
    let (left, right) = panels.split_horizontally(panels.dim_in_pixel().0 / 2);
    against_skew(problem, plans, buffer).draw(&left)?;
    against_buffer(problem, plans).draw(&right)?;
    for (plan, x) in plans.iter().zip((280..).step_by(115)) {
        let (style, dash) = pen(plan.scheme);
        legend.draw(&DashedPathElement::new([(x, 18), (x + 40, 18)], dash, 4, style))?;
        legend.draw(&Text::new(plan.scheme.name(), (x + 46, 13), TEXT))?;
    }
    Ok(())
}

fn against_skew(problem: &Problem, plans: &[Plan], buffer: Option<u64>) -> Panel {
    let order = problem.by_popularity();
    let point = |plan: &Plan, skew: f64| {
        let mut skewed = problem.clone();
        order
            .iter()
            .zip(zipf(order.len(), skew))
            .for_each(|(&title, share)| skewed.popularity[title] = share);
        // The other schemes look only at the titles' order, which the skew does not change.
        let replanned = (plan.scheme == Scheme::Best).then(|| plan.scheme.plan(&skewed).ok()).flatten();
        (skew, admission::by_popularity(&skewed, replanned.as_ref().unwrap_or(plan), buffer).streams)
    };
    Panel {
        heading: "Streams against Zipf skew",
        axis: format!("Zipf skew, 0 is uniform (buffer: {})", buffer.map_or("unlimited".into(), human_bytes)),
        range: 0.0..SKEWS[SKEWS.len() - 1],
        ticks: 8,
        tick: |skew| format!("{skew:.1}"),
        curves: plans.iter().map(|plan| (plan.scheme, SKEWS.map(|skew| point(plan, skew)).into())).collect(),
    }
}

/// Spans the decades from a few streams' worth to where the disk limits every scheme.
fn against_buffer(problem: &Problem, plans: &[Plan]) -> Panel {
    let enough = plans.iter().map(|plan| {
        let streams = admission::by_popularity(problem, plan, None).streams;
        plan.weighted_buffer_bytes(problem) * (streams + 1) as f64
    });
    let first = (enough.clone().fold(f64::MAX, f64::min) / 5.0).log10().floor().clamp(0.0, 17.0);
    let last = enough.fold(1.0, f64::max).log10().ceil().clamp(first + 1.0, 18.0);
    let powers = (0..=60).map(|step| first + (last - first) * f64::from(step) / 60.0);
    let streams =
        |plan, power| admission::by_popularity(problem, plan, Some(10f64.powf(power) as u64)).streams;
    let points = |plan| powers.clone().map(|power| (power, streams(plan, power))).collect();
    Panel {
        heading: "Streams against buffer size",
        axis: "buffer for all streams, logarithmic".into(),
        range: first..last,
        ticks: (last - first) as usize + 1,
        tick: |&power| human_bytes(10f64.powf(power).round() as u64).replace(".0", ""),
        curves: plans.iter().map(|plan| (plan.scheme, points(plan))).collect(),
    }
}

impl Panel {
    fn draw(self, area: &Area) -> Result<(), Error> {
        let most = self.curves.iter().flat_map(|(_, points)| points).map(|point| point.1).max().unwrap_or(0);
        area.draw(&Text::new(self.heading, (60, 5), HEADING))?;
        let mut chart = ChartBuilder::on(area)
            .margin_top(32)
            .margin_right(30)
            .x_label_area_size(45)
            .y_label_area_size(60)
            .build_cartesian_2d(self.range, 0..most + most / 10 + 1)?;
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .max_light_lines(1)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(TEXT)
            .x_labels(self.ticks)
            .x_label_formatter(&self.tick)
            .x_desc(self.axis)
            .y_desc("streams admitted")
            .draw()?;
        for (scheme, points) in self.curves {
            match pen(scheme) {
                (style, SOLID) => chart.draw_series(LineSeries::new(points, style))?,
                (style, dash) => chart.draw_series(DashedLineSeries::new(points, dash, 4, style))?,
            };
        }
        Ok(())
    }
}

const SOLID: u32 = 1000;

/// A style and a dash length. They differ so that curves which coincide all stay visible.
fn pen(scheme: Scheme) -> (ShapeStyle, u32) {
    match scheme {
        Scheme::Nctt => (RGBColor(0x56, 0xb4, 0xe9).stroke_width(6), SOLID),
        Scheme::Linear => (RGBColor(0xe6, 0x9f, 0x00).stroke_width(3), SOLID),
        Scheme::Sh => (RGBColor(0xaa, 0x33, 0x77).stroke_width(2), 3),
        Scheme::Crt => (RGBColor(0x00, 0x9e, 0x73).stroke_width(2), SOLID),
        Scheme::Best => (BLACK.stroke_width(2), 9),
    }
}
