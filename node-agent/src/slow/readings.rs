//! Puts a stream of readings into a slow node's queue.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use leafward_proto::v1alpha1 as wire;
use leafward_protocol::Ticket;
use tokio::sync::oneshot;
use tonic::Status;

use super::{Input, QUEUE_MAX_STEPS};
use crate::clock::steady_ns;
use crate::driver::{NodeDriver, State};
use crate::grpc::{Replies, items};
use crate::telemetry::Origin;

/// Queues each request as one step. It is answered once that step has begun and its events are on
/// disk, so its sender repeats a request that a kill has taken from the queue.
pub fn answer_in_turn(
    driver: Arc<NodeDriver>,
    requests: Replies<(Vec<wire::Reading>, Origin)>,
) -> Replies<wire::SendReadingsResponse> {
    let queued = requests.and_then(move |(readings, origin)| {
        let driver = driver.clone();
        async move {
            let attempt = |state: &mut State| {
                if state.is_stopping() {
                    return Some(Err(unavailable()));
                }
                (!state.holds_back_streams()).then(|| queue(state, &readings, origin))
            };
            let (answer, taken) = driver.wait_for(attempt).await?;
            Ok(async move {
                let ticket = taken.await.map_err(|_| unavailable())?;
                driver.saved(ticket).await;
                Ok::<_, Status>(answer)
            })
        }
    });
    queued.try_buffered(QUEUE_MAX_STEPS).boxed()
}

fn unavailable() -> Status {
    Status::unavailable("the agent is not configured yet, or is stopping")
}

/// Readings without a time are dated here, on arrival, and not when their step begins.
fn queue(
    state: &mut State,
    request: &[wire::Reading],
    origin: Origin,
) -> Result<
    (
        wire::SendReadingsResponse,
        oneshot::Receiver<Option<Ticket>>,
    ),
    Status,
> {
    let now = state.now();
    let node = state.node().ok_or_else(unavailable)?;
    let (mut readings, mut unknown_count) = (Vec::new(), 0);
    for item in items(request) {
        match item.check(node, now) {
            Ok(reading) => readings.extend(reading),
            Err(_) if node.sensor(item.sensor).is_none() => unknown_count += 1,
            Err(error) => return Err(Status::invalid_argument(error.to_string())),
        }
    }
    state.telemetry.metrics.refused_reading_count += unknown_count;
    let answer = wire::SendReadingsResponse {
        taken_count: readings.len() as u32,
        empty_count: (request.len() - readings.len()) as u32,
    };
    let (on_taken, taken) = oneshot::channel();
    let slow = state.slow.as_mut().ok_or_else(unavailable)?;
    slow.push(Input::Readings {
        readings,
        origin,
        arrived_ns: steady_ns(),
        on_taken,
    });
    Ok((answer, taken))
}
