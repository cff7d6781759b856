//! One end of a session: messages are numbered, kept until acknowledged, and taken once.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Gate, LinkError, Progress};

pub(crate) struct Channel<T> {
    /// Not yet acknowledged. The first has the number `acknowledged + 1`.
    queue: VecDeque<Arc<T>>,
    acknowledged: u64,
    /// How many of `queue` went out on the present connection.
    sent_count: usize,
    /// The highest number that went out on any connection.
    ever_sent: u64,
    received: u64,
    /// The highest `received` that the other end was told.
    confirmed: u64,
    sendable: Gate,
    confirmable: Gate,
}

impl<T> Default for Channel<T> {
    fn default() -> Self {
        Channel {
            queue: VecDeque::new(),
            acknowledged: 0,
            sent_count: 0,
            ever_sent: 0,
            received: 0,
            confirmed: 0,
            sendable: Gate::default(),
            confirmable: Gate::default(),
        }
    }
}

impl<T> Channel<T> {
    pub fn push(&mut self, message: Arc<T>) {
        self.queue.push_back(message);
    }

    pub fn advance(&mut self, progress: Progress) {
        self.sendable
            .advance(progress, self.acknowledged + self.queue.len() as u64);
        self.confirmable.advance(progress, self.received);
    }

    pub fn poll_message(&mut self) -> Option<(u64, Arc<T>)> {
        if self.acknowledged + self.sent_count as u64 >= self.sendable.safe {
            return None;
        }
        let message = self.queue.get(self.sent_count)?.clone();
        self.sent_count += 1;
        let sequence = self.acknowledged + self.sent_count as u64;
        self.ever_sent = self.ever_sent.max(sequence);
        Some((sequence, message))
    }

    /// The newest message, unless the other end may have it.
    pub fn unsent_last(&mut self) -> Option<&mut Arc<T>> {
        let is_unsent = self.acknowledged + self.queue.len() as u64 > self.ever_sent;
        self.queue.back_mut().filter(|_| is_unsent)
    }

    /// The next that `poll_message` would give.
    pub fn peek(&self) -> Option<&T> {
        self.queue.get(self.sent_count).map(|message| &**message)
    }

    pub fn poll_ack(&mut self) -> Option<u64> {
        (self.confirmed < self.confirmable.safe).then(|| self.confirm())
    }

    /// The number to tell the other end.
    pub fn confirm(&mut self) -> u64 {
        self.confirmed = self.confirmable.safe;
        self.confirmed
    }

    /// Gives the messages that the other end now has.
    pub fn acknowledge(
        &mut self,
        received: u64,
    ) -> Result<impl Iterator<Item = Arc<T>>, LinkError> {
        let count =
            usize::try_from(received.saturating_sub(self.acknowledged)).unwrap_or(usize::MAX);
        if count > self.queue.len() {
            return Err(LinkError::OutOfStep(
                "it acknowledged a message that was never sent",
            ));
        }
        self.acknowledged += count as u64;
        self.sent_count = self.sent_count.saturating_sub(count);
        Ok(self.queue.drain(..count))
    }

    /// On a new connection, all that is not acknowledged goes again.
    pub fn rewind(&mut self) {
        self.sent_count = 0;
    }

    /// Gives whether the message is new.
    pub fn accept(&mut self, sequence: u64) -> Result<bool, LinkError> {
        if sequence > self.received + 1 {
            return Err(LinkError::OutOfStep("it skipped a message"));
        }
        let is_new = sequence > self.received;
        self.received = self.received.max(sequence);
        Ok(is_new)
    }
}
