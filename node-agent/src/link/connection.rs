//! The sending side of one connection: when its stream is woken, and what goes into a batch.

use std::collections::VecDeque;
use std::task::{Context, Waker};

use leafward_client::transport::BATCH_BYTES;

use super::clock_sync::ClockSync;
use super::duplicates::Remote;
use crate::slow::{Output, Release};

/// A connection that sends `Frame`s. Dropping it wakes its stream, which then finds it closed.
pub struct Connection<Frame> {
    id: u64,
    /// A frame that was taken from the node only to learn that there is something to send.
    peeked: Option<Frame>,
    /// The frames of a slow node's steps that are under way, each with the time when it may leave.
    held: VecDeque<(i64, Frame)>,
    /// Set while the outgoing stream has room but nothing to send.
    waker: Option<Waker>,
    /// Whether to send a batch even without frames, so that the two ends can compare clocks.
    is_probe_due: bool,
    pub clocks: ClockSync,
    /// On a downlink, the steps that have arrived since the last acknowledgement.
    pub unacked_steps: usize,
    /// On a downlink, the agent below.
    pub remote: Option<Remote>,
    /// On a downlink, whether the next batch asks the agent below to show that it is alive.
    pub wants_answer: bool,
}

impl<Frame> Connection<Frame> {
    pub fn new(id: u64) -> Self {
        Connection {
            id,
            peeked: None,
            held: VecDeque::new(),
            waker: None,
            is_probe_due: false,
            clocks: ClockSync::default(),
            unacked_steps: 0,
            remote: None,
            wants_answer: false,
        }
    }

    /// Returns the connection only if it has this id.
    pub fn with_id(&mut self, id: u64) -> Option<&mut Self> {
        (self.id == id).then_some(self)
    }

    /// Wakes the stream if it is idle and `next_frame` has a frame for it. Only a slow node has a
    /// `release`.
    pub fn wake_if_ready(
        &mut self,
        release: Option<Release>,
        mut next_frame: impl FnMut() -> Option<Frame>,
    ) where
        Frame: Output,
    {
        if let Some(release) = release {
            if self.hold(release, next_frame) {
                self.wake();
            }
        } else if self.waker.is_some() {
            self.peeked = next_frame();
            if self.peeked.is_some() {
                self.wake();
            }
        }
    }

    /// Takes frames from a slow node until one is due, and returns whether one is. The frames that a
    /// congested link cannot send thus stay in the node's own queue.
    fn hold(&mut self, release: Release, mut next_frame: impl FnMut() -> Option<Frame>) -> bool
    where
        Frame: Output,
    {
        while !self
            .held
            .front()
            .is_some_and(|(at_ns, _)| release.is_due(*at_ns))
        {
            let Some(frame) = next_frame() else {
                return false;
            };
            self.held
                .push_back((release.time_of(frame.made_ns()), frame));
        }
        true
    }

    pub fn probe(&mut self) {
        self.is_probe_due = true;
        self.wake();
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// Encodes the frames that are ready, up to the size of a batch. It never waits for a batch to
    /// fill. If there is nothing to send, it returns `None`, and the task is woken when there is.
    pub fn take_batch<Message: prost::Message>(
        &mut self,
        context: &Context<'_>,
        release: Option<Release>,
        mut next_frame: impl FnMut() -> Option<Frame>,
        mut encode: impl FnMut(Frame, &mut Vec<Message>),
    ) -> Option<Vec<Message>>
    where
        Frame: Output,
    {
        let mut next_due = || match release {
            None => self.peeked.take().or_else(&mut next_frame),
            Some(release) if self.hold(release, &mut next_frame) => Some(self.held.pop_front()?.1),
            Some(_) => None,
        };
        let (mut messages, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < BATCH_BYTES
            && let Some(frame) = next_due()
        {
            let first_new = messages.len();
            encode(frame, &mut messages);
            let sizes = messages[first_new..].iter().map(Message::encoded_len);
            size_bytes += sizes.sum::<usize>();
        }
        let is_idle = !std::mem::take(&mut self.is_probe_due) && messages.is_empty();
        self.waker = is_idle.then(|| context.waker().clone());
        (!is_idle).then_some(messages)
    }
}

impl<Frame> Drop for Connection<Frame> {
    fn drop(&mut self) {
        self.wake();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Output for u32 {
        fn made_ns(&self) -> i64 {
            (*self).into()
        }
    }

    fn batch(connection: &mut Connection<u32>, frames: &[u32]) -> Option<Vec<u32>> {
        let (context, mut frames) = (Context::from_waker(Waker::noop()), frames.iter().copied());
        connection.take_batch(
            &context,
            None,
            || frames.next(),
            |frame, batch| batch.push(frame),
        )
    }

    #[test]
    fn a_peeked_frame_goes_first_and_a_probe_goes_once_without_frames() {
        let connection = &mut Connection::new(1);
        assert_eq!(batch(connection, &[]), None);
        connection.wake_if_ready(None, || Some(1));
        connection.wake_if_ready(None, || panic!("the stream is already awake"));
        assert_eq!(batch(connection, &[2]), Some(vec![1, 2]));
        connection.probe();
        assert_eq!(batch(connection, &[]), Some(vec![]));
        assert_eq!(batch(connection, &[]), None);
    }
}
