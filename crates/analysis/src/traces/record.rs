//! What one row of a file says. Files that continue each other are joined at this stage.

use super::model::{Fact, Message, Node, Symbol};

pub(super) type Point = [f64; 3];

#[derive(Debug)]
pub(super) struct Record {
    pub seconds: f64,
    pub says: Says,
}

#[derive(Debug)]
pub(super) enum Says {
    /// Only that the file has this instant.
    Tick,
    Position(Node, Point),
    /// One coordinate, by its axis.
    Coordinate(Node, usize, f64),
    /// Where to, and how fast. A third coordinate of NaN keeps the height.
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
    /// A whole configuration, sorted.
    Snapshot(Box<[Fact]>),
}

impl Says {
    pub fn at(self, seconds: f64) -> Record {
        Record {
            seconds,
            says: self,
        }
    }
}

/// The attributes among the records, for [`super::log::Log::assign`].
pub(super) fn attributes(records: &[Record]) -> impl Iterator<Item = (f64, Node, Symbol, Symbol)> {
    records.iter().filter_map(|record| match record.says {
        Says::Attribute(node, key, value) => Some((record.seconds, node, key, value)),
        _ => None,
    })
}

/// The first and last time of sorted records.
pub(super) fn extent(records: &[Record]) -> (f64, f64) {
    let seconds = |record: Option<&Record>| record.map_or(0.0, |record| record.seconds);
    (seconds(records.first()), seconds(records.last()))
}
