//! Tests emulated links, and the delays that spans record across them.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use leafward_client::with_call_timeout;
use leafward_engine::Delivery;
use leafward_experiment::emulator::{Setup, now_ns, plug_in};
use leafward_node_agent::Options;
use leafward_proto::v1alpha1 as wire;
use leafward_protocol::{RuleSpec, Strategy};
use leafward_trace::names::{attribute, message, span};
use leafward_trace::{Delay, Reader, Span};

use crate::fixture::*;
use crate::lab::*;
use crate::observe::outline;

const BY_HOPS: &str = "leaf: reading step queue; hub: transfer queue step queue; cloud: transfer queue step queue transfer delivery";
const VIA_ROOT: &str =
    "leaf: reading step queue; cloud: transfer queue step queue transfer delivery";

/// Checks the delay of a rule's events. `expected` holds the outline of an event's spans, and the
/// total latency of the links on its path, in ms.
///
/// The parts of every event's delay must match its spans. Readings are sent until an event's
/// transfer time is at least the latency, and its total delay equals the time from its first span
/// to its last. Both comparisons allow for the clocks' uncertainty, which is a few milliseconds on
/// an idle machine.
async fn check(
    strategy: Strategy,
    delivery: Delivery,
    application_at: &str,
    expected: (&str, i64),
) {
    let rule = RuleSpec {
        strategy,
        delivery,
        ..hot()
    };
    let mut lab = Lab::start(&[rule], |setup| {
        far_and_skewed(setup);
        setup.application_at = application_at.into();
    })
    .await;
    soon(async {
        for temperature in [40.0, 20.0].into_iter().cycle() {
            lab.send(&[temperature], None).await;
            let arrival = lab.arrival().await;
            let chain = lab.chain(&arrival).await;
            assert_eq!(Delay::of_chain(&chain), arrival.delay);
            assert_eq!(
                Delay::from_attributes(chain.last().unwrap()),
                Some(arrival.delay)
            );
            // A reading that arrived before the link to the root opened is forwarded as state and
            // not as a step, so its spans have a different outline.
            if chain[0].name == span::CHANGE {
                continue;
            }
            assert_eq!(outline(&chain), expected.0);
            // A link's uncertainty is half of its round trip. The emulated latency accounts for 30
            // ms of that between the leaf and the root, so only the excess is counted.
            let half_trips_ns = chain
                .iter()
                .filter(|span| span.text(attribute::MESSAGE) == Some(message::STEP))
                .filter_map(|span| span.integer(attribute::UNCERTAINTY_NS));
            let link_uncertainty_ns = (half_trips_ns.sum::<i64>() - 30 * MS).max(0);
            let runner_uncertainty_ns = chain
                .iter()
                .map(|span| lab.uncertainty_ns(span))
                .max()
                .unwrap();
            let uncertainty_ns = link_uncertainty_ns + 2 * runner_uncertainty_ns + MS;
            let whole_ns = chain.last().unwrap().end_ns - chain[0].start_ns;
            // An event can cross a new link before the link's clock offset has been measured, so a
            // mismatch is retried with the next reading.
            if arrival.delay.transfer_ns >= expected.1 * MS - uncertainty_ns
                && (arrival.delay.total_ns() - whole_ns).abs() <= uncertainty_ns
            {
                break;
            }
        }
    })
    .await;
    for (name, expected_ns) in [("leaf", -300 * MS), ("hub", 300 * MS)] {
        let clocks = lab.members[name]
            .emulator
            .links()
            .await
            .unwrap()
            .clocks
            .remove(0);
        assert!(
            (clocks.offset_ns - expected_ns).abs() <= clocks.uncertainty_ns + 2,
            "{clocks:?}"
        );
    }
}

#[tokio::test]
async fn transfer_matches_the_links_for_central_rules_with_one_clock_300_ms_off() {
    check(
        Strategy::Central,
        Delivery::HopByHop,
        "cloud",
        (BY_HOPS, 30),
    )
    .await;
    check(
        Strategy::Central,
        Delivery::ViaRoot,
        "cloud",
        (VIA_ROOT, 30),
    )
    .await;
}

#[tokio::test]
async fn transfer_matches_the_links_for_distributed_rules_too() {
    check(
        Strategy::Complete,
        Delivery::HopByHop,
        "cloud",
        (BY_HOPS, 30),
    )
    .await;
    check(
        Strategy::Complete,
        Delivery::ViaRoot,
        "cloud",
        (VIA_ROOT, 30),
    )
    .await;
    let direct = "leaf: reading step queue; cloud: transfer delivery";
    check(Strategy::Complete, Delivery::Direct, "cloud", (direct, 30)).await;
}

#[tokio::test]
async fn an_application_below_the_root_pays_for_the_way_down() {
    let back = "leaf: reading step queue; cloud: transfer queue step queue; hub: transfer delivery";
    check(Strategy::Complete, Delivery::ViaRoot, "hub", (back, 40)).await;
    let local = "leaf: reading step queue transfer delivery";
    check(Strategy::Complete, Delivery::Direct, "leaf", (local, 0)).await;
}

#[tokio::test]
async fn a_chained_rule_continues_the_chain_of_a_timer() {
    let mut slow = hot();
    slow.source.hold_for = Duration::from_millis(50);
    let above = rule("both", "?room a <urn:hot> ; <urn:limit> ?limit");
    let mut lab = Lab::start(&[slow, above], |_| {}).await;
    send(&lab.members["hub"].agent, "limit", &[1.0]).await;
    lab.send(&[40.0], None).await;
    let mut outlines = Vec::new();
    for _ in 0..2 {
        let arrival = lab.arrival().await;
        let (chain, id) = (lab.chain(&arrival).await, arrival.event.id().to_string());
        let made = lab
            .span(|made| made.name == span::EVENT && made.text(attribute::EVENT_ID) == Some(&id))
            .await;
        assert!(
            chain
                .iter()
                .any(|step| Some(step.span_id) == made.parent_id)
        );
        outlines.push(outline(&chain));
    }
    outlines.sort();
    let expected = [
        "leaf: timer step queue; cloud: transfer delivery",
        "leaf: timer step queue; hub: transfer queue step queue; cloud: transfer delivery",
    ];
    assert_eq!(outlines, expected);
}

#[tokio::test]
async fn a_cut_on_any_link_of_the_path_is_waited_out_as_idle_time() {
    for delivery in [Delivery::Direct, Delivery::ViaRoot, Delivery::HopByHop] {
        let mut lab = Lab::start(&[RuleSpec { delivery, ..hot() }], |_| {}).await;
        lab.edit(|setup| site(setup, "hub").is_cut = true).await;
        lab.send(&[40.0, 20.0], None).await;
        if delivery == Delivery::HopByHop {
            lab.members["leaf"].client.flush().await.unwrap();
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        let mended_ns = now_ns();
        lab.edit(|setup| site(setup, "hub").is_cut = false).await;
        for expected in ["raised", "cleared"] {
            let arrival = lab.arrival().await;
            assert_eq!(arrival.event.kind.as_str(), expected);
            let chain = lab.chain(&arrival).await;
            let waits_for_the_mend = |span: &Span| {
                span.name == span::QUEUE && span.start_ns < mended_ns && mended_ns < span.end_ns
            };
            assert!(chain.iter().any(waits_for_the_mend), "{chain:?}");
        }
        let is_loss =
            |span: &Span| span.name == span::LINK && span.boolean(attribute::ACTIVE) == Some(false);
        let loss = lab.span(is_loss).await;
        assert_eq!(
            [attribute::FROM, attribute::TO].map(|key| loss.text(key)),
            [Some("hub"), Some("cloud")]
        );
    }
}

/// Each event crosses the hub's uplink twice: once to the application, and once to the root's event
/// log.
#[tokio::test]
async fn a_direct_message_shares_and_is_counted_on_the_links_that_it_passes() {
    let mut lab = Lab::start(&[hot()], |_| {}).await;
    let hub_bytes = async |lab: &Lab, sender: &str| {
        let links = lab.members[sender].emulator.links().await.unwrap().bytes;
        links
            .iter()
            .find(|link| link.node == "hub")
            .unwrap()
            .up_bytes
    };
    lab.edit(|setup| site(setup, "hub").bits_per_second = Some(160_000))
        .await;
    let (started_ns, earlier_bytes) = (now_ns(), hub_bytes(&lab, "hub").await);
    lab.send(&[40.0, 20.0].repeat(20), None).await;
    for _ in 0..40 {
        lab.arrival().await;
    }
    for name in ["leaf", "hub"] {
        lab.members[name].client.flush().await.unwrap();
    }
    let (direct_bytes, record_bytes) = (
        hub_bytes(&lab, "leaf").await,
        hub_bytes(&lab, "hub").await - earlier_bytes,
    );
    assert!(direct_bytes.min(record_bytes) > 40 * 100);
    let needed_ns = (direct_bytes + record_bytes) as i64 * 1000 * MS / 20_000;
    assert!(now_ns() - started_ns > needed_ns * 9 / 10);

    drop(lab.members.remove("hub"));
    lab.send(&[40.0], None).await;
    assert_eq!(&*lab.arrival().await.event.node, "leaf");
}

#[tokio::test]
async fn a_handover_shows_as_messages_and_placements() {
    let mut lab = Lab::start(&[hot()], |_| {}).await;
    let is_placed = |node, is_active| {
        move |span: &Span| {
            span.name == span::PLACEMENT
                && span.node() == Some(node)
                && span.boolean(attribute::ACTIVE) == Some(is_active)
        }
    };
    lab.span(is_placed("leaf", true)).await;
    let moved_ns = now_ns();
    lab.set_rules(&[RuleSpec {
        strategy: Strategy::Central,
        ..hot()
    }])
    .await;
    lab.span(is_placed("cloud", true)).await;
    lab.end_recording().await;
    lab.spans.sort_by_key(|span| span.end_ns);
    let story = lab
        .spans
        .iter()
        .filter(|span| span.end_ns > moved_ns)
        .filter_map(|span| {
            let node = span.node()?;
            match span.text(attribute::MESSAGE) {
                Some(kind) => span
                    .texts(attribute::RULES)
                    .eq(["hot"])
                    .then(|| format!("{kind} to {node}")),
                None => Some(format!(
                    "{} {} on {node}",
                    span.text(attribute::RULE)?,
                    span.get(attribute::ACTIVE)?
                )),
            }
        });
    let expected = "recall to hub, recall to leaf, hot false on leaf, done to hub, done to cloud, hot true on cloud";
    assert_eq!(story.collect::<Vec<_>>().join(", "), expected);
    assert_eq!(
        lab.spans
            .iter()
            .filter(|span| span.name == span::PRESENCE)
            .count(),
        3
    );
}

#[tokio::test]
async fn an_unsampled_event_has_its_delay_from_when_it_was_due() {
    let mut lab = Lab::start(&[hot()], |setup| {
        setup.sample_ratio = Some(0.0);
        site(setup, "leaf").clock_skew_ns = -300 * MS;
    })
    .await;
    let mut made = lab.members["leaf"]
        .emulator
        .watch_own_events()
        .await
        .unwrap();
    let uncertainty_ns = lab.members["leaf"].emulator.clock_offset().uncertainty_ns;
    let due_ns = now_ns() - 5000 * MS;
    lab.send(&[40.0], Some(due_ns)).await;
    let arrival = lab.arrival().await;
    assert!(arrival.spans.is_empty());
    assert!(
        (5000 * MS - uncertainty_ns..now_ns() - due_ns + uncertainty_ns)
            .contains(&arrival.delay.idle_ns)
    );
    assert_eq!(soon(made.next()).await.unwrap().unwrap(), arrival.event);
}

#[tokio::test]
async fn an_ordinary_agent_refuses_all_of_it() {
    let agent = start_with("cloud", plug_in(Options::default(), false)).await;
    let mut service = client(&agent).experiment();
    let outcomes = [
        with_call_timeout(service.set_up(Setup::default()))
            .await
            .map(drop),
        with_call_timeout(service.read_clock(wire::ReadClockRequest {}))
            .await
            .map(drop),
        with_call_timeout(service.get_links(wire::GetLinksRequest {}))
            .await
            .map(drop),
        with_call_timeout(service.watch_own_events(wire::WatchOwnEventsRequest {}))
            .await
            .map(drop),
    ];
    for outcome in outcomes {
        assert!(
            outcome
                .unwrap_err()
                .to_string()
                .ends_with("start it with --experiment")
        );
    }
}

/// Returns each span's name, alone and paired with each of its attributes. A pair includes the
/// attribute's value if that comes from a fixed set, and the value's type otherwise.
fn vocabulary(spans: &[Span]) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    for span in spans {
        words.insert(span.name.to_string());
        for (key, value) in span.attributes.iter().chain(span.resource.iter()) {
            words.insert(match key {
                attribute::FORMAT_VERSION => continue,
                attribute::MESSAGE | attribute::RECEIVER | attribute::EVENT_KIND => {
                    format!("{} {key} {value}", span.name)
                }
                _ => format!("{} {key} {:?}", span.name, std::mem::discriminant(value)),
            });
        }
    }
    words
}

#[tokio::test]
async fn agents_still_say_all_that_the_first_trace_format_did() {
    let mut slow = RuleSpec {
        delivery: Delivery::HopByHop,
        ..hot()
    };
    slow.source.hold_for = Duration::from_millis(50);
    let mut lab = Lab::start(&[slow.clone()], far_and_skewed).await;
    for temperature in [40.0, 20.0, 40.0] {
        lab.send(&[temperature], None).await;
        lab.arrival().await;
    }
    slow.strategy = Strategy::Central;
    lab.set_rules(&[slow]).await;
    lab.span(|span| span.name == span::PLACEMENT && span.node() == Some("cloud"))
        .await;
    lab.end_recording().await;

    let frozen = Reader::new(&include_bytes!("../../../trace/tests/format-1.jsonl")[..]);
    let mut missing = vocabulary(&frozen.collect::<Result<Vec<_>, _>>().unwrap());
    let said = vocabulary(&lab.spans);
    // The host's name is exempt, because an agent reports it only on Linux.
    missing.retain(|word| !said.contains(word) && !word.contains(attribute::HOST_NAME));
    assert_eq!(missing, BTreeSet::new());
}
