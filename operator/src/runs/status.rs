//! The part of the status that Scenarios and Analyses have in common, and how a pass changes it.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use leafward_api::{AnalysisStatus, Phase, ScenarioStatus};

use super::results::{Index, PARTS_MAX};
use crate::report::{Readiness, now};

/// Why a run cannot start yet: the reason and the message of its condition.
pub type Blocker = (&'static str, String);

/// The outcome of one pass.
pub enum Step {
    /// Holds a reason and a message. The phase does not change.
    Waiting(&'static str, String),
    /// Holds the progress, such as `40%`.
    Running(String),
    Failed(&'static str, String),
    /// The results are stored. Holds the name of their index, and the index.
    Stored(String, Index),
}

#[derive(Clone, Default)]
pub struct RunStatus {
    pub phase: Option<Phase>,
    pub progress: String,
    pub conditions: Vec<Condition>,
    pub observed_generation: Option<i64>,
    pub start_time: Option<Time>,
    pub completion_time: Option<Time>,
    pub stored: Option<String>,
}

/// Each kind declares the common fields itself, because its CRD documents them in its own terms.
macro_rules! convert {
    ($from:ident => $to:ident $(, $other:ident)*) => {
        impl From<$from> for $to {
            #[allow(clippy::needless_update, reason = "only some have further fields")]
            fn from(from: $from) -> $to {
                $to {
                    phase: from.phase,
                    conditions: from.conditions,
                    observed_generation: from.observed_generation,
                    start_time: from.start_time,
                    completion_time: from.completion_time,
                    stored: from.stored,
                    $($other: from.$other,)*
                    ..$to::default()
                }
            }
        }
    };
}

convert!(AnalysisStatus => RunStatus);
convert!(RunStatus => AnalysisStatus);
convert!(ScenarioStatus => RunStatus, progress);
convert!(RunStatus => ScenarioStatus, progress);

impl RunStatus {
    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Some(Phase::Succeeded | Phase::Failed))
    }

    /// Returns the status after `step`. If results are stored, `judge` reads them, and its verdict
    /// becomes the conditions `Ready` and `Passed`.
    pub fn after(
        &self,
        step: Step,
        generation: i64,
        judge: impl FnOnce(&Index) -> Readiness,
    ) -> RunStatus {
        let mut next = RunStatus {
            observed_generation: Some(generation),
            ..self.clone()
        };
        let (phase, readiness) = match step {
            Step::Waiting(reason, message) => (
                self.phase.unwrap_or_default(),
                Readiness::no(reason, message),
            ),
            Step::Running(progress) => {
                next.progress = progress;
                let readiness = Readiness::no("InProgress", "It is running.");
                (Phase::Running, readiness)
            }
            Step::Failed(reason, message) => (Phase::Failed, Readiness::no(reason, message)),
            Step::Stored(name, index) => {
                let mut verdict = judge(&index);
                for file in index.files.iter().filter(|file| file.is_cut) {
                    verdict.message += &format!(
                        "\n{} lacks its end: a cluster keeps {PARTS_MAX} MB of results, in gzip.",
                        file.name
                    );
                }
                (next.stored, next.progress) = (Some(name), "100%".into());
                let phase = if verdict.is_ready {
                    Phase::Succeeded
                } else {
                    Phase::Failed
                };
                (phase, verdict)
            }
        };
        next.phase = Some(phase);
        if phase == Phase::Running || next.stored.is_some() {
            next.start_time.get_or_insert_with(now);
        }
        next.completion_time = next.has_ended().then(now);
        let mut passed = readiness
            .clone()
            .into_condition("Passed", generation, &self.conditions);
        if !next.has_ended() {
            passed.status = "Unknown".into();
            let before = self.conditions.iter().find(|old| old.type_ == passed.type_);
            passed.last_transition_time =
                before.map_or_else(now, |old| old.last_transition_time.clone());
        }
        next.conditions = readiness.into_conditions(generation, &self.conditions);
        next.conditions.push(passed);
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Expects the phase, and each condition's type and status.
    #[track_caller]
    fn check(steps: Vec<Step>, expected: &str) {
        let mut status = RunStatus::default();
        for step in steps {
            status = status.after(step, 1, |_| {
                Readiness::no("ExpectationFailed", "p50 is 9ms")
            });
        }
        let conditions = status
            .conditions
            .iter()
            .map(|found| format!(" {}={}", found.type_, found.status));
        let found = format!(
            "{:?}{}",
            status.phase.unwrap(),
            conditions.collect::<String>()
        );
        assert_eq!(found, expected);
    }

    #[test]
    fn a_run_never_goes_back_and_has_a_verdict_only_at_its_end() {
        let (waiting, running) = (
            || Step::Waiting("ApplyFailed", String::new()),
            || Step::Running("1%".into()),
        );
        check(
            vec![waiting()],
            "Pending Ready=False Reconciling=True Passed=Unknown",
        );
        check(
            vec![running(), waiting()],
            "Running Ready=False Reconciling=True Passed=Unknown",
        );
        let index =
            serde_json::from_str(r#"{"version": 1, "figures": null, "files": []}"#).unwrap();
        for end in [
            Step::Stored("r".into(), index),
            Step::Failed("RunFailed", String::new()),
        ] {
            check(
                vec![running(), end],
                "Failed Ready=False Stalled=True Passed=False",
            );
        }
    }

    #[test]
    fn an_unchanged_step_changes_nothing() {
        let after =
            |before: &RunStatus| before.after(Step::Running("1%".into()), 1, |_| unreachable!());
        let mut first = after(&RunStatus::default());
        for condition in &mut first.conditions {
            condition.last_transition_time = Time(Default::default());
        }
        assert_eq!(after(&first).conditions, first.conditions);
    }
}
