//! The memory budget of a process, and the shares into which it is divided.
//!
//! Whatever grows with outside input holds a [`Charge`] on the [`Pool`] of its [`Share`], or has a
//! limit that is [scaled](MemoryBudget::scaled) to the budget. The shares are separate, so that a
//! stalled subscriber cannot cost a sink its events. Sizes are estimates that err on the high side.

mod events;
mod host;
mod pool;
mod tasks;

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use leafward_protocol::{Node, Subject, Trouble};
use tokio::sync::watch;

pub use events::{Interner, conclusion_bytes};
pub use pool::{Charge, Pool};
pub use tasks::keep_within_budget;

/// The budget of a process without a memory limit, on a machine that has at least twice as much.
const DEFAULT_MAX_BYTES: usize = 512 << 20;
const BUDGET_MIN_BYTES: usize = 8 << 20;
/// From this budget up, limits that are counts have their full values. A Raspberry Pi with 1 GB
/// has more.
const FULL_LIMITS_BYTES: usize = 384 << 20;

/// What a part of the budget is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    Rules,
    Sinks,
    Links,
    Subscribers,
    Requests,
    Queries,
}

impl Share {
    pub const ALL: [Share; 6] = [
        Share::Rules,
        Share::Sinks,
        Share::Links,
        Share::Subscribers,
        Share::Requests,
        Share::Queries,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Share::Rules => "rules",
            Share::Sinks => "sinks",
            Share::Links => "links",
            Share::Subscribers => "subscribers",
            Share::Requests => "requests",
            Share::Queries => "queries",
        }
    }

    fn eighths(self) -> usize {
        match self {
            Share::Rules | Share::Sinks => 2,
            Share::Links | Share::Subscribers | Share::Requests | Share::Queries => 1,
        }
    }

    /// Says what a full share costs. The node itself counts and reports the losses of the rest.
    pub fn loss(self) -> Option<&'static str> {
        match self {
            Share::Sinks => Some("the oldest queued events were dropped"),
            Share::Subscribers => Some("slow subscribers lost events, or new ones were refused"),
            Share::Requests => Some("requests were refused"),
            Share::Queries => Some("queries were stopped or refused"),
            Share::Rules | Share::Links => None,
        }
    }
}

/// The memory that an agent may use for all that grows with its input. Clones draw on the same
/// memory.
///
/// The default is half of the cgroup's limit. The other half is for the program, the configuration
/// and the allocator's slack.
#[derive(Clone)]
pub struct MemoryBudget {
    total_bytes: usize,
    origin: &'static str,
    pools: Arc<[Arc<Pool>; Share::ALL.len()]>,
    pressure: watch::Sender<()>,
    is_for_tree: bool,
}

impl Default for MemoryBudget {
    fn default() -> Self {
        static HOST: LazyLock<host::Memory> = LazyLock::new(|| host::Memory::read("/".as_ref()));
        MemoryBudget::for_host(&HOST)
    }
}

impl MemoryBudget {
    pub fn of_bytes(total_bytes: usize) -> Self {
        MemoryBudget::new(total_bytes, "set by --memory-budget")
    }

    fn for_host(host: &host::Memory) -> Self {
        let half = |bytes: u64| usize::try_from(bytes / 2).unwrap_or(usize::MAX);
        let (bytes, origin) = match (host.limit_bytes.map(half), host.machine_bytes.map(half)) {
            (Some(bytes), _) => (bytes, "half of the cgroup's limit"),
            (None, Some(bytes)) if bytes < DEFAULT_MAX_BYTES => {
                (bytes, "half of the machine's memory")
            }
            (None, _) => (DEFAULT_MAX_BYTES, "the default without a cgroup's limit"),
        };
        MemoryBudget::new(bytes.max(BUDGET_MIN_BYTES), origin)
    }

    fn new(total_bytes: usize, origin: &'static str) -> Self {
        let pressure = watch::Sender::new(());
        let pool = |share: Share| Pool::new(total_bytes / 8 * share.eighths(), pressure.clone());
        MemoryBudget {
            total_bytes,
            origin,
            pools: Arc::new(Share::ALL.map(pool)),
            pressure,
            is_for_tree: false,
        }
    }

    /// Marks the budget as that of a whole tree in one process. Only the root then reports on it.
    pub fn for_tree(mut self) -> Self {
        self.is_for_tree = true;
        self
    }

    pub(crate) fn is_reported_by(&self, node: Option<&Node>) -> bool {
        !self.is_for_tree || node.is_some_and(|node| node.config().parent.is_none())
    }

    pub(crate) fn total_bytes(&self) -> usize {
        self.total_bytes
    }

    /// Says where the budget's size comes from.
    pub(crate) fn origin(&self) -> &'static str {
        self.origin
    }

    pub(crate) fn pool(&self, share: Share) -> &Arc<Pool> {
        &self.pools[share as usize]
    }

    /// Returns `None` for a share that is kept by limits on counts, and is not measured.
    pub(crate) fn used_bytes(&self, share: Share) -> Option<usize> {
        (share != Share::Links).then(|| self.pool(share).used_bytes())
    }

    /// Lowers a limit in proportion to the budget, if the budget is small.
    pub(crate) fn scaled(&self, limit: usize) -> usize {
        let budget_bytes = self.total_bytes.min(FULL_LIMITS_BYTES) as u64;
        (limit as u64 * budget_bytes / FULL_LIMITS_BYTES as u64).max(1) as usize
    }

    /// A shortage is still reported after it has ended, because it may have cost events.
    pub(crate) fn troubles(&self) -> impl Iterator<Item = Trouble> {
        Share::ALL.into_iter().filter_map(|share| {
            let (pool, loss) = (self.pool(share), share.loss()?);
            (pool.shed_count() > 0).then(|| Trouble {
                subject: Subject::Memory,
                is_ongoing: pool.has_shed_lately(),
                count: pool.shed_count(),
                waiting_count: 0,
                last_cause: format!(
                    "the {} have used up their {} of the memory budget of {}, so {loss}",
                    share.name(),
                    Size(pool.limit_bytes()),
                    Size(self.total_bytes),
                ),
            })
        })
    }
}

impl fmt::Display for MemoryBudget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", Size(self.total_bytes), self.origin)
    }
}

/// Reads a size as Kubernetes writes it, with or without a final `B`.
/// Reads a number of bytes, such as `256Mi`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let factor = match unit.to_ascii_lowercase().trim_end_matches('b') {
        "" => Some(1_u32),
        "k" => Some(1_000),
        "m" => Some(1_000_000),
        "g" => Some(1_000_000_000),
        "ki" => Some(1 << 10),
        "mi" => Some(1 << 20),
        "gi" => Some(1 << 30),
        _ => None,
    };
    let (Ok(number), Some(factor)) = (number.trim().parse::<f64>(), factor) else {
        return Err("a size looks like 256Mi, 1.5Gi or 300M".into());
    };
    Ok((number * f64::from(factor)) as u64)
}

impl FromStr for MemoryBudget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_size(text)? as usize {
            ..BUDGET_MIN_BYTES => Err(format!("the least budget is {}", Size(BUDGET_MIN_BYTES))),
            bytes => Ok(MemoryBudget::of_bytes(bytes)),
        }
    }
}

/// Displays a number of bytes in MiB, to one decimal place.
pub struct Size(pub usize);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tenths = (self.0 as f64 * 10.0 / f64::from(1 << 20)).round();
        write!(f, "{} MiB", tenths / 10.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_is_half_of_the_limit_or_else_fits_a_small_machine() {
        let budget = |limit_mib: Option<u64>, machine_mib: Option<u64>| {
            MemoryBudget::for_host(&host::Memory {
                limit_bytes: limit_mib.map(|size| size << 20),
                machine_bytes: machine_mib.map(|size| size << 20),
            })
        };
        let mib = |limit, machine| budget(limit, machine).total_bytes() >> 20;
        assert_eq!(mib(Some(64), Some(906)), 32);
        assert_eq!(mib(Some(4096), Some(16_000)), 2048);
        assert_eq!(mib(Some(4), None), 8);
        assert_eq!(mib(None, Some(906)), 453);
        assert_eq!([mib(None, Some(16_000)), mib(None, None)], [512; 2]);

        let pi = budget(None, Some(906));
        let shares = Share::ALL.map(|share| pi.pool(share).limit_bytes());
        assert_eq!(shares.iter().sum::<usize>(), pi.total_bytes());
        assert_eq!(pi.scaled(100_000), 100_000);
        assert_eq!(budget(Some(192), None).scaled(100_000), 25_000);
    }

    #[test]
    fn a_size_is_read_in_the_usual_units() {
        let read = |text: &str| text.parse().map(|one: MemoryBudget| one.total_bytes());
        for text in ["256Mi", "256MiB", "256 mib", "0.25Gi", "268435456"] {
            assert_eq!(read(text), Ok(256 << 20), "{text}");
        }
        assert_eq!(read("300M"), Ok(300_000_000));
        for text in ["256", "-1Gi", "0"] {
            assert_eq!(read(text), Err("the least budget is 8 MiB".into()));
        }
        for text in ["", "much", "1e9", "12 parsecs", "inf", "1é"] {
            assert!(read(text).unwrap_err().contains("256Mi"), "{text}");
        }
    }
}
