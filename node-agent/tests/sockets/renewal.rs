//! Tests certificates and tokens that are replaced while an agent runs.

use std::time::{Duration, SystemTime};

use futures::StreamExt;
use leafward_client::access::{Authority, Files, Role, file, token_line};
use leafward_engine::RawValue;

use crate::fixture::*;
use crate::secured::*;

const DAY: Duration = Duration::from_secs(86_400);

#[tokio::test]
async fn a_renewal_breaks_no_link_and_no_subscription() {
    let now = SystemTime::now();
    let old = Authority::generate(now - 2000 * DAY).unwrap();
    let renewed = Authority::load(&old.files(), now).unwrap();
    assert_ne!(old.certificate_pem(), renewed.certificate_pem());
    let nodes = chain(&old, hot()).await;
    let reader = nodes[0].client(&application(&old, READER_TOKEN));
    let mut events = reader.watch_events(false).await.unwrap();

    // The nodes are renewed one by one, while a caller still has the old `ca.crt`.
    let trust = application(&old, "");
    for node in &nodes {
        let mut files = node_files(&renewed, node.name, now);
        // The agent accepts this extra token only once it has loaded the new files.
        *files.get_mut(file::TOKEN_DIGESTS).unwrap() += &token_line(Role::Reader, "later");
        save(&node.folder, &files);
        let status = async || node.https(&trust, "GET /v1/status", "later").await;
        until(status, " 200 OK").await;
    }
    let sender = nodes[2].client(&application(&renewed, SENDER_TOKEN));
    let reading = [("temperature", RawValue::Number(40.0), None)];
    sender.send_readings(&reading).await.unwrap();
    assert_eq!(&*soon(events.next()).await.unwrap().unwrap().node, "leaf");
}

#[tokio::test]
async fn a_node_whose_certificate_ended_joins_once_it_is_renewed() {
    let (authority, now) = (authority(), SystemTime::now());
    let cloud = Secured::start(&authority, "cloud").await;
    let hub = Secured::start_with("hub", &node_files(&authority, "hub", now - 100 * DAY)).await;
    cloud
        .agent
        .configure(config("cloud"), &Default::default())
        .unwrap();
    hub.agent
        .configure(config("hub"), &below(&cloud.agent.url()))
        .unwrap();
    let trust = application(&authority, "");
    let status = async || hub.https(&trust, "GET /v1/status", READER_TOKEN).await;
    assert!(status().await.contains("the certificate ended on"));

    save(&hub.folder, &node_files(&authority, "hub", now));
    until(status, r#""connected":true"#).await;
}

#[tokio::test]
async fn a_replaced_token_stops_working_and_its_streams_end() {
    let authority = authority();
    let cloud = Secured::start(&authority, "cloud").await;
    let reader = application(&authority, READER_TOKEN);
    let mut statuses = cloud.client(&reader).watch_status().await.unwrap();
    soon(statuses.next()).await.unwrap().unwrap();
    let digests = (file::TOKEN_DIGESTS.into(), token_line(Role::Reader, "new"));
    save(&cloud.folder, &Files::from([digests]));

    let status = async |token| cloud.https(&reader, "GET /v1/status", token).await;
    until(async || status("new").await, " 200 OK").await;
    assert!(status(READER_TOKEN).await.contains(" 401 "));
    // This call changes the status, and the stream opened with the old token must not receive the
    // change.
    cloud
        .agent
        .configure(config("cloud"), &Default::default())
        .unwrap();
    assert!(soon(statuses.next()).await.unwrap().is_err());
}
