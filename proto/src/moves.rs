//! Converts what nodes say about groups that move: offers under load, and how far a group has read.

use std::sync::Arc;

use leafward_engine::{GroupKey, Time};
use leafward_protocol::{Cursor, LoadReport, Offer};

use crate::field::{DecodeError, decode_all, decode_each, encode_all, encode_time, required_time};
use crate::v1alpha1 as wire;

fn encode_group(rule: &str, key: &GroupKey) -> Option<wire::GroupReference> {
    Some(wire::GroupReference {
        rule: rule.into(),
        key: Some(key.into()),
    })
}

fn decode_group(
    group: Option<wire::GroupReference>,
    field: &'static str,
) -> Result<(Arc<str>, GroupKey), DecodeError> {
    let group = group.ok_or(DecodeError::Missing(field))?;
    let key = decode_all(group.key.unwrap_or_default().values)?;
    Ok((group.rule.into(), key))
}

pub(crate) fn encode_sensor_times(times: &[(Arc<str>, Time)]) -> Vec<wire::SensorTime> {
    let encode = |(sensor, time): &(Arc<str>, Time)| wire::SensorTime {
        sensor: (**sensor).into(),
        time: Some(encode_time(*time)),
    };
    times.iter().map(encode).collect()
}

pub(crate) fn decode_sensor_times(
    times: Vec<wire::SensorTime>,
) -> Result<Vec<(Arc<str>, Time)>, DecodeError> {
    decode_each(times, |one| {
        Ok((
            one.sensor.into(),
            required_time(one.time, "SensorTime.time")?,
        ))
    })
}

impl From<&Cursor> for wire::Cursor {
    fn from(cursor: &Cursor) -> Self {
        wire::Cursor {
            group: encode_group(&cursor.rule, &cursor.key),
            released_at: Some(encode_time(cursor.released_at)),
            seen: encode_sensor_times(&cursor.seen),
        }
    }
}

impl TryFrom<wire::Cursor> for Cursor {
    type Error = DecodeError;

    fn try_from(cursor: wire::Cursor) -> Result<Self, DecodeError> {
        let (rule, key) = decode_group(cursor.group, "Cursor.group")?;
        let mut seen = decode_sensor_times(cursor.seen)?;
        seen.sort();
        Ok(Cursor {
            rule,
            key,
            released_at: required_time(cursor.released_at, "Cursor.released_at")?,
            seen,
        })
    }
}

impl From<&LoadReport> for wire::LoadReport {
    fn from(report: &LoadReport) -> Self {
        wire::LoadReport {
            percent: report.percent.into(),
            offers: encode_all(&report.offers),
        }
    }
}

impl TryFrom<wire::LoadReport> for LoadReport {
    type Error = DecodeError;

    fn try_from(report: wire::LoadReport) -> Result<Self, DecodeError> {
        Ok(LoadReport {
            percent: decode_percent(report.percent),
            offers: decode_all(report.offers)?,
        })
    }
}

pub(crate) fn decode_percent(percent: u32) -> u8 {
    percent.min(100) as u8
}

impl From<&Offer> for wire::Offer {
    fn from(offer: &Offer) -> Self {
        wire::Offer {
            group: encode_group(&offer.rule, &offer.key),
            saving: offer.saving,
            input_rate: offer.input_rate,
        }
    }
}

impl TryFrom<wire::Offer> for Offer {
    type Error = DecodeError;

    fn try_from(offer: wire::Offer) -> Result<Self, DecodeError> {
        let (rule, key) = decode_group(offer.group, "Offer.group")?;
        let measure = |value: f64, field| {
            let is_valid = value.is_finite() && value >= 0.0;
            let error = || DecodeError::invalid(field, "it is negative, or not a finite number");
            is_valid.then_some(value).ok_or_else(error)
        };
        Ok(Offer {
            rule,
            key,
            saving: measure(offer.saving, "Offer.saving")?,
            input_rate: measure(offer.input_rate, "Offer.input_rate")?,
        })
    }
}
