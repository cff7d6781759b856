//! Answers a stream of steps in order, and takes the next ones while an answer waits for the disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::future::{BoxFuture, FutureExt};
use futures::stream::{self, Stream, StreamExt, TryStreamExt};
use leafward_proto::v1alpha1 as wire;
use tonic::Status;

use crate::grpc::{Replies, answer, items};
use crate::intake::{Intake, Unsaved};
use crate::telemetry::Origin;

/// With this many answers waiting, the stream is not read.
const WAITING_MAX_ANSWERS: usize = 65_536;

type Answer = Result<wire::SendReadingsResponse, Status>;

struct Pipeline {
    intake: Arc<Intake>,
    /// `None` after the last step, or a refusal.
    taken: Option<Replies<(wire::SendReadingsResponse, Unsaved)>>,
    waiting: VecDeque<(wire::SendReadingsResponse, Unsaved)>,
    /// What the newest answer waits for. Those that follow it need not ask for the same.
    last_unsaved: Unsaved,
    first_saved: Option<BoxFuture<'static, ()>>,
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
        let mut outcome = intake.take_patiently(&items(&readings), origin).await;
        let unsaved = (outcome.as_mut()).map(|receipt| std::mem::take(&mut receipt.unsaved));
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
        loop {
            if let Some(answer) = self.poll_first(context) {
                return Poll::Ready(Some(Ok(answer)));
            }
            let has_room = self.waiting.len() < WAITING_MAX_ANSWERS;
            let Some(taken) = self.taken.as_mut().filter(|_| has_room) else {
                return match self.waiting.is_empty() {
                    true => Poll::Ready(self.refusal.take().map(Err)),
                    false => Poll::Pending,
                };
            };
            match ready!(taken.poll_next_unpin(context)) {
                Some(Ok((answer, unsaved))) if unsaved == self.last_unsaved => {
                    self.waiting.push_back((answer, Unsaved::new()))
                }
                Some(Ok((answer, unsaved))) => {
                    self.last_unsaved = unsaved.clone();
                    self.waiting.push_back((answer, unsaved));
                }
                end => (self.taken, self.refusal) = (None, end.and_then(Result::err)),
            }
        }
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
