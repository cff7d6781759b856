//! Sets of values for one placeholder, stored as a list or as the complement of a list.

use std::ops::Range;

use crate::temporal::model::State;

#[derive(Default)]
pub struct ValueSet {
    /// The listed values are sorted.
    pub listed: Vec<State>,
    /// If this is true, the set contains every value except the listed ones.
    pub is_complement: bool,
}

impl ValueSet {
    pub fn of(listed: Vec<State>) -> Self {
        ValueSet {
            listed,
            is_complement: false,
        }
    }

    pub fn all_if(is_all: bool) -> Self {
        ValueSet {
            listed: Vec::new(),
            is_complement: is_all,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty() && !self.is_complement
    }

    pub fn complement(mut self) -> Self {
        self.is_complement = !self.is_complement;
        self
    }

    pub fn intersection(self, other: Self) -> Self {
        let mut union = Union::default();
        union.add(self.complement());
        union.add(other.complement());
        union.finish().complement()
    }

    pub fn within(self, range: Range<State>) -> Box<dyn Iterator<Item = State>> {
        let mut listed = self.listed;
        if self.is_complement {
            return Box::new(range.filter(move |it| listed.binary_search(it).is_err()));
        }
        listed.retain(|it| range.contains(it));
        Box::new(listed.into_iter())
    }
}

/// Accumulates the union of many sets, at a cost that depends only on the lengths of their lists.
#[derive(Default)]
pub struct Union {
    included: Vec<State>,
    /// The length of `included` after it was last deduplicated.
    distinct_count: usize,
    /// The values that every complement set so far excludes, or `None` before the first such set.
    excluded: Option<Vec<State>>,
}

impl Union {
    pub fn add(&mut self, set: ValueSet) {
        match (&mut self.excluded, set.is_complement) {
            (_, false) => self.included.extend(set.listed),
            (None, true) => self.excluded = Some(set.listed),
            (Some(excluded), true) => excluded.retain(|it| set.listed.binary_search(it).is_ok()),
        }
        if self.included.len() > 2 * self.distinct_count + 1024 {
            self.deduplicate();
        }
    }

    pub fn is_all(&self) -> bool {
        self.excluded.as_ref().is_some_and(Vec::is_empty)
    }

    fn deduplicate(&mut self) {
        self.included.sort_unstable();
        self.included.dedup();
        self.distinct_count = self.included.len();
    }

    pub fn finish(mut self) -> ValueSet {
        self.deduplicate();
        let Some(mut excluded) = self.excluded else {
            return ValueSet::of(self.included);
        };
        excluded.retain(|it| self.included.binary_search(it).is_err());
        ValueSet::of(excluded).complement()
    }
}
