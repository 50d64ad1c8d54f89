//! Draws a run as SVG: a panel for each measure over time, with a line for each class.

use plotters::{coord::Shift, prelude::*};
use reserv_aqm::sim::{Report, Sample};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Measure = (&'static str, fn(&Sample) -> Option<f64>);

const MEASURES: [Measure; 4] = [
    ("throughput, kbit/s", |sample| Some(sample.throughput_kbit)),
    ("loss, %", |sample| sample.loss.map(|loss| 100.0 * loss)),
    ("mean delay, ms", |sample| sample.delay_ms),
    ("PSNR, dB", |sample| sample.quality_db),
];
const WIDTH: u32 = 900;
const PANEL: u32 = 200;
const LINE: u32 = 22;
const MARGIN: u32 = 80;
const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

pub fn draw(title: &str, report: &Report) -> anyhow::Result<String> {
    let measures: Vec<_> =
        MEASURES.iter().filter(|(_, read)| samples(report).any(|sample| read(sample).is_some())).collect();
    let heading = LINE * (2 + report.classes.len() as u32);
    let mut svg = String::new();
    {
        let size = (WIDTH, heading + PANEL * measures.len() as u32);
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&WHITE)?;
        let (top, rest) = page.split_vertically(heading);
        legend(&top, title, report)?;
        for (area, measure) in rest.split_evenly((measures.len(), 1)).iter().zip(measures) {
            panel(area, measure, report)?;
        }
        page.present()?;
    }
    Ok(svg)
}

fn samples(report: &Report) -> impl Iterator<Item = &Sample> {
    report.classes.iter().flat_map(|class| &class.timeline)
}

fn pen(class: usize) -> ShapeStyle {
    COLOURS[class % COLOURS.len()].stroke_width(2)
}

fn legend(area: &Area, title: &str, report: &Report) -> anyhow::Result<()> {
    let left = MARGIN as i32;
    area.draw(&Text::new(title, (left, 12), (FONT, 18)))?;
    for (index, class) in report.classes.iter().enumerate() {
        let y = (LINE as usize * (index + 2)) as i32;
        // XML cannot hold these two, even escaped.
        let name = reserv_text::inert(&class.name).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
        let label = format!("{name}: lost {} of {}", class.lost, class.sent);
        area.draw(&PathElement::new([(left, y + 5), (left + 24, y + 5)], pen(index)))?;
        area.draw(&Text::new(label, (left + 32, y), (FONT, 15)))?;
    }
    Ok(())
}

fn panel(area: &Area, (name, read): &Measure, report: &Report) -> anyhow::Result<()> {
    let span = |read: &dyn Fn(&Sample) -> Option<f64>| {
        samples(report)
            .filter_map(read)
            .fold((f64::MAX, f64::MIN), |(low, high), v| (low.min(v), high.max(v)))
    };
    let (first, last) = span(&|sample| Some(sample.second));
    let (low, high) = span(read);
    // Decibels have no natural zero.
    let heights = match high {
        _ if name.ends_with("dB") => low - 1.0..high + 1.0,
        0.0 => 0.0..1.0,
        _ => 0.0..high * 1.1,
    };
    let mut chart = ChartBuilder::on(area)
        .margin_top(10)
        .margin_left(10)
        .margin_right(30)
        .x_label_area_size(40)
        .y_label_area_size(MARGIN - 10)
        .build_cartesian_2d(first..last, heights)?;
    let plain = |value: &f64| ((value * 1e6).round() / 1e6).to_string();
    (chart.configure_mesh().max_light_lines(0).bold_line_style(BLACK.mix(0.1)))
        .label_style((FONT, 14))
        .x_label_formatter(&plain)
        .y_label_formatter(&plain)
        .y_labels(6)
        .x_desc("seconds")
        .y_desc(*name)
        .draw()?;
    for (index, class) in report.classes.iter().enumerate() {
        // A line breaks where its class was silent.
        chart.draw_series(class.timeline.split(|sample| read(sample).is_none()).map(|stretch| {
            let points = stretch.iter().filter_map(|sample| Some((sample.second, read(sample)?)));
            PathElement::new(points.collect::<Vec<_>>(), pen(index))
        }))?;
    }
    Ok(())
}
