//! The links that one agent's connections cross.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use leafward_client::access::Credentials;
use leafward_client::transport::Dialler;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Setup, Site};
use crate::link::{ByRoute, Route};

/// By the node whose uplink it is. They outlast a change of the setup.
pub type Wires = BTreeMap<String, Arc<Wire>>;

/// One link, as this agent knows it. Each array has the way up, then the way down.
#[derive(Default)]
pub struct Wire {
    /// Of this agent's own connections.
    bytes: [AtomicU64; 2],
    /// Kept only by the link's owner.
    busy_until: Mutex<[Option<Instant>; 2]>,
}

impl Wire {
    pub fn bytes(&self, is_downwards: bool) -> u64 {
        self.bytes[usize::from(is_downwards)].load(Ordering::Relaxed)
    }
}

/// One way over one link.
#[derive(Clone)]
pub struct Hop {
    pub site: Site,
    pub is_downwards: bool,
    /// For its jitter.
    pub seed: u64,
    wire: Arc<Wire>,
    /// Set if the link has a bandwidth, and is another agent's.
    pub owner: Option<Dialler>,
}

impl PartialEq for Hop {
    fn eq(&self, other: &Self) -> bool {
        (&self.site, self.is_downwards, self.seed) == (&other.site, other.is_downwards, other.seed)
    }
}

impl Hop {
    pub fn count(&self, size_bytes: u64) {
        self.wire.bytes[usize::from(self.is_downwards)].fetch_add(size_bytes, Ordering::Relaxed);
    }

    pub fn time_to_send(&self, size_bytes: u64) -> Duration {
        let length_ns = |rate| u128::from(size_bytes) * 8_000_000_000 / u128::from(rate);
        let length_ns = self.site.uplink.bits_per_second.map_or(0, length_ns);
        Duration::from_nanos(length_ns.try_into().unwrap_or(u64::MAX))
    }

    /// First come, first served. Gives the wait from `reached`.
    pub fn book(&self, size_bytes: u64, reached: Instant) -> Duration {
        let mut both = self
            .wire
            .busy_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let busy_until = &mut both[usize::from(self.is_downwards)];
        let start = busy_until.unwrap_or(reached).max(reached);
        *busy_until = start.checked_add(self.time_to_send(size_bytes));
        start - reached
    }
}

/// Empty outside an experiment.
#[derive(Clone, Default, PartialEq)]
pub struct Path(pub Vec<Hop>);

impl Path {
    pub fn is_cut(&self) -> bool {
        self.0.iter().any(|hop| hop.site.is_cut)
    }

    pub fn reversed(&self) -> Path {
        let hops = self.0.iter().rev().map(|hop| Hop {
            is_downwards: !hop.is_downwards,
            seed: !hop.seed,
            ..hop.clone()
        });
        Path(hops.collect())
    }
}

#[derive(Default)]
pub struct Network {
    pub upwards: ByRoute<Path>,
    pub to_application: Path,
    pub application_at: String,
}

impl Network {
    pub fn new(
        setup: &Setup,
        name: &str,
        wires: &mut Wires,
        credentials: Option<&Credentials>,
    ) -> Result<Self, String> {
        let mut own = setup.ancestry(name)?;
        let root = own[own.len() - 1];
        let application_at = match setup.application_at.as_str() {
            "" => &root.name,
            _ => &setup.application_at,
        };
        let mut theirs = setup.ancestry(application_at)?;
        if theirs.pop() != own.pop() {
            return Err("the setup has two roots".into());
        }
        let mut path = |purpose: &str, up: &[&Site], down: &[&Site]| {
            let down = down.iter().rev().map(|site| (site, true));
            let hops =
                up.iter()
                    .map(|site| (site, false))
                    .chain(down)
                    .map(|(&site, is_downwards)| {
                        let is_shared = site.name != name && site.uplink.bits_per_second.is_some();
                        let dial = || {
                            Dialler::new(
                                &site.url,
                                credentials.map(|credentials| (credentials, &*site.name)),
                            )
                        };
                        let stream = format!("{name} {purpose} {} {}", site.name, setup.repeat);
                        Ok(Hop {
                            site: site.clone(),
                            is_downwards,
                            seed: xxh3_64_with_seed(stream.as_bytes(), setup.seed),
                            wire: wires.entry(site.name.clone()).or_default().clone(),
                            owner: is_shared
                                .then(dial)
                                .transpose()
                                .map_err(|error| format!("node {:?}: {error}", site.name))?,
                        })
                    });
            hops.collect::<Result<_, String>>().map(Path)
        };
        let mut upwards = ByRoute::<Path>::default();
        upwards[Route::Parent] = path("parent", &own[..own.len().min(1)], &[])?;
        upwards[Route::Root] = path("root", &own, &[])?;
        while own.last().is_some_and(|site| theirs.last() == Some(site)) {
            own.pop();
            theirs.pop();
        }
        let to_application = path("application", &own, &theirs)?;
        if let Some(uplink) = upwards[Route::Parent]
            .0
            .first()
            .filter(|hop| hop.site.is_cut)
        {
            // What was waiting for its turn is lost.
            *uplink
                .wire
                .busy_until
                .lock()
                .unwrap_or_else(PoisonError::into_inner) = [None; 2];
        }
        Ok(Network {
            upwards,
            to_application,
            application_at: application_at.clone(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `tree` has each node, then `<` and its parent. Expects the three paths from `a1`.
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
        let found = Network::new(&setup, "a1", &mut Wires::new(), None).map(|network| {
            let [parent, root] = Route::ALL.map(|route| show(&network.upwards[route]));
            format!("{parent} {root} {}", show(&network.to_application))
        });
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
