//! The nodes that an agent may have as its parent, and the probes that find out which are up.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use leafward_client::Backoff;
use leafward_client::transport::describe;
use leafward_proto::v1alpha1::AncestorProbe;
use leafward_protocol::{NodeConfig, ProbeAnswer};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::Peer;
use crate::driver::NodeDriver;
use crate::extension::LinkShaper;

/// An ancestor that has never answered is tried again after at most this long.
const RETRY_MAX: Duration = Duration::from_secs(10);
/// The agents of a tree start in any order, so an ancestor gets this long for its first answer.
const FIRST_ANSWER_WAIT: Duration = Duration::from_secs(30);

/// Under failover: how often each end of a link shows that it is alive, and when it counts as silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    pub ping: Duration,
    pub silence: Duration,
}

impl Pace {
    pub fn of(config: &NodeConfig) -> Option<Pace> {
        config.failover.as_ref().map(|failover| Pace {
            ping: failover.ping_interval(),
            silence: failover.silence(),
        })
    }
}

#[derive(Clone)]
struct Ancestor {
    peer: Peer,
    probe_is_due: Arc<Notify>,
}

/// The parent comes first. Without failover there is no other.
#[derive(Default)]
pub(super) struct Ancestors {
    all: watch::Sender<Vec<Ancestor>>,
    pace: Option<Pace>,
    /// For each ancestor, why it has never answered.
    failures: Vec<Option<String>>,
}

impl Ancestors {
    pub fn set(&mut self, peers: Vec<Peer>, pace: Option<Pace>) {
        let is_same = peers.iter().eq(self.all.borrow().iter().map(|it| &it.peer));
        if !is_same || pace != self.pace {
            (self.pace, self.failures) = (pace, vec![None; peers.len()]);
            let ancestor = |peer| Ancestor {
                peer,
                probe_is_due: Arc::default(),
            };
            self.all
                .send_replace(peers.into_iter().map(ancestor).collect());
        }
    }

    pub fn pace(&self) -> Option<Pace> {
        self.pace
    }

    /// Also says whether that ancestor is above the parent.
    pub fn find(&self, name: &str) -> Option<(Peer, bool)> {
        let all = self.all.borrow();
        let position = all.iter().position(|one| *one.peer.name == *name)?;
        Some((all[position].peer.clone(), position > 0))
    }

    pub fn probe(&self, name: &str) {
        let all = self.all.borrow();
        let ancestor = all.iter().find(|one| *one.peer.name == *name);
        ancestor.inspect(|one| one.probe_is_due.notify_one());
    }

    pub fn failures(&self) -> impl Iterator<Item = &String> {
        self.failures.iter().flatten()
    }
}

/// Sends the probes that the node asks for. It also probes each ancestor until its first answer, so
/// that a wrong URL or a firewall shows before the day on which the parent fails.
pub async fn keep_probed(driver: Arc<NodeDriver>) {
    let mut changes = driver.lock().links.ancestors_mut().all.subscribe();
    loop {
        let (all, pace) = {
            let state = driver.lock();
            (changes.borrow_and_update().clone(), state.links.pace())
        };
        let each = (all.iter().enumerate())
            .filter_map(|(position, one)| Some(keep_one_probed(&driver, position, one, pace?)));
        tokio::select! {
            biased;
            _ = changes.changed() => continue,
            _ = join_all(each) => {}
        }
        drop(changes.changed().await);
    }
}

async fn keep_one_probed(driver: &NodeDriver, position: usize, ancestor: &Ancestor, pace: Pace) {
    let (peer, started) = (&ancestor.peer, Instant::now());
    let mut backoff = Backoff::new(pace.ping, RETRY_MAX);
    // The uplink itself shows whether the parent answers.
    let mut is_proven = position == 0;
    loop {
        tokio::select! {
            () = ancestor.probe_is_due.notified() => {}
            () = sleep(backoff.next_delay()), if !is_proven => {}
        }
        let outcome = timeout(pace.silence, probe(driver, peer)).await;
        let outcome = outcome.unwrap_or_else(|_| Err("it does not answer".into()));
        let state = &mut *driver.lock();
        if !is_proven && (outcome.is_ok() || started.elapsed() >= FIRST_ANSWER_WAIT) {
            let (name, url) = (&peer.name, &peer.url);
            let failure = outcome.as_ref().err().map(|cause| {
                format!("failover cannot use {name} at {url}, which has never answered: {cause}")
            });
            if let Some(slot) = state.links.ancestors_mut().failures.get_mut(position) {
                *slot = failure;
            }
            state.links.wake_check();
        }
        if let Ok(answer) = outcome {
            is_proven = true;
            let mut update = state.update();
            let now = update.begin_step().now;
            if let Some(node) = update.node_mut() {
                node.handle_probe_answer(&peer.name, answer, now);
            }
        }
    }
}

/// Each probe has a connection of its own, because that is what a link would need.
async fn probe(driver: &NodeDriver, peer: &Peer) -> Result<ProbeAnswer, String> {
    let shaper = driver.lock().links.shaper_towards(&peer.name);
    if let Some(outage) = shaper.as_deref().and_then(LinkShaper::outage) {
        return Err(outage.into());
    }
    let (address, mut client) = peer.dial().await?;
    let request = AncestorProbe {
        node: (*driver.name).into(),
        ancestor: (*peer.name).into(),
    };
    let answer = client.probe_ancestor(request).await;
    let answer = answer.map_err(|status| describe(&status))?;
    peer.remember(address, driver);
    Ok(answer.into_inner().into())
}
