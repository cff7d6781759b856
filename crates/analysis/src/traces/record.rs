//! The parsed rows of a file. Files that continue each other are joined in this form.

use super::model::{Fact, Message, Node, Symbol};

pub(super) type Point = [f64; 3];

#[derive(Debug)]
pub(super) struct Record {
    pub seconds: f64,
    pub payload: Payload,
}

#[derive(Debug)]
pub(super) enum Payload {
    /// The file lists this instant, even if nothing happens at it.
    Tick,
    Position(Node, Point),
    /// A node, an axis, and the node's coordinate on that axis.
    Coordinate(Node, usize, f64),
    /// A node, its destination and its speed. If the third coordinate is NaN, the height stays.
    Destination(Node, Point, f64),
    Switch(Node, bool),
    Attribute(Node, Symbol, Symbol),
    Contact(Node, Node),
    Connection {
        ends: [Node; 2],
        interface: Symbol,
        is_up: bool,
    },
    Message(Box<Message>),
    /// The sorted facts of a whole configuration.
    Snapshot(Box<[Fact]>),
}

impl Payload {
    pub fn at(self, seconds: f64) -> Record {
        Record {
            seconds,
            payload: self,
        }
    }
}

/// Returns the attributes among the records, for [`super::log::Log::assign`].
pub(super) fn attributes(records: &[Record]) -> impl Iterator<Item = (f64, Node, Symbol, Symbol)> {
    records.iter().filter_map(|record| match record.payload {
        Payload::Attribute(node, key, value) => Some((record.seconds, node, key, value)),
        _ => None,
    })
}

/// Returns the times of the first and last record.
pub(super) fn extent(records: &[Record]) -> (f64, f64) {
    let seconds = |record: Option<&Record>| record.map_or(0.0, |record| record.seconds);
    (seconds(records.first()), seconds(records.last()))
}
