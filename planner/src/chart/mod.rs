//! Draws a plan: which titles fill each zone, and the streams admitted against skew and buffer size.

mod curves;
mod zone_map;

use crate::{Plan, Problem};
use plotters::coord::Shift;
use plotters::prelude::*;

pub type Error = DrawingAreaErrorKind<std::io::Error>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const TEXT: (&str, u32) = ("sans-serif", 15);
const HEADING: (&str, u32, FontStyle) = ("sans-serif", 18, FontStyle::Bold);

/// An SVG document with the zone map of `shown` and a curve for each of `plans`.
pub fn draw(problem: &Problem, shown: &Plan, plans: &[Plan], buffer: Option<u64>) -> Result<String, Error> {
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (1100, 840)).into_drawing_area();
        page.fill(&WHITE)?;
        let (top, bottom) = page.margin(15, 10, 10, 10).split_vertically(410);
        zone_map::draw(&top, problem, shown)?;
        curves::draw(&bottom, problem, plans, buffer)?;
        page.present()?;
    }
    Ok(svg)
}
