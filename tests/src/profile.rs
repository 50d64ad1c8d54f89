//! `reserv profile` on real ffmpeg, and that ffmpeg with the template against CPU hogs, on this machine's own kernel.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::ffmpeg::Playback;
use crate::load::{self, Load};
use crate::watchdog::cpu_seconds;
use crate::{Daemon, Run, Scratch};

#[derive(Debug)]
pub struct Outcome {
    pub template: String,
    /// Of real time: with the template, and with half of its CPU.
    pub whole: f64,
    pub half: f64,
    /// The CPU time that a second of the clip took, whatever share it had: in the profile, and in each playback.
    pub costs: [f64; 3],
}

impl Outcome {
    /// A virtual CPU's speed can change by more than a template's margin, with the work on its twin in another machine.
    pub fn change_of_speed(&self) -> Option<String> {
        let [profiled, played @ ..] = self.costs;
        let has_changed = played.iter().any(|cost| (cost / profiled).max(profiled / cost) > 1.15);
        has_changed.then(|| format!("the same work took {:.3?} s of CPU time", self.costs))
    }
}

/// By the highest ceiling in a template's curve that held the command back.
fn profiled_cost(template: &str) -> f64 {
    let row = |line: &str| {
        let (ceiling, rest) = line.strip_prefix('#')?.split_once("cores")?;
        let percent: f64 = rest.split_once('%')?.0.trim().parse().ok()?;
        (percent < 97.0).then_some(100.0 * ceiling.trim().parse::<f64>().ok()? / percent)
    };
    template.lines().rev().find_map(row).expect("no ceiling held it back")
}

/// Each trial lasts `each` seconds, and each playback is measured for `seconds`.
pub fn ffmpeg(each: u64, seconds: u64) -> Outcome {
    let scratch = Scratch::new();
    let clip = scratch.join("clip.mkv");
    let source = "-nostdin -v error -f lavfi -i testsrc2=s=1280x720:r=50:d=2 -c:v ffv1";
    Command::new("ffmpeg").args(source.split(' ')).arg(&clip).succeeds();
    let profile = {
        let daemon = Daemon::options().start();
        daemon.cgroup_parent().come_first();
        let mut command = daemon.tool("reserv");
        command.args(["profile", &format!("--each={each}s"), "--"]);
        command.args("ffmpeg -stats_period 0.1 -re -stream_loop -1 -i".split(' ')).arg(&clip);
        command.args(["-f", "null", "-"]).succeeds()
    };
    let (before, rest) = profile.split_once("cpu = \"").expect("no template");
    let (percent, after) = rest.split_once('%').unwrap();
    let halved = format!("{before}cpu = \"{}%{after}", percent.parse::<f64>().unwrap() / 2.0);
    let play = |template: &str| {
        let daemon = Daemon::options().config(template).start();
        daemon.cgroup_parent().come_first();
        let threads = 4 * std::thread::available_parallelism().unwrap().get() as u32;
        let _hogs = Load::spinner(load::command().in_cgroup(&daemon.cgroup_parent().child("hogs")), threads);
        let playback = Playback::of(&clip);
        let player = daemon.brokered("ffmpeg").args(&playback.words()[1..]).start();
        playback.wait_for_start();
        sleep(Duration::from_secs(2));
        let start = Instant::now();
        let position = playback.position();
        let used = cpu_seconds(player.pid());
        sleep(Duration::from_secs(seconds));
        let played = playback.position() - position;
        (played / start.elapsed().as_secs_f64(), (cpu_seconds(player.pid()) - used) / played)
    };
    let (whole, whole_cost) = play(&profile);
    let (half, half_cost) = play(&halved);
    Outcome { whole, half, costs: [profiled_cost(&profile), whole_cost, half_cost], template: profile }
}
