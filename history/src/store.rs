//! The history's file. Its totals are kept by the minute and by the hour, so no question has to read every viewing.

use crate::{Figure, Notice, Summary, Viewing};
use rusqlite::{Connection, ErrorCode, OptionalExtension, params};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const VERSION: u32 = 1;
const SCHEMA: &str = "
    CREATE TABLE viewings (
        id INTEGER PRIMARY KEY, time INTEGER NOT NULL, stalls INTEGER NOT NULL, record TEXT NOT NULL, chart TEXT);
    CREATE INDEX viewings_by_time ON viewings (time);
    CREATE INDEX stalled_viewings ON viewings (time) WHERE stalls > 0;
    CREATE TABLE notices (time INTEGER NOT NULL, record TEXT NOT NULL);
    CREATE INDEX notices_by_time ON notices (time);
    CREATE TABLE minutes (time INTEGER, figure TEXT, amount REAL, PRIMARY KEY (time, figure)) WITHOUT ROWID;
    CREATE TABLE hours (time INTEGER, figure TEXT, amount REAL, PRIMARY KEY (time, figure)) WITHOUT ROWID;";
/// With an exclusive lock SQLite maps no file into memory, where a failing disk would stop or kill the whole daemon.
/// A commit then is one append, which a killed process cannot tear. Only checkpoints wait for the disk.
const SETTINGS: &str = "
    PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;
    PRAGMA wal_autocheckpoint = 250; PRAGMA journal_size_limit = 1048576;";

const MINUTE: u64 = 60;
const HOUR: u64 = 3600;
/// Each table, with the time that one of its rows covers.
const TABLES: [(&str, u64); 4] =
    [("viewings", 0), ("notices", 0), ("minutes", MINUTE - 1), ("hours", HOUR - 1)];
/// While the file is too large, the oldest go in steps of about this many rows.
const PRUNED_AT_ONCE: u32 = 50;
const MAX_NOTICES: u32 = 32;
/// The most of each kind that a [`Batch`] holds for a disk that does not take them.
const MAX_UNSAVED: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("its version is {0}, and this release reads {VERSION}")]
    Newer(u32),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
}

impl Error {
    /// Whether the file is beyond use, however well its disk works.
    pub fn is_damage(&self) -> bool {
        let code = if let Self::Sqlite(error) = self { error.sqlite_error_code() } else { None };
        matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
    }
}

type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub seconds: u64,
    pub bytes: u64,
}

/// What has yet to be saved.
#[derive(Debug, Default)]
pub struct Batch {
    viewings: BTreeMap<u64, Viewing>,
    notices: Vec<Notice>,
    totals: BTreeMap<(u64, Figure), f64>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.viewings.is_empty() && self.notices.is_empty() && self.totals.is_empty()
    }

    /// It takes the place of an earlier record with its id.
    pub fn put(&mut self, viewing: Viewing) {
        self.viewings.insert(viewing.id, viewing);
        if self.viewings.len() > MAX_UNSAVED {
            self.viewings.pop_first();
        }
    }

    pub fn notify(&mut self, notice: Notice) {
        self.notices.extend((self.notices.len() < MAX_UNSAVED).then_some(notice));
    }

    pub fn count(&mut self, time: u64, figure: Figure, amount: f64) {
        *self.totals.entry((time / MINUTE * MINUTE, figure)).or_default() += amount;
        if self.totals.len() > 4 * MAX_UNSAVED {
            self.totals.pop_first();
        }
    }

    pub fn append(&mut self, newer: Self) {
        newer.viewings.into_values().for_each(|viewing| self.put(viewing));
        newer.notices.into_iter().for_each(|notice| self.notify(notice));
        newer.totals.into_iter().for_each(|((time, figure), amount)| self.count(time, figure, amount));
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Query {
    pub since: u64,
    /// The `end` and `id` of the last viewing of the report before. Such a report has only viewings.
    pub before: Option<(u64, u64)>,
    pub only_stalled: bool,
    pub with_charts: bool,
    pub limit: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub summary: Summary,
    /// Both have the latest first.
    pub viewings: Vec<Viewing>,
    pub notices: Vec<Notice>,
    /// Whether earlier viewings were left out.
    pub has_more: bool,
}

pub struct Store(Connection);

impl Store {
    /// Makes the file if need be, for its owner alone. One from a newer release is left as it is.
    pub fn open(path: &Path) -> Result<Self> {
        std::fs::File::options().create(true).append(true).mode(0o600).open(path)?;
        let connection = Connection::open(path)?;
        connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
        // In KiB. The daemon's memory is locked, and the kernel caches the file anyway.
        connection.pragma_update(None, "cache_size", -128)?;
        let version = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if version > VERSION {
            return Err(Error::Newer(version));
        }
        connection.execute_batch(SETTINGS)?;
        if version == 0 {
            connection.execute_batch(&format!("BEGIN; {SCHEMA} PRAGMA user_version = {VERSION}; COMMIT;"))?;
        }
        Ok(Self(connection))
    }

    /// Saves all of it or none.
    pub fn save(&mut self, batch: &Batch) -> Result<()> {
        let change = self.0.transaction()?;
        for viewing in batch.viewings.values() {
            let record = serde_json::to_string(&Viewing { chart: None, ..viewing.clone() })?;
            let chart = viewing.chart.as_ref().map(serde_json::to_string).transpose()?;
            change.prepare_cached("REPLACE INTO viewings VALUES (?, ?, ?, ?, ?)")?.execute(params![
                viewing.id,
                viewing.end,
                viewing.stall_count,
                record,
                chart
            ])?;
        }
        for notice in &batch.notices {
            let record = serde_json::to_string(notice)?;
            change
                .prepare_cached("INSERT INTO notices VALUES (?, ?)")?
                .execute(params![notice.time, record])?;
        }
        for (table, span) in [("minutes", MINUTE), ("hours", HOUR)] {
            let mut add = change.prepare_cached(&format!(
                "INSERT INTO {table} VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET amount = amount + ?3"
            ))?;
            for ((time, figure), amount) in &batch.totals {
                add.execute(params![time / span * span, serde_json::to_string(figure)?, amount])?;
            }
        }
        Ok(change.commit()?)
    }

    fn number(&self, query: &str) -> Result<Option<u64>> {
        Ok(self.0.prepare_cached(query)?.query_row([], |row| row.get(0)).optional()?)
    }

    fn forget_until(&self, time: u64) -> Result<usize> {
        let delete = |(table, covered): (&str, u64)| {
            let query = format!("DELETE FROM {table} WHERE time <= ?");
            Ok(self.0.prepare_cached(&query)?.execute([time.saturating_sub(covered)])?)
        };
        TABLES.into_iter().map(delete).sum()
    }

    /// The time of the last thing that was recorded.
    pub fn newest(&self) -> Result<u64> {
        let last = |(table, _)| self.number(&format!("SELECT time FROM {table} ORDER BY time DESC LIMIT 1"));
        TABLES.into_iter().map(last).try_fold(0, |newest, time| Ok(time?.unwrap_or(0).max(newest)))
    }

    /// Forgets the oldest, until what is left is within the bounds.
    pub fn prune(&mut self, now: u64, bounds: Bounds) -> Result<()> {
        const USED: &str = "SELECT (page_count - freelist_count) * page_size
            FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        let mut forgotten = self.forget_until(now.saturating_sub(bounds.seconds))?;
        while self.number(USED)? > Some(bounds.bytes) {
            let mut ends = Vec::new();
            for (table, covered) in TABLES {
                let query = format!("SELECT time FROM {table} ORDER BY time LIMIT 1 OFFSET {PRUNED_AT_ONCE}");
                ends.extend(self.number(&query)?.map(|time| time + covered));
            }
            let Some(&end) = ends.iter().min() else { break };
            forgotten += self.forget_until(end)?;
        }
        if forgotten > 0 {
            // Each step of it gives one page back.
            self.0.pragma_query(None, "incremental_vacuum", |_| Ok(()))?;
        }
        Ok(())
    }

    /// The sum of each figure in each `step` from `from` to `until`.
    fn totals(&self, table: &str, from: u64, until: u64, step: u64) -> Result<Vec<(u64, Figure, f64)>> {
        let mut query = self.0.prepare_cached(&format!(
            "SELECT time / ?3 * ?3, figure, sum(amount) FROM {table} WHERE time >= ?1 AND time < ?2 GROUP BY 1, 2"
        ))?;
        let rows = query.query_and_then([from, until, step], |row| {
            Ok((row.get(0)?, serde_json::from_str(&row.get::<_, String>(1)?)?, row.get(2)?))
        })?;
        rows.collect()
    }

    fn summary(&self, since: u64) -> Result<Summary> {
        const FOR_EVER: u64 = i64::MAX as u64;
        let hour = since.next_multiple_of(HOUR);
        let mut sums: BTreeMap<Figure, f64> = BTreeMap::new();
        for (table, from, until) in [("minutes", since, hour), ("hours", hour, FOR_EVER)] {
            for (_, figure, amount) in self.totals(table, from, until, FOR_EVER)? {
                *sums.entry(figure).or_default() += amount;
            }
        }
        let mut summary = Summary { since, ..Summary::default() };
        sums.iter().for_each(|(figure, &amount)| summary.add(figure, amount));
        Ok(summary)
    }

    /// A summary of each `step` in which anything happened, oldest first. A step is whole minutes.
    pub fn timeline(&self, from: u64, until: u64, step: u64) -> Result<Vec<Summary>> {
        let table = if step.is_multiple_of(HOUR) { "hours" } else { "minutes" };
        let mut steps = BTreeMap::new();
        for (since, figure, amount) in self.totals(table, from, until, step)? {
            steps
                .entry(since)
                .or_insert_with(|| Summary { since, ..Summary::default() })
                .add(&figure, amount);
        }
        Ok(steps.into_values().collect())
    }

    /// What happened from the minute of `since` on.
    pub fn report(&self, query: Query) -> Result<Report> {
        let within_range = |number: u64| number.min(1 << 62);
        let since = within_range(query.since) / MINUTE * MINUTE;
        let (end, id) = query.before.unwrap_or((u64::MAX, 0));
        let stalled = if query.only_stalled { "AND stalls > 0" } else { "" };
        let mut select = self.0.prepare_cached(&format!(
            "SELECT record, iif(?5, chart, NULL) FROM viewings WHERE time >= ?1 AND time <= ?2 AND (time < ?2 OR id < ?3)
             {stalled} ORDER BY time DESC, id DESC LIMIT ?4 + 1"
        ))?;
        let values = params![since, within_range(end), within_range(id), query.limit, query.with_charts];
        let rows = select.query_and_then(values, |row| {
            let chart =
                row.get::<_, Option<String>>(1)?.map(|text| serde_json::from_str(&text)).transpose()?;
            Ok(Viewing { chart, ..serde_json::from_str(&row.get::<_, String>(0)?)? })
        })?;
        let mut report = Report { viewings: rows.collect::<Result<_>>()?, ..Report::default() };
        report.has_more = report.viewings.len() > query.limit as usize;
        report.viewings.truncate(query.limit as usize);
        if query.before.is_none() {
            report.summary = self.summary(since)?;
            let mut select = self.0.prepare_cached(
                "SELECT record FROM notices WHERE time >= ? ORDER BY time DESC, rowid DESC LIMIT ?",
            )?;
            let rows = select.query_and_then(params![since, MAX_NOTICES], |row| {
                Ok(serde_json::from_str(&row.get::<_, String>(0)?)?)
            })?;
            report.notices = rows.collect::<Result<_>>()?;
        }
        Ok(report)
    }
}
