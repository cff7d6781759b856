//! One running agent: its port, its links upwards, and its timer.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use leafward_client::Upstream;
use leafward_client::transport::{MESSAGE_MAX_BYTES, READINGS_MAX_BYTES};
use leafward_proto::v1alpha1::application_server::{ApplicationServer, SERVICE_NAME};
use leafward_proto::v1alpha1::control_server::ControlServer;
use leafward_proto::v1alpha1::experiment_server::ExperimentServer;
use leafward_proto::v1alpha1::link_server::LinkServer;
use leafward_protocol::{Node, NodeConfig, Report, RuleSpec, Trouble};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::driver::{ControlError, NodeDriver};
use crate::grpc::Services;
use crate::intake::Intake;
use crate::link::{LinkService, Route, keep_connected};
use crate::options::Options;
use crate::server::Server;
use crate::store::Store;
use crate::subscription::{Interest, Subscription};
use crate::telemetry::Exporter;
use crate::{http, mqtt, sinks, troubles};

/// How long a stopping agent waits for its parent and its sinks to take what is queued.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
const SAVE_TIMEOUT: Duration = Duration::from_secs(10);

/// Dropping it stops it at once; [`Agent::stop`] first hands its queue to the parent.
pub struct Agent {
    running: Running,
    server: Server,
    metrics_server: Option<Server>,
    exporter: Option<Exporter>,
}

struct Running {
    driver: Arc<NodeDriver>,
    tasks: JoinSet<()>,
    /// It ends by itself at the stop, once it has left the broker.
    broker_task: JoinSet<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.driver.begin_stop();
        self.driver.abandon_disk();
    }
}

impl Agent {
    /// Starts unconfigured, and open to everybody. Needs a tokio runtime.
    pub fn start(name: &str, listener: TcpListener) -> io::Result<Agent> {
        Agent::start_with_options(name, listener, Options::from_environment())
    }

    /// With a state folder, it blocks while it reads that, and goes on as the node that it finds there.
    pub fn start_with_options(
        name: &str,
        listener: TcpListener,
        options: Options,
    ) -> io::Result<Agent> {
        let scheme = if options.certificates.is_some() {
            "https"
        } else {
            "http"
        };
        let url = format!("{scheme}://{}", listener.local_addr()?);
        let driver = Arc::new(NodeDriver::new(name, url, &options));
        if let Some(folder) = &options.state {
            let (store, opened) = Store::open(folder, name).map_err(io::Error::other)?;
            // An experiment's links may be cut, which the agent has yet to be told.
            let awaits_upstream = options.awaits_upstream || options.is_experiment;
            driver.restore(store, opened, awaits_upstream);
        }
        driver.lock().telemetry.note_presence(true);
        let intake = Arc::new(Intake::of(driver.clone()));
        let services = Services {
            driver: driver.clone(),
            intake: intake.clone(),
        };
        let (health, health_service) = tonic_health::server::health_reporter();
        let routes = Routes::from(http::routes(watch::channel(intake).1, http::Scope::Node))
            .add_service(
                ApplicationServer::new(services.clone())
                    .max_decoding_message_size(READINGS_MAX_BYTES),
            )
            .add_service(
                ExperimentServer::new(services.clone())
                    .max_decoding_message_size(READINGS_MAX_BYTES),
            )
            .add_service(ControlServer::new(services).max_decoding_message_size(MESSAGE_MAX_BYTES))
            .add_service(
                LinkServer::new(LinkService(driver.clone()))
                    .max_decoding_message_size(MESSAGE_MAX_BYTES),
            )
            .add_service(health_service);
        let server = Server::start(listener, routes, driver.credentials.clone())?;
        let metrics_server = options
            .metrics_listener
            .map(|listener| {
                Server::start(listener, http::metrics_alone(driver.clone()).into(), None)
            })
            .transpose()?;
        let exporter = options
            .export
            .map(|export| Exporter::start(driver.clone(), export));

        let mut tasks = JoinSet::new();
        if let Some(folder) = options.certificates {
            tasks.spawn(folder.follow());
        }
        for route in Route::ALL {
            tasks.spawn(keep_connected(driver.clone(), route));
        }
        tasks.spawn(report_readiness(driver.clone(), health));
        if options.state.is_some() {
            tasks.spawn(driver.clone().keep_saved());
        }
        tasks.spawn(sinks::serve(driver.clone()));
        tasks.spawn(troubles::keep_reported(driver.clone()));
        let mut broker_task = JoinSet::new();
        broker_task.spawn(mqtt::keep_subscribed(driver.clone()));
        let timed = driver.clone();
        tasks.spawn(async move { timed.run_timer().await });
        Ok(Agent {
            running: Running {
                driver,
                tasks,
                broker_task,
            },
            server,
            metrics_server,
            exporter,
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

    /// `None` until the agent is configured.
    pub fn report(&self) -> Option<Report> {
        self.driver().status().report
    }

    /// Waits for a report that satisfies `is_wanted`.
    pub async fn report_when(&self, is_wanted: impl Fn(&Report) -> bool) -> Report {
        let mut changes = self.driver().status_changed.subscribe();
        loop {
            if let Some(report) = self.report().filter(&is_wanted) {
                return report;
            }
            drop(changes.changed().await);
        }
    }

    /// Waits until the broker, if there is one, has taken the subscriptions or has failed.
    pub async fn broker_tried(&self) {
        let driver = self.driver();
        driver
            .wait_for(|state| (!state.sources.is_connecting).then_some(()))
            .await;
    }

    /// Waits until no event waits for a sink.
    pub async fn sinks_drained(&self) {
        self.driver().all_saved().await;
        let is_drained = |sink: &Trouble| sink.waiting_count == 0;
        self.driver()
            .wait_for(|state| state.sinks.arrears().iter().all(is_drained).then_some(()))
            .await;
    }

    /// The sinks that have events waiting, or have dropped some.
    pub fn sink_arrears(&self) -> Vec<Trouble> {
        self.driver().lock().sinks.arrears()
    }

    /// Loses no event: while the caller is far behind, the agent takes no input.
    pub fn subscribe(&self, include_raised: bool) -> Subscription {
        Subscription::open_unlimited(
            self.driver().clone(),
            Interest {
                include_raised,
                is_lossless: true,
                ..Interest::default()
            },
        )
    }

    /// Gives how many events still wait, each counted once for every link or sink that it waits for.
    pub async fn stop(self) -> u64 {
        let Agent {
            mut running,
            server,
            metrics_server,
            exporter,
        } = self;
        let driver = &running.driver;
        // Subscribers are sent no more once the stop has begun.
        drop(timeout(DRAIN_TIMEOUT, driver.finish_input()).await);
        driver.begin_stop();
        let done = driver.wait_for(|state| {
            let is_linked = Route::ALL.iter().any(|route| state.links.is_up(*route));
            let is_busy = |sink: &Trouble| sink.waiting_count > 0 && !sink.is_ongoing;
            let has_sent_up = state.node.as_ref().is_none_or(Node::is_drained) || !is_linked;
            (has_sent_up && state.unsaved().is_none() && !state.sinks.arrears().iter().any(is_busy))
                .then_some(())
        });
        let done = futures::future::join(done, running.broker_task.join_next());
        drop(timeout(DRAIN_TIMEOUT, done).await);
        let arrears = driver.lock().sinks.arrears();
        for sink in arrears.iter().filter(|sink| sink.waiting_count > 0) {
            tracing::warn!("stopping with events that have not reached {sink}");
        }
        if driver
            .lock()
            .node
            .as_ref()
            .is_some_and(|node| !node.is_drained())
        {
            tracing::warn!(
                "stopping with messages that the parent or the root has not acknowledged"
            );
        }
        running.tasks.shutdown().await;
        if timeout(SAVE_TIMEOUT, driver.save_last()).await.is_err() {
            tracing::warn!("stopping before the disk has taken the last state");
        }
        let undelivered_count = {
            let mut state = driver.lock();
            state.telemetry.note_presence(false);
            state.end_recording();
            let links = state.node.as_ref().map(Node::queues).unwrap_or_default();
            links.parent.event_count + links.root.event_count + state.sinks.waiting_count()
        };
        drop(metrics_server);
        server.stop().await;
        // Last, as subscribers and sinks make spans until they are done.
        if let Some(exporter) = exporter {
            exporter.stop().await;
        }
        undelivered_count as u64
    }
}

/// The server as a whole is healthy from the start; the service for applications, as `/readyz` is.
async fn report_readiness(driver: Arc<NodeDriver>, health: HealthReporter) {
    let mut changes = driver.status_changed.subscribe();
    let mut reported = None;
    loop {
        let is_ready = driver.lock().is_ready();
        if reported.replace(is_ready) != Some(is_ready) {
            let status = if is_ready {
                ServingStatus::Serving
            } else {
                ServingStatus::NotServing
            };
            health.set_service_status(SERVICE_NAME, status).await;
        }
        drop(changes.changed().await);
    }
}
