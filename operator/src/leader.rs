//! Leader election over a Lease, so that only one replica writes.
//!
//! A standby measures with its own clock how long the Lease has been unchanged. It ignores the
//! times in the Lease, because a Raspberry Pi's clock may be wrong by days.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::k8s::describe_error;

const LEASE_DURATION: Duration = Duration::from_secs(20);
/// The leader stops this long after its last renewal began, well before a standby may start.
const RENEW_DEADLINE: Duration = Duration::from_secs(15);
const RENEW_PERIOD: Duration = Duration::from_secs(5);
const RETRY_PERIOD: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

pub struct ElectionConfig {
    /// The Lease is in the client's default namespace.
    pub lease_name: String,
    /// Must differ from that of every other running replica.
    pub identity: String,
}

pub struct Election {
    api: Api<Lease>,
    config: ElectionConfig,
    /// The Lease as last read, and when that content was first read.
    observed: Option<(LeaseSpec, Instant)>,
}

impl Election {
    pub fn new(client: &Client, config: ElectionConfig) -> Self {
        Election {
            api: Api::default_namespaced(client.clone()),
            config,
            observed: None,
        }
    }

    /// Waits until this replica holds the Lease, and returns the time from which it does.
    pub async fn win(&mut self, is_standing_by: &AtomicBool) -> Instant {
        loop {
            let began = Instant::now();
            match self.claim().await {
                Some(true) => {
                    is_standing_by.store(false, Ordering::Relaxed);
                    tracing::info!("leading as {}", self.config.identity);
                    return began;
                }
                Some(false) if !is_standing_by.swap(true, Ordering::Relaxed) => {
                    tracing::info!("standing by");
                }
                _ => {}
            }
            sleep(RETRY_PERIOD).await;
        }
    }

    /// Keeps renewing the Lease. Returns once the Lease is lost, or may be lost.
    pub async fn hold(&mut self, mut renewed: Instant) {
        let mut pause = RENEW_PERIOD;
        loop {
            let renewal = async {
                sleep(pause).await;
                (Instant::now(), self.claim().await)
            };
            match timeout_at(renewed + RENEW_DEADLINE, renewal).await {
                Ok((began, Some(true))) => (renewed, pause) = (began, RENEW_PERIOD),
                Ok((_, None)) => pause = RETRY_PERIOD,
                Ok((_, Some(false))) | Err(_) => return,
            }
        }
    }

    /// Releases the Lease, so that the next leader need not wait. If this fails, the Lease expires
    /// by itself.
    pub async fn resign(&self) {
        let name = &self.config.lease_name;
        let release = async {
            let mut lease = self.api.get(name).await?;
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take().as_ref() == Some(&self.config.identity) {
                self.api
                    .replace(name, &PostParams::default(), &lease)
                    .await?;
            }
            Ok::<_, kube::Error>(())
        };
        drop(timeout(REQUEST_TIMEOUT, release).await);
    }

    /// Tries to take or renew the Lease. Returns whether this replica holds it, or `None` if that
    /// is unknown.
    async fn claim(&mut self) -> Option<bool> {
        let cause = match timeout(REQUEST_TIMEOUT, self.try_claim()).await {
            Ok(Ok(is_ours)) => return Some(is_ours),
            // Another replica wrote first.
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => return None,
            Ok(Err(error)) => describe_error(&error),
            Err(_) => "the API server does not answer".into(),
        };
        tracing::warn!("cannot take the Lease {}: {cause}", self.config.lease_name);
        None
    }

    async fn try_claim(&mut self) -> kube::Result<bool> {
        let ElectionConfig {
            lease_name,
            identity,
        } = &self.config;
        let found = self.api.get_opt(lease_name).await?;
        // If the Lease was deleted, its last known content must still expire, because its holder
        // may still be leading.
        let spec = match (&found, &self.observed) {
            (Some(lease), _) => lease.spec.clone().unwrap_or_default(),
            (None, Some((spec, _))) => spec.clone(),
            (None, None) => LeaseSpec::default(),
        };
        self.observed.take_if(|(old, _)| *old != spec);
        let (spec, since) = self.observed.get_or_insert((spec, Instant::now()));
        let Some(claimed) = claimed(spec, identity, since.elapsed()) else {
            return Ok(false);
        };
        let (spec, params) = (Some(claimed), PostParams::default());
        // The resource version makes this write fail if another replica has written since the read.
        match found {
            Some(lease) => {
                self.api
                    .replace(lease_name, &params, &Lease { spec, ..lease })
                    .await?
            }
            None => {
                let metadata = ObjectMeta {
                    name: Some(lease_name.clone()),
                    ..ObjectMeta::default()
                };
                self.api.create(&params, &Lease { metadata, spec }).await?
            }
        };
        Ok(true)
    }
}

/// Returns the spec to write, or `None` while another replica holds the Lease.
fn claimed(spec: &LeaseSpec, identity: &str, unchanged_for: Duration) -> Option<LeaseSpec> {
    let now = Some(MicroTime(Timestamp::now()));
    let mut claimed = LeaseSpec {
        renew_time: now.clone(),
        ..spec.clone()
    };
    let holder = spec.holder_identity.as_deref().unwrap_or_default();
    if holder != identity {
        if !holder.is_empty() && unchanged_for < LEASE_DURATION {
            return None;
        }
        claimed.holder_identity = Some(identity.to_owned());
        claimed.acquire_time = now;
        claimed.lease_duration_seconds = LEASE_DURATION.as_secs().try_into().ok();
        claimed.lease_transitions = Some(
            spec.lease_transitions
                .map_or(0, |count| count.saturating_add(1)),
        );
    }
    Some(claimed)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Expects the count of transitions, if `me` may take the Lease. The holder's clock says 1970.
    #[track_caller]
    fn check(holder: Option<&str>, unchanged_seconds: u64, expected: Option<i32>) {
        let spec = LeaseSpec {
            holder_identity: holder.map(Into::into),
            renew_time: Some(MicroTime(Timestamp::UNIX_EPOCH)),
            lease_transitions: Some(3),
            ..LeaseSpec::default()
        };
        let written = claimed(&spec, "me", Duration::from_secs(unchanged_seconds));
        assert_eq!(
            written.map(|spec| (spec.holder_identity, spec.lease_transitions)),
            expected.map(|count| (Some("me".into()), Some(count)))
        );
    }

    #[test]
    fn a_lease_is_taken_when_it_is_free_or_has_stood_still() {
        check(None, 0, Some(4));
        check(Some("me"), 0, Some(3));
        check(Some("other"), 19, None);
        check(Some("other"), 20, Some(4));
    }
}
