//! Converts a rule's settings as an alarm, and what they add to conclusions and events.

use std::sync::Arc;

use leafward_engine::{After, Alarm, Annotations, Reason, Release, Severity, Status, Unknown};

use crate::event::{decode_bindings, encode_bindings};
use crate::field::{
    DecodeError, decode_duration, decode_names, encode_duration, encode_names, encode_time,
    optional, required_time,
};
use crate::v1alpha1 as wire;

pub fn encode_severity(severity: Option<Severity>) -> wire::Severity {
    match severity {
        None => wire::Severity::Unspecified,
        Some(Severity::Info) => wire::Severity::Info,
        Some(Severity::Warning) => wire::Severity::Warning,
        Some(Severity::Critical) => wire::Severity::Critical,
    }
}

pub fn decode_severity(severity: wire::Severity) -> Option<Severity> {
    match severity {
        wire::Severity::Unspecified => None,
        wire::Severity::Info => Some(Severity::Info),
        wire::Severity::Warning => Some(Severity::Warning),
        wire::Severity::Critical => Some(Severity::Critical),
    }
}

pub fn encode_reason(reason: Option<Reason>) -> wire::Reason {
    match reason {
        None => wire::Reason::Unspecified,
        Some(Reason::Recovered) => wire::Reason::Recovered,
        Some(Reason::Expired) => wire::Reason::Expired,
        Some(Reason::Unreachable) => wire::Reason::Unreachable,
        Some(Reason::Edited) => wire::Reason::Edited,
        Some(Reason::Deleted) => wire::Reason::Deleted,
    }
}

pub fn decode_reason(reason: wire::Reason) -> Option<Reason> {
    match reason {
        wire::Reason::Unspecified => None,
        wire::Reason::Recovered => Some(Reason::Recovered),
        wire::Reason::Expired => Some(Reason::Expired),
        wire::Reason::Unreachable => Some(Reason::Unreachable),
        wire::Reason::Edited => Some(Reason::Edited),
        wire::Reason::Deleted => Some(Reason::Deleted),
    }
}

/// Returns `None` if the rule has nothing but labels, which an older agent may safely ignore.
pub fn encode_alarm(alarm: &Alarm) -> Option<wire::Alarm> {
    let encode_after = |after: &After| wire::After {
        rule: (*after.rule).into(),
        is_clear: after.is_clear,
        within: Some(encode_duration(after.within)),
    };
    let encoded = wire::Alarm {
        clear_when: alarm.clear_when.clone(),
        clear_after: (!alarm.clear_after.is_zero()).then(|| encode_duration(alarm.clear_after)),
        after: alarm.after.as_ref().map(encode_after),
        holds: alarm.holds,
        gives_readings: alarm.gives_readings,
        is_metric: alarm.is_metric,
        message: alarm.message.clone(),
        severity: encode_severity(alarm.severity).into(),
    };
    (encoded != wire::Alarm::default()).then_some(encoded)
}

/// The labels are left empty.
impl TryFrom<wire::Alarm> for Alarm {
    type Error = DecodeError;

    fn try_from(alarm: wire::Alarm) -> Result<Self, DecodeError> {
        Ok(Alarm {
            severity: decode_severity(alarm.severity()),
            clear_when: alarm.clear_when,
            clear_after: decode_duration(alarm.clear_after, "Alarm.clear_after")?
                .unwrap_or_default(),
            after: optional(alarm.after)?,
            holds: alarm.holds,
            gives_readings: alarm.gives_readings,
            is_metric: alarm.is_metric,
            message: alarm.message,
            labels: Arc::default(),
        })
    }
}

impl TryFrom<wire::After> for After {
    type Error = DecodeError;

    fn try_from(after: wire::After) -> Result<Self, DecodeError> {
        Ok(After {
            rule: after.rule.into(),
            is_clear: after.is_clear,
            within: decode_duration(after.within, "After.within")?
                .ok_or(DecodeError::Missing("After.within"))?,
        })
    }
}

impl From<&Annotations> for wire::Annotations {
    fn from(annotations: &Annotations) -> Self {
        wire::Annotations {
            message: annotations.message.clone(),
            details: encode_bindings(&annotations.details),
            severity: encode_severity(annotations.severity).into(),
            labels: (*annotations.labels).clone(),
        }
    }
}

impl TryFrom<wire::Annotations> for Annotations {
    type Error = DecodeError;

    fn try_from(annotations: wire::Annotations) -> Result<Self, DecodeError> {
        Ok(Annotations {
            severity: decode_severity(annotations.severity()),
            message: annotations.message,
            details: decode_bindings(annotations.details)?,
            labels: Arc::new(annotations.labels),
        })
    }
}

impl From<&Status> for wire::ConclusionStatus {
    fn from(status: &Status) -> Self {
        wire::ConclusionStatus {
            unknown: status.unknown.as_ref().map(|unknown| wire::Unknown {
                since: Some(encode_time(unknown.since)),
                missing: encode_names(unknown.missing.names()),
            }),
            release: status.release.as_ref().map(|release| wire::Release {
                since: Some(encode_time(release.since)),
                reason: encode_reason(Some(release.reason)).into(),
                missing: encode_names(release.missing.names()),
            }),
            reported: encode_names(status.reported.names()),
            unreported_count: status.unreported_count,
            change_count: status.change_count,
        }
    }
}

impl TryFrom<wire::ConclusionStatus> for Status {
    type Error = DecodeError;

    fn try_from(status: wire::ConclusionStatus) -> Result<Self, DecodeError> {
        let names = |names| decode_names(names).into_iter().collect();
        let unknown = status.unknown.map(|unknown| {
            Ok(Unknown {
                since: required_time(unknown.since, "Unknown.since")?,
                missing: names(unknown.missing),
            })
        });
        let release = status.release.map(|release| {
            Ok(Release {
                since: required_time(release.since, "Release.since")?,
                reason: decode_reason(release.reason())
                    .ok_or(DecodeError::Missing("Release.reason"))?,
                missing: names(release.missing),
            })
        });
        Ok(Status {
            unknown: unknown.transpose()?,
            release: release.transpose()?,
            reported: names(status.reported),
            unreported_count: status.unreported_count,
            change_count: status.change_count,
        })
    }
}
