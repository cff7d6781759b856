//! The upper end of a link, which accepts connections from the nodes below.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::{FutureExt, Stream, StreamExt};
use leafward_client::access::{Caller, Identity};
use leafward_client::transport::describe;
use leafward_engine::Event;
use leafward_proto::decode_all;
use leafward_proto::v1alpha1::{self as wire, link_server::Link};
use leafward_protocol::{Hello, Node, Route, Up, UpFrame};
use tokio::task::JoinHandle;
use tokio::time::{Sleep, sleep, timeout};
use tonic::{Request, Response, Status, Streaming};

use super::GREETING_TIMEOUT;
use super::acks::DelayedAcks;
use super::clock_sync::{ClockSync, SentAt, wall_lead_ms};
use super::duplicates::Verdict;
use super::route::{self, lower_end};
use super::spans::Transfer;
use crate::clock::steady_ns;
use crate::driver::{NodeDriver, State, Update};
use crate::grpc::{Replies, Reply};
use crate::memory::Interner;
use crate::slow::{Arrival, Input};
use crate::telemetry::Trigger;

/// After a batch of this many steps the reader yields, so that the acknowledgement goes out before
/// the next batch is processed.
const LARGE_BATCH_STEPS: usize = 64;
/// After this long with nothing to send, an empty batch goes down, so that a child whose data is
/// still on its way needs no keepalive ping. On an idle link, the child's probes come first.
const HEARTBEAT_AFTER: Duration = Duration::from_secs(8);
/// How often a connection that waits for another's name looks at the verdict.
const VERDICT_INTERVAL: Duration = Duration::from_millis(250);

type UpBatches = Streaming<wire::UpBatch>;

/// The gRPC service that nodes below dial.
pub struct LinkService(pub Arc<NodeDriver>);

#[tonic::async_trait]
impl Link for LinkService {
    type ExchangeStream = DownBatches;
    type ExchangeWithRootStream = DownBatches;
    type WatchQuestionsStream = Replies<wire::Question>;

    async fn exchange(&self, request: Request<UpBatches>) -> Reply<DownBatches> {
        self.accept(Route::Parent, request).await
    }

    async fn exchange_with_root(&self, request: Request<UpBatches>) -> Reply<DownBatches> {
        self.accept(Route::Root, request).await
    }

    async fn probe_ancestor(
        &self,
        request: Request<wire::AncestorProbe>,
    ) -> Reply<wire::AncestorAnswer> {
        let (probe, own) = (request.get_ref(), &self.0.name);
        check_identity(request.extensions().get().cloned(), &probe.node)?;
        if probe.ancestor != **own {
            return Err(Status::failed_precondition(format!(
                "the agent there is node {own}"
            )));
        }
        let state = self.0.lock();
        let node = state.node().filter(|_| state.is_ready());
        let node =
            node.ok_or_else(|| Status::unavailable("it is stopping, or not configured yet"))?;
        let stranger = || {
            Status::failed_precondition(
                "its Topology has no failover, or does not have this node below it",
            )
        };
        let answer = node.answer_probe(&probe.node).ok_or_else(stranger)?;
        Ok(Response::new(answer.into()))
    }

    async fn watch_questions(
        &self,
        request: Request<wire::WatchQuestionsRequest>,
    ) -> Reply<Replies<wire::Question>> {
        let name = &request.get_ref().node;
        check_identity(request.extensions().get().cloned(), name)?;
        if !(self.0.lock().node()).is_some_and(|node| node.is_linked_to(Route::Parent, name)) {
            return Err(Status::failed_precondition(
                "only a linked child gets questions",
            ));
        }
        Ok(Response::new(self.0.relay.add_child(name).map(Ok).boxed()))
    }

    async fn answer(&self, request: Request<wire::AnswerPart>) -> Reply<wire::AnswerResponse> {
        check_identity(request.extensions().get().cloned(), &request.get_ref().node)?;
        self.0.relay.take_part(request.into_inner())?;
        Ok(Response::new(wire::AnswerResponse {}))
    }

    async fn book(&self, request: Request<wire::BookRequest>) -> Reply<wire::BookResponse> {
        let shaper = self.0.lock().links.own_shaper();
        let booking = shaper.and_then(|shaper| shaper.book(request.into_inner()));
        let unshaped = || Status::failed_precondition("this agent has no shaped link to a parent");
        booking.map(Response::new).ok_or_else(unshaped)
    }
}

impl LinkService {
    async fn accept(&self, route: Route, request: Request<UpBatches>) -> Reply<DownBatches> {
        let caller = request.extensions().get::<Caller>().cloned();
        let mut batches = request.into_inner();
        let greeting = timeout(GREETING_TIMEOUT, next_batch(&mut batches)).await;
        let mut batch = greeting.map_err(|_| {
            Status::deadline_exceeded("the link did not begin with a Hello in time")
        })??;
        let Some(UpFrame::Hello(Hello { node, .. })) = batch.frames.first() else {
            return Err(Status::invalid_argument("a link must begin with Hello"));
        };
        check_identity(caller, node)?;
        self.admit(route, node, batch.incarnation).await?;
        let downlink = Downlink::open(self.0.clone(), route, node.clone(), &mut batch)?;
        tracing::info!("linked to the {} {}", lower_end(route), downlink.name);
        Ok(Response::new(DownBatches {
            reader: Some(tokio::spawn(downlink.clone().read(batch, batches))),
            downlink,
            acks: DelayedAcks::new(),
            heartbeat: Box::pin(sleep(HEARTBEAT_AFTER)),
        }))
    }

    /// Fails if another agent is linked under the name, and is alive.
    async fn admit(&self, route: Route, name: &Arc<str>, incarnation: u64) -> Result<(), Status> {
        let arrived_at = Instant::now();
        loop {
            let verdict = (self.0.lock().links).judge(route, name, incarnation, arrived_at);
            match verdict {
                Verdict::Admit => return Ok(()),
                Verdict::Wait => sleep(VERDICT_INTERVAL).await,
                Verdict::Refuse => {
                    return Err(Status::already_exists(format!(
                        "another agent is already linked as node {name}, so stop one of the two"
                    )));
                }
            }
        }
    }
}

/// Every later frame counts as coming from the node that the Hello named, so the caller must be
/// that node.
fn check_identity(caller: Option<Caller>, claimed: &str) -> Result<(), Status> {
    match caller {
        Some(Caller::Unchecked) => Ok(()),
        Some(Caller::Known(Identity::Node(name))) if *name == *claimed => Ok(()),
        Some(Caller::Known(identity)) => Err(Status::permission_denied(format!(
            "the certificate is that of {identity}, which cannot speak as another node"
        ))),
        _ => Err(Status::unauthenticated("a link needs a node's certificate")),
    }
}

/// With this many events queued for the parent, the events from below are made to share their terms.
const BACKLOG_MIN_EVENTS: usize = 1024;

/// A decoded batch from below. A batch without frames is a probe of the clocks.
struct Batch {
    frames: Vec<UpFrame>,
    step_count: usize,
    is_probe: bool,
    sent_at: SentAt,
    received_ns: i64,
    incarnation: u64,
    is_behind: bool,
}

impl Batch {
    fn events_mut(&mut self) -> impl Iterator<Item = &mut Event> {
        let steps = self.frames.iter_mut().filter_map(|frame| match frame {
            UpFrame::Message { message, .. } => match Arc::get_mut(message)? {
                Up::Step(step) => Some(step),
                _ => None,
            },
            _ => None,
        });
        steps.flat_map(|step| step.events.iter_mut().chain(&mut step.late_events))
    }
}

async fn next_batch(batches: &mut UpBatches) -> Result<Batch, Status> {
    let batch = batches.message().await?;
    let batch = batch.ok_or_else(|| Status::cancelled("the child closed the link"))?;
    let received_ns = steady_ns();
    let frames: Vec<UpFrame> = decode_all(batch.frames)?;
    let step_count = |frame: &UpFrame| match frame {
        UpFrame::Message { message, .. } => message.step_count(),
        _ => 0,
    };
    Ok(Batch {
        received_ns,
        sent_at: (batch.sent_ns, batch.least_lag_ns),
        incarnation: batch.incarnation,
        is_behind: batch.is_behind,
        is_probe: frames.is_empty(),
        step_count: frames.iter().map(step_count).sum(),
        frames,
    })
}

fn closed() -> Status {
    Status::unavailable(
        "it closed the link, because it is stopping, has a newer link to this node, or no longer has this child",
    )
}

/// A registered connection from the node `name`.
#[derive(Clone)]
struct Downlink {
    driver: Arc<NodeDriver>,
    route: Route,
    name: Arc<str>,
    id: u64,
}

impl Downlink {
    /// Takes the Hello from the front of `batch`.
    fn open(
        driver: Arc<NodeDriver>,
        route: Route,
        name: Arc<str>,
        batch: &mut Batch,
    ) -> Result<Self, Status> {
        let id = {
            let state = &mut *driver.lock();
            if state.is_stopping() {
                return Err(Status::unavailable("it is stopping"));
            }
            let mut update = state.update();
            let unconfigured = || Status::unavailable("it is not configured yet");
            let node = update.node_mut().ok_or_else(unconfigured)?;
            route::handle_from_below(node, route, &name, batch.frames.remove(0))
                .map_err(|error| Status::failed_precondition(error.to_string()))?;
            // With this sample, the Welcome tells the lower end all that it needs for the offset.
            let mut clocks = ClockSync::default();
            clocks.receive(batch.sent_at, batch.received_ns + update.stepper.skew_ns());
            update
                .links
                .open_downlink(route, name.clone(), clocks, batch.incarnation)
        };
        Ok(Downlink {
            driver,
            route,
            name,
            id,
        })
    }

    /// Runs as its own task, so that a long plan going down does not delay the events coming up.
    async fn read(self, mut batch: Batch, mut batches: UpBatches) -> Result<Infallible, Status> {
        let (mut interner, mut has_backlog) = (Interner::default(), false);
        let mut pace = None;
        loop {
            interner.intern_if(has_backlog, batch.events_mut());
            let receive = |state: &mut State| {
                let queues = state.node().map(Node::queues).unwrap_or_default();
                has_backlog = queues.parent.event_count >= BACKLOG_MIN_EVENTS;
                pace = state.links.pace().filter(|_| self.route == Route::Parent);
                self.receive(state, &mut batch)
            };
            self.driver.wait_for(receive).await?;
            if batch.step_count >= LARGE_BATCH_STEPS {
                tokio::task::yield_now().await;
            }
            let mut next = pin!(next_batch(&mut batches));
            batch = match pace {
                None => next.await?,
                Some(pace) => match timeout(pace.silence, &mut next).await {
                    Ok(batch) => batch?,
                    Err(_) => {
                        self.report_silence(true);
                        let batch = next.await?;
                        self.report_silence(false);
                        batch
                    }
                },
            };
        }
    }

    fn report_silence(&self, is_silent: bool) {
        let state = &mut *self.driver.lock();
        if state
            .links
            .downlink(self.route, &self.name, self.id)
            .is_some()
            && let Some(node) = state.update().node_mut()
        {
            node.handle_child_silence(&self.name, is_silent);
        }
    }

    /// Returns `None` while frames from below must wait. The stream is then not read.
    fn receive(&self, state: &mut State, batch: &mut Batch) -> Option<Result<(), Status>> {
        let must_wait = state.holds_back_children();
        if batch.is_behind {
            state.links.wake_check();
        }
        let Some((connection, _)) = state.links.downlink(self.route, &self.name, self.id) else {
            return Some(Err(closed()));
        };
        if must_wait {
            return None;
        }
        let arrived_ns = batch.received_ns + state.stepper.skew_ns();
        let transfer = Transfer {
            from: &self.name,
            to: &self.driver.name,
            length_ns: connection.clocks.receive(batch.sent_at, arrived_ns),
            received_ns: batch.received_ns,
            clocks: connection.clocks.offset(),
        };
        connection.unacked_steps += batch.step_count;
        if let Some(remote) = &mut connection.remote {
            remote.heard_at = Instant::now();
            remote.is_busy = batch.step_count >= LARGE_BATCH_STEPS;
            remote.is_behind = batch.is_behind;
        }
        if batch.is_probe {
            connection.probe();
        }
        if let (Some(observer), None) = (&state.step_observer, &state.slow) {
            observer.note_queue(batch.step_count.saturating_sub(1));
            observer.note_steps(batch.step_count, batch.received_ns..batch.received_ns);
        }
        let (mut update, mut frames) = (state.update(), batch.frames.drain(..));
        Some(frames.try_for_each(|frame| self.handle(&mut update, frame, &transfer)))
    }

    fn handle(
        &self,
        update: &mut Update<'_>,
        frame: UpFrame,
        transfer: &Transfer<'_>,
    ) -> Result<(), Status> {
        match (&mut update.slow, &frame) {
            (Some(slow), UpFrame::Message { .. }) => {
                slow.push(Input::FromBelow(
                    Arrival::new(self.route, self.id, transfer),
                    frame,
                ));
                return Ok(());
            }
            (Some(slow), UpFrame::Hello(_)) => slow.drop_frames_of(self.id),
            _ => {}
        }
        let is_message = matches!(frame, UpFrame::Message { .. });
        let State {
            links, telemetry, ..
        } = &mut **update;
        let trace =
            transfer.trace_from_below(&frame, &mut telemetry.tracer, links.pending_orders());
        let start = update.begin_burst_step();
        let node = update.node_mut().ok_or_else(closed)?;
        route::handle_from_below(node, self.route, &self.name, frame)
            .map_err(|error| Status::failed_precondition(error.to_string()))?;
        // A slow node may be within a burst when another frame passes its queue.
        if !is_message || !node.is_in_burst() {
            update.step(start, Trigger::of_message(&trace));
            return Ok(());
        }
        // The frame holds many steps of the node below, and each gets a step here.
        while update.node().is_some_and(Node::is_in_burst) {
            let mut start = update.begin_burst_step();
            let trace = update
                .node_mut()
                .and_then(|node| node.take_from_burst(start.now));
            let trace = trace.map(|trace| transfer.extend(trace, &mut update.telemetry.tracer));
            // The time since the clock was read went into the earlier steps.
            start.started_ns = steady_ns();
            update.step(start, Trigger::of_message(&trace));
        }
        Ok(())
    }
}

/// The batches that go down a connection. Dropping the stream closes the connection.
pub struct DownBatches {
    downlink: Downlink,
    /// The task that reads the other direction. `None` once its error has been passed on.
    reader: Option<JoinHandle<Result<Infallible, Status>>>,
    acks: DelayedAcks,
    heartbeat: Pin<Box<Sleep>>,
}

impl Stream for DownBatches {
    type Item = Result<wire::DownBatch, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let DownBatches {
            downlink,
            reader,
            acks,
            heartbeat,
        } = self.get_mut();
        let (route, name) = (downlink.route, &downlink.name);
        let Some(task) = reader else {
            return Poll::Ready(None);
        };
        if let Poll::Ready(outcome) = task.poll_unpin(context) {
            *reader = None;
            let status = outcome.ok().and_then(Result::err).unwrap_or_else(closed);
            let (lower_end, reason) = (lower_end(route), describe(&status));
            tracing::info!("reading from the {lower_end} {name} ended: {reason}");
            return Poll::Ready(Some(Err(status)));
        }
        let state = &mut *downlink.driver.lock();
        let release = state.release();
        let pace = state.links.pace().filter(|_| route == Route::Parent);
        let Some((connection, orders)) = state.links.downlink(route, name, downlink.id) else {
            return Poll::Ready(Some(Err(closed())));
        };
        let encode = |frame, frames: &mut Vec<_>| {
            if route == Route::Parent && state.telemetry.tracer.is_on() {
                orders.record(name, &frame);
            }
            frames.extend(acks.pass(frame).map(|frame| wire::DownFrame::from(&frame)));
        };
        let next_frame = || state.stepper.poll_downwards(route, name);
        let mut frames = connection.take_batch(context, release, next_frame, encode);
        if let Some(ack) = acks.poll_due(context, &mut connection.unacked_steps) {
            frames.get_or_insert_default().push((&ack).into());
        }
        if frames.is_none() && heartbeat.poll_unpin(context).is_pending() {
            return Poll::Pending;
        }
        // A parent that has stopped reading must still show that it is alive.
        let pause = pace.map_or(HEARTBEAT_AFTER, |pace| pace.ping * 5 / 4);
        let next_heartbeat = tokio::time::Instant::now() + pause;
        heartbeat.as_mut().reset(next_heartbeat);
        let now_ns = steady_ns() + state.stepper.skew_ns();
        let (sent_ns, least_lag_ns) = connection.clocks.sent_at(now_ns);
        Poll::Ready(Some(Ok(wire::DownBatch {
            frames: frames.unwrap_or_default(),
            sent_ns,
            least_lag_ns,
            wall_lead_ms: wall_lead_ms(),
            wants_answer: std::mem::take(&mut connection.wants_answer),
        })))
    }
}

impl Drop for DownBatches {
    fn drop(&mut self) {
        self.reader.iter().for_each(JoinHandle::abort);
        let (route, name) = (self.downlink.route, &self.downlink.name);
        if let Some(mut state) = self.downlink.driver.lock_unless_panicked()
            && state
                .links
                .downlink(route, name, self.downlink.id)
                .is_some()
        {
            match route {
                Route::Parent => tracing::warn!("no link to the child {name}"),
                // A descendant closes its link whenever no rule needs it, so this is no failure.
                Route::Root => tracing::info!("no link to the descendant {name}"),
            }
            let now = state.now();
            state
                .update()
                .with_links(|links, node| links.close_downlink(route, name, node, now));
        }
    }
}
