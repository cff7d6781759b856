//! Compares the codec with rumqttc's, and tests the choice of the version against scripted brokers.

use leafward_endpoint::Url;
use proptest::prelude::*;
use rumqttc::v5::mqttbytes::{QoS, v5};
use tokio::net::TcpListener;

use super::*;

fn written(version: Version, packet: &Outgoing<'_>) -> BytesMut {
    let mut output = BytesMut::new();
    packet.write(version, &mut output);
    output
}

/// Decodes a stream that arrives in pieces.
fn decoded(stream: &[u8], piece_bytes: usize) -> Vec<Incoming> {
    let (mut decoder, mut input, mut packets) = (Decoder::default(), BytesMut::new(), Vec::new());
    for piece in stream.chunks(piece_bytes) {
        input.extend_from_slice(piece);
        while let Some(packet) = decoder.read(Version::V5, &mut input).unwrap() {
            packets.push(packet);
        }
    }
    packets
}

#[test]
fn another_codec_reads_what_is_written() {
    let read = |packet| v5::Packet::read(&mut written(Version::V5, packet), None).unwrap();
    let read_old = |packet| rumqttc::Packet::read(&mut written(Version::V311, packet), 999);
    let connect = Outgoing::Connect {
        client_id: "id",
        is_persistent: true,
        login: Some(&["me".into(), "hush".into()]),
    };
    let v5::Packet::Connect(new, None, login) = read(&connect) else {
        panic!()
    };
    let expiry = new.properties.unwrap().session_expiry_interval;
    assert_eq!((new.clean_start, expiry), (false, Some(u32::MAX)));
    assert_eq!(login, Some(v5::Login::new("me", "hush")));
    let mut old = rumqttc::Connect::new("id");
    (old.keep_alive, old.clean_session) = (60, false);
    old.set_login("me", "hush");
    assert_eq!(read_old(&connect).unwrap(), rumqttc::Packet::Connect(old));

    let subscribe = Outgoing::Subscribe {
        id: 3,
        filters: &["a/+".into()],
        subscription_id: Some(0x0fff_ffff),
    };
    let v5::Packet::Subscribe(new) = read(&subscribe) else {
        panic!()
    };
    let mut filter = v5::Filter::new("a/+", QoS::AtLeastOnce);
    filter.preserve_retain = true;
    assert_eq!((new.pkid, new.filters), (3, vec![filter]));
    assert_eq!(new.properties.unwrap().id, Some(0x0fff_ffff));

    let publish = Outgoing::Publish {
        id: 4,
        topic: "t",
        payload: b"OFF",
        is_retained: true,
        expiry_seconds: Some(30),
    };
    let (v5::Packet::Publish(new), Ok(rumqttc::Packet::Publish(old))) =
        (read(&publish), read_old(&publish))
    else {
        panic!()
    };
    assert_eq!(new.properties.unwrap().message_expiry_interval, Some(30));
    assert_eq!((new.retain, &new.payload[..]), (true, &b"OFF"[..]));
    assert_eq!((old.retain, &old.payload[..]), (true, &b"OFF"[..]));
}

proptest! {
    #[test]
    fn a_message_is_read_whatever_its_properties_and_however_it_is_split(
        topic in "[a-zé/]{1,20}",
        payload in prop::collection::vec(any::<u8>(), 0..300),
        (id, dup, retain) in (0..3_u16, any::<bool>(), any::<bool>()),
        ids in prop::collection::vec(1..1_u32 << 28, 0..6),
        text in prop::option::of("[a-z]{0,9}"),
        piece_bytes in 1..50_usize,
    ) {
        let properties = v5::PublishProperties {
            subscription_identifiers: ids.iter().map(|id| *id as usize).collect(),
            user_properties: text.iter().map(|text| (text.clone(), text.clone())).collect(),
            message_expiry_interval: text.as_ref().map(|_| 9),
            content_type: text,
            ..Default::default()
        };
        let qos = if id == 0 { QoS::AtMostOnce } else { QoS::AtLeastOnce };
        let publish = v5::Publish::new(&topic, qos, payload.clone(), Some(properties));
        let mut stream = BytesMut::new();
        v5::Publish { pkid: id, dup, retain, ..publish }.write(&mut stream).unwrap();
        let expected = Message {
            topic,
            payload: Some(payload.into()),
            id,
            has_dup_flag: dup,
            has_retain_flag: retain,
            subscription_ids: ids.into(),
        };
        prop_assert_eq!(decoded(&stream, piece_bytes), [Incoming::Message(expected)]);
    }

    #[test]
    fn a_complete_packet_is_taken_or_refused_whatever_its_bytes(
        first_byte in prop::sample::select(&[0x20, 0x30, 0x32, 0x40, 0x90, 0xb0, 0xe0][..]),
        body in prop::collection::vec(prop_oneof![0..4_u8, 0..43_u8, any::<u8>()], 0..20),
    ) {
        let mut input = BytesMut::from_iter([first_byte, body.len() as u8].iter().chain(&body));
        prop_assert_ne!(Decoder::default().read(Version::V5, &mut input), Ok(None));
        prop_assert!(input.is_empty());
    }
}

#[test]
fn an_oversized_message_is_skipped_and_the_next_packet_is_read() {
    let (id, topic, payload) = (7, "t", &vec![0; 3 << 20]);
    let mut stream = written(
        Version::V5,
        &Outgoing::Publish {
            id,
            topic,
            payload,
            is_retained: false,
            expiry_seconds: None,
        },
    );
    stream.extend_from_slice(&[0xd0, 0]);
    let skipped = Message {
        topic: topic.into(),
        id,
        ..Message::default()
    };
    let expected = [Incoming::Message(skipped), Incoming::PingResponse];
    assert_eq!(decoded(&stream, 50_000), expected);
}

/// Opens a connection to a broker that gives one of `answers` to each CONNECT packet, and then
/// hangs up. Returns the protocol levels that were offered, and the outcome.
async fn negotiate(answers: &[&[u8]]) -> (Vec<u8>, Result<Version, String>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = Endpoint {
        url: Url::parse(&format!("mqtt://{}", listener.local_addr().unwrap())).unwrap(),
        secret: None,
    };
    let mut levels = Vec::new();
    let serve = async {
        for answer in answers {
            let (mut socket, _) = listener.accept().await.unwrap();
            let mut header = [0; 2];
            socket.read_exact(&mut header).await.unwrap();
            let mut body = vec![0; header[1].into()];
            socket.read_exact(&mut body).await.unwrap();
            levels.push(body[6]);
            socket.write_all(answer).await.unwrap();
        }
        std::future::pending().await
    };
    let opened = tokio::select! {
        opened = Connection::open(&endpoint, "id", Session::Clean) => opened,
        never = serve => never,
    };
    (levels, opened.map(|(_, answer)| answer.version))
}

#[tokio::test]
async fn mqtt_311_is_used_only_with_a_broker_that_lacks_mqtt_5() {
    use Version::{V5, V311};
    let (new, old): (&[u8], &[u8]) = (&[0x20, 3, 0, 0, 0], &[0x20, 2, 0, 0]);
    let (wrong_version, hang_up): (&[u8], &[u8]) = (&[0x20, 2, 0, 1], &[]);
    assert_eq!(negotiate(&[new]).await, (vec![5], Ok(V5)));
    let says_so = negotiate(&[wrong_version, old]).await;
    assert_eq!(says_so, (vec![5, 4], Ok(V311)));
    let hangs_up = negotiate(&[hang_up, old, hang_up, old]).await;
    assert_eq!(hangs_up, (vec![5, 4, 5, 4], Ok(V311)));
    let restarts = negotiate(&[hang_up, old, new]).await;
    assert_eq!(restarts, (vec![5, 4, 5], Ok(V5)));
    let (levels, refusal) = negotiate(&[&[0x20, 3, 0, 0x86, 0]]).await;
    assert!(levels == [5] && refusal.unwrap_err().contains("username and password"));
}
