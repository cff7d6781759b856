//! Encodes the profile and the queues' entries as Protocol Buffers. No tag may change its meaning.

use std::net::IpAddr;

use leafward_client::Upstream;
use leafward_proto::{DecodeError, RecordError, required, v1alpha1 as wire};
use prost::Message;

use super::{Entry, Profile, SetAsideRaise, SinkHeader};
use crate::telemetry::OutboundEvent;

#[derive(Message)]
struct StoredProfile {
    #[prost(fixed64, tag = 1)]
    identity: u64,
    #[prost(string, optional, tag = 2)]
    parent_url: Option<String>,
    #[prost(string, optional, tag = 3)]
    root_url: Option<String>,
    #[prost(message, repeated, tag = 4)]
    hosts: Vec<StoredHost>,
    #[prost(string, repeated, tag = 5)]
    ancestor_urls: Vec<String>,
}

#[derive(Message)]
struct StoredHost {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(string, repeated, tag = 2)]
    addresses: Vec<String>,
}

/// Either an event with its trace, or a sink's header.
#[derive(Message)]
struct StoredEntry {
    #[prost(message, optional, tag = 1)]
    event: Option<wire::Event>,
    #[prost(message, optional, tag = 2)]
    cause: Option<wire::Cause>,
    #[prost(string, tag = 3)]
    rule: String,
    #[prost(message, optional, tag = 4)]
    sink: Option<wire::Sink>,
    #[prost(bool, tag = 5)]
    is_removed: bool,
    #[prost(uint64, tag = 6)]
    dropped_count: u64,
    #[prost(uint64, tag = 7)]
    set_aside_count: u64,
    #[prost(string, tag = 8)]
    last_refusal: String,
    /// A version that does not know this field finds the raise back in its place in the queue.
    #[prost(bool, tag = 9)]
    is_set_aside: bool,
    #[prost(bool, tag = 10)]
    is_due: bool,
    #[prost(bool, tag = 11)]
    may_have_arrived: bool,
    #[prost(uint64, tag = 12)]
    expired_count: u64,
}

fn damaged(cause: impl ToString) -> RecordError {
    RecordError::Damaged(cause.to_string())
}

pub fn encode_profile(profile: &Profile) -> Vec<u8> {
    let hosts = profile
        .addresses
        .iter()
        .map(|(name, addresses)| StoredHost {
            name: name.clone(),
            addresses: addresses.iter().map(IpAddr::to_string).collect(),
        });
    let stored = StoredProfile {
        identity: profile.identity,
        parent_url: profile.upstream.parent_url.clone(),
        root_url: profile.upstream.root_url.clone(),
        ancestor_urls: profile.upstream.ancestor_urls.clone(),
        hosts: hosts.collect(),
    };
    stored.encode_to_vec()
}

pub fn decode_profile(bytes: &[u8]) -> Result<Profile, RecordError> {
    let stored = StoredProfile::decode(bytes).map_err(damaged)?;
    // An unreadable address costs only the fallback, so it does not count as damage.
    let hosts = stored.hosts.into_iter().map(|host| {
        let addresses = host.addresses.iter().filter_map(|text| text.parse().ok());
        (host.name, addresses.collect())
    });
    Ok(Profile {
        addresses: hosts.collect(),
        identity: stored.identity,
        upstream: Upstream {
            parent_url: stored.parent_url,
            root_url: stored.root_url,
            ancestor_urls: stored.ancestor_urls,
        },
    })
}

pub fn encode_entry(entry: &Entry) -> Vec<u8> {
    let of_event = |OutboundEvent { event, trace }: &OutboundEvent| StoredEntry {
        event: Some(event.into()),
        cause: Some(trace.into()),
        ..StoredEntry::default()
    };
    let stored = match entry {
        Entry::Event(outbound) => of_event(outbound),
        Entry::SetAside(raise) => StoredEntry {
            is_set_aside: true,
            is_due: raise.is_due,
            may_have_arrived: raise.may_have_arrived,
            ..of_event(&raise.outbound)
        },
        Entry::Sink(header) => StoredEntry {
            rule: (*header.rule).into(),
            sink: Some((&header.sink).into()),
            is_removed: header.is_removed,
            dropped_count: header.dropped_count,
            expired_count: header.expired_count,
            set_aside_count: header.set_aside_count,
            last_refusal: header.last_refusal.clone(),
            ..StoredEntry::default()
        },
    };
    stored.encode_to_vec()
}

pub fn decode_entry(bytes: &[u8]) -> Result<Entry, RecordError> {
    let stored = StoredEntry::decode(bytes).map_err(damaged)?;
    stored.try_into().map_err(damaged)
}

impl TryFrom<StoredEntry> for Entry {
    type Error = DecodeError;

    fn try_from(stored: StoredEntry) -> Result<Self, DecodeError> {
        Ok(match stored.event {
            Some(event) => {
                let outbound = OutboundEvent {
                    event: event.try_into()?,
                    trace: stored.cause.map(Into::into).unwrap_or_default(),
                };
                if stored.is_set_aside {
                    Entry::SetAside(SetAsideRaise {
                        outbound,
                        is_due: stored.is_due,
                        may_have_arrived: stored.may_have_arrived,
                    })
                } else {
                    Entry::Event(outbound)
                }
            }
            None => Entry::Sink(Box::new(SinkHeader {
                rule: stored.rule.into(),
                sink: required(stored.sink, "StoredEntry.sink")?,
                is_removed: stored.is_removed,
                dropped_count: stored.dropped_count,
                expired_count: stored.expired_count,
                set_aside_count: stored.set_aside_count,
                last_refusal: stored.last_refusal,
            })),
        })
    }
}

#[cfg(test)]
mod tests {
    use leafward_endpoint::{Endpoint, Sink, Url};

    use super::*;
    use crate::overflow::tests::flapping;

    /// The fields that follow an entry of the first release. These bytes must never be edited.
    const SET_ASIDE_AND_DUE: &[u8] = b"\x48\x01\x50\x01";
    const MAY_HAVE_ARRIVED: &[u8] = b"\x58\x01";
    const THREE_SET_ASIDE: &[u8] = b"\x38\x03\x42\x02no";
    const FOUR_EXPIRED: &[u8] = b"\x60\x04";

    #[test]
    fn what_is_set_aside_keeps_its_encoding() {
        let outbound = flapping().next().unwrap();
        let bytes = [
            &encode_entry(&Entry::Event(outbound.clone())),
            SET_ASIDE_AND_DUE,
        ]
        .concat();
        let entry = decode_entry(&bytes).unwrap();
        assert!(
            matches!(&entry, Entry::SetAside(raise) if raise.is_due && raise.outbound.event == outbound.event)
        );
        assert_eq!(encode_entry(&entry), bytes);

        let bytes = [&bytes, MAY_HAVE_ARRIVED].concat();
        let entry = decode_entry(&bytes).unwrap();
        assert!(matches!(&entry, Entry::SetAside(raise) if raise.may_have_arrived));
        assert_eq!(encode_entry(&entry), bytes);

        let url = Url::parse("http://hook.invalid").unwrap();
        let earlier = StoredEntry {
            sink: Some((&Sink::webhook(Endpoint { url, secret: None })).into()),
            ..StoredEntry::default()
        };
        let bytes = [&earlier.encode_to_vec(), THREE_SET_ASIDE].concat();
        let entry = decode_entry(&bytes).unwrap();
        assert!(
            matches!(&entry, Entry::Sink(header) if header.set_aside_count == 3 && header.last_refusal == "no")
        );
        assert_eq!(encode_entry(&entry), bytes);

        let bytes = [&bytes, FOUR_EXPIRED].concat();
        let entry = decode_entry(&bytes).unwrap();
        assert!(matches!(&entry, Entry::Sink(header) if header.expired_count == 4));
        assert_eq!(encode_entry(&entry), bytes);
    }

    #[test]
    fn remembered_addresses_keep_their_encoding() {
        let addresses = ["127.0.0.2", "::1"].map(|text| text.parse().unwrap());
        let profile = Profile {
            addresses: [("hall".to_owned(), addresses.to_vec())].into(),
            ..Profile::default()
        };
        let frozen = b"\x22\x16\x0a\x04hall\x12\x09127.0.0.2\x12\x03::1";
        assert_eq!(encode_profile(&profile), frozen);
        assert_eq!(decode_profile(frozen).unwrap(), profile);
    }
}
