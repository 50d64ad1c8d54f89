//! Which reads the feeder has under way.

use reserv_control::sim::model_of;
use reserv_control::{Ending, Progress, Read, Rounds, Stream, StreamId, Tuning};
use reserv_planner::Disk;

const RATE: f64 = 2.5e6;

/// Each stream's reader is at its start, and has asked for `pending` bytes.
fn rounds(lanes: usize, streams: u64, rate: f64, pending: u64) -> Rounds {
    let tuning = Tuning::default();
    let disk = model_of(&Disk::built_in("modern").unwrap().at_speed(0.05)).mirrored(lanes);
    let mut rounds = Rounds::new(&disk, disk.schedule(8e9, &tuning), &tuning);
    for id in (0..streams).map(StreamId) {
        rounds.insert(id, Stream::new(0.0, rate, 0.05, 1 << 30, Default::default()));
        rounds.observe(0.0, id, Some(Progress { position: 0, consumed: None, pending }), &tuning);
    }
    rounds
}

fn start_all(rounds: &mut Rounds) -> Vec<Read> {
    std::iter::from_fn(|| rounds.next(&Tuning::default())).collect()
}

#[test]
fn each_disk_of_a_mirror_reads_for_a_stream_of_its_own() {
    let served = |lanes, open_lanes, streams| {
        let mut rounds = rounds(lanes, streams, RATE, 0);
        rounds.open_lanes = open_lanes;
        let mut served: Vec<_> =
            start_all(&mut rounds).iter().map(|read| (read.lane, read.stream.0)).collect();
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
    let mut rounds = rounds(1, 1, RATE, 0);
    rounds.largest_request = 128 << 10;
    let sizes: Vec<u64> =
        start_all(&mut rounds).iter().map(|read| read.bytes.end - read.bytes.start).collect();
    assert!(sizes[0] == 128 << 10 && sizes[1] > 2 * sizes[0], "{sizes:?}");
}
