//! Converts the kinds of field that many messages have: times, names, lists and keys.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{ConclusionKey, Time};
use prost_types::Timestamp;

const MICROS_PER_SECOND: i64 = 1_000_000;
const NANOS_PER_MICRO: i64 = 1_000;

/// Why a message is not valid. It names the field as `Message.field`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The field is unset. A kind that a later version has added looks the same.
    #[error("{0} is missing, or of a kind that this version does not know")]
    Missing(&'static str),
    #[error("{field} is invalid: {cause}")]
    Invalid { field: &'static str, cause: String },
}

impl DecodeError {
    pub(crate) fn invalid(field: &'static str, cause: impl ToString) -> Self {
        let cause = cause.to_string();
        DecodeError::Invalid { field, cause }
    }
}

impl From<DecodeError> for tonic::Status {
    fn from(error: DecodeError) -> Self {
        tonic::Status::invalid_argument(error.to_string())
    }
}

/// Decodes a field that must be set.
pub fn required<M, T>(message: Option<M>, field: &'static str) -> Result<T, DecodeError>
where
    T: TryFrom<M, Error = DecodeError>,
{
    message.ok_or(DecodeError::Missing(field))?.try_into()
}

/// Decodes a field that may be unset.
pub(crate) fn optional<M, T: TryFrom<M>>(message: Option<M>) -> Result<Option<T>, T::Error> {
    message.map(T::try_from).transpose()
}

/// Decodes each item of a repeated field with `decode`.
pub(crate) fn decode_each<M, T, C: FromIterator<T>>(
    messages: impl IntoIterator<Item = M>,
    decode: impl FnMut(M) -> Result<T, DecodeError>,
) -> Result<C, DecodeError> {
    messages.into_iter().map(decode).collect()
}

pub fn encode_all<'a, T, M: From<&'a T>>(items: &'a [T]) -> Vec<M> {
    items.iter().map(M::from).collect()
}

pub fn decode_all<M, T: TryFrom<M>>(messages: Vec<M>) -> Result<Vec<T>, T::Error> {
    messages.into_iter().map(T::try_from).collect()
}

pub(crate) fn encode_shared<'a, T, M: From<&'a T>>(items: &'a [Arc<T>]) -> Vec<M> {
    items.iter().map(|item| M::from(item)).collect()
}

pub(crate) fn decode_shared<M, T: TryFrom<M>>(messages: Vec<M>) -> Result<Vec<Arc<T>>, T::Error> {
    let decode = |message| T::try_from(message).map(Arc::new);
    messages.into_iter().map(decode).collect()
}

pub(crate) fn encode_names(names: &[Arc<str>]) -> Vec<String> {
    names.iter().map(|name| String::from(&**name)).collect()
}

pub(crate) fn decode_names(names: Vec<String>) -> Vec<Arc<str>> {
    names.into_iter().map(Arc::from).collect()
}

pub fn encode_time(time: Time) -> Timestamp {
    Timestamp {
        seconds: time.as_micros().div_euclid(MICROS_PER_SECOND),
        nanos: (time.as_micros().rem_euclid(MICROS_PER_SECOND) * NANOS_PER_MICRO) as i32,
    }
}

/// Truncates to whole microseconds.
pub fn decode_time(time: Timestamp) -> Time {
    let micros = time.seconds.saturating_mul(MICROS_PER_SECOND);
    Time::from_micros(micros.saturating_add(i64::from(time.nanos) / NANOS_PER_MICRO))
}

pub(crate) fn required_time(
    time: Option<Timestamp>,
    field: &'static str,
) -> Result<Time, DecodeError> {
    time.map(decode_time).ok_or(DecodeError::Missing(field))
}

pub(crate) fn encode_duration(duration: Duration) -> prost_types::Duration {
    prost_types::Duration {
        seconds: i64::try_from(duration.as_secs()).unwrap_or(i64::MAX),
        nanos: duration.subsec_nanos().cast_signed(),
    }
}

pub(crate) fn decode_duration(
    duration: Option<prost_types::Duration>,
    field: &'static str,
) -> Result<Option<Duration>, DecodeError> {
    let Some(duration) = duration else {
        return Ok(None);
    };
    match (duration.seconds.try_into(), duration.nanos.try_into()) {
        (Ok(seconds), Ok(nanos)) => Ok(Some(Duration::new(seconds, nanos))),
        _ => Err(DecodeError::invalid(field, "it is negative")),
    }
}

pub(crate) fn encode_key(key: &ConclusionKey) -> Vec<u8> {
    key.0.to_be_bytes().to_vec()
}

pub(crate) fn decode_key(bytes: Vec<u8>) -> Result<ConclusionKey, DecodeError> {
    let bytes = bytes
        .try_into()
        .map_err(|_| DecodeError::invalid("a conclusion's key", "it is not 16 bytes long"))?;
    Ok(ConclusionKey(u128::from_be_bytes(bytes)))
}
