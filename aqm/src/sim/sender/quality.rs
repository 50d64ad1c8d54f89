//! DARED's source quality controller, over a model of picture quality against rate.
//!
//! A frame's PSNR is 44.5 dB + 20 log10(rate / 1 Mbit/s), less the difficulty of the scene. The slope is that
//! of an encoder whose rate is inverse to its quantiser step. The level is the paper's: five sources at
//! 47 dB and five at 44 dB just fill 12 Mbit/s.

use crate::{Bitrate, Random, Time, sim::scenario::Class};

const PSNR_AT_ONE_MBIT: f64 = 44.5;
/// How long a scene stays about as difficult, in seconds.
const SCENE_LENGTH: f64 = 4.0;
/// The paper's β.
const SMOOTHING: f64 = 0.05;
/// The paper's K.
const ROUND_TRIPS_BETWEEN_REQUESTS: f64 = 4.0;

pub struct QualityController {
    least: f64,
    frame_interval: Time,
    next_frame: Time,
    /// In dB, normal with deviation `variation`.
    difficulty: f64,
    variation: f64,
    pub smoothed: Option<f64>,
    next_request: Time,
}

impl QualityController {
    pub fn new(class: &Class) -> QualityController {
        QualityController {
            least: class.min_quality.unwrap_or(0.0),
            frame_interval: Time::from_secs(class.fps.unwrap_or(25.0).recip()),
            next_frame: class.start,
            difficulty: 0.0,
            variation: class.variation.unwrap_or(0.5),
            smoothed: None,
            next_request: Time::ZERO,
        }
    }

    /// Encodes the frames that are due at `rate`.
    pub fn encode(&mut self, now: Time, rate: Bitrate, random: &mut Random) {
        while self.next_frame <= now {
            self.next_frame = self.next_frame + self.frame_interval;
            let kept = (-self.frame_interval.secs() / SCENE_LENGTH).exp();
            self.difficulty =
                kept * self.difficulty + (1.0 - kept * kept).sqrt() * self.variation * random.normal();
            let psnr = PSNR_AT_ONE_MBIT + 20.0 * (rate.0 / 1e6).log10() - self.difficulty;
            self.smoothed = Some(self.smoothed.map_or(psnr, |old| old + SMOOTHING * (psnr - old)));
        }
    }

    /// Whether the packet sent now should ask for more.
    pub fn requests(&mut self, now: Time, round_trip: f64) -> bool {
        let asks = now > self.next_request && self.smoothed.is_some_and(|quality| quality < self.least);
        if asks {
            self.next_request = now + Time::from_secs(ROUND_TRIPS_BETWEEN_REQUESTS * round_trip);
        }
        asks
    }
}
