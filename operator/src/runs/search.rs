//! One pass over the pods of an Analysis.
//!
//! A pod that has searched its shard hands in its results and exits, which makes room for another.
//! The last pod is given the results of all others, and merges them.

use std::io::ErrorKind;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use leafward_api::Analysis;
use leafward_api::analysis::InputSpec;

use super::pods::{self, Health};
use super::run::{Run, RunObjects};
use super::status::Step;
use super::{input, results};
use crate::control::{CallError, Peer, Request, State, Work};
use crate::report::list;

const INDEX_ANNOTATION: &str = "batch.kubernetes.io/job-completion-index";

pub fn shard_count(analysis: &Analysis) -> usize {
    let count = analysis.spec.parallelism;
    count.map_or(1, |count| count.try_into().unwrap_or(1))
}

pub struct Search<'a> {
    pub run: &'a mut Run,
    pub analysis: &'a Analysis,
    pub input: &'a InputSpec,
    pub found: &'a RunObjects,
}

fn has_failed(pod: &Pod) -> bool {
    let phase = pod
        .status
        .as_ref()
        .and_then(|status| status.phase.as_deref());
    phase == Some("Failed") && pod.metadata.deletion_timestamp.is_none()
}

fn live_pods<'a>(found: &'a RunObjects, job: &'a Job) -> Vec<&'a Pod> {
    let pods = found.pods_of(job);
    pods.filter(|pod| pods::end_cause(pod).is_none()).collect()
}

impl Search<'_> {
    pub async fn advance(mut self, has_started: bool) -> Result<Step, String> {
        let found = self.found;
        if let Some(stored) = results::find_final(self.run, found).await.transpose() {
            self.release_all().await?;
            return stored;
        }
        let Some(job) = found.jobs.first() else {
            return Ok(Step::Failed("PodFailed", "its Job was deleted".into()));
        };
        if let Some(cause) = pods::job_failure(job, found.pods_of(job).find(|pod| has_failed(pod)))
        {
            return Ok(Step::Failed("PodFailed", cause));
        }
        let mut is_stored: Vec<bool> = (0..shard_count(self.analysis))
            .map(|shard| found.has_config_map(&self.run.owner.index_name(Some(shard))))
            .collect();
        let (live, mut causes, mut is_under_way) = (live_pods(found, job), Vec::new(), false);
        for shard in 0..is_stored.len() {
            let index = shard.to_string();
            let has_shard = |pod: &&Pod| pod.annotations().get(INDEX_ANNOTATION) == Some(&index);
            let cause = match pods::health(job, live.iter().copied().find(has_shard)) {
                Health::Up(pod, ip) => {
                    let peer = self.run.peer(pod, ip).await?;
                    match self
                        .advance_pod(shard, (&peer, pod), &mut is_stored)
                        .await?
                    {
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
                    let uid = uid.filter(|_| causes.is_empty());
                    self.run.explain(cause, uid).await
                }
                Health::Ended(cause) => cause,
            };
            causes.extend((!is_stored[shard]).then(|| format!("shard {shard}: {cause}")));
        }
        // The run begins with the first pod that starts, whatever the state of the others.
        if causes.is_empty() || (is_under_way && !has_started) {
            return Ok(Step::Running(String::new()));
        }
        Ok(Step::Waiting("PodsNotReady", list(&causes, "\n")))
    }

    /// Sends the pod its next request. The inner error is the pod's, and the outer one is retried.
    async fn advance_pod(
        &self,
        shard: usize,
        source @ (peer, _): (&Peer, &Pod),
        is_stored: &mut [bool],
    ) -> Result<Result<(), CallError>, String> {
        let send = async |request| Ok(peer.call(&request, &[]).await.map(drop));
        if is_stored[shard] {
            return send(Request::Quit).await;
        }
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
                Ok(peer.start(&work).await)
            }
            Ok(State::Searched(_)) if is_last => {
                for other in (0..is_stored.len()).filter(|other| *other != shard) {
                    results::send_shard(self.run, other, peer).await?;
                }
                send(Request::Merge).await
            }
            Ok(State::Searched(outcome)) => {
                results::store(self.run, source, outcome, Some(shard), self.found).await?;
                is_stored[shard] = true;
                send(Request::Quit).await
            }
            Ok(State::Done(outcome)) => {
                results::store(self.run, source, outcome, None, self.found).await?;
                Ok(Ok(()))
            }
        }
    }

    /// Tells every pod to exit, so that the Job completes. If one cannot be told, deletes the Job.
    async fn release_all(&mut self) -> Result<(), String> {
        for job in &self.found.jobs {
            for pod in live_pods(self.found, job) {
                let Health::Up(pod, ip) = pods::health(job, Some(pod)) else {
                    return self.run.delete(job).await;
                };
                let peer = self.run.peer(pod, ip).await?;
                match peer.call(&Request::Quit, &[]).await {
                    Ok(_) => {}
                    // A pod that refuses the connection has just exited.
                    Err(CallError::NoAnswer(error))
                        if error.kind() == ErrorKind::ConnectionRefused => {}
                    Err(_) => return self.run.delete(job).await,
                }
            }
        }
        Ok(())
    }
}
