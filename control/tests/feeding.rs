//! The class in which the feeder reads, on a disk that answers at once.

use reserv_control::{
    Action, Controller, DiskModel, Ending, Event, Memory, Progress, Seconds, StreamId, Terms, Tuning,
};
use reserv_model::Id;

const VIEWER: StreamId = StreamId(1);
const RATE: f64 = 1e6;

struct Disk {
    controller: Controller,
    now: Seconds,
}

impl Disk {
    fn with_a_viewer() -> Self {
        let model = DiskModel::uniform(200e6, 9000.0, 100.0);
        let mut disk = Self { controller: Controller::new(model, 8.0, 1 << 20, Tuning::default()), now: 0.0 };
        let terms = Terms {
            queue: Id(1),
            file: (0, 1),
            size: 1 << 32,
            layout: Default::default(),
            rate: RATE,
            price: 0.01,
            may_be_fed: true,
            follows: None,
            is_on_trial: false,
        };
        disk.step(Event::Streams([(VIEWER, terms)].into()));
        disk
    }

    /// Whether each read that follows from the event is urgent.
    fn step(&mut self, event: Event) -> Vec<bool> {
        let mut classes = Vec::new();
        for action in self.controller.step(self.now, event) {
            if let Action::Read(read) = action {
                classes.push(read.is_urgent);
                classes.extend(self.step(Event::Ended(read.number, Ending::Arrived)));
            }
        }
        classes
    }

    fn position(&self) -> u64 {
        (self.now * RATE) as u64
    }

    fn play(&mut self, seconds: u32) -> Vec<bool> {
        let tenth = |_| {
            self.now += 0.1;
            let progress = Progress { position: self.position(), consumed: Some(100_000), pending: 0 };
            self.step(Event::Moved(VIEWER, progress));
            self.step(Event::Looked(Memory { bytes: 1e9, is_contended: false }))
        };
        (0..10 * seconds).flat_map(tenth).collect()
    }
}

#[test]
fn the_feeder_goes_before_other_work_at_a_start_and_for_a_lost_lead_and_otherwise_takes_its_turn() {
    let mut disk = Disk::with_a_viewer();
    assert!(disk.play(10)[0]);
    let later = disk.play(120);
    assert!(later.len() > 5 && !later.contains(&true), "{later:?}");
    let again = [disk.step(Event::Evicted(VIEWER, disk.position())), disk.play(1)].concat();
    assert!(again[0]);
}
