//! How far ahead of a client it pays to read.

use std::time::Duration;

/// The window is about what the client takes in this long.
const HORIZON: Duration = Duration::from_millis(500);
/// Three full rows.
const MAX_WINDOW_BYTES: f64 = (9 << 19) as f64;

/// The bytes that a client has taken lately. They fade only while it keeps us waiting, so a slow node does not make
/// it look slow.
pub(super) struct Window(f64);

impl Window {
    /// A client counts as fast until it shows otherwise.
    pub(super) fn new() -> Self {
        Self(MAX_WINDOW_BYTES)
    }

    /// The client was given `bytes`, and came back for more after `pause`.
    pub(super) fn record_frame(&mut self, bytes: usize, pause: Duration) {
        let kept = (-pause.div_duration_f64(HORIZON)).exp();
        self.0 = (self.0 * kept + bytes as f64).min(MAX_WINDOW_BYTES);
    }

    pub(super) fn bytes(&self) -> usize {
        self.0 as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_follows_the_client_down_and_up() {
        const FRAME: usize = 64 << 10;
        let mut window = Window::new();
        for (bytes_per_second, expected) in [
            (30e3, 0..70_000),
            (2e6, 900_000..1_100_000),
            (1e9, 4_700_000..4_800_000),
        ] {
            for _ in 0..200 {
                window.record_frame(FRAME, Duration::from_secs_f64(FRAME as f64 / bytes_per_second));
            }
            assert!(
                expected.contains(&window.bytes()),
                "{} at {bytes_per_second}",
                window.bytes()
            );
        }
    }
}
