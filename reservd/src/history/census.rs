//! Finds who uses a disk or the CPU.
//!
//! Cgroups say how much goes where, as far down as they count it. Below that, the processes' own counters divide it.

use super::names::Names;
use crate::cgroup::file;
use crate::host::process::{Process, read_whole};
use reserv_history::{Load, Seconds, Use};
use std::collections::HashMap;
use std::time::Instant;

/// A request to a disk weighs as much as this many bytes more.
const REQUEST: f64 = 131_072.0;
/// The most processes that are asked in one group.
const MAX_PROCESSES: usize = 1024;
/// Of more children than this, only those that were busy last time are read, if they account for the group's use.
const FEW_CHILDREN: usize = 32;
/// Counters disagree a little. What a group's children leave of its use counts only above this part.
const REMAINDER: f64 = 0.1;

pub enum Counted {
    /// That with this `MAJOR:MINOR`.
    Disk(String),
    Cpu,
}

pub fn disk_use(bytes: f64, requests: f64) -> Use {
    Use { amount: bytes, weight: bytes + REQUEST * requests }
}

impl Counted {
    /// A group that uses less each second is idle.
    fn least(&self) -> f64 {
        if let Self::Cpu = self { 0.02 } else { 2.0 * REQUEST }
    }

    /// `None` where the group does not count it.
    fn of_group(&self, names: &Names, path: &str) -> Option<Use> {
        let read = |name| file::read(&names.hierarchy.file(path, name)).ok();
        let Self::Disk(number) = self else {
            return Some(Use::of(file::keyed(&read("cpu.stat")?, "usage_usec")?.parse::<f64>().ok()? / 1e6));
        };
        let text = read("io.stat")?;
        let line = text
            .lines()
            .find(|line| line.split(' ').take_while(|word| !word.contains('=')).last() == Some(number));
        let sum = |keys: [&str; 2]| keys.iter().filter_map(|key| file::pair(line?, key)).sum();
        Some(disk_use(sum(["rbytes", "wbytes"]), sum(["rios", "wios"])))
    }

    /// For a disk, that is on all disks together.
    fn of_process(&self, pid: i32) -> Option<f64> {
        if let Self::Cpu = self {
            return Process { pid, start: 0 }.cpu_seconds();
        }
        let text = String::from_utf8(read_whole(&format!("/proc/{pid}/io"))?).ok()?;
        ["read_bytes:", "write_bytes:"].iter().map(|key| file::keyed(&text, key)?.parse::<f64>().ok()).sum()
    }
}

/// The counters that one pass has read.
#[derive(Default)]
struct Counters {
    total: Option<Use>,
    groups: HashMap<String, Use>,
    /// For each group that has many children, those that were busy.
    busy: HashMap<String, Vec<String>>,
    processes: HashMap<i32, f64>,
    /// The names that it has needed, by pid. Finding one can take a look at a container engine's files.
    names: HashMap<i32, String>,
}

pub struct Census {
    counted: Counted,
    last: Option<(Instant, Counters)>,
    /// Each second, between the last two passes.
    pub rates: Load,
}

struct Pass<'a> {
    counted: &'a Counted,
    names: &'a Names,
    elapsed: Seconds,
    before: Counters,
    now: Counters,
    used: Load,
}

impl Census {
    pub fn new(counted: Counted) -> Self {
        Self { counted, last: None, rates: Load::default() }
    }

    pub fn age(&self) -> Seconds {
        self.last.as_ref().map_or(f64::INFINITY, |(then, _)| then.elapsed().as_secs_f64())
    }

    pub fn forget(&mut self) {
        (self.last, self.rates) = (None, Load::default());
    }

    /// `total` is the device's own count. A disk without one has only its processes to go by.
    pub fn take(&mut self, names: &Names, total: Option<Use>) {
        let (counted, elapsed, top) = (&self.counted, self.age(), &names.home.parent);
        let total = if let Counted::Cpu = counted { counted.of_group(names, top) } else { total };
        let before = self.last.take().map(|(_, counters)| counters).unwrap_or_default();
        let used = total.zip(before.total).map(|(now, before)| now - before);
        let now = Counters { total, ..Counters::default() };
        let mut pass = Pass { counted, names, elapsed, before, now, used: Load::default() };
        match total {
            Some(_) => pass.visit(top, used),
            None => pass.divide(top, &names.hierarchy.walk(top), None),
        }
        pass.used.total = used.unwrap_or(pass.used.others());
        self.rates = Load::default();
        self.rates.add(&pass.used, 1.0 / elapsed);
        self.last = Some((Instant::now(), pass.now));
    }
}

impl Pass<'_> {
    /// `used` is `None` for a group that was not read last time. Then this only takes its children's counters.
    fn visit(&mut self, path: &str, used: Option<Use>) {
        if used.is_some_and(|used| self.is_idle(used)) {
            return;
        }
        let mut rest = used;
        let mut uncounted = vec![path.to_owned()];
        let usual = self.before.busy.remove(path).filter(|busy| self.account_for(busy, used));
        let has_many = usual.is_some();
        let children = usual.unwrap_or_else(|| self.names.hierarchy.children(path));
        let mut busy = (has_many || children.len() > FEW_CHILDREN).then(Vec::new);
        for child in children {
            let Some(counter) = self.counted.of_group(self.names, &child) else {
                uncounted.extend(used.iter().flat_map(|_| self.names.hierarchy.walk(&child)));
                continue;
            };
            let own = self.before.groups.get(&child).map(|&before| counter - before);
            rest = rest.zip(own).map(|(rest, own)| rest - own);
            self.visit(&child, own);
            if let Some(busy) = busy.as_mut().filter(|_| own.is_some_and(|own| !self.is_idle(own))) {
                busy.push(child.clone());
            }
            self.now.groups.insert(child, counter);
        }
        self.now.busy.extend(busy.map(|busy| (path.into(), busy)));
        if let Some((rest, _)) = rest.zip(used).filter(|(rest, all)| rest.weight > REMAINDER * all.weight) {
            self.divide(path, &uncounted, Some(rest));
        }
    }

    fn is_idle(&self, used: Use) -> bool {
        used.weight < self.counted.least() * self.elapsed
    }

    fn account_for(&self, groups: &[String], used: Option<Use>) -> bool {
        let own = |path: &String| {
            Some((self.counted.of_group(self.names, path)? - *self.before.groups.get(path)?).weight)
        };
        used.is_some_and(|used| groups.iter().filter_map(own).sum::<f64>() >= (1.0 - REMAINDER) * used.weight)
    }

    fn name(&mut self, pid: i32) -> Option<String> {
        let known = self.before.names.remove(&pid);
        let name = known.or_else(|| Some(self.names.of_process(Process::of(pid)?)))?;
        self.now.names.insert(pid, name.clone());
        Some(name)
    }

    /// Divides what the group at `path` has `used` among the processes of these `groups`.
    fn divide(&mut self, path: &str, groups: &[String], used: Option<Use>) {
        let mut busy = Vec::new();
        for pid in groups.iter().flat_map(|group| self.names.hierarchy.processes(group)).take(MAX_PROCESSES) {
            let Some(counter) = self.counted.of_process(pid) else { continue };
            self.now.processes.insert(pid, counter);
            busy.extend(
                self.before
                    .processes
                    .get(&pid)
                    .map(|before| (pid, counter - before))
                    .filter(|one| one.1 > 0.0),
            );
        }
        let sum: f64 = busy.iter().map(|(_, amount)| amount).sum();
        let is_unit = self.names.home.governs(path) && !path.ends_with(".slice");
        match used {
            // Writeback, and processes that came and went, show only in their group.
            Some(used) if sum == 0.0 && is_unit => self.used.count(&self.names.of_group(path), used),
            _ => {
                for (pid, amount) in busy {
                    let Some(name) = self.name(pid) else { continue };
                    // A group of many units must not put what no process accounts for on the few that were seen.
                    let whole = |used: Use| if is_unit { sum } else { sum.max(used.amount) };
                    self.used
                        .count(&name, used.map_or(Use::of(amount), |used| used * (amount / whole(used))));
                }
            }
        }
    }
}
