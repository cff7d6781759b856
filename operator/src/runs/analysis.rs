//! The reconciler of an Analysis, which runs as an Indexed Job with a pod for each shard.

use std::sync::Arc;

use leafward_api::analysis::Verdict;
use leafward_api::{Analysis, AnalysisStatus, AnalysisSummary};
use leafward_manifest::validate_analysis;

use super::run::{Keep, Run};
use super::shards::Shards;
use super::status::{RunStatus, Step};
use super::{RunKind, input};
use crate::control::{JOB_NAME, Work};
use crate::fetch::{Cache, Cached, Store};
use crate::report::Readiness;
use crate::task::off_thread;
use crate::validate::describe;

#[derive(Default)]
pub struct AnalysisReconciler {
    is_validated: bool,
}

impl RunKind for AnalysisReconciler {
    type Object = Analysis;
    type Status = AnalysisStatus;
    const KEEP: Keep = Keep::ResultsAndJobs;

    fn store(cache: &Cache) -> &Store<Arc<Cached<Analysis, AnalysisStatus>>> {
        &cache.analyses
    }

    async fn advance(
        &mut self,
        run: &mut Run,
        analysis: &Analysis,
        has_started: bool,
    ) -> Result<Step, String> {
        // Validate. The spec says what to fetch, so this comes first.
        if !self.is_validated {
            let copy = analysis.clone();
            if let Err(errors) = off_thread(move || validate_analysis(&copy).map(drop)).await? {
                return Ok(Step::Failed("Invalid", describe(&errors)));
            }
            self.is_validated = true;
        }
        let Some(input) = &analysis.spec.input else {
            let error =
                "spec.input: on a cluster, it takes one of scenario, configMap, volume and url";
            return Ok(Step::Failed("Invalid", error.into()));
        };
        if let Some(error) = input::refusal(&run.shared.cache, &run.owner.key.namespace, input) {
            return Ok(Step::Failed("Invalid", error));
        }
        if !has_started {
            // Fetch.
            let trace_parts = match input::fetch(run, input).await? {
                Ok(parts) => parts,
                Err(blocker) => return run.withdraw(blocker).await,
            };
            // Build and apply.
            let secret_name = &run.owner.object_name("keys", "");
            let builder = run.job_builder(secret_name);
            let job = builder.analysis(analysis, input::volume(input, trace_parts));
            run.apply(secret_name, &[JOB_NAME], &[job]).await?;
        }
        let found = &run.find().await?;
        let work = |shard, shard_count| {
            Ok(Work::Analysis {
                analysis: Box::new(analysis.clone()),
                input: input::location(input),
                shard,
                shard_count,
            })
        };
        let shards = Shards {
            run,
            work: &work,
            found,
        };
        shards.advance(has_started).await
    }

    fn status(step: Step, generation: i64, before: &RunStatus) -> AnalysisStatus {
        let mut summary = AnalysisSummary::default();
        let next = before.after(step, generation, |index| {
            let Ok(stored) = serde_json::from_value(index.figures.clone()) else {
                return Readiness::no("RunFailed", "Its stored summary cannot be read.");
            };
            summary = stored;
            judge(&summary)
        });
        AnalysisStatus {
            summary,
            ..next.into()
        }
    }
}

fn judge(summary: &AnalysisSummary) -> Readiness {
    let (count, failed_count) = (summary.result_count, summary.failed_count);
    let limit = summary.limit.as_ref();
    let limit = limit.map_or(String::new(), |limit| format!(" It is partial: {limit}"));
    match (summary.verdict, summary.partial) {
        (Some(Verdict::Fails), _) => Readiness::no(
            "VerdictFailed",
            format!("Results that fail: {failed_count} of {count}.{limit}"),
        ),
        (Some(Verdict::Unknown), true) => {
            Readiness::no("Undecided", format!("There is no verdict.{limit}"))
        }
        (_, true) => Readiness::yes("Partial", format!("Results: {count}.{limit}")),
        (_, false) => Readiness::yes("Succeeded", format!("Results: {count}.{limit}")),
    }
}
