//! Which reads the feeder has under way.

use reserv_control::sim::model_of;
use reserv_control::{DiskModel, Ending, Progress, Read, Rounds, Stream, StreamId, Tuning};
use reserv_planner::Disk;

const RATE: f64 = 2.5e6;

/// Each stream's reader is at its start, and has asked for `pending` bytes.
fn rounds(lanes: usize, streams: u64, rate: f64, pending: u64) -> Rounds {
    let disk = model_of(&Disk::built_in("modern").unwrap().at_speed(0.05)).mirrored(lanes);
    rounds_on(&disk, streams, rate, pending)
}

fn rounds_on(disk: &DiskModel, streams: u64, rate: f64, pending: u64) -> Rounds {
    let tuning = Tuning::default();
    let mut rounds = Rounds::new(disk, disk.schedule(8e9, &tuning), 128 << 10, &tuning);
    for id in (0..streams).map(StreamId) {
        rounds.insert(id, Stream::new(0.0, rate, 0.05, 1 << 30, Default::default()));
        rounds.observe(0.0, id, Some(Progress { position: 0, consumed: None, pending }), &tuning);
    }
    rounds
}

/// All that the feeder starts if no read ends, each with its time.
fn start_in_time(rounds: &mut Rounds) -> Vec<(f64, Read)> {
    let mut started = Vec::new();
    let mut due = Some(0.0);
    while let Some(now) = due {
        started.extend(std::iter::from_fn(|| Some((now, rounds.next(now, &Tuning::default())?))));
        due = rounds.next_due();
    }
    started
}

fn start_all(rounds: &mut Rounds) -> Vec<Read> {
    start_in_time(rounds).into_iter().map(|(_, read)| read).collect()
}

#[test]
fn each_disk_of_a_mirror_reads_for_a_stream_of_its_own() {
    let served = |lanes, open_lanes, streams| {
        let mut rounds = rounds(lanes, streams, RATE, 0);
        rounds.open_lanes = open_lanes;
        let mut served: Vec<_> =
            start_all(&mut rounds).iter().map(|read| (read.lane, read.stream.0)).collect();
        served.sort();
        served.dedup();
        served
    };
    assert_eq!(served(2, 2, 3), [(0, 0), (1, 1)]);
    assert_eq!([served(2, 2, 1), served(2, 1, 3), served(1, 1, 3)], [[(0, 0)]; 3]);
}

#[test]
fn the_feeder_asks_at_once_for_more_than_a_readers_present_and_next_request() {
    let asked = |rate, pending| start_all(&mut rounds(1, 1, rate, pending)).last().unwrap().bytes.end;
    assert!(asked(RATE, 0) < 2 << 20);
    assert!(asked(RATE, 4 << 20) >= 8 << 20 && asked(0.1 * RATE, 4 << 20) >= 8 << 20);
}

#[test]
fn what_is_left_to_others_is_no_lead_and_holds_no_other_read_up() {
    let mut rounds = rounds(1, 1, RATE, 0);
    let reads = start_all(&mut rounds);
    rounds.finish(&reads[0], Ending::LeftToOthers);
    rounds.finish(&reads[1], Ending::Arrived);
    assert_eq!(rounds.get(StreamId(0)).unwrap().lead(), 0.0);
    assert_eq!(start_all(&mut rounds)[0].bytes.start, reads.last().unwrap().bytes.end);
}

#[test]
fn a_block_begins_with_a_single_request_which_a_drive_cannot_take_backwards() {
    let started = start_in_time(&mut rounds(1, 1, 0.1 * RATE, 0));
    let size = |index: usize| started[index].1.bytes.end - started[index].1.bytes.start;
    assert!(size(0) == 128 << 10 && size(1) > 2 * size(0) && started[1].0 > 0.0, "{started:?}");
}

#[test]
fn one_more_read_starts_when_the_drive_should_be_through_those_whose_answers_are_late() {
    let times: Vec<f64> = start_in_time(&mut rounds(1, 1, RATE, 0)).iter().map(|&(time, _)| time).collect();
    assert!(times.len() == 4 && times[2] == times[1] && times[3] > times[2], "{times:?}");
}

#[test]
fn a_players_first_block_is_a_whole_one_and_a_look_at_a_header_gets_less() {
    let tuning = Tuning::default();
    let lead_after = |bytes: u64| {
        let mut rounds = rounds(1, 1, RATE, 0);
        let progress = Progress { position: bytes, consumed: Some(bytes), pending: 0 };
        rounds.observe(0.3, StreamId(0), Some(progress), &tuning);
        while let Some(read) = rounds.next(0.3, &tuning) {
            rounds.finish(&read, Ending::Arrived);
        }
        rounds.get(StreamId(0)).unwrap().lead()
    };
    let [header, played] = [4096, 750_000].map(lead_after);
    assert!(header < 4.5 && played > 12.0, "{header} s and {played} s");
}

#[test]
fn without_seeks_slow_streams_are_read_for_together_and_fast_ones_three_reads_at_a_time() {
    let started = |rate| {
        let mut rounds = rounds_on(&DiskModel::uniform(100e6, 9000.0, 9000.0), 10, rate, 0);
        (start_all(&mut rounds).len(), rounds.awaits_answer())
    };
    assert_eq!([started(0.1e6), started(RATE)], [(10, false), (3, true)]);
}
