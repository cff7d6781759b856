//! The messages by which nodes decide whose readings of a discovered sensor count.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Time, Value};

/// How far apart two nodes may hear one message. A sensor has moved once its home has not heard
/// what another node heard this long ago.
pub const MOVE_GRACE: Duration = Duration::from_secs(2);

/// A node's claim to be the home of a sensor that it has discovered.
///
/// The claim goes up as a `Request` until an index has a home for the sensor, and from there down to
/// that home as a `Query`. If the sensor has no home and no other claimant, the root admits the
/// request once the rules cover the sensor. The `Answer` retraces the way. Any of these may be lost
/// with its session, so the claimant repeats its request until it has an answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub sensor: Arc<str>,
    pub stage: Stage,
    /// `None` if the claimant has not heard the sensor.
    pub probe: Option<Probe>,
    /// The nodes that the request has come up from, starting with the claimant.
    pub way_back: Vec<Arc<str>>,
    /// How far the query has gone down from where the request ended.
    pub depth: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Stage {
    Request,
    /// A request that has passed another node which has the sensor, but is not its home either.
    Appeal,
    /// `term` is the home's, as far as the nodes above know.
    Query {
        term: u64,
    },
    Answer(Verdict),
    /// Goes down unasked, to a node that holds the sensor under this term and is not its home.
    Dismissal {
        term: u64,
    },
}

/// The oldest reading that the claimant holds back.
#[derive(Clone, Debug, PartialEq)]
pub struct Probe {
    pub time: Time,
    /// How long ago the claimant heard it. The nodes' clocks need not agree.
    pub age: Duration,
    /// `None` outside the subtree that the sensor is confined to.
    pub value: Option<Value>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    /// The claimant is the home, and the rules cover the sensor.
    Admitted,
    /// The sensor stays where it is.
    Kept,
    /// The sensor has moved to the claimant, which is to announce it under this term.
    Moved { term: u64, history: Option<History> },
    /// A sensor of another feature or property has the same name.
    NameTaken,
}

/// The readings that a sensor's former home has kept for windows.
#[derive(Clone, Debug, PartialEq)]
pub struct History {
    pub readings_epoch: u64,
    pub length: Duration,
    pub readings: Vec<(Time, Value)>,
}

impl Claim {
    pub(crate) fn new(sensor: Arc<str>, stage: Stage, probe: Option<Probe>) -> Self {
        Claim {
            sensor,
            stage,
            probe,
            way_back: Vec::new(),
            depth: 0,
        }
    }

    /// Removes every value of the sensor.
    pub(crate) fn conceal(&mut self) {
        if let Some(probe) = &mut self.probe {
            probe.value = None;
        }
        if let Stage::Answer(Verdict::Moved { history, .. }) = &mut self.stage {
            *history = None;
        }
    }
}
