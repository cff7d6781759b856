//! Decides what a step means for one conclusion.

use std::sync::Arc;

use super::conditions::Conditions;
use super::entry::{Entry, Origin};
use super::index::group_key;
use super::lifecycle::Trigger;
use super::presence::{Cause, Gaps, Inputs};
use crate::expression::Slot;
use crate::{
    Assignment, Conclusion, Group, Missing, Reason, Release, Status, Time, Unknown, Value,
};

/// One conclusion, with all that bears on it at the end of a step.
pub(super) struct Judge<'a> {
    pub identity: &'a [Option<Value>],
    pub entry: &'a Entry,
    pub assignment: &'a Assignment,
    pub key_slots: &'a [Slot],
    pub inputs: &'a Inputs,
    pub conditions: Option<&'a Conditions>,
    pub now: Time,
}

impl Judge<'_> {
    fn group(&self) -> Option<&Group> {
        let (key, groups) = (
            group_key(self.key_slots, self.identity),
            &self.assignment.groups,
        );
        let found = groups.binary_search_by(|group| group.key[..].cmp(&key));
        Some(&groups[found.ok()?])
    }

    /// Whether the rule's `after` lets the body hold.
    fn is_in_period(&self) -> bool {
        let periods = self.conditions.and_then(|own| own.periods.as_ref());
        periods.is_none_or(|periods| periods.is_open(self.identity))
    }

    fn holds(&self) -> bool {
        self.entry.solution_count > 0 && self.is_in_period()
    }

    fn gaps(&self, raised: &Conclusion) -> Gaps {
        let nothing_reported = Status::default();
        let status = raised.status.as_deref().unwrap_or(&nothing_reported);
        let gaps = self
            .group()
            .map(|group| self.inputs.gaps(group, Some(status)));
        gaps.unwrap_or_default()
    }

    pub fn trigger(&self) -> Trigger {
        let (source, now) = (&self.assignment.rule.source, self.now);
        if self.holds() {
            let hold_for = source.hold_for;
            return Trigger::Holds { now, hold_for };
        }
        match self
            .entry
            .state
            .raised()
            .and_then(|raised| self.release(raised))
        {
            Some((reason, missing)) => Trigger::Releases {
                release: Release {
                    since: now,
                    reason,
                    missing,
                },
                clear_after: source.alarm.clear_after,
            },
            None => Trigger::Lapses,
        }
    }

    /// Returns why a raised conclusion whose body does not hold is released, or `None` if it is not.
    fn release(&self, raised: &Conclusion) -> Option<Cause> {
        let matches = self
            .conditions
            .and_then(|own| own.clear_when_matches(self.identity));
        if !self.assignment.rule.source.alarm.holds {
            return match matches {
                Some(false) => self.gaps(raised).cause,
                _ => Some(self.cause(true)),
            };
        }
        let is_in_period = self.is_in_period();
        let is_kept = matches == Some(false)
            || (is_in_period && self.entry.last_known_count > 0)
            || ((is_in_period || matches.is_some()) && self.gaps(raised).has_lost);
        (!is_kept).then(|| self.cause(false))
    }

    /// Finds what has released the conclusion in this step.
    fn cause(&self, may_be_missing_data: bool) -> Cause {
        let origin = self.entry.origin;
        let plain = match origin {
            Some(Origin::Edit | Origin::Move) => Reason::Edited,
            Some(Origin::Restart) | None => Reason::Recovered,
        };
        let has_suspects = match origin {
            Some(origin) => origin != Origin::Edit,
            None => self.inputs.has_losses(),
        };
        let found = has_suspects
            .then(|| self.group())
            .flatten()
            .and_then(|group| {
                let missing = match origin {
                    _ if !may_be_missing_data => None,
                    // The inputs may have gone while no node ran the rule.
                    Some(_) => self.inputs.gaps(group, None).cause,
                    None => self.inputs.lost_sensors(group).cause,
                };
                missing.or_else(|| self.inputs.lost_conclusions(group, may_be_missing_data))
            });
        found.unwrap_or((plain, Missing::default()))
    }

    /// Returns a raised conclusion with the status that it has after this step.
    pub fn restated(&self, raised: &Arc<Conclusion>) -> Arc<Conclusion> {
        let may_be_unknown = self.assignment.rule.source.alarm.holds && !self.holds();
        let gaps = may_be_unknown.then(|| self.gaps(raised).cause).flatten();
        raised.with_status(|status| {
            if gaps.is_some() != status.unknown.is_some() {
                let since = self.now;
                status.unknown = gaps.map(|(_, missing)| Unknown { since, missing });
                status.change_count = status.change_count.wrapping_add(1);
            }
            if self.conditions.is_some_and(Conditions::watches_inputs)
                && let Some(group) = self.group()
            {
                self.inputs.update_reported(group, status);
            }
        })
    }
}
