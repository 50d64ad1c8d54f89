//! The status page: its files, and the JSON that its script shows.

mod access;
mod report;
mod viewer;

pub use access::Access;

use crate::engine::Engine;
use report::Report;

/// The content type and text of one of the page's files.
pub fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    match path {
        "/status" => Some(("text/html; charset=utf-8", include_str!("page.html"))),
        "/status.css" => Some(("text/css; charset=utf-8", include_str!("page.css"))),
        "/status.js" => Some(("text/javascript; charset=utf-8", include_str!("page.js"))),
        _ => None,
    }
}

/// What the user `uid` may see.
pub fn json(engine: &Engine, uid: u32) -> String {
    let stats = engine.stats(uid);
    let incidents = engine.state().incidents(uid);
    serde_json::json!(Report::new(&stats, &incidents, uid == 0)).to_string()
}
