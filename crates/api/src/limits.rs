//! The bounds that validation enforces. `docs/reference/manifests.md` lists them for users.

use std::ops::RangeInclusive;

pub const NODES_MAX: usize = 10_000;
/// The depth of the tree, where the root is the first level.
pub const TREE_LEVELS_MAX: usize = 32;
/// The sensors of one topology.
pub const SENSORS_MAX: usize = 250_000;
pub const SENSOR_NAME_MAX_BYTES: usize = 253;
/// The entries of one sensor's `missing`.
pub const MISSING_VALUES_MAX: usize = 64;
/// The entries of one sensor's `where`.
pub const CONDITIONS_MAX: usize = 16;
/// The entries of one sensor's `map`.
pub const MAP_ENTRIES_MAX: usize = 256;
/// A unit, or one text in `where`, `map` or `endsOn`.
pub const SETTING_MAX_BYTES: usize = 256;
/// The Modbus addresses of one node, each of which takes a connection.
pub const MODBUS_DEVICES_MAX: usize = 256;
/// The interval between two polls of a Modbus device, and also its timeout.
pub const POLL_MIN_MILLIS: u64 = 10;
/// The entries of one node's `discover`.
pub const DISCOVERIES_MAX: usize = 32;
/// The `captures`, the `readings` or the `stateTopics` of one entry of `discover`.
pub const PATTERN_PARTS_MAX: usize = 64;
pub const PREFIXES_MAX: usize = 256;
pub const IRI_MAX_BYTES: usize = 2048;
/// The size of `context` and all of `contextFrom` together.
pub const CONTEXT_MAX_BYTES: usize = 16 << 20;
pub const CONTEXT_SOURCES_MAX: usize = 64;
/// The entries of one source's `continuedIn`.
pub const CONTINUATIONS_MAX: usize = 64;
/// The rules of one topology.
pub const RULES_MAX: usize = 10_000;
/// The sinks of one rule, and also those of one topology.
pub const SINKS_MAX: usize = 16;
/// The headers of one webhook.
pub const HEADERS_MAX: usize = 32;
pub const TOPIC_MAX_BYTES: usize = 1024;
pub const POINTER_MAX_BYTES: usize = 256;
pub const DURATION_MAX_DAYS: u64 = 3650;
/// The errors that are listed for one object.
pub const ERRORS_MAX: usize = 200;

/// The duration of one run of a Scenario.
pub const RUN_MAX_HOURS: u64 = 168;
pub const REPEAT_MAX: usize = 100;
pub const WORKLOADS_MAX: usize = 1000;
/// The entries of a workload's `oneOf`.
pub const CHOICES_MAX: usize = 256;
/// The interval between two generated readings of one sensor.
pub const EVERY_MIN_MICROS: u64 = 10;
pub const TIMED_EVENTS_MAX: usize = 1000;
/// The latency of an emulated link, and also its jitter.
pub const LATENCY_MAX_SECONDS: u64 = 60;
pub const BANDWIDTH_BITS_PER_SECOND: RangeInclusive<u64> = 1_000..=1_000_000_000_000;

/// The pods of one Analysis.
pub const PARALLELISM_MAX: usize = 64;
pub const RESULTS_MAX_DEFAULT: u64 = 1_000_000;
