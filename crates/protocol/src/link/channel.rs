//! One end of a session: it numbers outgoing messages, keeps them until they are acknowledged, and
//! accepts each incoming message once.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Gate, LinkError, Progress};

pub(crate) struct Channel<T> {
    /// Unacknowledged messages. The first has the sequence number `acknowledged + 1`.
    queue: VecDeque<Arc<T>>,
    acknowledged: u64,
    /// How many messages of `queue` were sent on the current connection.
    sent_count: usize,
    /// The highest sequence number that was sent on any connection.
    ever_sent: u64,
    received: u64,
    /// The highest value of `received` that the peer was told.
    confirmed: u64,
    /// Neither a message nor an acknowledgement may leave before its effects are on disk.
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

    pub fn unacknowledged(&self) -> impl Iterator<Item = &T> {
        self.queue.iter().map(|message| &**message)
    }

    pub fn advance(&mut self, progress: Progress) {
        self.sendable
            .advance(progress, self.acknowledged + self.queue.len() as u64);
        self.confirmable.advance(progress, self.received);
    }

    pub fn poll_message(&mut self) -> Option<(u64, Arc<T>)> {
        if self.acknowledged + self.sent_count as u64 >= self.sendable.safe() {
            return None;
        }
        let message = self.queue.get(self.sent_count)?.clone();
        self.sent_count += 1;
        let sequence = self.acknowledged + self.sent_count as u64;
        self.ever_sent = self.ever_sent.max(sequence);
        Some((sequence, message))
    }

    /// Returns the newest message, if it was never sent and so may still be changed.
    pub fn unsent_last(&mut self) -> Option<&mut Arc<T>> {
        let is_unsent = self.acknowledged + self.queue.len() as u64 > self.ever_sent;
        self.queue.back_mut().filter(|_| is_unsent)
    }

    /// Returns the next message to be sent.
    pub fn peek(&self) -> Option<&T> {
        self.queue.get(self.sent_count).map(|message| &**message)
    }

    /// Whether something has yet to be sent, at once or after a commit.
    pub fn has_unsent(&self) -> bool {
        self.sent_count < self.queue.len() || self.confirmed < self.received
    }

    /// Whether a commit could release more than is released.
    pub fn awaits_disk(&self) -> bool {
        self.sendable.safe() < self.acknowledged + self.queue.len() as u64
            || self.confirmable.safe() < self.received
    }

    pub fn poll_ack(&mut self) -> Option<u64> {
        (self.confirmed < self.confirmable.safe()).then(|| self.confirm())
    }

    /// Returns the sequence number to acknowledge, and notes that the peer was told.
    pub fn confirm(&mut self) -> u64 {
        self.confirmed = self.confirmable.safe();
        self.confirmed
    }

    /// Removes and returns the messages up to the sequence number `up_to`.
    pub fn acknowledge(&mut self, up_to: u64) -> Result<impl Iterator<Item = Arc<T>>, LinkError> {
        let count = usize::try_from(up_to.saturating_sub(self.acknowledged)).unwrap_or(usize::MAX);
        if count > self.queue.len() {
            return Err(LinkError::OutOfStep(
                "it acknowledged a message that was never sent",
            ));
        }
        self.acknowledged += count as u64;
        self.sent_count = self.sent_count.saturating_sub(count);
        Ok(self.queue.drain(..count))
    }

    /// Sends every unacknowledged message again, as a new connection requires.
    pub fn rewind(&mut self) {
        self.sent_count = 0;
    }

    /// Returns whether the incoming message is new, rather than a retransmission.
    pub fn accept(&mut self, sequence: u64) -> Result<bool, LinkError> {
        if sequence > self.received + 1 {
            return Err(LinkError::OutOfStep("it skipped a message"));
        }
        let is_new = sequence > self.received;
        self.received = self.received.max(sequence);
        Ok(is_new)
    }
}
