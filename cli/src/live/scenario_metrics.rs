//! Serves the metrics of a Scenario on this machine: its agents', and those that the operator has
//! on a cluster.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use leafward_api::{Phase, ScenarioStatus};
use leafward_experiment::{LocalTestbed, Summary};
use tokio::sync::Notify;

use super::process::listen;
use crate::output;

/// Longer than Prometheus's default interval between scrapes.
const LAST_SCRAPE_WAIT: Duration = Duration::from_secs(75);

#[derive(Default)]
pub struct ScenarioMetrics {
    statuses: Mutex<BTreeMap<String, ScenarioStatus>>,
    testbed: Mutex<Option<Arc<LocalTestbed>>>,
    scraped: Notify,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl ScenarioMetrics {
    pub async fn serve(self: Arc<Self>, address: &str) -> anyhow::Result<()> {
        let listener = listen(address).await?;
        output::note(format_args!(
            "The metrics are at http://{}/metrics",
            listener.local_addr()?
        ));
        let headers = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
        let routes =
            Router::new().route("/metrics", get(async move || (headers, self.text().await)));
        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(())
    }

    async fn text(&self) -> String {
        let testbed = lock(&self.testbed).clone();
        let of_agents = match testbed {
            Some(testbed) => testbed.metrics().await,
            None => String::new(),
        };
        let text = of_agents + &leafward_operator::scenario_metrics(&lock(&self.statuses));
        self.scraped.notify_waiters();
        text
    }

    pub fn follow(&self, testbed: Arc<LocalTestbed>) {
        *lock(&self.testbed) = Some(testbed);
    }

    pub fn set_progress(&self, scenario: &str, progress: String) {
        lock(&self.statuses)
            .entry(scenario.into())
            .or_default()
            .progress = progress;
    }

    pub fn set_results(&self, summary: &Summary) -> anyhow::Result<()> {
        let status = ScenarioStatus {
            phase: Some(if summary.failures().is_empty() {
                Phase::Succeeded
            } else {
                Phase::Failed
            }),
            completion_time: Some(Time(k8s_openapi::jiff::Timestamp::now())),
            variants: serde_json::from_value(serde_json::to_value(&summary.variants)?)?,
            ..ScenarioStatus::default()
        };
        lock(&self.statuses).insert(summary.scenario.clone(), status);
        Ok(())
    }

    /// The results would otherwise end with the process, before Prometheus has them.
    pub async fn await_last_scrape(&self) {
        let scraped = self.scraped.notified();
        output::note(format_args!(
            "Waiting up to {} s for a scrape of the results.",
            LAST_SCRAPE_WAIT.as_secs()
        ));
        match tokio::time::timeout(LAST_SCRAPE_WAIT, scraped).await {
            // The response is still on its way.
            Ok(()) => tokio::time::sleep(Duration::from_secs(1)).await,
            Err(_) => output::warn("nobody has scraped the results"),
        }
    }
}
