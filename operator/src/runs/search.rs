//! One pass over the pods of an Analysis.
//!
//! A pod that has searched its shard hands in its results and ends, which makes room for another.
//! The last one is given them all, and merges them.

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use leafward_api::Analysis;
use leafward_api::analysis::InputSpec;

use super::input;
use super::keys::Keys;
use super::objects::{Found, Run};
use super::pods::{self, Health};
use super::results::part_bytes;
use super::standing::Step;
use crate::apply::delete;
use crate::control::{CallError, Peer, Request, State, Work};
use crate::report::list;

const INDEX_ANNOTATION: &str = "batch.kubernetes.io/job-completion-index";

pub fn shard_count(analysis: &Analysis) -> usize {
    analysis
        .spec
        .parallelism
        .map_or(1, |count| count.try_into().unwrap_or(1))
}

pub struct Search<'a> {
    pub run: &'a Run,
    pub analysis: &'a Analysis,
    pub input: &'a InputSpec,
    pub found: &'a Found,
    pub has_started: bool,
}

fn has_phase(pod: &Pod, phase: &str) -> bool {
    pod.status
        .as_ref()
        .and_then(|status| status.phase.as_deref())
        == Some(phase)
}

impl Search<'_> {
    pub async fn advance(&self, keys: &mut Keys) -> Result<Step, String> {
        let (run, found) = (self.run, self.found);
        let index_name = run.index_name(None);
        if found.has_config_map(&index_name) {
            self.release_all(keys).await?;
            let index = run.index(&index_name).await?;
            return Ok(Step::Stored(index_name, index));
        }
        let Some(job) = found.jobs.first() else {
            return Ok(Step::Failed("PodFailed", "its Job was deleted".into()));
        };
        let failed = found
            .pods_of(job)
            .find(|pod| has_phase(pod, "Failed") && pod.metadata.deletion_timestamp.is_none());
        if let Some(cause) = pods::job_failure(job, failed) {
            return Ok(Step::Failed("PodFailed", cause));
        }
        let count = shard_count(self.analysis);
        let mut is_stored: Vec<bool> = (0..count)
            .map(|shard| found.has_config_map(&run.index_name(Some(shard))))
            .collect();
        let (mut causes, mut is_under_way) = (Vec::new(), false);
        for shard in 0..count {
            let cause = match pods::health(job, self.pod_of(job, shard)) {
                Health::Up(pod, ip) => {
                    let peer = pods::reach(run, keys, pod, ip).await?;
                    match self.lead(shard, (&peer, pod), &mut is_stored).await? {
                        Ok(()) => {
                            is_under_way = true;
                            continue;
                        }
                        Err(CallError::Refused(cause)) => {
                            return Ok(Step::Failed("RunFailed", cause));
                        }
                        Err(CallError::NoAnswer(_)) => "it does not answer".into(),
                    }
                }
                Health::Waiting(cause, uid) => {
                    pods::explain(run, cause, uid.filter(|_| causes.is_empty())).await
                }
                Health::Ended(cause) => cause,
            };
            causes.extend((!is_stored[shard]).then(|| format!("shard {shard}: {cause}")));
        }
        // The first pod to start begins the run, however the others fare.
        Ok(
            if causes.is_empty() || (is_under_way && !self.has_started) {
                Step::Running(String::new())
            } else {
                Step::Waiting("PodsNotReady", list(&causes, "\n"))
            },
        )
    }

    fn pod_of<'a>(&'a self, job: &'a Job, shard: usize) -> Option<&'a Pod> {
        self.found.pods_of(job).find(|pod| {
            pod.annotations().get(INDEX_ANNOTATION) == Some(&shard.to_string())
                && pods::end_cause(pod).is_none()
        })
    }

    /// Has the pod take its next step. The inner error is the pod's.
    async fn lead(
        &self,
        shard: usize,
        (peer, pod): (&Peer, &Pod),
        is_stored: &mut [bool],
    ) -> Result<Result<(), CallError>, String> {
        let order = async |request, body: &[u8]| Ok(peer.call(&request, body).await.map(drop));
        if is_stored[shard] {
            return order(Request::Quit, &[]).await;
        }
        let source = (peer, &*pod.uid().unwrap_or_default());
        let is_last = is_stored.iter().filter(|is_stored| !**is_stored).count() == 1;
        match peer.state().await {
            Err(error) => Ok(Err(error)),
            Ok(State::Failed { cause }) => Ok(Err(CallError::Refused(cause))),
            Ok(State::Working { .. }) => Ok(Ok(())),
            Ok(State::Idle) => {
                let work = Work::Analysis {
                    analysis: Box::new(self.analysis.clone()),
                    input: input::location(self.input),
                    shard,
                    shard_count: is_stored.len(),
                };
                let body = serde_json::to_vec(&work).map_err(|error| error.to_string())?;
                order(Request::Start, &body).await
            }
            Ok(State::Searched(_)) if is_last => {
                for other in (0..is_stored.len()).filter(|other| *other != shard) {
                    self.hand_over(other, peer).await?;
                }
                order(Request::Merge, &[]).await
            }
            Ok(State::Searched(outcome)) => {
                self.run
                    .store(source, outcome, Some(shard), self.found)
                    .await?;
                is_stored[shard] = true;
                order(Request::Quit, &[]).await
            }
            Ok(State::Done(outcome)) => {
                self.run.store(source, outcome, None, self.found).await?;
                Ok(Ok(()))
            }
        }
    }

    async fn hand_over(&self, shard: usize, peer: &Peer) -> Result<(), String> {
        let index = self.run.index(&self.run.index_name(Some(shard))).await?;
        for (part, name) in index.files.iter().flat_map(|file| &file.parts).enumerate() {
            let bytes = self.run.config_map(name).await?.and_then(part_bytes);
            let bytes = bytes.ok_or_else(|| format!("the ConfigMap {name} is gone"))?;
            peer.call(&Request::Put { shard, part }, &bytes)
                .await
                .map_err(|error| {
                    format!("cannot give the last pod the others' results: {error}")
                })?;
        }
        Ok(())
    }

    /// So that the Job completes. If a pod cannot be told, the Job goes instead.
    async fn release_all(&self, keys: &mut Keys) -> Result<(), String> {
        for job in &self.found.jobs {
            for pod in self
                .found
                .pods_of(job)
                .filter(|pod| pods::end_cause(pod).is_none())
            {
                let is_told = match pods::health(job, Some(pod)) {
                    Health::Up(pod, ip) => {
                        let peer = pods::reach(self.run, keys, pod, ip).await?;
                        // One that refuses the connection has just ended.
                        let is_ending = |error| matches!(error, CallError::NoAnswer(cause) if cause.kind() == std::io::ErrorKind::ConnectionRefused);
                        peer.call(&Request::Quit, &[])
                            .await
                            .map_or_else(is_ending, |_| true)
                    }
                    _ => false,
                };
                if !is_told {
                    return delete(
                        &self.run.api::<Job>(),
                        &job.name_any(),
                        &job.uid().unwrap_or_default(),
                    )
                    .await;
                }
            }
        }
        Ok(())
    }
}
