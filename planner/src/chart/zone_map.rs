//! A column for each zone, filled with its titles.

use super::{Area, Error, HEADING, TEXT};
use crate::{Plan, Problem, human_bytes};
use plotters::prelude::*;
use reserv_text::inert;
use std::path::Path;

/// Muted colours that stay apart for most colour-blind readers.
const COLOURS: [u32; 12] = [
    0x332288, 0x88ccee, 0x117733, 0xddcc77, 0xcc6677, 0x44aa99, 0x882255, 0xe69f00, 0x0072b2, 0x999933,
    0xaa4499, 0x777777,
];
const FREE: u32 = 0xeeeeee;

pub fn draw(area: &Area, problem: &Problem, plan: &Plan) -> Result<(), Error> {
    let disk = problem.disk;
    let zones = problem.disk.zones();
    let disks = if problem.disks > 1 { format!("{} × ", problem.disks) } else { String::new() };
    let heading = format!("Zone map: {} on {disks}{}", plan.scheme.name(), label(&disk.name, 60));
    let note = disk.note.as_ref().map(|note| format!("; {}", label(note, 110))).unwrap_or_default();
    let summary = format!("{} titles, {}{note}", problem.titles.len(), human_bytes(problem.bytes()));
    area.draw(&Text::new(heading, (60, 0), HEADING))?;
    area.draw(&Text::new(summary, (60, 22), TEXT))?;

    let (map, legend) = area.margin(48, 10, 0, 0).split_horizontally(850);
    let mut chart = ChartBuilder::on(&map)
        .x_label_area_size(45)
        .y_label_area_size(60)
        .build_cartesian_2d(-0.5..zones.len() as f64 - 0.5, 0.0..100.0)?;
    let [outer, inner] = [0, zones.len() - 1].map(|zone| human_bytes(zones[zone].bytes_per_second));
    chart
        .configure_mesh()
        .disable_mesh()
        .label_style(TEXT)
        .x_labels(zones.len().min(20) + 1)
        .x_label_formatter(&|zone| {
            if zone.fract() == 0.0 { format!("{:.0}", zone.abs()) } else { String::new() }
        })
        .y_label_formatter(&|percent| format!("{percent:.0}"))
        .x_desc(format!("zone, from the outside ({outer}/s) to the inside ({inner}/s)"))
        .y_desc("% of the zone")
        .draw()?;
    let bar = |zone: usize, from: f64, to: f64, colour: u32| {
        Rectangle::new([(zone as f64 - 0.45, from), (zone as f64 + 0.45, to)], fill(colour))
    };
    chart.draw_series((0..zones.len()).map(|zone| bar(zone, 0.0, 100.0, FREE)))?;

    // A large library is coloured by bands of popularity.
    let order = problem.by_popularity();
    let size = order.len().div_ceil(COLOURS.len()).max(1);
    let mut filled = vec![0.0; zones.len()];
    for (band, (titles, colour)) in order.chunks(size).zip(COLOURS).enumerate() {
        let below = filled.clone();
        for (bytes, zone) in titles.iter().flat_map(|&at| plan.layouts[at].blocks(&problem.titles[at])) {
            filled[zone] += 100.0 * bytes as f64 / zones[zone].bytes as f64 / problem.disks as f64;
        }
        let used = (0..zones.len()).filter(|&zone| filled[zone] > below[zone]);
        chart.draw_series(used.map(|zone| bar(zone, below[zone], filled[zone], colour)))?;
        let first = band * size + 1;
        let name = match titles {
            [title] => {
                let file = Path::new(&problem.titles[*title].name).file_name().unwrap_or_default();
                format!("{first}. {}", label(&file.to_string_lossy(), 22))
            }
            _ => format!("titles {first} to {}", first + titles.len() - 1),
        };
        key(&legend, band, colour, &name)?;
    }
    key(&legend, order.len().div_ceil(size), FREE, "free")
}

fn key(legend: &Area, row: usize, colour: u32, name: &str) -> Result<(), Error> {
    let y = 22 * row as i32;
    legend.draw(&Rectangle::new([(15, y), (29, y + 14)], fill(colour)))?;
    legend.draw(&Text::new(name, (36, y + 2), TEXT))
}

fn fill(colour: u32) -> ShapeStyle {
    let [_, red, green, blue] = colour.to_be_bytes();
    RGBColor(red, green, blue).filled()
}

/// A user's text, cut to length and without the characters that XML forbids.
fn label(text: &str, limit: usize) -> String {
    let text = inert(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}
