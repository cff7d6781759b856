//! Converts the claims to discovered sensors.

use leafward_engine::{Time, Value};
use leafward_protocol::{Claim, History, Probe, Stage, Verdict};

use crate::field::{
    DecodeError, decode_duration, decode_each, decode_names, encode_duration, encode_names,
    encode_time, optional, required, required_time,
};
use crate::v1alpha1::{self as wire, claim};

impl From<&Claim> for wire::Claim {
    fn from(claim: &Claim) -> Self {
        let (stage, term, history) = match &claim.stage {
            Stage::Request => (claim::Stage::Request, 0, None),
            Stage::Appeal => (claim::Stage::Appeal, 0, None),
            Stage::Query { term } => (claim::Stage::Query, *term, None),
            Stage::Answer(Verdict::Admitted) => (claim::Stage::Admitted, 0, None),
            Stage::Answer(Verdict::Kept) => (claim::Stage::Kept, 0, None),
            Stage::Answer(Verdict::Moved { term, history }) => {
                (claim::Stage::Moved, *term, history.as_ref())
            }
            Stage::Answer(Verdict::NameTaken) => (claim::Stage::NameTaken, 0, None),
            Stage::Dismissal { term } => (claim::Stage::Dismissal, *term, None),
        };
        wire::Claim {
            sensor: (*claim.sensor).into(),
            stage: stage.into(),
            probe: claim.probe.as_ref().map(|probe| wire::Probe {
                time: Some(encode_time(probe.time)),
                age: Some(encode_duration(probe.age)),
                value: probe.value.as_ref().map(Into::into),
            }),
            way_back: encode_names(&claim.way_back),
            depth: claim.depth,
            term,
            history: history.map(|history| wire::History {
                readings_epoch: history.readings_epoch,
                length: Some(encode_duration(history.length)),
                readings: encode_timed(&history.readings),
            }),
        }
    }
}

impl TryFrom<wire::Claim> for Claim {
    type Error = DecodeError;

    fn try_from(claim: wire::Claim) -> Result<Self, DecodeError> {
        let term = claim.term;
        Ok(Claim {
            stage: match claim.stage() {
                claim::Stage::Request => Stage::Request,
                claim::Stage::Appeal => Stage::Appeal,
                claim::Stage::Query => Stage::Query { term },
                claim::Stage::Admitted => Stage::Answer(Verdict::Admitted),
                claim::Stage::Kept => Stage::Answer(Verdict::Kept),
                claim::Stage::Moved => Stage::Answer(Verdict::Moved {
                    term,
                    history: optional(claim.history)?,
                }),
                claim::Stage::NameTaken => Stage::Answer(Verdict::NameTaken),
                claim::Stage::Dismissal => Stage::Dismissal { term },
                claim::Stage::Unspecified => return Err(DecodeError::Missing("Claim.stage")),
            },
            sensor: claim.sensor.into(),
            probe: optional(claim.probe)?,
            way_back: decode_names(claim.way_back),
            depth: claim.depth,
        })
    }
}

impl TryFrom<wire::Probe> for Probe {
    type Error = DecodeError;

    fn try_from(probe: wire::Probe) -> Result<Self, DecodeError> {
        Ok(Probe {
            time: required_time(probe.time, "Probe.time")?,
            age: decode_duration(probe.age, "Probe.age")?.unwrap_or_default(),
            value: optional(probe.value)?,
        })
    }
}

impl TryFrom<wire::History> for History {
    type Error = DecodeError;

    fn try_from(history: wire::History) -> Result<Self, DecodeError> {
        Ok(History {
            readings_epoch: history.readings_epoch,
            length: decode_duration(history.length, "History.length")?.unwrap_or_default(),
            readings: decode_timed(history.readings)?,
        })
    }
}

pub(crate) fn encode_timed(readings: &[(Time, Value)]) -> Vec<wire::TimedValue> {
    let encode = |(time, value): &(Time, Value)| wire::TimedValue {
        time: Some(encode_time(*time)),
        value: Some(value.into()),
    };
    readings.iter().map(encode).collect()
}

pub(crate) fn decode_timed(
    readings: Vec<wire::TimedValue>,
) -> Result<Vec<(Time, Value)>, DecodeError> {
    decode_each(readings, |one| {
        let time = required_time(one.time, "TimedValue.time")?;
        Ok((time, required(one.value, "TimedValue.value")?))
    })
}
