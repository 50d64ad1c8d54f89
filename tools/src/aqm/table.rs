//! A run's report as text.

use reserv_aqm::sim::{ClassReport, Report};
use reserv_text::inert;

const HEADINGS: [&str; 10] =
    ["class", "sent", "lost", "loss", "cond. loss", "marked", "mean ms", "max ms", "kbit/s", "PSNR dB"];

pub fn show(title: &str, report: &Report) -> String {
    let has_pictures = report.classes.iter().any(|class| class.quality_db.is_some());
    let rows: Vec<_> =
        [HEADINGS.map(String::from)].into_iter().chain(report.classes.iter().map(cells)).collect();
    let widths: Vec<_> = (0..HEADINGS.len() - usize::from(!has_pictures))
        .map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0))
        .collect();
    let mut text = format!("{title}\n{} s, seed {}\n\n", report.seconds, report.seed);
    for row in &rows {
        text += &format!("{:<1$}", row[0], widths[0]);
        text.extend(row.iter().zip(&widths).skip(1).map(|(cell, width)| format!("  {cell:>width$}")));
        text.push('\n');
    }
    text.push('\n');
    for (number, link) in (1..).zip(&report.links) {
        text += &format!("link {number}: {} kbit/s, {:.1}% busy\n", link.rate_kbit, 100.0 * link.utilisation);
    }
    text
}

fn cells(class: &ClassReport) -> [String; HEADINGS.len()] {
    [
        inert(&class.name),
        class.sent.to_string(),
        class.lost.to_string(),
        percent(class.loss),
        percent(class.conditional_loss),
        class.marked.to_string(),
        format!("{:.2}", class.mean_delay_ms),
        format!("{:.2}", class.max_delay_ms),
        format!("{:.1}", class.throughput_kbit),
        class.quality_db.map_or("-".into(), |quality| format!("{quality:.2}")),
    ]
}

/// With enough decimals that a rare loss does not read as none.
fn percent(fraction: f64) -> String {
    let decimals = if fraction > 0.0 { (-fraction.log10()).ceil().max(3.0) as usize - 1 } else { 0 };
    format!("{:.decimals$}%", 100.0 * fraction)
}

#[test]
fn a_rare_loss_never_prints_as_zero() {
    assert_eq!([0.0, 0.294, 0.0012, 3.4e-7].map(percent), ["0%", "29.40%", "0.12%", "0.000034%"]);
}
