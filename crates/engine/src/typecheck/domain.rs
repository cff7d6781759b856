//! Represents a superset of the values that a variable can have.

use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::kinds::{ANY, Kinds, NONE, RESOURCE};
use crate::Value;
use crate::rule::matching::is_observation;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Member {
    Term(Value),
    /// Any observation of the sensor with this index.
    Observation(usize),
    /// Any observation of a sensor that the rule with this index computes.
    Computed(usize),
}

impl Member {
    fn kind(&self) -> Kinds {
        match self {
            Member::Term(value) => Kinds::of(value),
            Member::Observation(_) | Member::Computed(_) => RESOURCE,
        }
    }
}

/// Some listed members, and all values of some types. The default is the empty set.
#[derive(Clone, Debug, Default)]
pub(super) struct Domain {
    members: Rc<FxHashSet<Member>>,
    member_kinds: Kinds,
    open: Kinds,
    /// Whether nearly every new reading changes the value, as it changes a temperature.
    is_measured: bool,
}

impl Domain {
    pub fn any() -> Self {
        Self::open(ANY)
    }

    pub fn open(kinds: Kinds) -> Self {
        Domain {
            open: kinds,
            ..Domain::default()
        }
    }

    pub fn of(value: Value) -> Self {
        if is_observation(&value) {
            return Self::open(RESOURCE);
        }
        let mut domain = Domain::default();
        domain.insert(Member::Term(value));
        domain
    }

    pub fn measured_if(self, is_measured: bool) -> Self {
        Domain {
            is_measured,
            ..self
        }
    }

    pub fn is_measured(&self) -> bool {
        self.is_measured
    }

    pub fn kinds(&self) -> Kinds {
        self.member_kinds | self.open
    }

    pub fn is_empty(&self) -> bool {
        self.kinds() == NONE
    }

    pub fn member_count(&self) -> usize {
        self.members.len()
    }

    pub fn contains(&self, member: &Member) -> bool {
        self.open == ANY || self.members.contains(member) || self.open.overlaps(member.kind())
    }

    pub fn contains_term(&self, term: &Value) -> bool {
        self.contains(&Member::Term(term.clone()))
    }

    /// Whether the members are the whole set.
    pub fn is_listed(&self) -> bool {
        self.open == NONE
    }

    pub fn terms(&self) -> impl Iterator<Item = &Value> {
        self.members.iter().filter_map(|member| match member {
            Member::Term(value) => Some(value),
            _ => None,
        })
    }

    /// Returns the indexes of the sensors whose observations are members.
    pub fn observed(&self) -> impl Iterator<Item = usize> {
        self.members.iter().filter_map(|member| match member {
            Member::Observation(sensor) => Some(*sensor),
            _ => None,
        })
    }

    pub fn only_term(&self) -> Option<&Value> {
        let is_single = self.is_listed() && self.members.len() == 1;
        is_single.then(|| self.terms().next()).flatten()
    }

    pub fn insert(&mut self, member: Member) {
        self.member_kinds = self.member_kinds | member.kind();
        Rc::make_mut(&mut self.members).insert(member);
    }

    pub fn add(&mut self, other: &Domain) {
        if self.members.is_empty() {
            (self.members, self.member_kinds) = (other.members.clone(), other.member_kinds);
        } else if !Rc::ptr_eq(&self.members, &other.members) {
            (other.members.iter()).for_each(|member| self.insert(member.clone()));
        }
        self.open = self.open | other.open;
        self.is_measured |= other.is_measured;
    }

    /// Returns the intersection, which is measured if this set is.
    pub fn within(&self, other: &Domain) -> Domain {
        if other.open == ANY {
            return self.clone();
        }
        let mut common = Domain::open(self.open & other.open).measured_if(self.is_measured);
        for (listed, filter) in [(self, other), (other, self)] {
            if listed.member_kinds.overlaps(filter.kinds()) {
                let members = listed.members.iter().filter(|one| filter.contains(one));
                members.for_each(|member| common.insert(member.clone()));
            }
        }
        common
    }
}
