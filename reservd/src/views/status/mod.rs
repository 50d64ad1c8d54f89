//! The status page: its files, and the JSON that its scripts show.

mod access;
mod report;

pub use access::Access;

use crate::engine::Engine;
use crate::history::History;
use crate::host::unix_time;
use report::Report;
use reserv_history::Query;
use serde_json::{Value, json};

const VERSION: u32 = 1;
/// The length of a bar of the timeline, and the number of bars: for a day, and for a week.
const DAY: (u64, u64) = (900, 96);
const WEEK: (u64, u64) = (7200, 84);
const LISTED_VIEWINGS: u32 = 30;

/// The content type and text of one of the page's files.
pub fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    let script = |text| Some(("text/javascript; charset=utf-8", text));
    match path {
        "/status" => Some(("text/html; charset=utf-8", include_str!("page.html"))),
        "/status.css" => Some(("text/css; charset=utf-8", include_str!("page.css"))),
        "/status.js" => script(include_str!("page.js")),
        "/status-parts.js" => script(include_str!("parts.js")),
        "/status-present.js" => script(include_str!("present.js")),
        "/status-past.js" => script(include_str!("past.js")),
        _ => None,
    }
}

/// Spells out the control characters in every string.
fn inert(value: Value) -> Value {
    match value {
        Value::String(text) => reserv_text::inert(text).into(),
        Value::Array(values) => values.into_iter().map(inert).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(key, value)| (reserv_text::inert(key), inert(value))).collect()
        }
        other => other,
    }
}

/// What the user `uid` may see of the present.
pub fn json(engine: &Engine, history: &History, uid: u32) -> String {
    let stats = engine.stats(uid);
    let incidents = engine.state().incidents(uid);
    let mut json = json!(Report::new(&stats, &incidents, uid == 0));
    json["version"] = VERSION.into();
    json["viewings"] = json!(history.present(uid).viewings);
    inert(json).to_string()
}

/// The same of the last day. `options` is a query string, which may have the words `week` and `stalled`.
pub fn past(history: &History, uid: u32, options: &str) -> reserv_model::Result<String> {
    let has = |word| options.split('&').any(|option| option == word);
    let (step, bars) = if has("week") { WEEK } else { DAY };
    let now = unix_time();
    let until = (now + 1).next_multiple_of(step);
    let since = until.saturating_sub(step * bars);
    let query = Query {
        since,
        before: None,
        only_stalled: has("stalled"),
        with_charts: true,
        limit: LISTED_VIEWINGS,
    };
    let mut json = json!(history.report(uid, query)?);
    json["version"] = VERSION.into();
    json["timeline"] = json!({"now": now, "since": since, "until": until, "step": step, "bars": history.timeline(since, until, step)?});
    Ok(inert(json).to_string())
}
