//! Answers a stream of requests in order, and takes later requests while an answer waits for the
//! disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::{BoxFuture, FutureExt};
use futures::stream::{self, Stream, StreamExt, TryStreamExt};
use leafward_proto::v1alpha1 as wire;
use tonic::Status;

use crate::grpc::{Replies, answer, items};
use crate::intake::{Intake, Unsaved};
use crate::telemetry::Origin;

/// With this many answers waiting, the stream is not read.
const WAITING_MAX_ANSWERS: usize = 65_536;
/// After this many readings the task yields to the links and to other callers.
const YIELD_AFTER_READINGS: u32 = 1024;

type Answer = Result<wire::SendReadingsResponse, Status>;

struct Pipeline {
    intake: Arc<Intake>,
    /// The requests, each taken as it is polled. `None` after the last request, or after a refusal.
    taken: Option<Replies<(wire::SendReadingsResponse, Unsaved)>>,
    waiting: VecDeque<(wire::SendReadingsResponse, Unsaved)>,
    /// The tickets that the newest answer waits for. Later answers need not wait for the same ones
    /// again.
    last_unsaved: Unsaved,
    /// Completes when the oldest answer's events are on disk.
    first_saved: Option<BoxFuture<'static, ()>>,
    /// Ends the stream, after all earlier answers.
    refusal: Option<Status>,
}

pub fn answer_each(
    intake: Arc<Intake>,
    steps: impl Stream<Item = Result<(Vec<wire::Reading>, Origin), Status>> + Send + Unpin + 'static,
) -> Replies<wire::SendReadingsResponse> {
    let taken = stream::try_unfold((steps, intake.clone()), async |(mut steps, intake)| {
        let Some((readings, origin)) = steps.try_next().await? else {
            return Ok(None);
        };
        let mut outcome = intake.take_from_stream(&items(&readings), origin).await;
        let unsaved = outcome
            .as_mut()
            .map(|receipt| std::mem::take(&mut receipt.unsaved));
        let unsaved = unsaved.unwrap_or_default();
        Ok(Some(((answer(outcome)?, unsaved), (steps, intake))))
    });
    let mut pipeline = Pipeline {
        intake,
        taken: Some(taken.boxed()),
        waiting: VecDeque::new(),
        last_unsaved: Unsaved::new(),
        first_saved: None,
        refusal: None,
    };
    stream::poll_fn(move |context| pipeline.poll_next(context)).boxed()
}

impl Pipeline {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Answer>> {
        if let Some(answer) = self.poll_first(context) {
            return Poll::Ready(Some(Ok(answer)));
        }
        if self.take_arrived(context) {
            // Yield, so that frames for the parent and events for subscribers go out before the
            // answers.
            context.waker().wake_by_ref();
        } else if self.taken.is_none() && self.waiting.is_empty() {
            return Poll::Ready(self.refusal.take().map(Err));
        }
        Poll::Pending
    }

    /// Takes the requests that have arrived, and returns whether there were any.
    fn take_arrived(&mut self, context: &mut Context<'_>) -> bool {
        let (earlier_count, mut reading_count) = (self.waiting.len(), 0);
        while reading_count < YIELD_AFTER_READINGS
            && self.waiting.len() < WAITING_MAX_ANSWERS
            && let Some(taken) = &mut self.taken
            && let Poll::Ready(next) = taken.poll_next_unpin(context)
        {
            let Some(Ok((answer, mut unsaved))) = next else {
                (self.taken, self.refusal) = (None, next.and_then(Result::err));
                break;
            };
            if unsaved == self.last_unsaved {
                unsaved.clear()
            } else {
                self.last_unsaved = unsaved.clone()
            }
            reading_count += answer.taken_count.max(1);
            self.waiting.push_back((answer, unsaved));
        }
        self.waiting.len() > earlier_count
    }

    fn poll_first(&mut self, context: &mut Context<'_>) -> Option<wire::SendReadingsResponse> {
        let (_, unsaved) = self.waiting.front()?;
        if !unsaved.is_empty() {
            let saved = self.first_saved.get_or_insert_with(|| {
                let (intake, unsaved) = (self.intake.clone(), unsaved.clone());
                async move { intake.saved(&unsaved).await }.boxed()
            });
            if saved.poll_unpin(context).is_pending() {
                return None;
            }
            self.first_saved = None;
        }
        self.waiting.pop_front().map(|(answer, _)| answer)
    }
}
