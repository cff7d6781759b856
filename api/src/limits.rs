//! The bounds that validation enforces. `docs/manifests.md` lists them for users.

pub const NODES_MAX: usize = 10_000;
/// The root is the first level.
pub const TREE_LEVELS_MAX: usize = 32;
/// In one topology.
pub const SENSORS_MAX: usize = 250_000;
pub const SENSOR_NAME_MAX_BYTES: usize = 253;
/// For one sensor.
pub const MISSING_VALUES_MAX: usize = 64;
pub const PREFIXES_MAX: usize = 256;
pub const IRI_MAX_BYTES: usize = 2048;
/// `context` and all of `contextFrom` together.
pub const CONTEXT_MAX_BYTES: usize = 16 << 20;
pub const CONTEXT_SOURCES_MAX: usize = 64;
/// For one topology.
pub const RULES_MAX: usize = 10_000;
/// For one rule.
pub const SINKS_MAX: usize = 16;
pub const TOPIC_MAX_BYTES: usize = 1024;
pub const POINTER_MAX_BYTES: usize = 256;
pub const DURATION_MAX_DAYS: u64 = 3650;
/// How many faults are listed for one object.
pub const FAULTS_MAX: usize = 200;
