//! Finds a rule's conclusions by the values of some of their variables.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use crate::Value;
use crate::expression::{Row, Slot};

pub(super) type Key = SmallVec<[Value; 1]>;

/// Returns the key of a conclusion's group.
pub(super) fn group_key(key_slots: &[Slot], identity: &[Option<Value>]) -> Key {
    let values = key_slots
        .iter()
        .filter_map(|slot| identity.get(*slot)?.as_ref());
    values.map(Value::without_observation_time).collect()
}

/// A key has the values that name a conclusion's group, and then the values of further slots.
pub(super) struct Index {
    key_slots: Vec<Slot>,
    other_slots: Vec<Slot>,
    identities: BTreeSet<(Key, Row)>,
}

impl Index {
    pub fn new(key_slots: Vec<Slot>, other_slots: Vec<Slot>) -> Self {
        Index {
            key_slots,
            other_slots,
            identities: BTreeSet::new(),
        }
    }

    pub fn key_of(&self, identity: &[Option<Value>]) -> Key {
        let mut key = group_key(&self.key_slots, identity);
        key.extend(
            self.other_slots
                .iter()
                .filter_map(|slot| identity.get(*slot)?.clone()),
        );
        key
    }

    pub fn set(&mut self, identity: &[Option<Value>], is_member: bool) {
        let entry = (self.key_of(identity), identity.into());
        if is_member {
            self.identities.insert(entry);
        } else {
            self.identities.remove(&entry);
        }
    }

    pub fn members(&self, key: &[Value]) -> impl Iterator<Item = Row> {
        let from = self.identities.range((Key::from(key), Row::new())..);
        let members = from.take_while(move |(other, _)| other[..] == *key);
        members.map(|(_, identity)| identity.clone())
    }
}
