//! While small batches keep coming up a link, one acknowledgement answers several. Each is a packet,
//! and a waking of the child, that the next reading would have to wait behind.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use futures::FutureExt;
use leafward_protocol::DownFrame;
use tokio::time::{Instant, Sleep, sleep};

const GAP: Duration = Duration::from_millis(2);
/// With this many steps unanswered it goes at once, long before the child runs out of room.
const UNANSWERED_MAX_STEPS: usize = 256;

pub struct Acks {
    held: Option<DownFrame>,
    /// Runs from the last one that was sent.
    gap: Pin<Box<Sleep>>,
}

impl Acks {
    pub fn new() -> Self {
        Acks {
            held: None,
            gap: Box::pin(sleep(Duration::ZERO)),
        }
    }

    /// The frames to send for this one. An acknowledgement never falls behind another frame,
    /// which might begin a new session.
    pub fn pass(&mut self, frame: DownFrame) -> impl Iterator<Item = DownFrame> + use<> {
        let frames = match frame {
            DownFrame::Ack { .. } => {
                self.held = Some(frame);
                [None, None]
            }
            _ => [self.held.take(), Some(frame)],
        };
        frames.into_iter().flatten()
    }

    /// The one that is held, if its time has come. If not, the task is woken when it has.
    pub fn poll_due(
        &mut self,
        context: &mut Context<'_>,
        unanswered_steps: &mut usize,
    ) -> Option<DownFrame> {
        self.held.as_ref()?;
        let now = Instant::now();
        if *unanswered_steps < UNANSWERED_MAX_STEPS
            && now < self.gap.deadline()
            && self.gap.poll_unpin(context).is_pending()
        {
            return None;
        }
        *unanswered_steps = 0;
        self.gap.as_mut().reset(now + GAP);
        self.held.take()
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::task::{Poll, Waker};

    use super::*;

    #[tokio::test]
    async fn one_that_is_held_goes_by_itself_or_before_the_next_frame() {
        let (mut acks, ack) = (Acks::new(), |received| DownFrame::Ack { received });
        let context = &mut Context::from_waker(Waker::noop());
        let hold = |acks: &mut Acks, received, gap| {
            acks.gap.as_mut().reset(Instant::now() + gap);
            assert_eq!(acks.pass(ack(received)).count(), 0);
        };
        let hour = Duration::from_secs(3600);
        hold(&mut acks, 1, hour);
        hold(&mut acks, 2, hour);
        assert_eq!(acks.poll_due(context, &mut 2), None);
        assert_eq!(acks.poll_due(context, &mut 300), Some(ack(2)));

        hold(&mut acks, 3, hour);
        let welcome = DownFrame::Welcome {
            session: 1,
            resumed: false,
            received: 0,
            last_mark: 0,
        };
        assert!(acks.pass(welcome.clone()).eq([ack(3), welcome]));

        hold(&mut acks, 4, GAP);
        let due = poll_fn(|context| {
            acks.poll_due(context, &mut 1)
                .map_or(Poll::Pending, Poll::Ready)
        });
        assert_eq!(due.await, ack(4));
    }
}
