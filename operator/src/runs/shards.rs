//! One pass over the pods of an Indexed Job, which runs an Analysis or a virtual Scenario.
//!
//! A pod that has finished its shard hands in its results and exits, which makes room for another.
//! The last pod is given the results of all others, and merges them.

use std::io::ErrorKind;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::pods::{self, Health};
use super::results;
use super::run::{Run, RunObjects};
use super::status::Step;
use crate::control::{CallError, Peer, Request, State, Work};
use crate::report::list;

const INDEX_ANNOTATION: &str = "batch.kubernetes.io/job-completion-index";

pub struct Shards<'a> {
    pub run: &'a mut Run,
    /// Returns the work of one shard out of so many, or why the run must fail.
    pub work: &'a (dyn Fn(usize, usize) -> Result<Work, String> + Sync),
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

impl Shards<'_> {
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
        let completions = job.spec.as_ref().and_then(|spec| spec.completions);
        let shard_count = completions.map_or(1, |count| count.max(1) as usize);
        let mut is_stored: Vec<bool> = (0..shard_count)
            .map(|shard| found.has_config_map(&self.run.owner.index_name(Some(shard))))
            .collect();
        let (live, mut causes, mut is_under_way) = (live_pods(found, job), Vec::new(), false);
        let mut shards_done = 0.0;
        for shard in 0..shard_count {
            let index = shard.to_string();
            let has_shard = |pod: &&Pod| pod.annotations().get(INDEX_ANNOTATION) == Some(&index);
            let cause = match pods::health(job, live.iter().copied().find(has_shard)) {
                Health::Up(pod, ip) => {
                    let peer = self.run.peer(pod, ip).await?;
                    match self
                        .advance_pod(shard, (&peer, pod), &mut is_stored)
                        .await?
                    {
                        Ok(share_done) => {
                            shards_done += share_done;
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
            if is_stored[shard] {
                shards_done += 1.0;
            } else {
                causes.push(format!("shard {shard}: {cause}"));
            }
        }
        // The run begins with the first pod that starts, whatever the state of the others.
        if causes.is_empty() || (is_under_way && !has_started) {
            let percent = (100.0 * shards_done / shard_count as f64).min(99.0) as u32;
            return Ok(Step::Running(format!("{percent}%")));
        }
        Ok(Step::Waiting("PodsNotReady", list(&causes, "\n")))
    }

    /// Sends the pod its next request, and returns the share of its shard that is done. The inner
    /// error is the pod's, and the outer one is retried.
    async fn advance_pod(
        &self,
        shard: usize,
        source @ (peer, _): (&Peer, &Pod),
        is_stored: &mut [bool],
    ) -> Result<Result<f64, CallError>, String> {
        let send = async |request| Ok(peer.call(&request, &[]).await.map(|_| 1.0));
        if is_stored[shard] {
            return send(Request::Quit).await;
        }
        let is_last = is_stored.iter().filter(|is_stored| !**is_stored).count() == 1;
        match peer.state().await {
            Err(error) => Ok(Err(error)),
            Ok(State::Failed { cause }) => Ok(Err(CallError::Refused(cause))),
            Ok(State::Working { share_done, .. }) => Ok(Ok(share_done)),
            Ok(State::Idle) => match (self.work)(shard, is_stored.len()) {
                Ok(work) => Ok(peer.start(&work).await.map(|()| 0.0)),
                Err(cause) => Ok(Err(CallError::Refused(cause))),
            },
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
                Ok(Ok(1.0))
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
