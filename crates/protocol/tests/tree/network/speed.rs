//! Links that are slow, or that swallow everything while their connections stay open.

use std::time::Duration;

use leafward_engine::Time;
use leafward_protocol::UpFrame;

/// How long keepalive takes to close a connection that has gone silent.
pub const KEEPALIVE_DETECTION: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Speed {
    #[default]
    Unlimited,
    /// Each step that goes up occupies the link for this long.
    Slow(Duration),
    /// Nothing passes in either direction, and the link counts as cut once keepalive has noticed.
    BlackHole,
}

/// The medium between a node and its parent, which all connections over that hop share.
#[derive(Default)]
pub struct Wire {
    speed: Speed,
    /// When a slow link is free again, or when a black hole is noticed.
    until: Time,
}

impl Wire {
    pub fn set_speed(&mut self, speed: Speed, now: Time) {
        self.speed = speed;
        self.until = match speed {
            Speed::BlackHole => now + KEEPALIVE_DETECTION,
            _ => now,
        };
    }

    pub fn is_black_hole(&self) -> bool {
        self.speed == Speed::BlackHole
    }

    pub fn black_hole_since(&self) -> Option<Time> {
        (self.is_black_hole()).then(|| self.until - KEEPALIVE_DETECTION)
    }

    pub fn has_timed_out(&self, now: Time) -> bool {
        self.is_black_hole() && self.until <= now
    }

    pub fn is_busy(&self, now: Time) -> bool {
        self.due(now).is_some()
    }

    pub fn due(&self, now: Time) -> Option<Time> {
        Some(self.until).filter(|until| *until > now)
    }

    pub fn carry(&mut self, frame: &UpFrame, now: Time) {
        if let (Speed::Slow(per_step), UpFrame::Message { message, .. }) = (self.speed, frame) {
            self.until = now + per_step * message.step_count() as u32;
        }
    }
}
