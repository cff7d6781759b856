//! What another crate needs to add a gRPC service to an agent, to shape the agent's links, and to
//! observe its spans and deliveries.

use std::sync::Arc;

use futures::stream::BoxStream;
use leafward_client::access::Credentials;
use leafward_proto::v1alpha1 as wire;
use leafward_protocol::Route;
use tonic::service::Routes;

use crate::driver::NodeDriver;
use crate::intake::Intake;
use crate::link::ROUTES;
use crate::subscription::Feed;

pub use crate::clock::steady_ns;
pub use crate::grpc::{Replies, Reply};
pub use crate::link::{ClockOffset, PendingOrders, Transfer, encode_upwards, route};
pub use crate::outbox::OutboxReader;
pub use crate::telemetry::{
    Origin, Sampler, SpanQueue, TakenReadings, Tracer, Trigger, delay_of, delivery_message, otlp,
};

/// Adds services to an agent's port as the agent starts. With TLS, only the operator may call them.
pub type Extension = Box<dyn FnOnce(Routes, AgentHandle) -> Routes + Send>;

/// Stands between an agent and its parent or the root. The agent at the lower end of a link passes
/// both directions of each connection through it.
pub trait LinkShaper: Send + Sync {
    /// Returns why the link is down, if the agent must not dial.
    fn outage(&self) -> Option<&str>;

    fn upwards(
        &self,
        batches: BoxStream<'static, wire::UpBatch>,
    ) -> BoxStream<'static, wire::UpBatch>;

    fn downwards(&self, batches: Replies<wire::DownBatch>) -> Replies<wire::DownBatch>;

    /// Answers `Link.Book`, by which another agent reserves bandwidth on this agent's link to its
    /// parent. Returns `None` if there is no such link.
    fn book(&self, request: wire::BookRequest) -> Option<wire::BookResponse>;
}

/// A running agent, as its gRPC services see it.
#[derive(Clone)]
pub struct AgentHandle {
    pub(crate) driver: Arc<NodeDriver>,
    pub(crate) intake: Arc<Intake>,
}

impl AgentHandle {
    pub fn name(&self) -> &str {
        &self.driver.name
    }

    pub fn credentials(&self) -> Option<&Credentials> {
        self.driver.credentials.as_ref()
    }

    /// Closes the route's connection before it returns. Later connections pass through `shaper`.
    pub fn shape_link(&self, route: Route, shaper: Arc<dyn LinkShaper>) {
        self.driver
            .lock()
            .update()
            .with_links(|links, node| links.set_shaper(route, shaper, node));
    }

    /// Returns the peer of each connected uplink, with this agent's clock minus the peer's.
    pub fn link_clocks(&self) -> Vec<(Arc<str>, ClockOffset)> {
        let links = &self.driver.lock().links;
        let clock = |route| {
            Some((
                links.linked_peer(route)?.clone(),
                links.clocks(route)?.offset()?,
            ))
        };
        ROUTES.into_iter().filter_map(clock).collect()
    }

    /// Returns what is added to the agent's wall clock, and to every time that leaves the agent.
    pub fn clock_skew_ns(&self) -> i64 {
        self.driver.lock().stepper.skew_ns()
    }

    /// A change closes the links from below, whose estimates of this clock would be wrong.
    pub fn set_clock_skew(&self, skew_ns: i64) {
        let state = &mut *self.driver.lock();
        if state.stepper.skew_ns() != skew_ns {
            state.stepper.set_skew(skew_ns);
            state.telemetry.set_clock_skew(skew_ns);
            let now = state.now();
            state
                .update()
                .with_links(|links, node| links.close_downlinks(node, now));
        }
    }

    /// Runs `access` under the agent's lock, so it must be quick.
    pub fn with_tracer<T>(&self, access: impl FnOnce(&mut Tracer) -> T) -> T {
        access(&mut self.driver.lock().telemetry.tracer)
    }

    /// Copies every span to `queue`, which becomes [`Tracer::recording`]. The first spans describe
    /// the agent's presence, its link and its rules as they are. The agent closes the queue when it
    /// stops.
    pub fn record_spans(&self, queue: SpanQueue) {
        let state = &mut *self.driver.lock();
        let parent = state.links.linked_peer(Route::Parent);
        state
            .telemetry
            .start_recording(queue, parent, state.stepper.node());
    }

    /// The outbox gets deliveries only if the agent [is isolated](crate::Options::is_isolated).
    pub fn read_outbox(&self) -> OutboxReader {
        OutboxReader::open(self.driver.clone())
    }

    /// Streams the events that this node itself makes.
    pub fn watch_own_events(&self) -> Reply<Replies<wire::WatchEventsResponse>> {
        crate::grpc::watch(&self.driver, Feed::Own, Default::default())
    }

    /// Takes each item's readings as one request, and answers the requests in order.
    pub fn take_readings(
        &self,
        requests: Replies<(Vec<wire::Reading>, Origin)>,
    ) -> Replies<wire::SendReadingsResponse> {
        crate::pipeline::answer_each(self.intake.clone(), requests)
    }
}
