//! The reason codes with which a broker refuses something, in words for a status.

use super::Version;

/// In MQTT 5 and in a SUBACK packet, the codes from this one up are refusals.
pub const FIRST_REFUSAL: u8 = 0x80;
pub const MALFORMED_PACKET: u8 = 0x81;
pub const UNSUPPORTED_VERSION: u8 = 0x84;
pub const PACKET_TOO_LARGE: u8 = 0x95;
pub const PAYLOAD_FORMAT_INVALID: u8 = 0x99;

pub fn describe(code: u8) -> String {
    let words = match code {
        0x00 | FIRST_REFUSAL => "it gives no reason",
        0x87 => "not authorized; check the broker's access control list",
        0x88 | 0x89 => "it is unavailable",
        0x8a => "the client is banned",
        0x8b => "it is shutting down",
        0x8d => "the agent's pings came too late",
        0x8e => "another client has the same id, such as an agent with a copy of this state",
        0x8f | 0x90 => "it does not accept the topic",
        PACKET_TOO_LARGE => "the message is too large",
        0x96 | 0x97 | 0x9f => "a quota or a rate limit is exceeded",
        0x98 => "an administrator has intervened",
        PAYLOAD_FORMAT_INVALID => "it does not accept the payload",
        0x9c | 0x9d => "it refers to another server",
        0x9e => "it has no shared subscriptions",
        0xa2 => "it does not allow wildcards",
        _ => return format!("reason code {code:#04x}"),
    };
    words.to_owned()
}

/// Describes the code of a CONNACK packet, whose meaning depends on the version.
pub fn describe_connect(version: Version, code: u8) -> String {
    let words = match (version, code) {
        (Version::V311, 1) | (_, UNSUPPORTED_VERSION) => "it speaks neither MQTT 5 nor MQTT 3.1.1",
        (Version::V311, 2) | (_, 0x85) => "it does not take the client's id",
        (Version::V311, 3) => "it is unavailable",
        (Version::V311, 4 | 5) | (_, 0x86 | 0x87) => {
            "not authorized; check the Secret's username and password"
        }
        _ => return describe(code),
    };
    words.to_owned()
}
