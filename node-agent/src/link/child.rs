//! The upper end of a link: it waits for the nodes below to dial.

use std::convert::Infallible;
use std::sync::Arc;

use leafward_client::access::{Caller, Identity};
use leafward_proto::decode_all;
use leafward_proto::v1alpha1 as wire;
use leafward_proto::v1alpha1::link_server::Link;
use leafward_protocol::{Node, UpFrame};
use tonic::{Request, Response, Status, Streaming};

use super::downwards::Outgoing;
use super::spans::Crossing;
use super::timing::Postmark;
use super::{GREETING_TIMEOUT, Route};
use crate::clock::steady_ns;
use crate::driver::{NodeDriver, State};
use crate::experiment;
use crate::telemetry::Trigger;

/// After such a batch its answer goes out, so that the child need not wait while the next is taken.
const LARGE_BATCH_STEPS: usize = 64;

pub struct LinkService(pub Arc<NodeDriver>);

#[tonic::async_trait]
impl Link for LinkService {
    type ExchangeStream = Outgoing;
    type ExchangeWithRootStream = Outgoing;

    async fn exchange(
        &self,
        request: Request<Streaming<wire::UpBatch>>,
    ) -> Result<Response<Outgoing>, Status> {
        self.accept(Route::Parent, request).await
    }

    async fn exchange_with_root(
        &self,
        request: Request<Streaming<wire::UpBatch>>,
    ) -> Result<Response<Outgoing>, Status> {
        self.accept(Route::Root, request).await
    }

    async fn book(
        &self,
        request: Request<wire::BookRequest>,
    ) -> Result<Response<wire::BookResponse>, Status> {
        experiment::book(&self.0, request.into_inner()).map(Response::new)
    }
}

impl LinkService {
    async fn accept(
        &self,
        route: Route,
        request: Request<Streaming<wire::UpBatch>>,
    ) -> Result<Response<Outgoing>, Status> {
        let caller = request.extensions().get::<Caller>().cloned();
        let mut batches = request.into_inner();
        let greeting = tokio::time::timeout(GREETING_TIMEOUT, next_batch(&mut batches)).await;
        let mut batch = greeting.map_err(|_| Status::deadline_exceeded("no Hello came"))??;
        let first = (!batch.frames.is_empty()).then(|| batch.frames.remove(0));
        if let Some(UpFrame::Hello { node, .. }) = &first {
            check_claim(caller, node)?;
        }
        let downlink = Downlink::open(self.0.clone(), route, first, &batch)?;
        tracing::info!("linked to the {} {}", route.lower_end(), downlink.child);
        let reader = tokio::spawn(downlink.clone().read(batch, batches));
        Ok(Response::new(Outgoing::new(downlink, reader)))
    }
}

/// Every later frame of the link counts as from the node that its Hello named.
fn check_claim(caller: Option<Caller>, claimed: &str) -> Result<(), Status> {
    match caller {
        Some(Caller::Unchecked) => Ok(()),
        Some(Caller::Known(Identity::Node(name))) if *name == *claimed => Ok(()),
        Some(Caller::Known(identity)) => Err(Status::permission_denied(format!(
            "the certificate is that of {identity}, which cannot speak as another node"
        ))),
        _ => Err(Status::unauthenticated("a link needs a node's certificate")),
    }
}

struct Batch {
    frames: Vec<UpFrame>,
    step_count: usize,
    is_probe: bool,
    postmark: Postmark,
    received_ns: i64,
}

async fn next_batch(batches: &mut Streaming<wire::UpBatch>) -> Result<Batch, Status> {
    let batch = batches
        .message()
        .await?
        .ok_or_else(|| Status::cancelled("the child closed the link"))?;
    let received_ns = steady_ns();
    let frames: Vec<UpFrame> = decode_all(batch.frames)?;
    let step_count = |frame: &UpFrame| match frame {
        UpFrame::Message { message, .. } => message.step_count(),
        _ => 0,
    };
    Ok(Batch {
        received_ns,
        postmark: Postmark {
            sent_ns: batch.sent_ns,
            least_lag_ns: batch.least_lag_ns,
        },
        is_probe: frames.is_empty(),
        step_count: frames.iter().map(step_count).sum(),
        frames,
    })
}

pub(super) fn closed() -> Status {
    Status::unavailable(
        "it closed the link: it is stopping, has a newer link to this child, or has it no more",
    )
}

#[derive(Clone)]
pub(super) struct Downlink {
    pub driver: Arc<NodeDriver>,
    pub route: Route,
    pub child: Arc<str>,
    pub id: u64,
}

impl Downlink {
    fn open(
        driver: Arc<NodeDriver>,
        route: Route,
        first: Option<UpFrame>,
        batch: &Batch,
    ) -> Result<Self, Status> {
        let Some(UpFrame::Hello {
            node: child,
            session,
            received,
        }) = first
        else {
            return Err(Status::invalid_argument("a link must begin with Hello"));
        };
        let id = {
            let state = &mut *driver.lock();
            if state.is_stopping {
                return Err(Status::unavailable("it is stopping"));
            }
            let node = state
                .node
                .as_mut()
                .ok_or_else(|| Status::unavailable("it is not configured yet"))?;
            route
                .handle_from_below(
                    node,
                    &child,
                    UpFrame::Hello {
                        node: child.clone(),
                        session,
                        received,
                    },
                )
                .map_err(|error| Status::failed_precondition(error.to_string()))?;
            let mut connection = state.links.open(child.clone());
            // The Welcome then tells the child all that it needs for the offset.
            connection
                .timing
                .receive(batch.postmark, batch.received_ns + state.clock.skew_ns);
            state.links.below[route].insert(child.clone(), connection);
            driver.step(state);
            state.links.last_id
        };
        Ok(Downlink {
            driver,
            route,
            child,
            id,
        })
    }

    /// A task of its own, so that a long plan going down does not hold up the events coming up.
    async fn read(
        self,
        mut batch: Batch,
        mut batches: Streaming<wire::UpBatch>,
    ) -> Result<Infallible, Status> {
        loop {
            let is_large = batch.step_count >= LARGE_BATCH_STEPS;
            self.driver
                .wait_for(|state| self.receive(state, &mut batch))
                .await?;
            if is_large {
                tokio::task::yield_now().await;
            }
            batch = next_batch(&mut batches).await?;
        }
    }

    /// `None` while there is no room. The stream is then not read, which makes the child wait too.
    fn receive(&self, state: &mut State, batch: &mut Batch) -> Option<Result<(), Status>> {
        let is_congested = state.is_congested();
        let Some(connection) = state.links.downward(self.route, &self.child, self.id) else {
            return Some(Err(closed()));
        };
        if is_congested {
            return None;
        }
        let crossing = Crossing {
            from: &self.child,
            to: &self.driver.name,
            length_ns: connection
                .timing
                .receive(batch.postmark, batch.received_ns + state.clock.skew_ns),
            received_ns: batch.received_ns,
            clocks: connection.timing.offset(),
        };
        connection.unanswered_steps += batch.step_count;
        if batch.is_probe {
            connection.probe();
        }
        let outcome = batch.frames.drain(..).try_for_each(|frame| {
            let unanswered = state.links.unanswered.get_mut(&self.child);
            let cause = crossing.came_up(&frame, &mut state.telemetry.tracer, unanswered);
            let moment = self.driver.begin_step_of_burst(state);
            let node = state.node.as_mut().ok_or_else(closed)?;
            self.route
                .handle_from_below(node, &self.child, frame)
                .map_err(|error| Status::failed_precondition(error.to_string()))?;
            if node.is_in_burst() {
                self.step_through_burst(state, &crossing);
                return Ok(());
            }
            let trigger = cause.as_ref().map_or(Trigger::Change, Trigger::Message);
            self.driver.step_node(state, moment, trigger);
            Ok(())
        });
        self.driver.follow_node(state);
        Some(outcome)
    }

    fn step_through_burst(&self, state: &mut State, crossing: &Crossing<'_>) {
        while state.node.as_ref().is_some_and(Node::is_in_burst) {
            let moment = self.driver.begin_step_of_burst(state);
            let cause = state
                .node
                .as_mut()
                .and_then(|node| node.take_from_burst(moment.now))
                .map(|cause| crossing.came_up_in_burst(cause, &mut state.telemetry.tracer));
            let trigger = cause.as_ref().map_or(Trigger::Change, Trigger::Message);
            self.driver.step_node(state, moment.starting_now(), trigger);
        }
    }
}
