//! Converts a node's records to keys and bytes, for any key-value store.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_engine::{SeriesDelta, Time};
use leafward_protocol::{Holder, Record, RecordKey, Route, SavedChild, SavedSensor, SavedUpstream};
use prost::Message;

use crate::claim::{decode_timed, encode_timed};
use crate::failover::{decode_attachments, encode_attachments};
use crate::field::{
    DecodeError, decode_all, decode_duration, decode_key, decode_names, decode_time, encode_all,
    encode_duration, encode_key, encode_names, encode_time, optional, required, required_time,
};
use crate::v1alpha1::{self as wire, holder, stored_record::Kind, stored_seen_events::Run};

/// The latest format that this version reads and writes. Each record has the earliest that holds it.
pub const STORE_FORMAT: u32 = 3;

#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    #[error("a record has format {0}, from a later version; this one reads up to {STORE_FORMAT}")]
    LaterFormat(u32),
    #[error("a record is damaged: {0}")]
    Damaged(String),
}

/// Different keys give different strings, which are never decoded. The strings are part of the
/// stored format, so they must not change.
pub fn encode_record_key(key: &RecordKey) -> String {
    let holder = |holder: &Holder| match holder {
        Holder::Own => "own".to_owned(),
        Holder::Child(name) => format!("child:{}:{name}", name.len()),
        Holder::Subtree => "subtree".to_owned(),
        Holder::Neighbour => "neighbour".to_owned(),
        Holder::Ledger => "ledger".to_owned(),
    };
    let route = |route: &Route| match route {
        Route::Parent => "parent",
        Route::Root => "root",
    };
    match key {
        RecordKey::Clock => "clock".to_owned(),
        RecordKey::Config => "config".to_owned(),
        RecordKey::EarlierContext => "earlier-context".to_owned(),
        RecordKey::SavedUpstream => "standing".to_owned(),
        RecordKey::Attachments => "attachments".to_owned(),
        RecordKey::SeenEvents(to, node) => format!("seen-events/{}/{node}", route(to)),
        RecordKey::SupersededCount => "superseded-count".to_owned(),
        RecordKey::Clear(slot) => format!("clear/{slot}"),
        RecordKey::Discovered(name) => format!("discovered/{name}"),
        RecordKey::Rule(name) => format!("rule/{name}"),
        RecordKey::Sinks(rule) => format!("sinks/{rule}"),
        RecordKey::Child(name) => format!("child/{name}"),
        RecordKey::Groups(of, rule) => format!("groups/{}/{rule}", holder(of)),
        RecordKey::Conclusion(of, key) => format!("conclusion/{}/{:032x}", holder(of), key.0),
        RecordKey::EventBatch(to, serial) => format!("parcel/{}/{serial:016x}", route(to)),
        RecordKey::LastMark(to, node) => format!("last-parcel/{}/{node}", route(to)),
        RecordKey::Readings(serial) => format!("readings/{serial:016x}"),
    }
}

pub fn encode_record(record: &Record) -> Vec<u8> {
    let stored = wire::StoredRecord {
        format: match record {
            Record::Attachments(_)
            | Record::SeenEvents { .. }
            | Record::SupersededCount(_)
            | Record::Clear { .. } => 3,
            Record::Discovered(_) => 2,
            _ => 1,
        },
        kind: Some(record.into()),
    };
    stored.encode_to_vec()
}

pub fn decode_record(bytes: &[u8]) -> Result<Record, RecordError> {
    let damaged = |cause: &dyn ToString| RecordError::Damaged(cause.to_string());
    let stored = wire::StoredRecord::decode(bytes).map_err(|cause| damaged(&cause))?;
    if stored.format > STORE_FORMAT {
        return Err(RecordError::LaterFormat(stored.format));
    }
    required(stored.kind, "StoredRecord.kind").map_err(|cause| damaged(&cause))
}

impl From<&Record> for Kind {
    fn from(record: &Record) -> Self {
        match record {
            Record::Clock(time) => Kind::Clock(encode_time(*time)),
            Record::Config(config) => Kind::Config((&**config).into()),
            Record::EarlierContext(context) => Kind::EarlierContext((&**context).into()),
            Record::SavedUpstream(saved) => Kind::Standing((&**saved).into()),
            Record::Attachments(all) => Kind::Attachments(encode_attachments(all)),
            Record::SeenEvents { route, node, runs } => Kind::SeenEvents(wire::StoredSeenEvents {
                is_express: *route == Route::Root,
                node: (**node).into(),
                runs: runs
                    .iter()
                    .map(|&(first, last)| Run { first, last })
                    .collect(),
            }),
            Record::SupersededCount(count) => Kind::SupersededCount(*count),
            Record::Clear { serial, key, since } => Kind::Clear(wire::StoredClear {
                serial: *serial,
                key: encode_key(key),
                since: Some(encode_time(*since)),
            }),
            Record::Discovered(saved) => Kind::Discovered(wire::StoredSensor {
                sensor: Some((&*saved.sensor).into()),
                term: saved.term,
                readings_epoch: saved.readings_epoch,
                forget_after: saved.forget_after.map(encode_duration),
                held: encode_timed(&saved.held),
            }),
            Record::Rule(spec) => Kind::Rule((&**spec).into()),
            Record::Sinks { rule, sinks } => Kind::Sinks(wire::StoredSinks {
                rule: (**rule).into(),
                sinks: encode_all(sinks),
            }),
            Record::Child(child) => Kind::Child(wire::StoredChild {
                name: (*child.name).into(),
                has_timed_out: child.has_timed_out,
                is_overruled: child.has_revoked_groups,
                owes_conclusions: child.owes_conclusions,
                announcement: child.announcement.as_deref().map(Into::into),
                said: Some((&child.description).into()),
            }),
            Record::Groups { holder, assignment } => Kind::Groups(wire::StoredGroups {
                holder: Some(holder.into()),
                assignment: Some(assignment.into()),
            }),
            Record::Conclusion {
                holder,
                conclusion,
                is_withdrawn,
            } => Kind::Conclusion(wire::StoredConclusion {
                holder: Some(holder.into()),
                conclusion: Some((&**conclusion).into()),
                is_withdrawn: *is_withdrawn,
            }),
            Record::EventBatch {
                route,
                serial,
                mark,
                events,
                late_events,
            } => Kind::Parcel(wire::StoredParcel {
                is_express: *route == Route::Root,
                serial: *serial,
                mark: *mark,
                events: encode_all(events),
                late_events: encode_all(late_events),
            }),
            Record::LastMark { route, node, mark } => Kind::LastParcel(wire::StoredMark {
                is_express: *route == Route::Root,
                node: (**node).into(),
                mark: *mark,
            }),
            Record::Readings { serial, deltas } => Kind::Readings(wire::StoredReadings {
                serial: *serial,
                stretches: encode_all(deltas),
            }),
        }
    }
}

impl TryFrom<Kind> for Record {
    type Error = DecodeError;

    fn try_from(kind: Kind) -> Result<Self, DecodeError> {
        let route = |is_root| if is_root { Route::Root } else { Route::Parent };
        Ok(match kind {
            Kind::Clock(time) => Record::Clock(decode_time(time)),
            Kind::Config(config) => Record::Config(Arc::new(config.try_into()?)),
            Kind::EarlierContext(context) => Record::EarlierContext(Arc::new(context.try_into()?)),
            Kind::Standing(saved) => Record::SavedUpstream(Arc::new(saved.try_into()?)),
            Kind::Attachments(all) => Record::Attachments(decode_attachments(all)),
            Kind::SeenEvents(stored) => Record::SeenEvents {
                route: route(stored.is_express),
                node: stored.node.into(),
                runs: stored
                    .runs
                    .iter()
                    .map(|run| (run.first, run.last))
                    .collect(),
            },
            Kind::SupersededCount(count) => Record::SupersededCount(count),
            Kind::Clear(stored) => Record::Clear {
                serial: stored.serial,
                key: decode_key(stored.key)?,
                since: required_time(stored.since, "StoredClear.since")?,
            },
            Kind::Discovered(stored) => Record::Discovered(SavedSensor {
                sensor: Arc::new(required(stored.sensor, "StoredSensor.sensor")?),
                term: stored.term,
                readings_epoch: stored.readings_epoch,
                forget_after: decode_duration(stored.forget_after, "StoredSensor.forget_after")?,
                held: decode_timed(stored.held)?,
            }),
            Kind::Rule(spec) => Record::Rule(Arc::new(spec.try_into()?)),
            Kind::Sinks(stored) => Record::Sinks {
                rule: stored.rule.into(),
                sinks: decode_all(stored.sinks)?,
            },
            Kind::Child(child) => Record::Child(Arc::new(SavedChild {
                name: child.name.into(),
                has_timed_out: child.has_timed_out,
                has_revoked_groups: child.is_overruled,
                owes_conclusions: child.owes_conclusions,
                announcement: optional(child.announcement)?.map(Arc::new),
                description: required(child.said, "StoredChild.said")?,
            })),
            Kind::Groups(stored) => Record::Groups {
                holder: required(stored.holder, "StoredGroups.holder")?,
                assignment: required(stored.assignment, "StoredGroups.assignment")?,
            },
            Kind::Conclusion(stored) => Record::Conclusion {
                holder: required(stored.holder, "StoredConclusion.holder")?,
                conclusion: Arc::new(required(stored.conclusion, "StoredConclusion.conclusion")?),
                is_withdrawn: stored.is_withdrawn,
            },
            Kind::Parcel(stored) => Record::EventBatch {
                route: route(stored.is_express),
                serial: stored.serial,
                mark: stored.mark,
                events: decode_all(stored.events)?,
                late_events: decode_all(stored.late_events)?,
            },
            Kind::LastParcel(stored) => Record::LastMark {
                route: route(stored.is_express),
                node: stored.node.into(),
                mark: stored.mark,
            },
            Kind::Readings(stored) => Record::Readings {
                serial: stored.serial,
                deltas: decode_all(stored.stretches)?,
            },
        })
    }
}

impl From<&SavedUpstream> for wire::StoredStanding {
    fn from(saved: &SavedUpstream) -> Self {
        let aliases = saved.aliases.iter().map(|(rule, names)| {
            let names = encode_names(names);
            ((**rule).into(), wire::StoredAliases { names })
        });
        let names = |set: &BTreeSet<Arc<str>>| set.iter().map(|name| (**name).into()).collect();
        wire::StoredStanding {
            memory: saved.readings_epoch,
            is_instructed: saved.is_assigned,
            has_rules: saved.has_rules,
            planned_revision: saved.planned_revision,
            demand: encode_all(&saved.demand),
            parent_said: Some((&saved.parent_description).into()),
            aliases: aliases.collect(),
            lost_to_parent_count: saved.lost_to_parent_count,
            lost_to_root_count: saved.lost_to_root_count,
            withdrawals_to_parent: names(&saved.withdrawals_to_parent),
            withdrawals_to_root: names(&saved.withdrawals_to_root),
        }
    }
}

impl TryFrom<wire::StoredStanding> for SavedUpstream {
    type Error = DecodeError;

    fn try_from(saved: wire::StoredStanding) -> Result<Self, DecodeError> {
        let aliases = saved.aliases.into_iter();
        let aliases = aliases.map(|(rule, list)| (rule.into(), decode_names(list.names)));
        let names = |list| BTreeSet::from_iter(decode_names(list));
        Ok(SavedUpstream {
            readings_epoch: saved.memory,
            is_assigned: saved.is_instructed,
            has_rules: saved.has_rules,
            planned_revision: saved.planned_revision,
            demand: decode_all(saved.demand)?,
            parent_description: required(saved.parent_said, "StoredStanding.parent_said")?,
            aliases: aliases.collect(),
            lost_to_parent_count: saved.lost_to_parent_count,
            lost_to_root_count: saved.lost_to_root_count,
            withdrawals_to_parent: names(saved.withdrawals_to_parent),
            withdrawals_to_root: names(saved.withdrawals_to_root),
        })
    }
}

impl From<&Holder> for wire::Holder {
    fn from(holder: &Holder) -> Self {
        let (kind, child) = match holder {
            Holder::Own => (holder::Kind::Own, ""),
            Holder::Child(name) => (holder::Kind::Child, &**name),
            Holder::Subtree => (holder::Kind::Subtree, ""),
            Holder::Neighbour => (holder::Kind::Neighbour, ""),
            Holder::Ledger => (holder::Kind::Ledger, ""),
        };
        wire::Holder {
            kind: kind.into(),
            child: child.into(),
        }
    }
}

impl TryFrom<wire::Holder> for Holder {
    type Error = DecodeError;

    fn try_from(holder: wire::Holder) -> Result<Self, DecodeError> {
        Ok(match holder.kind() {
            holder::Kind::Own => Holder::Own,
            holder::Kind::Child => Holder::Child(holder.child.into()),
            holder::Kind::Subtree => Holder::Subtree,
            holder::Kind::Neighbour => Holder::Neighbour,
            holder::Kind::Ledger => Holder::Ledger,
            holder::Kind::Unspecified => return Err(DecodeError::Missing("Holder.kind")),
        })
    }
}

impl From<&SeriesDelta> for wire::Stretch {
    fn from(delta: &SeriesDelta) -> Self {
        let times_us = delta.readings.iter().map(|(time, _)| time.as_micros());
        let gaps_us = times_us.scan(0, |last_us, time_us| {
            Some(time_us - std::mem::replace(last_us, time_us))
        });
        let values = delta.readings.iter().map(|(_, value)| value.into());
        wire::Stretch {
            sensor: (*delta.sensor).into(),
            history: (!delta.history.is_zero()).then(|| encode_duration(delta.history)),
            kept_from_us: delta.kept_from.as_micros(),
            gaps_us: gaps_us.collect(),
            values: values.collect(),
            is_withdrawn: delta.is_withdrawn,
        }
    }
}

impl TryFrom<wire::Stretch> for SeriesDelta {
    type Error = DecodeError;

    fn try_from(delta: wire::Stretch) -> Result<Self, DecodeError> {
        if delta.gaps_us.len() != delta.values.len() {
            let cause = "there must be one for each time";
            return Err(DecodeError::invalid("Stretch.values", cause));
        }
        let times = delta.gaps_us.into_iter().scan(0i64, |time_us, gap_us| {
            *time_us = time_us.saturating_add(gap_us);
            Some(Time::from_micros(*time_us))
        });
        Ok(SeriesDelta {
            sensor: delta.sensor.into(),
            history: decode_duration(delta.history, "Stretch.history")?.unwrap_or_default(),
            kept_from: Time::from_micros(delta.kept_from_us),
            readings: times.zip(decode_all(delta.values)?).collect(),
            is_withdrawn: delta.is_withdrawn,
        })
    }
}
