//! One node of the tree as a state machine, and a whole tree of them in virtual time.
//!
//! Nothing here does I/O or reads a clock. `replay`, `run` and a pod all drive the same [`Node`].
//!
//! A `Node` coordinates these parts. Each owns its state, and is handed the parts that it needs.
//!
//! | module | job |
//! |---|---|
//! | `scheduler` | Holds input until the next step, and knows when that step is due. |
//! | `membership` | The parent, the children and the root link, on top of the sessions of `link`. |
//! | `inventory` | The sensors of the subtree, where each one lies, and the claims to discovered ones. |
//! | `placement` | Which groups of which rules run where, and their moves. `edr` runs strategies for it. |
//! | `evaluation` | The groups that run on this node. |
//! | `failover` | Which ancestor to link to, and what a stand-in takes over. |
//! | `balance` | The node's load, and the groups that it runs for overloaded children. |
//! | `outbox` | Events, deliveries and commits on their way to the program that drives the node. |

mod announcement;
mod balance;
mod burst;
mod claim;
mod config;
mod dry_run;
mod edr;
mod evaluation;
mod failover;
mod inspection;
mod introspection;
mod inventory;
mod link;
mod membership;
mod message;
mod meter;
mod node;
mod outage;
mod outbox;
mod overflow;
mod placement;
mod recent_raises;
mod record;
mod redelivery;
mod replay;
mod report;
mod scheduler;
#[cfg(test)]
mod testing;
mod trace_context;

pub use announcement::{AnnouncedSensor, Announcement, Branch, SensorChanges, Waypoint};
pub use balance::{Busy, LoadReport, Offer, UplinkQuality};
pub use burst::Burst;
pub use claim::{Claim, History, MOVE_GRACE, Probe, Stage, Verdict};
pub use config::{DEFAULT_LINK_TIMEOUT, NodeConfig, RuleSpec, Strategy};
pub use dry_run::dry_run;
pub use edr::TURTLE_PREFIXES;
pub use failover::{Attachment, Descendant, Failover, ProbeAnswer};
pub use inspection::{InputOrigins, Inspection};
pub use introspection::{Knowledge, KnowledgeGraph, RuleListing};
pub use inventory::{DISCOVERED_MAX_SENSORS, DiscoveryError, HELD_MAX_READINGS, ReadingError};
pub use leafward_engine::FUTURE_TOLERANCE;
pub use link::{FlowControl, LinkError, QUEUE_MAX_EVENTS, QUEUE_MAX_READINGS};
pub use message::{
    Cursor, Demand, Description, Down, DownFrame, Hello, Plan, Share, Step, Up, UpFrame,
};
pub use meter::Work;
pub use node::{NoConfig, Node, NotRoot};
pub use outage::{Fate, fates_without};
pub use outbox::{KnownSinks, READINGS_SAVED_WITHIN, Ticket, WAITS_SAVED_WITHIN};
pub use overflow::oldest_pairs;
pub use placement::Analysis;
pub use record::{
    Change, Commit, Holder, Record, RecordKey, Route, SavedChild, SavedSensor, SavedUpstream,
};
pub use redelivery::{MESSAGES_SAVED_WITHIN, MessageId, Redeliveries};
pub use replay::{Load, Replay, Traffic};
pub use report::{
    NodeReport, Notice, Queue, Queues, Report, RuleReport, RunningRule, Subject, Trouble,
};
pub use trace_context::TraceContext;

// The parts of a node, which refer to each other by these names.
use evaluation::Evaluation;
use failover::{Roster, Way};
use inventory::{Inventory, SensorIndex};
use membership::{Child, Downstream, Upstream, Wanted};
use node::Parts;
use outbox::{Journal, Outbox};
use placement::{Assignments, Placement, RuleBook, Transit};
