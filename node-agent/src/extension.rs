//! What another crate needs to add a gRPC service to an agent, to shape the agent's links, to make
//! its node slow, and to observe its steps, spans and deliveries.

use std::ops::Range;
use std::sync::Arc;

use futures::stream::BoxStream;
use leafward_client::access::Credentials;
use leafward_proto::v1alpha1 as wire;
use leafward_protocol::{Route, Work};
use tonic::service::Routes;

use crate::driver::NodeDriver;
use crate::intake::Intake;
use crate::link::ROUTES;
use crate::slow::{self, SlowNode};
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

    /// Returns the first part of a way to the root, which ends at `ancestor`.
    fn up_to(&self, ancestor: &str) -> Arc<dyn LinkShaper>;

    fn upwards(
        &self,
        batches: BoxStream<'static, wire::UpBatch>,
    ) -> BoxStream<'static, wire::UpBatch>;

    fn downwards(&self, batches: Replies<wire::DownBatch>) -> Replies<wire::DownBatch>;

    /// Answers `Link.Book`, by which another agent reserves bandwidth on this agent's link to its
    /// parent. Returns `None` if there is no such link.
    fn book(&self, request: wire::BookRequest) -> Option<wire::BookResponse>;
}

/// Decides how long the steps of a slow node take. All times are those of [`steady_ns`].
pub trait Processor: Send + Sync {
    /// Returns when the next step can begin.
    fn free_ns(&self) -> i64;

    /// Returns when the output of a step may leave. That is never before an earlier step's.
    fn book(&self, start_ns: i64, work: Work) -> i64;

    /// Returns what a step costs, for a node that measures its load.
    fn busy(&self, work: Work) -> leafward_protocol::Busy;
}

/// Learns how busy a node is. It is called under the agent's lock, so it must be quick.
pub trait StepObserver: Send + Sync {
    /// This many steps wait for the node.
    fn note_queue(&self, step_count: usize);

    /// A node that is not slow has taken this many inputs, and has been busy for this time.
    fn note_steps(&self, step_count: usize, busy_ns: Range<i64>);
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

    pub fn observe_steps(&self, observer: Arc<dyn StepObserver>) {
        self.driver.lock().step_observer = Some(observer);
    }

    /// Makes the node as slow as `processor` says, for as long as the agent runs. Only the first
    /// call has an effect, and it must come before the links and the streams of readings open.
    pub fn slow_down(&self, processor: Arc<dyn Processor>, observer: Arc<dyn StepObserver>) {
        let state = &mut *self.driver.lock();
        if state.slow.is_none() {
            state.slow_down(SlowNode::new(processor, observer));
            tokio::spawn(slow::serve(self.driver.clone()));
        }
    }

    /// Counts the readings that the agent has refused, or has skipped in
    /// [`take_readings`](Self::take_readings).
    pub fn refused_reading_count(&self) -> u64 {
        self.driver.lock().telemetry.metrics.refused_reading_count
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

    /// Takes each item's readings as one request, and answers the requests in order. A reading of a
    /// sensor that the node does not have is skipped, because that sensor may just have moved away.
    pub fn take_readings(
        &self,
        requests: Replies<(Vec<wire::Reading>, Origin)>,
    ) -> Replies<wire::SendReadingsResponse> {
        if self.driver.lock().slow.is_some() {
            return slow::answer_in_turn(self.driver.clone(), requests);
        }
        let intake = Intake {
            skips_unknown_sensors: true,
            ..Intake::of(self.driver.clone())
        };
        crate::pipeline::answer_each(Arc::new(intake), requests)
    }
}
