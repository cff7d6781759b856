//! The names of Leafward's spans and attributes. Users' tools depend on them, so none may change.
//!
//! A chain is the sequence of spans, each the parent of the next, from an event's cause to its
//! delivery.

pub mod span {
    /// Starts a chain. It lasts from the arrival of readings to the step that evaluates them.
    pub const READING: &str = "reading";
    /// Starts a chain. It lasts from the time when a timer was due to the step that handles it.
    pub const TIMER: &str = "timer";
    /// Starts a chain whose step was caused by an edit, a rule's move or a link's change. It has no
    /// duration.
    pub const CHANGE: &str = "change";
    /// A node evaluates its rules.
    pub const STEP: &str = "step";
    /// A message waits to be sent, or to be evaluated.
    pub const QUEUE: &str = "queue";
    /// A message travels from its sender to its receiver.
    pub const TRANSFER: &str = "transfer";
    /// A step produces an event. The span has no duration, and its parent is the step.
    pub const EVENT: &str = "event";
    /// Ends a chain: an event reaches the application. It has no duration.
    pub const DELIVERY: &str = "delivery";
    /// An agent starts or stops. The span has no duration.
    pub const PRESENCE: &str = "presence";
    /// The link from a child to its parent goes up or down. The span has no duration.
    pub const LINK: &str = "link";
    /// A node starts or stops evaluating a rule. The span has no duration.
    pub const PLACEMENT: &str = "placement";
}

pub mod attribute {
    pub const SERVICE_NAME: &str = "service.name";
    pub const SERVICE_VERSION: &str = "service.version";
    pub const HOST_NAME: &str = "host.name";
    pub const HOST_ARCH: &str = "host.arch";
    /// The format's version, which each resource in a trace file has.
    pub const FORMAT_VERSION: &str = "leafward.format_version";
    /// The node's name. This and the next nine are attributes of the resource.
    pub const NODE: &str = "leafward.node";
    pub const TOPOLOGY: &str = "leafward.topology";
    pub const SCENARIO: &str = "leafward.scenario";
    pub const VARIANT: &str = "leafward.variant";
    pub const REPEAT: &str = "leafward.repeat";
    /// The seed of a Scenario's run, if the Scenario has several.
    pub const SEED: &str = "leafward.seed";
    /// The values of a sweep's parameters in this run, as in `latency=5ms, period=2s`.
    pub const PARAMETERS: &str = "leafward.parameters";
    /// It is `true` if the run had a virtual clock, and absent otherwise.
    pub const SIMULATED: &str = "leafward.simulated";
    /// The fraction of a run's readings that were traced, from 0 to 1. Without it, all were.
    pub const TRACED_SHARE: &str = "leafward.traced_share";
    /// How many of a run's sampled spans the trace lacks, if it lacks any.
    pub const DROPPED_SPAN_COUNT: &str = "leafward.dropped_span_count";
    /// The attributes of the resource that together tell the runs of one Scenario apart.
    pub const OF_RUN: [&str; 4] = [VARIANT, REPEAT, SEED, PARAMETERS];

    /// A list of at most 16 sensor names.
    pub const SENSORS: &str = "leafward.sensors";
    pub const READING_COUNT: &str = "leafward.reading_count";
    /// The kind of message, which is one of [`super::message`].
    pub const MESSAGE: &str = "leafward.message";
    /// The sender of a message, or the child of a link.
    pub const FROM: &str = "leafward.from";
    /// The receiver of a message, or the parent of a link.
    pub const TO: &str = "leafward.to";
    /// A list of the rules that a message moves, or whose events it carries.
    pub const RULES: &str = "leafward.rules";
    /// An upper bound on the error in a transfer's duration.
    pub const UNCERTAINTY_NS: &str = "leafward.uncertainty_ns";
    pub const RULE: &str = "leafward.rule";
    pub const EVENT_ID: &str = "leafward.event.id";
    /// `raised` or `cleared`.
    pub const EVENT_KIND: &str = "leafward.event.kind";
    /// The node that produced the event.
    pub const EVENT_NODE: &str = "leafward.event.node";
    /// The kind of receiver, which is one of [`super::receiver`].
    pub const RECEIVER: &str = "leafward.receiver";
    /// This and the next two are attributes of a delivery span. They hold the sums over its chain.
    pub const TRANSFER_NS: &str = "leafward.transfer_ns";
    pub const REASONING_NS: &str = "leafward.reasoning_ns";
    pub const IDLE_NS: &str = "leafward.idle_ns";
    /// Whether the agent, the link or the rule is active from the span's time on.
    pub const ACTIVE: &str = "leafward.active";
}

/// The values of [`attribute::MESSAGE`].
pub mod message {
    /// A child sends readings and events to its parent.
    pub const STEP: &str = "step";
    /// A parent takes rules back.
    pub const RECALL: &str = "recall";
    /// A parent assigns rules, or asks for readings.
    pub const PLAN: &str = "plan";
    /// A child confirms that it has applied all recalls and plans so far.
    pub const DONE: &str = "done";
    /// A node sends an event to the application.
    pub const DELIVERY: &str = "delivery";
}

/// The values of [`attribute::RECEIVER`].
pub mod receiver {
    pub const WEBHOOK: &str = "webhook";
    pub const MQTT: &str = "mqtt";
    pub const ALERTMANAGER: &str = "alertmanager";
    pub const NTFY: &str = "ntfy";
    pub const SLACK: &str = "slack";
    pub const SUBSCRIBER: &str = "subscriber";
    /// A Scenario's application.
    pub const APPLICATION: &str = "application";
    /// The rule has no sink, and nobody subscribes to its deliveries.
    pub const NOBODY: &str = "nobody";
}
