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
/// The share of packets that an emulated link loses.
pub const LOSS_MAX: f64 = 0.5;
/// The entries with `select` in one list. Each is compared with every node.
pub const SELECTORS_MAX: usize = 256;
/// Each of a slow node's times, such as `stepTime`.
pub const COST_MAX_SECONDS: u64 = 60;
pub const CORES_MAX: u32 = 1024;
/// The factor of a `slow` event.
pub const SLOWDOWN: RangeInclusive<f64> = 0.001..=10_000.0;
/// The mean number of outages that `churn` causes in one run.
pub const CHURN_OUTAGES_MAX: usize = 100_000;
pub const SEEDS_MAX: usize = 1000;
/// The entries of `variants`.
pub const VARIANTS_MAX: usize = 32;
/// The most entries in a Scenario's `status.variants`, which keeps the object small.
pub const STATUS_VARIANTS_MAX: usize = 200;
pub const PARAMETERS_MAX: usize = 16;
/// The combinations of the parameters' values.
pub const COMBINATIONS_MAX: usize = 1000;
/// The nodes and sensors of each combination's tree, summed over the combinations.
pub const SWEEP_PARTS_MAX: usize = 5_000_000;
/// The runs of one Scenario.
pub const RUNS_MAX: usize = 10_000;
/// The generated readings of all runs of a Scenario that is virtual, or that has `parameters`,
/// `seeds` or `variants`.
pub const SWEEP_READINGS_MAX: u64 = 10_000_000_000;

/// The pods of one Analysis, or of one Scenario with a virtual clock.
pub const PARALLELISM_MAX: usize = 64;
pub const RESULTS_MAX_DEFAULT: u64 = 1_000_000;
