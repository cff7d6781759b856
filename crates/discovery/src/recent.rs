//! The state messages that a later announcement may explain.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::Time;

use crate::Message;
use crate::message::{has_wildcard, matches};

const KEPT_FOR: Duration = Duration::from_secs(600);
/// The most messages of one topic that no announcement has explained.
const OF_TOPIC_MAX: usize = 16;
const COUNT_MAX: usize = 20_000;
const TOTAL_MAX_BYTES: usize = 4 << 20;

/// Beyond a limit, the oldest messages are dropped.
#[derive(Default)]
pub(crate) struct Recent {
    /// By their number in the order of arrival.
    messages: BTreeMap<u64, Message>,
    by_topic: HashMap<Arc<str>, VecDeque<u64>>,
    last_number: u64,
    total_bytes: usize,
}

fn size_of(message: &Message) -> usize {
    message.topic.len() + message.payload.len()
}

impl Recent {
    /// A message that `is_understood` replaces the earlier ones of its topic.
    pub fn add(&mut self, message: &Message, is_understood: bool) {
        let room = if is_understood { 1 } else { OF_TOPIC_MAX };
        while (self.by_topic.get(&message.topic)).is_some_and(|kept| kept.len() >= room) {
            self.drop_oldest_of(&message.topic);
        }
        self.last_number += 1;
        self.total_bytes += size_of(message);
        self.messages.insert(self.last_number, message.clone());
        let numbers = self.by_topic.entry(message.topic.clone()).or_default();
        numbers.push_back(self.last_number);
        while let Some((_, oldest)) = self.messages.first_key_value()
            && (self.total_bytes > TOTAL_MAX_BYTES
                || self.messages.len() > COUNT_MAX
                || oldest.time + KEPT_FOR < message.time)
        {
            self.drop_oldest_of(&oldest.topic.clone());
        }
    }

    fn drop_oldest_of(&mut self, topic: &str) {
        let Some(numbers) = self.by_topic.get_mut(topic) else {
            return;
        };
        let message = numbers
            .pop_front()
            .and_then(|number| self.messages.remove(&number));
        self.total_bytes -= message.as_ref().map_or(0, size_of);
        if numbers.is_empty() {
            self.by_topic.remove(topic);
        }
    }

    /// Returns the messages that match any of the filters, oldest first.
    pub fn matching<'a>(&self, filters: impl Iterator<Item = &'a str>, now: Time) -> Vec<Message> {
        let mut numbers = Vec::<u64>::new();
        for filter in filters {
            if has_wildcard(filter) {
                let topics = self
                    .by_topic
                    .iter()
                    .filter(|(topic, _)| matches(filter, topic));
                numbers.extend(topics.flat_map(|(_, numbers)| numbers));
            } else {
                numbers.extend(self.by_topic.get(filter).into_iter().flatten());
            }
        }
        numbers.sort_unstable();
        numbers.dedup();
        let messages = numbers
            .iter()
            .filter_map(|number| self.messages.get(number));
        messages
            .filter(|message| now <= message.time + KEPT_FOR)
            .cloned()
            .collect()
    }
}
