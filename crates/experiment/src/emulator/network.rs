//! The emulated links that one agent's connections cross.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use leafward_client::access::Credentials;
use leafward_client::transport::{Connector, wire_bytes};
use leafward_node_agent::extension::{LinkShaper, Replies};
use leafward_proto::v1alpha1::{BookRequest, BookResponse, DownBatch, UpBatch};
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::flow::Flow;
use super::usage::{Load, Usage};
use super::{Setup, Site};

/// The limit of a latency, a jitter or a skew: 24 hours.
const LENGTH_MAX_NS: u64 = 24 * 3600 * 1_000_000_000;
const LOSS_MAX: f64 = 0.5;

/// The links, by the name of the node at the lower end. They outlast a change of the setup.
pub type SharedLinks = BTreeMap<String, Arc<SharedLink>>;

/// What this agent's flows share of one link. Each array has the upward direction, then the
/// downward.
#[derive(Default)]
pub struct SharedLink {
    /// The bytes that this agent's connections have sent over the link.
    bytes: [AtomicU64; 2],
    /// When the link's bookings end. Only the link's owner knows all of them.
    busy_until: Mutex<[Option<Instant>; 2]>,
}

impl SharedLink {
    fn busy_until(&self) -> MutexGuard<'_, [Option<Instant>; 2]> {
        self.busy_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub fn bytes(&self, is_downwards: bool) -> u64 {
        self.bytes[usize::from(is_downwards)].load(Ordering::Relaxed)
    }
}

/// One direction of one link.
#[derive(Clone)]
pub struct Hop {
    pub site: Site,
    pub is_downwards: bool,
    /// The seed of the jitter and the loss.
    pub seed: u64,
    /// Whether the link's upper end is the root.
    is_at_root: bool,
    link: Arc<SharedLink>,
    usage: Arc<Usage>,
    /// Where to book the link, if it has a limited bandwidth and is another agent's uplink.
    pub owner: Option<Connector>,
}

impl PartialEq for Hop {
    fn eq(&self, other: &Self) -> bool {
        (&self.site, self.is_downwards, self.seed) == (&other.site, other.is_downwards, other.seed)
    }
}

impl Hop {
    pub fn count(&self, load: Load) {
        self.link.bytes[usize::from(self.is_downwards)]
            .fetch_add(load.size_bytes, Ordering::Relaxed);
        self.usage
            .add_load(&self.site.name, self.is_downwards, self.is_at_root, load);
    }

    pub fn time_to_send(&self, size_bytes: u64) -> Duration {
        let length_ns = |rate| u128::from(size_bytes) * 8_000_000_000 / u128::from(rate);
        let length_ns = self.site.bits_per_second.map_or(0, length_ns);
        Duration::from_nanos(length_ns.try_into().unwrap_or(u64::MAX))
    }

    /// Books the link, first come, first served. Returns the wait from `reached` until the booking
    /// starts.
    pub fn book(&self, size_bytes: u64, reached: Instant) -> Duration {
        let mut both = self.link.busy_until();
        let busy_until = &mut both[usize::from(self.is_downwards)];
        let start = busy_until.unwrap_or(reached).max(reached);
        *busy_until = start.checked_add(self.time_to_send(size_bytes));
        start - reached
    }
}

/// The links that a connection crosses, in order.
#[derive(Clone, Default, PartialEq)]
pub struct Path(pub Vec<Hop>);

impl Path {
    pub fn is_cut(&self) -> bool {
        self.0.iter().any(|hop| hop.site.is_cut)
    }

    fn reversed(&self) -> Path {
        let hops = self.0.iter().rev().map(|hop| Hop {
            is_downwards: !hop.is_downwards,
            seed: !hop.seed,
            ..hop.clone()
        });
        Path(hops.collect())
    }
}

impl LinkShaper for Path {
    fn outage(&self) -> Option<&str> {
        self.is_cut().then_some("the experiment has cut it")
    }

    fn up_to(&self, ancestor: &str) -> Arc<dyn LinkShaper> {
        let hops = self.0.iter().take_while(|hop| hop.site.name != ancestor);
        Arc::new(Path(hops.cloned().collect()))
    }

    fn upwards(&self, batches: BoxStream<'static, UpBatch>) -> BoxStream<'static, UpBatch> {
        Flow::new(self, batches, Load::of_up_batch).boxed()
    }

    fn downwards(&self, batches: Replies<DownBatch>) -> Replies<DownBatch> {
        // Readings and events never go down a link between agents.
        let load_of = |batch: &Result<_, _>| Load {
            size_bytes: batch.as_ref().map_or(0, wire_bytes),
            message_count: 0,
        };
        Flow::new(&self.reversed(), batches, load_of).boxed()
    }

    fn book(&self, request: BookRequest) -> Option<BookResponse> {
        let (mut uplink, now) = (self.0.first()?.clone(), Instant::now());
        uplink.is_downwards = request.is_downwards;
        let reached = now.checked_sub(Duration::from_nanos(request.age_ns));
        let wait_ns = nanoseconds(uplink.book(request.size_bytes, reached.unwrap_or(now)));
        Some(BookResponse { wait_ns })
    }
}

/// The three paths that start at one agent.
#[derive(Clone, Default)]
pub struct Network {
    pub to_parent: Path,
    pub to_root: Path,
    pub to_application: Path,
    /// The name of the node where the application is.
    pub application_at: String,
}

impl Network {
    /// Finds the paths from the node `name`. The error says what is wrong with the setup.
    pub fn new(
        setup: &Setup,
        name: &str,
        links: &mut SharedLinks,
        usage: &Arc<Usage>,
        credentials: Option<&Credentials>,
    ) -> Result<Self, String> {
        let mut own = ancestry(setup, name)?;
        let application_at = match setup.application_at.as_str() {
            "" => &own[own.len() - 1].name,
            _ => &setup.application_at,
        };
        let mut theirs = ancestry(setup, application_at)?;
        let root = own.pop();
        if theirs.pop() != root {
            return Err("the setup has two roots".into());
        }
        let mut path = |purpose: &str, up: &[&Site], down: &[&Site]| {
            let (mut hops, down) = (Vec::new(), down.iter().rev().map(|site| (site, true)));
            for (&site, is_downwards) in up.iter().map(|site| (site, false)).chain(down) {
                let is_booked_elsewhere = site.name != name && site.bits_per_second.is_some();
                let tls = credentials.map(|credentials| (credentials, &*site.name));
                let owner = is_booked_elsewhere
                    .then(|| Connector::new(&site.url, tls))
                    .transpose();
                let stream = format!("{name} {purpose} {} {}", site.name, setup.repeat);
                hops.push(Hop {
                    site: site.clone(),
                    is_downwards,
                    seed: xxh3_64_with_seed(stream.as_bytes(), setup.seed),
                    is_at_root: site.parent.as_ref() == root.map(|root| &root.name),
                    usage: usage.clone(),
                    link: links.entry(site.name.clone()).or_default().clone(),
                    owner: owner.map_err(|error| format!("node {:?}: {error}", site.name))?,
                });
            }
            Ok::<_, String>(Path(hops))
        };
        let to_parent = path("parent", &own[..own.len().min(1)], &[])?;
        let to_root = path("root", &own, &[])?;
        // The path to the application turns at the lowest common ancestor.
        while own.last().is_some_and(|site| theirs.last() == Some(site)) {
            own.pop();
            theirs.pop();
        }
        let to_application = path("application", &own, &theirs)?;
        if let Some(uplink) = to_parent.0.first().filter(|hop| hop.site.is_cut) {
            // The messages that had booked the link are lost with the cut.
            *uplink.link.busy_until() = [None; 2];
        }
        Ok(Network {
            to_parent,
            to_root,
            to_application,
            application_at: application_at.clone(),
        })
    }
}

/// Returns the nodes from `name` to the root, both included, and checks their links.
fn ancestry<'a>(setup: &'a Setup, name: &str) -> Result<Vec<&'a Site>, String> {
    let (mut sites, mut next) = (Vec::new(), Some(name));
    while let Some(name) = next {
        let site = setup.nodes.iter().find(|site| site.name == name);
        let site = site.ok_or_else(|| format!("the setup has no node {name:?}"))?;
        if sites.len() == setup.nodes.len() {
            return Err(format!("node {name:?} is its own ancestor"));
        }
        let skew_ns = site.clock_skew_ns.unsigned_abs();
        if site.latency_ns.max(site.jitter_ns).max(skew_ns) > LENGTH_MAX_NS {
            return Err(format!(
                "node {name:?}: a latency, jitter or skew is over the limit of 24 hours"
            ));
        }
        if site.bits_per_second == Some(0) {
            return Err(format!("node {name:?}: a bandwidth must be above 0"));
        }
        if !(0.0..=LOSS_MAX).contains(&site.loss) {
            return Err(format!(
                "node {name:?}: a loss must be from 0 to {LOSS_MAX}"
            ));
        }
        sites.push(site);
        next = site.parent.as_deref();
    }
    Ok(sites)
}

pub fn nanoseconds(length: Duration) -> u64 {
    length.as_nanos().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word of `tree` is a node, followed by `<` and its parent. `expected` has the three
    /// paths from `a1`, with `+` for a hop up and `-` for a hop down.
    #[track_caller]
    fn check(tree: &str, application_at: &str, expected: &str) {
        let nodes = tree.split(' ').map(|entry| {
            let mut names = entry.split('<').map(String::from);
            Site {
                name: names.next().unwrap(),
                parent: names.next(),
                ..Site::default()
            }
        });
        let setup = Setup {
            application_at: application_at.into(),
            nodes: nodes.collect(),
            ..Setup::default()
        };
        let show = |path: &Path| {
            let hops = path.0.iter().map(|hop| {
                format!(
                    "{}{}",
                    hop.site.name,
                    if hop.is_downwards { '-' } else { '+' }
                )
            });
            hops.collect::<String>()
        };
        let found = Network::new(&setup, "a1", &mut SharedLinks::new(), &Arc::default(), None).map(
            |network| {
                let [parent, root] = [&network.to_parent, &network.to_root].map(show);
                format!("{parent} {root} {}", show(&network.to_application))
            },
        );
        assert_eq!(found.unwrap_or_else(|cause| cause), expected);
    }

    #[test]
    fn a_path_turns_at_the_lowest_common_ancestor() {
        let tree = "r a<r b<r a1<a a2<a b1<b";
        check(tree, "", "a1+ a1+a+ a1+a+");
        check(tree, "a1", "a1+ a1+a+ ");
        check(tree, "a2", "a1+ a1+a+ a1+a2-");
        check(tree, "b1", "a1+ a1+a+ a1+a+b-b1-");
    }

    #[test]
    fn what_is_no_tree_is_refused() {
        check("a1<b b<a1", "", "node \"a1\" is its own ancestor");
        check("a1<b", "", "the setup has no node \"b\"");
        check("a1 b", "b", "the setup has two roots");
    }
}
