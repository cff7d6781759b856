//! The names of Leafward's spans and attributes. They are public, so none may change.

pub mod span {
    /// Starts a chain: from the arrival of readings to their step.
    pub const READING: &str = "reading";
    /// Starts a chain: from when a timer was due to its step.
    pub const TIMER: &str = "timer";
    /// Starts a chain whose step came of an edit, a moving rule or a link. It has no length.
    pub const CHANGE: &str = "change";
    /// A node evaluates its rules.
    pub const STEP: &str = "step";
    /// A wait to be sent, or to be stepped.
    pub const QUEUE: &str = "queue";
    /// One message, from send to receive.
    pub const TRANSFER: &str = "transfer";
    /// An event is made. It has no length, and its parent is the step.
    pub const EVENT: &str = "event";
    /// Ends a chain: an event reaches the application. It has no length.
    pub const DELIVERY: &str = "delivery";
    /// An agent comes or goes. It has no length, and nor do the next two.
    pub const PRESENCE: &str = "presence";
    /// The link from a child to its parent comes or goes.
    pub const LINK: &str = "link";
    /// A node starts or ceases to evaluate a rule.
    pub const PLACEMENT: &str = "placement";
}

pub mod attribute {
    pub const SERVICE_NAME: &str = "service.name";
    pub const SERVICE_VERSION: &str = "service.version";
    pub const HOST_NAME: &str = "host.name";
    pub const HOST_ARCH: &str = "host.arch";
    /// On each resource in a trace file.
    pub const FORMAT_VERSION: &str = "leafward.format_version";
    /// On the resource, as are the next four.
    pub const NODE: &str = "leafward.node";
    pub const TOPOLOGY: &str = "leafward.topology";
    pub const SCENARIO: &str = "leafward.scenario";
    pub const VARIANT: &str = "leafward.variant";
    pub const REPEAT: &str = "leafward.repeat";

    /// A list, of at most 16 names.
    pub const SENSORS: &str = "leafward.sensors";
    pub const READING_COUNT: &str = "leafward.reading_count";
    /// One of [`super::message`].
    pub const MESSAGE: &str = "leafward.message";
    /// The sender of a message; the child of a link.
    pub const FROM: &str = "leafward.from";
    /// The receiver of a message; the parent of a link.
    pub const TO: &str = "leafward.to";
    /// A list: the rules that a message moves, or has events of.
    pub const RULES: &str = "leafward.rules";
    /// The most by which a transfer's length may be wrong.
    pub const UNCERTAINTY_NS: &str = "leafward.uncertainty_ns";
    pub const RULE: &str = "leafward.rule";
    pub const EVENT_ID: &str = "leafward.event.id";
    /// `raised` or `cleared`.
    pub const EVENT_KIND: &str = "leafward.event.kind";
    /// The node that made the event.
    pub const EVENT_NODE: &str = "leafward.event.node";
    /// One of [`super::receiver`].
    pub const RECEIVER: &str = "leafward.receiver";
    /// On a delivery, as are the next two: the sums over its chain.
    pub const TRANSFER_NS: &str = "leafward.transfer_ns";
    pub const REASONING_NS: &str = "leafward.reasoning_ns";
    pub const IDLE_NS: &str = "leafward.idle_ns";
    /// Whether the agent, the link or the rule is there from now on.
    pub const ACTIVE: &str = "leafward.active";
}

/// The values of [`attribute::MESSAGE`].
pub mod message {
    /// Readings and events, upwards.
    pub const STEP: &str = "step";
    /// A parent takes rules back.
    pub const RECALL: &str = "recall";
    /// A parent gives rules, or asks for readings.
    pub const PLAN: &str = "plan";
    /// A child has obeyed the recalls and plans so far.
    pub const DONE: &str = "done";
    /// An event, to the application.
    pub const DELIVERY: &str = "delivery";
}

/// The values of [`attribute::RECEIVER`].
pub mod receiver {
    pub const WEBHOOK: &str = "webhook";
    pub const MQTT: &str = "mqtt";
    pub const SUBSCRIBER: &str = "subscriber";
    /// A Scenario's application.
    pub const APPLICATION: &str = "application";
    /// The rule has no sink, and nobody subscribes to its deliveries.
    pub const NOBODY: &str = "nobody";
}
