//! The reasons for which a message gives no reading.

/// If a message's sensors have different causes, the one that is last here is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    NoSensor,
    Redelivered,
    Overlap,
    Retained,
    Absent,
    Null,
    NoValue,
    Outdated,
    // The causes from here on are refusals.
    Unreadable,
    TooLarge,
    BadTime,
    BadValue,
}

impl Cause {
    /// Each cause with its value of the label `cause`, which is public.
    pub const LABELS: [(Cause, &str); 12] = [
        (Cause::NoSensor, "no_sensor"),
        (Cause::Redelivered, "redelivered"),
        (Cause::Overlap, "overlap"),
        (Cause::Retained, "retained"),
        (Cause::Absent, "absent"),
        (Cause::Null, "null"),
        (Cause::NoValue, "no_value"),
        (Cause::Outdated, "outdated"),
        (Cause::Unreadable, "unreadable"),
        (Cause::TooLarge, "too_large"),
        (Cause::BadTime, "bad_time"),
        (Cause::BadValue, "bad_value"),
    ];

    /// Whether the message is an error, and so counts among the refused readings.
    pub fn is_refusal(self) -> bool {
        self >= Cause::Unreadable
    }
}
