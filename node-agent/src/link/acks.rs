//! Delays acknowledgements, so that one answers several small batches. Each acknowledgement costs a
//! packet and a wake-up of the child, which the next reading would have to wait for.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use futures::FutureExt;
use leafward_protocol::DownFrame;
use tokio::time::{Instant, Sleep, sleep};

/// The least time between two acknowledgements.
const GAP: Duration = Duration::from_millis(2);
/// With this many steps unacknowledged, an acknowledgement goes at once, long before the child's
/// queue is full.
const UNACKED_MAX_STEPS: usize = 256;

pub struct DelayedAcks {
    held: Option<DownFrame>,
    /// Started when the last acknowledgement was sent.
    gap: Pin<Box<Sleep>>,
}

impl DelayedAcks {
    pub fn new() -> Self {
        DelayedAcks {
            held: None,
            gap: Box::pin(sleep(Duration::ZERO)),
        }
    }

    /// Holds back an acknowledgement, and lets any other frame pass. A held acknowledgement goes
    /// before that frame, which might begin a new session.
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

    /// Returns the held acknowledgement if it is due. Otherwise the task is woken when it is.
    pub fn poll_due(
        &mut self,
        context: &mut Context<'_>,
        unacked_steps: &mut usize,
    ) -> Option<DownFrame> {
        self.held.as_ref()?;
        let now = Instant::now();
        if *unacked_steps < UNACKED_MAX_STEPS
            && now < self.gap.deadline()
            && self.gap.poll_unpin(context).is_pending()
        {
            return None;
        }
        *unacked_steps = 0;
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
    async fn a_held_ack_goes_when_it_is_due_or_before_the_next_frame() {
        let (mut acks, flow) = (DelayedAcks::new(), Default::default());
        let ack = |received| DownFrame::Ack { received, flow };
        let context = &mut Context::from_waker(Waker::noop());
        let hold = |acks: &mut DelayedAcks, received, gap| {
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
            takes_claims: true,
            attachments: None,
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
