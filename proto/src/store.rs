//! A node's records as keys and bytes, for any store.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_engine::{SeriesDelta, Time};
use leafward_protocol::{Holder, Record, RecordKey, Route, SavedChild, SavedUpstream};
use prost::Message;

use crate::field::{
    DecodeError, decode_all, decode_duration, decode_names, decode_time, encode_all,
    encode_duration, encode_names, encode_time, required,
};
use crate::v1alpha1::{self as wire, holder, stored_record::Kind};

/// Of the records that this version writes. It reads those of every earlier one.
pub const STORE_FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    #[error("a record has format {0}, from a later version; this one reads up to {STORE_FORMAT}")]
    LaterFormat(u32),
    #[error("a record is damaged: {0}")]
    Damaged(String),
}

/// Different keys give different texts. They never need to be read back.
pub fn encode_record_key(key: &RecordKey) -> String {
    let holder = |holder: &Holder| match holder {
        Holder::Own => "own".to_owned(),
        Holder::Child(name) => format!("child:{}:{name}", name.len()),
        Holder::Subtree => "subtree".to_owned(),
        Holder::Neighbour => "neighbour".to_owned(),
        Holder::Ledger => "ledger".to_owned(),
    };
    let way = |way: &Route| match way {
        Route::Parent => "parent",
        Route::Root => "root",
    };
    match key {
        RecordKey::Clock => "clock".to_owned(),
        RecordKey::Config => "config".to_owned(),
        RecordKey::EarlierContext => "earlier-context".to_owned(),
        RecordKey::SavedUpstream => "standing".to_owned(),
        RecordKey::Rule(name) => format!("rule/{name}"),
        RecordKey::Sinks(rule) => format!("sinks/{rule}"),
        RecordKey::Child(name) => format!("child/{name}"),
        RecordKey::Groups(of, rule) => format!("groups/{}/{rule}", holder(of)),
        RecordKey::Conclusion(of, key) => format!("conclusion/{}/{:032x}", holder(of), key.0),
        RecordKey::Parcel(to, serial) => format!("parcel/{}/{serial:016x}", way(to)),
        RecordKey::LastParcel(to, node) => format!("last-parcel/{}/{node}", way(to)),
        RecordKey::Readings(serial) => format!("readings/{serial:016x}"),
    }
}

pub fn encode_record(record: &Record) -> Vec<u8> {
    let stored = wire::StoredRecord {
        format: STORE_FORMAT,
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
            Record::SavedUpstream(standing) => Kind::Standing((&**standing).into()),
            Record::Rule(spec) => Kind::Rule((&**spec).into()),
            Record::Sinks { rule, sinks } => Kind::Sinks(wire::StoredSinks {
                rule: (**rule).into(),
                sinks: encode_all(sinks),
            }),
            Record::Child(child) => Kind::Child(wire::StoredChild {
                name: (*child.name).into(),
                has_timed_out: child.has_timed_out,
                is_overruled: child.is_overruled,
                owes_conclusions: child.owes_conclusions,
                announcement: child.announcement.as_ref().map(Into::into),
                said: Some((&child.said).into()),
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
            Record::Parcel {
                way,
                serial,
                mark,
                events,
                late_events,
            } => Kind::Parcel(wire::StoredParcel {
                is_express: *way == Route::Root,
                serial: *serial,
                mark: *mark,
                events: encode_all(events),
                late_events: encode_all(late_events),
            }),
            Record::LastParcel { way, node, mark } => Kind::LastParcel(wire::StoredMark {
                is_express: *way == Route::Root,
                node: (**node).into(),
                mark: *mark,
            }),
            Record::Readings { serial, stretches } => Kind::Readings(wire::StoredReadings {
                serial: *serial,
                stretches: encode_all(stretches),
            }),
        }
    }
}

impl TryFrom<Kind> for Record {
    type Error = DecodeError;

    fn try_from(kind: Kind) -> Result<Self, DecodeError> {
        let way = |is_express| {
            if is_express {
                Route::Root
            } else {
                Route::Parent
            }
        };
        Ok(match kind {
            Kind::Clock(time) => Record::Clock(decode_time(time)),
            Kind::Config(config) => Record::Config(Arc::new(config.try_into()?)),
            Kind::EarlierContext(context) => Record::EarlierContext(Arc::new(context.try_into()?)),
            Kind::Standing(standing) => Record::SavedUpstream(Arc::new(standing.try_into()?)),
            Kind::Rule(spec) => Record::Rule(Arc::new(spec.try_into()?)),
            Kind::Sinks(stored) => Record::Sinks {
                rule: stored.rule.into(),
                sinks: decode_all(stored.sinks)?,
            },
            Kind::Child(child) => Record::Child(Arc::new(SavedChild {
                name: child.name.into(),
                has_timed_out: child.has_timed_out,
                is_overruled: child.is_overruled,
                owes_conclusions: child.owes_conclusions,
                announcement: child.announcement.map(TryInto::try_into).transpose()?,
                said: required(child.said, "StoredChild.said")?,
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
            Kind::Parcel(stored) => Record::Parcel {
                way: way(stored.is_express),
                serial: stored.serial,
                mark: stored.mark,
                events: decode_all(stored.events)?,
                late_events: decode_all(stored.late_events)?,
            },
            Kind::LastParcel(stored) => Record::LastParcel {
                way: way(stored.is_express),
                node: stored.node.into(),
                mark: stored.mark,
            },
            Kind::Readings(stored) => Record::Readings {
                serial: stored.serial,
                stretches: decode_all(stored.stretches)?,
            },
        })
    }
}

impl From<&SavedUpstream> for wire::StoredStanding {
    fn from(standing: &SavedUpstream) -> Self {
        let aliases = standing.aliases.iter().map(|(rule, names)| {
            let names = encode_names(names);
            ((**rule).into(), wire::StoredAliases { names })
        });
        let names = |set: &BTreeSet<Arc<str>>| set.iter().map(|name| (**name).into()).collect();
        wire::StoredStanding {
            memory: standing.memory,
            is_instructed: standing.is_instructed,
            has_rules: standing.has_rules,
            planned_revision: standing.planned_revision,
            demand: encode_all(&standing.demand),
            parent_said: Some((&standing.parent_said).into()),
            aliases: aliases.collect(),
            lost_to_parent_count: standing.lost_to_parent_count,
            lost_to_root_count: standing.lost_to_root_count,
            withdrawals_to_parent: names(&standing.withdrawals_to_parent),
            withdrawals_to_root: names(&standing.withdrawals_to_root),
        }
    }
}

impl TryFrom<wire::StoredStanding> for SavedUpstream {
    type Error = DecodeError;

    fn try_from(standing: wire::StoredStanding) -> Result<Self, DecodeError> {
        let aliases = standing
            .aliases
            .into_iter()
            .map(|(rule, aliases)| (rule.into(), decode_names(aliases.names)));
        Ok(SavedUpstream {
            memory: standing.memory,
            is_instructed: standing.is_instructed,
            has_rules: standing.has_rules,
            planned_revision: standing.planned_revision,
            demand: decode_all(standing.demand)?,
            parent_said: required(standing.parent_said, "StoredStanding.parent_said")?,
            aliases: aliases.collect(),
            lost_to_parent_count: standing.lost_to_parent_count,
            lost_to_root_count: standing.lost_to_root_count,
            withdrawals_to_parent: BTreeSet::from_iter(decode_names(
                standing.withdrawals_to_parent,
            )),
            withdrawals_to_root: BTreeSet::from_iter(decode_names(standing.withdrawals_to_root)),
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
    fn from(stretch: &SeriesDelta) -> Self {
        let times_us = stretch.readings.iter().map(|(time, _)| time.as_micros());
        let gaps_us = times_us.scan(0, |last_us, time_us| {
            Some(time_us - std::mem::replace(last_us, time_us))
        });
        let values = stretch.readings.iter().map(|(_, value)| value.into());
        wire::Stretch {
            sensor: (*stretch.sensor).into(),
            history: (!stretch.history.is_zero()).then(|| encode_duration(stretch.history)),
            kept_from_us: stretch.kept_from.as_micros(),
            gaps_us: gaps_us.collect(),
            values: values.collect(),
        }
    }
}

impl TryFrom<wire::Stretch> for SeriesDelta {
    type Error = DecodeError;

    fn try_from(stretch: wire::Stretch) -> Result<Self, DecodeError> {
        if stretch.gaps_us.len() != stretch.values.len() {
            let cause = "there must be one for each time";
            return Err(DecodeError::invalid("Stretch.values", cause));
        }
        let times = stretch.gaps_us.into_iter().scan(0i64, |time_us, gap_us| {
            *time_us = time_us.saturating_add(gap_us);
            Some(Time::from_micros(*time_us))
        });
        Ok(SeriesDelta {
            sensor: stretch.sensor.into(),
            history: decode_duration(stretch.history, "Stretch.history")?.unwrap_or_default(),
            kept_from: Time::from_micros(stretch.kept_from_us),
            readings: times.zip(decode_all(stretch.values)?).collect(),
        })
    }
}
