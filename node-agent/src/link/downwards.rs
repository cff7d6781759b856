//! The stream from the upper end of a link to the node below.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{FutureExt, Stream};
use leafward_client::transport::describe;
use leafward_proto::v1alpha1 as wire;
use tokio::task::JoinHandle;
use tonic::Status;

use super::Route;
use super::acks::Acks;
use super::child::{Downlink, closed};
use super::timing::{Postmark, wall_lead_ms};
use crate::clock::steady_ns;

/// The link lasts as long as this stream does.
pub struct Outgoing {
    downlink: Downlink,
    /// `None` once the stream has given its error.
    reader: Option<JoinHandle<Result<Infallible, Status>>>,
    acks: Acks,
}

impl Outgoing {
    pub(super) fn new(downlink: Downlink, reader: JoinHandle<Result<Infallible, Status>>) -> Self {
        Outgoing {
            downlink,
            reader: Some(reader),
            acks: Acks::new(),
        }
    }
}

impl Stream for Outgoing {
    type Item = Result<wire::DownBatch, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Outgoing {
            downlink:
                Downlink {
                    driver,
                    route,
                    child,
                    id,
                },
            reader,
            acks,
        } = self.get_mut();
        let Some(task) = reader else {
            return Poll::Ready(None);
        };
        if let Poll::Ready(outcome) = task.poll_unpin(context) {
            *reader = None;
            let status = outcome.ok().and_then(Result::err).unwrap_or_else(closed);
            tracing::info!(
                "reading from the {} {child} ended: {}",
                route.lower_end(),
                describe(&status)
            );
            return Poll::Ready(Some(Err(status)));
        }
        let state = &mut *driver.lock();
        let links = &mut state.links;
        let connection = links.below[*route]
            .get_mut(child)
            .filter(|connection| connection.id == *id);
        let (Some(connection), Some(node)) = (connection, &mut state.node) else {
            return Poll::Ready(Some(Err(closed())));
        };
        let encode = |frame, frames: &mut Vec<_>| {
            if *route == Route::Parent && state.telemetry.tracer.is_on() {
                links
                    .unanswered
                    .entry(child.clone())
                    .or_default()
                    .note(&frame);
            }
            frames.extend(acks.pass(frame).map(|frame| wire::DownFrame::from(&frame)));
        };
        let mut frames =
            connection.take_batch(context, || route.poll_downwards(node, child), encode);
        if let Some(ack) = acks.poll_due(context, &mut connection.unanswered_steps) {
            frames.get_or_insert_default().push((&ack).into());
        }
        let Some(frames) = frames else {
            return Poll::Pending;
        };
        let Postmark {
            sent_ns,
            least_lag_ns,
        } = connection
            .timing
            .postmark(steady_ns() + state.clock.skew_ns);
        Poll::Ready(Some(Ok(wire::DownBatch {
            frames,
            sent_ns,
            least_lag_ns,
            wall_lead_ms: wall_lead_ms(),
        })))
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        if let Some(reader) = &self.reader {
            reader.abort();
        }
        let Downlink {
            driver,
            route,
            child,
            id,
        } = &self.downlink;
        if let Some(state) = driver.lock_unless_panicked().as_deref_mut()
            && state.links.downward(*route, child, *id).is_some()
        {
            match route {
                Route::Parent => tracing::warn!("no link to the child {child}"),
                // It closes the link whenever no rule needs it.
                Route::Root => tracing::info!("no link to the descendant {child}"),
            }
            state.links.below[*route].remove(child);
            let now = state.now();
            if let Some(node) = &mut state.node {
                route.handle_lost_below(node, child, now);
            }
            driver.step(state);
        }
    }
}
