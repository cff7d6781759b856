//! One running agent: starts its servers and tasks, and stops them in order.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use leafward_client::Upstream;
use leafward_client::transport::{MESSAGE_MAX_BYTES, READINGS_MAX_BYTES};
use leafward_proto::v1alpha1::application_server::{ApplicationServer, SERVICE_NAME};
use leafward_proto::v1alpha1::control_server::ControlServer;
use leafward_proto::v1alpha1::link_server::LinkServer;
use leafward_proto::v1alpha1::sensors_server::SensorsServer;
use leafward_protocol::{Node, NodeConfig, Report, RuleSpec, Trouble};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tonic::service::{LayerExt, Routes};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tower::util::MapResponseLayer;

use crate::driver::{ControlError, NodeDriver, State, saver, workers};
use crate::extension::{AgentHandle, Extension};
use crate::intake::Intake;
use crate::link::{
    LinkService, ROUTES, in_small_frames, keep_checked, keep_connected, keep_probed,
};
use crate::options::Options;
use crate::server::Server;
use crate::store::Store;
use crate::subscription::{Interest, Subscription};
use crate::{history, http, memory, rule_log, sinks, sources, troubles};

/// How long a stopping agent waits for its parent and its sinks to take what is queued.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a stopping agent waits for its last commit.
const SAVE_TIMEOUT: Duration = Duration::from_secs(10);

/// One node, with its port, links, sources, sinks and storage.
///
/// An agent starts unconfigured, unless it finds a saved state. Give it its place in the tree with
/// [`configure`](Self::configure), and give the root the rules with [`set_rules`](Self::set_rules).
/// The `Control` gRPC service does the same from outside.
///
/// [`stop`](Self::stop) drains the queues and saves the state. Dropping the agent does neither.
pub struct Agent {
    running: Running,
    server: Server,
    metrics_server: Option<Server>,
}

struct Running {
    driver: Arc<NodeDriver>,
    tasks: JoinSet<()>,
    /// This task ends by itself when the agent stops, once it has left the broker.
    source_task: JoinSet<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.driver.relay.close();
        if let Some(mut state) = self.driver.lock_unless_panicked() {
            state.begin_stop();
            state.persistence.detach();
        }
    }
}

impl Agent {
    /// Starts the agent on the current tokio runtime. It blocks while it reads the state folder, if
    /// any.
    pub fn start_with_options(
        name: &str,
        listener: TcpListener,
        options: Options,
    ) -> io::Result<Agent> {
        let scheme = options.certificates.as_ref().map_or("http", |_| "https");
        let url = format!("{scheme}://{}", listener.local_addr()?);
        let driver = Arc::new(NodeDriver::new(name, url, &options));
        tracing::info!("the memory budget is {}", options.memory);
        if let Some(folder) = &options.state {
            let (store, opened) = Store::open(folder, name).map_err(io::Error::other)?;
            driver.restore(store, opened, options.awaits_upstream);
        }
        driver.lock().telemetry.record_presence(true);
        let (health, health_service) = tonic_health::server::health_reporter();
        let routes = routes(&driver, options.extension).add_service(health_service);
        let server = Server::start(listener, routes, driver.credentials.clone())?;
        let serve_metrics =
            |port| Server::start(port, http::metrics_alone(driver.clone()).into(), None);
        let metrics_server = options.metrics_listener.map(serve_metrics).transpose()?;

        let (mut tasks, mut source_task) = (JoinSet::new(), JoinSet::new());
        if let Some(folder) = options.certificates {
            tasks.spawn(folder.follow());
        }
        for route in ROUTES {
            tasks.spawn(keep_connected(driver.clone(), route));
        }
        tasks.spawn(keep_probed(driver.clone()));
        tasks.spawn(keep_checked(driver.clone()));
        tasks.spawn(report_readiness(driver.clone(), health));
        if options.state.is_some() {
            tasks.spawn(saver::keep_saved(driver.clone()));
            tasks.spawn(history::keep_written(driver.clone()));
        }
        tasks.spawn(sinks::serve(driver.clone()));
        tasks.spawn(sinks::keep_repeated(driver.clone()));
        tasks.spawn(memory::keep_within_budget(driver.clone()));
        tasks.spawn(troubles::keep_reported(driver.clone()));
        tasks.spawn(rule_log::keep_logged(driver.clone()));
        for _ in 0..workers::WORKER_COUNT {
            tasks.spawn(workers::work(driver.clone()));
        }
        tasks.spawn(workers::analyze(driver.clone()));
        source_task.spawn(sources::serve(driver.clone()));
        tasks.spawn(driver.clone().run_timer());
        Ok(Agent {
            running: Running {
                driver,
                tasks,
                source_task,
            },
            server,
            metrics_server,
        })
    }

    pub(crate) fn driver(&self) -> &Arc<NodeDriver> {
        &self.running.driver
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    pub fn url(&self) -> String {
        self.driver().url.clone()
    }

    pub fn configure(&self, config: NodeConfig, upstream: &Upstream) -> Result<(), ControlError> {
        self.driver().configure(config, upstream)
    }

    pub fn set_rules(&self, rules: Vec<RuleSpec>) -> Result<(), ControlError> {
        self.driver().set_rules(rules)
    }

    /// Shows a failure of the manifests in the agent's status and metrics. `None` ends it.
    pub fn set_manifest_trouble(&self, trouble: Option<Trouble>) {
        let mut state = self.driver().lock();
        if state.manifest_trouble != trouble {
            state.manifest_trouble = trouble;
            self.driver().troubles_changed().notify_one();
        }
    }

    /// Returns `None` until the agent is configured.
    pub fn report(&self) -> Option<Report> {
        self.driver().status().report
    }

    /// Waits for a report that satisfies `is_wanted`.
    pub async fn report_when(&self, is_wanted: impl Fn(&Report) -> bool) -> Report {
        let mut changes = self.driver().watch_status();
        loop {
            if let Some(report) = self.report().filter(&is_wanted) {
                return report;
            }
            drop(changes.changed().await);
        }
    }

    /// Waits until each source has connected or has failed.
    pub async fn sources_tried(&self) {
        let is_tried = |state: &mut State| (!state.sources.is_connecting()).then_some(());
        self.driver().wait_for(is_tried).await;
    }

    /// Waits until no event waits for a sink.
    pub async fn sinks_drained(&self) {
        self.driver().all_saved().await;
        let is_empty = |sink: &Trouble| sink.waiting_count == 0;
        self.driver()
            .wait_for(|state| state.sinks.arrears().iter().all(is_empty).then_some(()))
            .await;
    }

    /// Returns the sinks that have events waiting, or have dropped or refused some.
    pub fn sink_arrears(&self) -> Vec<Trouble> {
        self.driver().lock().sinks.arrears()
    }

    /// Subscribes to the events of the node's subtree. While a lossless subscriber is far behind,
    /// streams of readings and the children's frames wait. Any other loses its oldest events.
    pub fn subscribe(&self, include_raised: bool, is_lossless: bool) -> Subscription {
        let interest = Interest {
            include_raised,
            is_lossless,
            ..Interest::default()
        };
        Subscription::open_unlimited(self.driver().clone(), interest)
    }

    /// Drains the queues for a few seconds, saves the state, and stops. Returns how many events
    /// remain undelivered. An event counts once for each link or sink that it waits for.
    pub async fn stop(mut self) -> u64 {
        let driver = &self.running.driver;
        // Subscriptions end at `begin_stop`, so the events that wait for the disk must go out
        // first.
        driver.lock().stop_input();
        drop(timeout(DRAIN_TIMEOUT, driver.all_saved()).await);
        driver.lock().begin_stop();
        let drained = driver.wait_for(|state| is_drained(state).then_some(()));
        let done = futures::future::join(drained, self.running.source_task.join_next());
        drop(timeout(DRAIN_TIMEOUT, done).await);
        for sink in self
            .sink_arrears()
            .iter()
            .filter(|sink| sink.waiting_count > 0)
        {
            tracing::warn!("stopping with events that have not reached {sink}");
        }
        let is_behind = |node: &Node| node.engine().is_behind();
        if driver.lock().node().is_some_and(is_behind) {
            tracing::warn!("stopping before a rule has evaluated its last readings");
        } else if !driver.lock().node().is_none_or(Node::is_drained) {
            tracing::warn!(
                "stopping with messages that the parent or the root has not acknowledged"
            );
        }
        self.running.tasks.shutdown().await;
        if timeout(SAVE_TIMEOUT, saver::save_last(driver))
            .await
            .is_err()
        {
            tracing::warn!("stopping before the disk has taken the last state");
        }
        drop(timeout(DRAIN_TIMEOUT, history::close(driver.clone())).await);
        driver.relay.close();
        let undelivered_count = {
            let mut state = driver.lock();
            state.telemetry.record_presence(false);
            state.telemetry.tracer.end_recording();
            let links = state.node().map(Node::queues).unwrap_or_default();
            links.parent.event_count + links.root.event_count + state.sinks.waiting_count()
        };
        drop(self.metrics_server);
        self.server.stop().await;
        // The exporter stops last, because subscribers and sinks make spans until they are done.
        let exporter = driver.lock().telemetry.take_exporter();
        if let Some(exporter) = exporter {
            exporter.stop().await;
        }
        undelivered_count as u64
    }
}

fn routes(driver: &Arc<NodeDriver>, extension: Option<Extension>) -> Routes {
    let (driver, intake) = (driver.clone(), Arc::new(Intake::of(driver.clone())));
    let http = http::routes(watch::channel(intake.clone()).1, http::Scope::Node);
    let link = LinkServer::new(LinkService(driver.clone()));
    let link = MapResponseLayer::new(|response: hyper::Response<_>| response.map(in_small_frames))
        .named_layer(link.max_decoding_message_size(MESSAGE_MAX_BYTES));
    let agent = AgentHandle { driver, intake };
    let application = ApplicationServer::new(agent.clone());
    let routes = Routes::from(http)
        .add_service(application.max_decoding_message_size(READINGS_MAX_BYTES))
        .add_service(ControlServer::new(agent.clone()).max_decoding_message_size(MESSAGE_MAX_BYTES))
        .add_service(SensorsServer::new(agent.clone()))
        .add_service(link);
    match extension {
        Some(extend) => extend(routes, agent),
        None => routes,
    }
}

/// Returns whether all that can be delivered has been. Links and sinks that are down do not count.
fn is_drained(state: &State) -> bool {
    let is_linked = ROUTES.into_iter().any(|route| state.links.is_up(route));
    let is_busy = |sink: &Trouble| sink.waiting_count > 0 && !sink.is_ongoing;
    let has_sent_up = state.node().is_none_or(Node::is_drained) || !is_linked;
    let is_behind = state.node().is_some_and(|node| node.engine().is_behind());
    has_sent_up
        && !is_behind
        && state.unsaved().is_none()
        && !state.sinks.arrears().iter().any(is_busy)
}

/// Makes the gRPC health of the `Application` service follow `/readyz`. The server as a whole is
/// healthy from the start.
async fn report_readiness(driver: Arc<NodeDriver>, health: HealthReporter) {
    let mut changes = driver.watch_status();
    let mut reported = None;
    loop {
        let status = if driver.is_ready() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        if reported.replace(status) != Some(status) {
            health.set_service_status(SERVICE_NAME, status).await;
        }
        drop(changes.changed().await);
    }
}
