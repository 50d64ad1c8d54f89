//! Draws the demo's two runs side by side.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use reserv_tests::ffmpeg;

use crate::{Second, mean};

const PLAYER: RGBColor = RGBColor(0, 114, 178);
const HOGS: RGBColor = RGBColor(213, 94, 0);
const FONT: &str = "sans-serif";

pub fn draw(path: &Path, without: &[Second], with: &[Second]) -> Result<()> {
    let page = SVGBackend::new(path, (820, 280)).into_drawing_area();
    page.fill(&WHITE)?;
    let runs = [("Without reserv", without), ("With reserv", with)];
    let top = without.iter().chain(with).map(|second| second.hogs.max(second.player)).fold(8.0, f64::max);
    for (half, (title, seconds)) in page.split_evenly((1, 2)).iter().zip(runs) {
        let end = seconds.len() as f64;
        let needed = ffmpeg::RATE / 1e6;
        let caption = format!("{title}: each viewer gets {:.2} MB/s", mean(seconds).player);
        let mut chart = ChartBuilder::on(half)
            .caption(caption, (FONT, 17))
            .margin(12)
            .x_label_area_size(36)
            .y_label_area_size(40)
            .build_cartesian_2d(1.0..end, 0.0..top + 1.0)?;
        let whole = |value: &f64| format!("{value:.0}");
        let mut mesh = chart.configure_mesh();
        mesh.disable_mesh().x_desc("seconds").y_desc("MB/s").x_labels(8).y_labels(6).label_style((FONT, 15));
        mesh.x_label_formatter(&whole).y_label_formatter(&whole).draw()?;

        let line =
            |part: fn(&Second) -> f64| (1..).zip(seconds).map(move |(at, one)| (f64::from(at), part(one)));
        let grey = RGBColor(110, 110, 110);
        chart.draw_series(DashedLineSeries::new([(1.0, needed), (end, needed)], 4, 4, grey.into()))?;
        chart.draw_series(LineSeries::new(line(|second| second.hogs), HOGS.stroke_width(2)))?;
        chart.draw_series(LineSeries::new(line(|second| second.player), PLAYER.stroke_width(3)))?;

        let above =
            |part: fn(&Second) -> f64| line(part).take(5).map(|(_, rate)| rate).fold(0.0, f64::max) + 0.8;
        let labels = [
            ("4 copies", (1.4, above(|second| second.hogs)), HOGS),
            ("each of 4 viewers", (1.4, above(|second| second.player)), PLAYER),
            ("a film needs 3 MB/s", (end - 5.6, needed - 0.4), grey),
        ];
        chart.draw_series(
            labels.map(|(text, at, colour)| Text::new(text, at, (FONT, 15).into_font().color(&colour))),
        )?;
    }
    Ok(page.present()?)
}
