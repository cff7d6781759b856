//! An Analysis: an Indexed Job, with a pod for each shard.

use std::sync::Arc;
use std::time::Duration;

use leafward_api::analysis::{InputSpec, Verdict};
use leafward_api::{Analysis, AnalysisStatus, AnalysisSummary};
use leafward_manifest::validate_analysis;
use serde_json::{Value, json};

use super::keys::Keys;
use super::objects::{Keep, Run};
use super::search::{Search, shard_count};
use super::standing::{Standing, Step};
use super::{Driver, input, jobs};
use crate::control::{INPUT_PATH, JOB_NAME};
use crate::fetch::{Cache, Seen, Store};
use crate::pod_spec;
use crate::reconcile::off_thread;
use crate::report::Readiness;
use crate::validate::describe;

const DEADLINE: Duration = Duration::from_secs(24 * 60 * 60);
/// For how long `kubectl get jobs` shows one that has ended.
const JOB_LINGER: Duration = Duration::from_secs(60 * 60);

#[derive(Default)]
pub struct Searcher {
    keys: Keys,
    is_validated: bool,
    /// It waits for its input, and is known to have no Job.
    is_swept: bool,
}

impl Driver for Searcher {
    type Object = Analysis;
    type Status = AnalysisStatus;
    const KEEP: Keep = Keep::ResultsAndJobs;

    fn store(cache: &Cache) -> &Store<Arc<Seen<Analysis, AnalysisStatus>>> {
        &cache.analyses
    }

    fn status(step: Step, generation: i64, before: &Standing) -> AnalysisStatus {
        let mut summary = AnalysisSummary::default();
        let next = before.after(step, generation, |index| {
            let Ok(found) = serde_json::from_value(index.figures.clone()) else {
                return Readiness::no("RunFailed", "Its stored summary cannot be read.");
            };
            summary = found;
            judge(&summary)
        });
        AnalysisStatus {
            summary,
            ..next.into()
        }
    }

    async fn advance(
        &mut self,
        run: &Run,
        analysis: &Analysis,
        has_started: bool,
    ) -> Result<Step, String> {
        if !self.is_validated {
            let copy = analysis.clone();
            if let Err(faults) = off_thread(move || validate_analysis(&copy).map(drop)).await? {
                return Ok(Step::Failed("Invalid", describe(&faults)));
            }
            self.is_validated = true;
        }
        let Some(input) = &analysis.spec.input else {
            return Ok(Step::Failed(
                "Invalid",
                "spec.input: on a cluster, it takes one of scenario, configMap, volume and url"
                    .into(),
            ));
        };
        if let Some(cause) = input::refusal(run, input) {
            return Ok(Step::Failed("Invalid", cause));
        }
        if !has_started && let Some(step) = self.provide_job(run, analysis, input).await? {
            return Ok(step);
        }
        let found = run.find().await?;
        let search = Search {
            run,
            analysis,
            input,
            found: &found,
            has_started,
        };
        search.advance(&mut self.keys).await
    }
}

fn judge(summary: &AnalysisSummary) -> Readiness {
    let AnalysisSummary {
        result_count,
        failed_count,
        ..
    } = summary;
    let limit = summary
        .limit
        .as_ref()
        .map_or(String::new(), |limit| format!(" It is partial: {limit}"));
    match (summary.verdict, summary.partial) {
        (Some(Verdict::Fails), _) => Readiness::no(
            "VerdictFailed",
            format!("Results that fail: {failed_count} of {result_count}.{limit}"),
        ),
        (Some(Verdict::Unknown), true) => {
            Readiness::no("Undecided", format!("There is no verdict.{limit}"))
        }
        (_, is_partial) => Readiness::yes(
            if is_partial { "Partial" } else { "Succeeded" },
            format!("Results: {result_count}.{limit}"),
        ),
    }
}

impl Searcher {
    /// `None` once the Job is there.
    async fn provide_job(
        &mut self,
        run: &Run,
        analysis: &Analysis,
        input: &InputSpec,
    ) -> Result<Option<Step>, String> {
        let volume = match input::volume(run, input).await? {
            Ok(volume) => volume,
            Err(step) => {
                if !self.is_swept {
                    run.sweep(Keep::Results).await?;
                    (self.keys, self.is_swept) = (Keys::default(), true);
                }
                return Ok(Some(step));
            }
        };
        self.is_swept = false;
        let secret_name = run.object_name("keys", "");
        self.keys.provide(run, &secret_name, &[JOB_NAME]).await?;
        let wanted = [build_job(run, analysis, volume, &secret_name)];
        run.sync_jobs(&wanted, &run.find().await?).await?;
        Ok(None)
    }
}

fn build_job(run: &Run, analysis: &Analysis, volume: Option<Value>, secret_name: &str) -> Value {
    let placement = analysis.spec.placement.clone().unwrap_or_default();
    let mut pod = jobs::worker_pod(run, &placement, secret_name, false);
    if let Some(resources) = &placement.resources {
        pod["containers"][0]["resources"] = json!(resources);
    }
    if let Some(volume) = volume {
        pod_spec::mount(&mut pod, volume, INPUT_PATH, true);
    }
    let name = run.object_name("search", &pod.to_string());
    let mut job = jobs::job(run, name, "analysis", pod, DEADLINE);
    let spec = &mut job["spec"];
    spec["completionMode"] = "Indexed".into();
    spec["completions"] = shard_count(analysis).into();
    spec["parallelism"] = shard_count(analysis).into();
    spec["ttlSecondsAfterFinished"] = JOB_LINGER.as_secs().into();
    // A pod whose host is drained has done no wrong, and another searches its shard again.
    let is_disrupted = json!([{"type": "DisruptionTarget", "status": "True"}]);
    spec["podFailurePolicy"] =
        json!({"rules": [{"action": "Ignore", "onPodConditions": is_disrupted}]});
    job
}
