//! The caps on a claimant that takes more than its guarantee.

use reserv_control::{
    Cap, Claimant, Direction, DiskModel, Feeding, Restraint, Sample, Traffic, Tuning, Usage,
};

const REQUEST: f64 = 4096.0;
/// In requests a second, on a disk that does 200.
const GUARANTEED: f64 = 30.0;

/// A disk with no fed stream and no other work.
fn quiet<Key>(disk: &DiskModel, unreserved_share: f64) -> Sample<'_, Key> {
    Sample {
        disk,
        feeding: Feeding::default(),
        uncharged: 0.0,
        has_uncharged_stream: false,
        claimants: Vec::new(),
        unreserved: Vec::new(),
        unreserved_share,
    }
}

fn reader<Key>(key: Key, usage: &Usage, share: f64) -> Claimant<'_, Key> {
    Claimant {
        key,
        usage,
        allotted: share,
        entitled: share,
        fed: 0.0,
        self_reading: 0.0,
        is_shared: false,
        may_write: false,
    }
}

/// The cap at each step for a reader of small requests that takes twice its guarantee, beside a rival that is behind.
fn caps() -> Vec<Cap> {
    let tuning = Tuning::default();
    let disk = DiskModel::uniform(8e6, 200.0, 200.0);
    let mut usages = [Usage::default(), Usage::default()];
    let mut restraint = Restraint::default();
    let step = |tick: u32| {
        let now = f64::from(tick) / 5.0;
        for (usage, (guaranteed, taken)) in usages.iter_mut().zip([(GUARANTEED, 60.0), (110.0, 80.0)]) {
            let reads = Traffic { bytes: taken * REQUEST * now, operations: taken * now };
            usage.promise(now, guaranteed * REQUEST);
            usage.record(now, [reads, Traffic::default()], now, &disk, &tuning);
        }
        let claimants = vec![reader(0, &usages[0], 0.2), reader(1, &usages[1], 0.75)];
        let sample = Sample { claimants, ..quiet(&disk, 0.05) };
        let caps = restraint.step(now, &sample, &tuning).caps;
        caps.into_iter().find(|&(key, way, _)| (key, way) == (0, Direction::Read)).map(|(.., cap)| cap)
    };
    (0..50).filter_map(step).collect()
}

#[test]
fn a_cap_leaves_the_requests_that_a_guarantee_takes_however_far_others_are_behind() {
    assert_eq!(caps().last().unwrap().operations.round(), GUARANTEED);
}

#[test]
fn a_cap_that_holds_by_requests_is_not_changed_for_its_bytes() {
    let mut caps = caps();
    caps.retain(|cap| cap.bytes > 2.0 * cap.operations * REQUEST);
    assert!(caps.len() > 5, "{caps:?}");
    assert!(caps.iter().all(|cap| cap.bytes == caps[0].bytes) && caps[1].lasts > 1.0, "{caps:?}");
}

#[test]
fn a_group_whose_request_waits_at_its_cap_is_not_taken_for_idle() {
    let tuning = Tuning::default();
    let disk = DiskModel::uniform(60e6, 2000.0, 20.0);
    let mut usage = Usage::default();
    let mut restraint = Restraint::default();
    // It makes forty requests of 128 KiB in its first second, and then none.
    let step = |tick: u32| {
        let now = f64::from(tick) / 5.0;
        let operations = 40.0 * now.min(1.0);
        let reads = Traffic { bytes: operations * 131_072.0, operations };
        usage.record(now, [reads, Traffic::default()], now, &disk, &tuning);
        let feeding =
            Feeding { load: 0.9, holds_reads: true, holds_writes: true, is_dry: true, ..Feeding::default() };
        let sample = Sample { feeding, unreserved: vec![("copy", &usage)], ..quiet(&disk, 0.03) };
        let caps = restraint.step(now, &sample, &tuning).caps;
        caps.iter().find(|(_, way, _)| *way == Direction::Read).map_or(f64::INFINITY, |cap| cap.2.bytes)
    };
    let bytes: Vec<f64> = (0..75).map(step).collect();
    assert!(bytes[30] < 131_072.0 && bytes[74] > 1e6, "{bytes:?}");
}

#[test]
fn a_recorder_whose_writes_are_charged_to_another_group_is_not_held_back_for_its_own_sake() {
    let tuning = Tuning::default();
    let disk = DiskModel::uniform(8e6, 200.0, 200.0);
    let limit = |may_write| {
        let [mut recorder, mut login] = [Usage::default(), Usage::default()];
        let mut restraint = Restraint::default();
        let step = |tick: u32| {
            let now = f64::from(tick) / 5.0;
            recorder.promise(now, 4e6);
            recorder.record(now, [Traffic::default(); 2], now, &disk, &tuning);
            let writes = Traffic { bytes: 4e6 * now, operations: 4.0 * now };
            login.record(now, [Traffic::default(), writes], now, &disk, &tuning);
            let claimants = vec![Claimant { may_write, ..reader("recorder", &recorder, 0.5) }];
            let sample = Sample { claimants, unreserved: vec![("login", &login)], ..quiet(&disk, 0.5) };
            restraint.step(now, &sample, &tuning).writes
        };
        (0..10).filter_map(step).fold(1.0, f64::min)
    };
    assert!(limit(true) > 0.6, "{}", limit(true));
    assert!(limit(false) < 0.5, "a reader that waits needs the writers held: {}", limit(false));
}

/// At each step, for a group that is owed 4 MB/s and whose writes are counted from its second second on.
fn is_behind_while_reading_at(read_rate: f64) -> Vec<bool> {
    let tuning = Tuning::default();
    let disk = DiskModel::uniform(8e6, 200.0, 200.0);
    let traffic = |bytes: f64| Traffic { bytes, operations: bytes / 1e6 };
    let mut usage = Usage::default();
    let step = |tick: u32| {
        let now = f64::from(tick) / 5.0;
        let written = (4e6 - read_rate) * (now - 1.0).max(0.0);
        usage.promise(now, 4e6);
        usage.record(now, [read_rate * now, written].map(traffic), now, &disk, &tuning);
        usage.is_behind(&tuning)
    };
    (0..10).map(step).collect()
}

#[test]
fn a_recorder_is_not_behind_by_the_writes_that_were_charged_to_another_group() {
    let is_behind = is_behind_while_reading_at(0.0);
    assert!(is_behind[5] && !is_behind[9], "{is_behind:?}");
}

#[test]
fn a_reader_that_is_behind_stays_so_when_it_begins_to_write() {
    let is_behind = is_behind_while_reading_at(1e6);
    assert!(is_behind[5] && is_behind[9], "{is_behind:?}");
}
