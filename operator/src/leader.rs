//! Leader election over a Lease, so that only one replica writes.
//!
//! A standby measures for itself how long the Lease has gone unchanged, and never reads the times
//! in it: a Pi's clock may be days out.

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

pub struct Candidacy {
    /// In the client's own namespace.
    pub lease_name: String,
    /// No other living replica may have the same.
    pub identity: String,
}

pub struct Election {
    api: Api<Lease>,
    candidacy: Candidacy,
    /// The Lease as last read, and when it was first seen so.
    observed: Option<(LeaseSpec, Instant)>,
}

impl Election {
    pub fn new(client: &Client, candidacy: Candidacy) -> Self {
        Election {
            api: Api::default_namespaced(client.clone()),
            candidacy,
            observed: None,
        }
    }

    /// Returns the time from which this replica has the Lease.
    pub async fn win(&mut self, is_standing_by: &AtomicBool) -> Instant {
        loop {
            let began = Instant::now();
            match self.claim().await {
                Some(true) => {
                    is_standing_by.store(false, Ordering::Relaxed);
                    tracing::info!("leading as {}", self.candidacy.identity);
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

    /// Returns once the Lease is lost, or may be.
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

    /// Spares the next leader the wait. If it fails, the Lease runs out by itself.
    pub async fn resign(&self) {
        let name = &self.candidacy.lease_name;
        let release = async {
            let mut lease = self.api.get(name).await?;
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take().as_ref() == Some(&self.candidacy.identity) {
                self.api
                    .replace(name, &PostParams::default(), &lease)
                    .await?;
            }
            Ok::<_, kube::Error>(())
        };
        drop(timeout(REQUEST_TIMEOUT, release).await);
    }

    /// Whether this replica has the Lease now; `None` if that is not known.
    async fn claim(&mut self) -> Option<bool> {
        let cause = match timeout(REQUEST_TIMEOUT, self.try_claim()).await {
            Ok(Ok(is_ours)) => return Some(is_ours),
            // Another replica wrote first.
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => return None,
            Ok(Err(error)) => describe_error(&error),
            Err(_) => "the API server does not answer".into(),
        };
        tracing::warn!(
            "cannot take the Lease {}: {cause}",
            self.candidacy.lease_name
        );
        None
    }

    async fn try_claim(&mut self) -> kube::Result<bool> {
        let Candidacy {
            lease_name,
            identity,
        } = &self.candidacy;
        let found = self.api.get_opt(lease_name).await?;
        // A Lease that was deleted is waited out as it last was, since its holder may still lead.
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
        // The resource version makes the write fail if another came in between.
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

/// What to write, or `None` while the Lease is another's.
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

    /// Expects the count of transitions, if `me` may write. The holder's clock says 1970.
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
