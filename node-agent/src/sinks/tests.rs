//! Full queues and refused events, with the test in the place of the workers.

use std::path::Path;
use std::time::Duration;

use futures::FutureExt;
use leafward_endpoint::{AlertmanagerSink, Endpoint, EventFilter, MqttSink, SinkKind, Url};
use leafward_engine::EventKind::{self, Cleared, Known, Raised, Unknown};
use leafward_engine::{Delivery, Time};
use leafward_protocol::RuleSpec;

use super::*;
use crate::driver::saver::save_last;
use crate::memory::{MemoryBudget, Share};
use crate::overflow::tests::{flapping, raise};
use crate::store::{Entry, Store};
use crate::{Options, samples};

fn sink(host: &str) -> Sink {
    let url = Url::parse(&format!("http://{host}.invalid")).unwrap();
    Sink::webhook(Endpoint { url, secret: None })
}

fn rule_to(name: &str, host: &str) -> RuleSpec {
    let sinks = vec![sink(host)];
    RuleSpec {
        sinks,
        ..samples::rule(name, Duration::ZERO)
    }
}

fn start(folder: &Path) -> Arc<NodeDriver> {
    let (driver, (store, opened)) = (samples::driver(), Store::open(folder, "oven").unwrap());
    driver.restore(store, opened, false);
    driver
}

fn queue_of(driver: &NodeDriver, rule: &str) -> Arc<SinkQueue> {
    driver.lock().sinks.queues[rule][0].clone()
}

fn lone_queue(max_events: usize, pool: &Arc<Pool>) -> SinkQueue {
    saved_queue(&Journal::default(), max_events, pool)
}

fn saved_queue(journal: &Journal, max_events: usize, pool: &Arc<Pool>) -> SinkQueue {
    let header = SinkHeader {
        rule: "r".into(),
        sink: sink("a"),
        is_removed: false,
        dropped_count: 0,
        expired_count: 0,
        set_aside_count: 0,
        last_refusal: String::new(),
    };
    let queue = SavedQueue::new(SavedQueue::FIRST_SINK, journal.clone(), max_events, pool);
    SinkQueue::new(header, queue, Arc::default())
}

/// Confirms all that the queue offers, and returns the kinds of those events.
fn drain(queue: &SinkQueue) -> Vec<EventKind> {
    let mut kinds = Vec::new();
    while let Some(batch) = queue.front(256, Time::MIN) {
        queue.confirm(&batch, batch.events.len());
        kinds.extend(batch.events.iter().map(|one| one.event.kind));
    }
    kinds
}

fn refuse_oldest(queue: &SinkQueue) {
    queue.set_aside(&queue.front(1, Time::MIN).unwrap(), "it answers 400");
}

#[test]
fn a_full_queue_drops_its_oldest_pairs_but_not_those_already_sent() {
    let (queue, mut events) = (lone_queue(100, &Pool::of_bytes(1 << 20)), flapping());
    let mut push = |count| {
        events
            .by_ref()
            .take(count)
            .for_each(|event| queue.push(event, 0))
    };
    push(3);
    let sent = queue.front(10, Time::MIN).unwrap();
    push(97);
    assert_eq!((queue.is_failing(), queue.dropped_count()), (false, 0));
    push(1);
    queue.confirm(&sent, 3);
    assert_eq!(queue.trouble().unwrap().count, 12);
    let next = queue.front(2, Time::MIN).unwrap().events.into_iter();
    assert_eq!(
        Vec::from_iter(next.map(|next| (next.event.kind, next.event.version))),
        [(Cleared, 3), (Raised, 16)]
    );
}

#[test]
fn the_clear_of_a_refused_raise_is_set_aside_with_it() {
    let pool = Pool::of_bytes(1 << 20);
    let queue = lone_queue(100, &pool);
    let mut events = Vec::from_iter(flapping().take(4));
    let other = OutboundEvent {
        event: raise(1, 0),
        trace: Default::default(),
    };
    events.insert(1, other);
    events.into_iter().for_each(|event| queue.push(event, 0));
    refuse_oldest(&queue);
    assert!(queue.trouble().unwrap().is_ongoing);
    assert_eq!(drain(&queue), [Raised, Raised, Cleared]);

    let trouble = queue.trouble().unwrap();
    let id = flapping().next().unwrap().event.id();
    assert_eq!(
        trouble.last_cause,
        format!(
            "events set aside: 2, of which 0 still raised; to the raised event {id}, it answers 400"
        )
    );
    assert!(!trouble.is_ongoing && queue.arrears().is_some());
    assert_eq!(pool.used_bytes(), 0);
}

#[test]
fn the_clear_of_a_raise_that_may_have_arrived_is_sent_even_after_a_second_refusal() {
    let driver = samples::driver();
    samples::configure(&driver, vec![rule_to("hot", "strict")]);
    samples::heat(&driver, 35.0);
    let queue = queue_of(&driver, "hot");
    queue.doubt(1);
    refuse_oldest(&queue);
    driver.set_rules(vec![rule_to("hot", "edited")]).unwrap();
    refuse_oldest(&queue);
    samples::heat(&driver, 20.0);
    assert_eq!(drain(&queue), [Cleared]);
    assert_eq!(queue.set_aside_counts().raise_count, 0);
}

#[test]
fn a_raise_that_went_around_the_parent_holds_until_the_root_has_seen_it_end() {
    let queue = lone_queue(100, &Pool::of_bytes(1 << 20));
    let mut outbound = flapping().next().unwrap();
    outbound.event.delivery = Delivery::ViaRoot;
    let id = (raise_id(&outbound.event), outbound.event.clone());
    queue.push(outbound, 0);
    refuse_oldest(&queue);
    let review = |raises: &[_]| {
        let raises = raises.iter().cloned().collect();
        queue.review_set_aside(&Holding {
            node: "root".into(),
            raises,
            is_complete: true,
        });
        queue.set_aside_counts().raise_count
    };
    assert_eq!(review(&[]), 1);
    queue.set(Some(&sink("edited")), SinkStatus::Current);
    assert_eq!((review(&[]), queue.waiting_count()), (0, 1));
    refuse_oldest(&queue);
    assert_eq!([review(&[id]), review(&[])], [1, 0]);
}

#[test]
fn a_sink_gets_no_more_than_the_send_window_until_the_disk_has_caught_up() {
    let journal = Journal::default();
    let queue = saved_queue(&journal, 5000, &Pool::of_bytes(1 << 30));
    flapping().take(3000).for_each(|event| queue.push(event, 0));
    journal.turn_on();
    for expected in [1024, 1024, 952] {
        assert_eq!(drain(&queue).len(), expected);
        assert!(journal.due().unwrap() <= tokio::time::Instant::now());
        journal.propose();
        assert!(queue.front(1, Time::MIN).is_none());
        queue.has_work.notified().now_or_never();
        journal.confirm();
        assert!(queue.has_work.notified().now_or_never().is_some());
    }
}

#[test]
fn a_restored_queue_sheds_its_oldest_events_beyond_those_that_may_have_been_sent() {
    let (queue, mut saved) = (
        lone_queue(100_000, &Pool::of_bytes(1 << 20)),
        RestoredQueue::default(),
    );
    for (serial, outbound) in (1..=5000).zip(flapping()) {
        saved.add(serial, Entry::Event(outbound));
    }
    queue.restore(saved.events, Vec::new());
    queue.shed();
    refuse_oldest(&queue);
    let mut versions = Vec::new();
    while let Some(batch) = queue.front(256, Time::MIN) {
        queue.confirm(&batch, batch.events.len());
        versions.extend(batch.events.iter().map(|one| one.event.version));
    }
    // The sink may have the refused raise from before the restart, so it gets the clear.
    assert_eq!(versions, Vec::from_iter((1..1024).chain(1524..5000)));
}

#[test]
fn only_so_many_raises_are_kept_aside_and_the_rest_count_as_dropped() {
    let queue = lone_queue(100, &Pool::of_bytes(1 << 30));
    for key in 0..10_003 {
        let (event, trace) = (raise(key, 0), Default::default());
        queue.push(OutboundEvent { event, trace }, 0);
        refuse_oldest(&queue);
    }
    let counts = queue.set_aside_counts();
    assert_eq!(
        (
            counts.event_count,
            counts.raise_count,
            queue.dropped_count()
        ),
        (10_003, 10_000, 3)
    );
}

#[test]
fn an_edit_sends_no_raise_whose_clear_is_already_queued() {
    let driver = samples::driver();
    samples::configure(&driver, vec![rule_to("hot", "wrong")]);
    samples::heat(&driver, 35.0);
    let queue = queue_of(&driver, "hot");
    refuse_oldest(&queue);
    samples::heat(&driver, 20.0);
    driver.set_rules(vec![rule_to("hot", "right")]).unwrap();
    assert_eq!(drain(&queue), []);
    assert_eq!(queue.set_aside_counts().event_count, 2);
}

#[tokio::test]
async fn a_raise_stays_aside_through_a_restart_until_its_sink_is_edited() {
    let folder = tempfile::tempdir().unwrap();
    let driver = start(folder.path());
    samples::configure(&driver, vec![rule_to("hot", "wrong")]);
    samples::heat(&driver, 35.0);
    save_last(&driver).await;

    let driver = start(folder.path());
    refuse_oldest(&queue_of(&driver, "hot"));
    let trouble = queue_of(&driver, "hot").trouble().unwrap();
    save_last(&driver).await;

    let driver = start(folder.path());
    driver.set_rules(vec![rule_to("hot", "wrong")]).unwrap();
    assert_eq!(queue_of(&driver, "hot").trouble(), Some(trouble));
    driver.set_rules(vec![rule_to("hot", "right")]).unwrap();
    save_last(&driver).await;

    let queue = queue_of(&start(folder.path()), "hot");
    assert_eq!(drain(&queue), [Raised]);
    let counts = queue.set_aside_counts();
    assert_eq!((counts.event_count, counts.raise_count), (1, 0));
}

#[tokio::test]
async fn a_restored_queue_takes_no_more_memory_than_it_did() {
    let folder = tempfile::tempdir().unwrap();
    let driver = start(folder.path());
    samples::configure(&driver, vec![rule_to("hot", "down")]);
    (0..1000).for_each(|round| samples::heat(&driver, [35.0, 20.0][round % 2]));
    save_last(&driver).await;
    let restarted = start(folder.path());
    assert_eq!(restarted.lock().sinks.waiting_count(), 1000);
    let [before, after] = [driver, restarted].map(|one| one.memory.pool(Share::Sinks).used_bytes());
    assert!(
        after <= before + before / 10,
        "{before} before, {after} after"
    );
}

#[test]
fn dead_sinks_share_the_budget_and_cost_a_working_one_nothing() {
    let memory = MemoryBudget::of_bytes(8 << 20);
    let options = Options {
        memory,
        ..Options::default()
    };
    let driver = Arc::new(NodeDriver::new("oven", String::new(), &options));
    let names = ["a", "b", "c", "d", "well"];
    samples::configure(&driver, Vec::from(names.map(|name| rule_to(name, name))));
    samples::heat(&driver, 35.0);
    let [dead @ .., well] = names.map(|name| queue_of(&driver, name));
    dead.iter()
        .for_each(|queue| queue.fail("it is down".into()));

    let (pool, mut taken_count) = (driver.memory.pool(Share::Sinks), 0);
    for round in 0..6000 {
        samples::heat(&driver, [20.0, 35.0][round % 2]);
        assert!(!pool.is_exceeded());
        if round % 1500 == 1499 {
            taken_count += drain(&well).len();
        }
    }
    assert_eq!((taken_count, well.trouble()), (6001, None));
    for queue in dead {
        assert!(
            queue
                .trouble()
                .unwrap()
                .last_cause
                .ends_with("memory budget")
        );
        let kinds = drain(&queue);
        assert_eq!(kinds.len() as u64 + queue.dropped_count(), 6001);
        assert!(kinds.len() > 300 && kinds.windows(2).all(|pair| pair[0] != pair[1]));
        assert_eq!([kinds[0], kinds[kinds.len() - 1]], [Raised; 2]);
    }
    let [trouble] = &Vec::from_iter(driver.memory.troubles())[..] else {
        panic!("one share is short")
    };
    assert_eq!(trouble.count, driver.lock().sinks.dropped_count());
    assert!(
        trouble.is_ongoing
            && trouble
                .last_cause
                .starts_with("the sinks have used up their 2 MiB")
    );
}

#[test]
fn the_budget_of_a_small_pi_holds_two_full_queues() {
    let memory = MemoryBudget::of_bytes(450 << 20);
    let queues = [(); 2].map(|()| lone_queue(QUEUE_MAX_EVENTS, memory.pool(Share::Sinks)));
    for event in flapping().take(QUEUE_MAX_EVENTS) {
        queues.iter().for_each(|queue| queue.push(event.clone(), 0));
    }
    assert_eq!(
        queues.each_ref().map(SinkQueue::waiting_count),
        [100_000; 2]
    );
    assert!(!memory.pool(Share::Sinks).is_nearly_full());
}

/// Returns an event of the conclusion `key`, at `seconds`.
fn event_of(key: u128, kind: EventKind, seconds: i64) -> OutboundEvent {
    let (time, trace) = (Time::from_seconds(seconds), Default::default());
    let event = Event {
        kind,
        time,
        ..raise(key, 0)
    };
    OutboundEvent { event, trace }
}

fn queue_with(filter: EventFilter, events: &[(u128, EventKind, i64)]) -> SinkQueue {
    let queue = lone_queue(100, &Pool::of_bytes(1 << 20));
    queue.set(
        Some(&Sink {
            filter,
            ..sink("a")
        }),
        SinkStatus::Current,
    );
    for (key, kind, seconds) in events {
        queue.push(event_of(*key, *kind, *seconds), 0);
    }
    queue
}

#[test]
fn a_sink_that_lacks_a_raise_hears_nothing_of_its_state_until_it_gets_the_raise() {
    let events = [
        (0, Raised, 0),
        (0, Unknown, 1),
        (0, Known, 2),
        (0, Unknown, 3),
    ];
    let queue = queue_with(EventFilter::default(), &events);
    refuse_oldest(&queue);
    assert_eq!(
        (drain(&queue), queue.set_aside_counts().raise_count),
        (vec![], 1)
    );

    let unknown = leafward_engine::Unknown {
        since: Time::from_seconds(3),
        missing: Default::default(),
    };
    let present = Event::raising(
        raise(0, 0)
            .conclusion
            .with_status(|own| own.unknown = Some(unknown)),
    );
    queue.set(Some(&sink("edited")), SinkStatus::Current);
    queue.review_set_aside(&Holding {
        node: "n".into(),
        raises: [(raise_id(&present), present)].into_iter().collect(),
        is_complete: true,
    });
    assert_eq!(drain(&queue), [Raised, Unknown]);
}

#[test]
fn a_raise_that_may_have_arrived_stays_aside_when_the_sink_takes_or_refuses_its_state() {
    let events = [(0, Raised, 0), (0, Unknown, 1), (0, Known, 2)];
    let queue = queue_with(EventFilter::default(), &events);
    queue.doubt(1);
    refuse_oldest(&queue);
    refuse_oldest(&queue);
    assert_eq!(
        (drain(&queue), queue.set_aside_counts().raise_count),
        (vec![Known], 1)
    );
}

#[test]
fn only_the_old_events_that_the_sink_takes_count_as_expired() {
    let filter = EventFilter {
        events: vec!["raised".into()],
        expires_after: Some(Duration::from_secs(30)),
        ..EventFilter::default()
    };
    let queue = queue_with(filter, &[(0, Raised, 0), (0, Cleared, 1), (1, Raised, 20)]);
    queue.fail("it is down".into());
    let batch = queue.front(256, Time::from_seconds(40)).unwrap();
    assert_eq!(batch.events[0].event.conclusion.key.0, 1);
    assert_eq!(batch.expires_at(), Some(Time::from_seconds(50)));
    assert!(queue.front(256, Time::from_seconds(50)).is_none());
    let trouble = queue.trouble().unwrap();
    assert_eq!((trouble.is_ongoing, queue.expired_count()), (false, 2));
    let ending = "it is down; events that were older than expiresAfter: 2 (0 waiting, 2 dropped)";
    assert!(trouble.to_string().ends_with(ending), "{trouble}");
}

/// A template fails for random events, the sink fails at random, and edits come at any moment.
#[test]
fn a_failing_template_loses_no_event_and_keeps_each_conclusions_order() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let queue = lone_queue(1000, &Pool::of_bytes(1 << 30));
        let is_bad = Vec::from_iter((0..60).map(|_| random.u8(..6) == 0));
        let keys = Vec::from_iter((0..60).map(|_| random.u128(..8)));
        let (mut taken, mut pushed_count) = (Vec::new(), 0);
        let mut attempt = |random: &mut fastrand::Rng, is_mended: bool| {
            let batch = queue.front(random.usize(1..5), Time::MIN)?;
            let numbers = batch
                .events
                .iter()
                .map(|one| one.event.time.as_micros() as usize / 1_000_000);
            let good = Vec::from_iter(numbers.take_while(|number| is_mended || !is_bad[*number]));
            match (random.u8(..8), good.len()) {
                (0, _) => queue.fail("it is down".into()),
                (_, 0) => queue.hold_back(&batch, "it is bad"),
                (chance, count) => {
                    if chance == 1 {
                        queue.set(
                            Some(&sink(&format!("h{}", random.u32(..)))),
                            SinkStatus::Current,
                        );
                    }
                    queue.confirm(&batch, count);
                    taken.extend(good);
                }
            }
            Some(())
        };
        while pushed_count < keys.len() {
            if random.bool() {
                queue.push(event_of(keys[pushed_count], Raised, pushed_count as i64), 0);
                pushed_count += 1;
            } else {
                attempt(&mut random, false);
            }
        }
        while attempt(&mut random, false).is_some() {}
        let is_held =
            |number: &usize| (0..=*number).any(|at| is_bad[at] && keys[at] == keys[*number]);
        assert_eq!(
            queue.waiting_count(),
            (0..60).filter(is_held).count(),
            "seed {seed}"
        );
        assert_eq!(queue.is_failing(), is_bad.contains(&true));

        queue.set(Some(&sink("mended")), SinkStatus::Current);
        while attempt(&mut random, true).is_some() {}
        assert_eq!(queue.trouble(), None);
        taken.sort_by_key(|number| keys[*number]);
        let mut expected = Vec::from_iter(0..60);
        expected.sort_by_key(|number| keys[*number]);
        assert_eq!(taken, expected, "seed {seed}");
    }
}

fn rule_with(sinks: Vec<Sink>) -> Vec<RuleSpec> {
    vec![RuleSpec {
        sinks,
        ..samples::rule("hot", Duration::ZERO)
    }]
}

#[test]
fn a_backlog_never_turns_into_commands_and_each_command_keeps_its_own() {
    let command = |kind: &str| {
        let (text, format) = (kind.into(), leafward_endpoint::BodyFormat::Text);
        let payload = Some(leafward_endpoint::BodyTemplate { text, format });
        let mut command = sink("broker");
        command.kind = SinkKind::Mqtt(
            MqttSink {
                payload,
                ..MqttSink::default()
            }
            .into(),
        );
        command.filter.events = vec![kind.into()];
        command
    };
    let driver = samples::driver();
    samples::configure(&driver, rule_with(vec![sink("down")]));
    samples::heat(&driver, 35.0);
    driver
        .set_rules(rule_with(vec![command("raised"), command("cleared")]))
        .unwrap();
    let [first, second, removed] = <[_; 3]>::try_from(driver.lock().sinks.queues["hot"].clone())
        .ok()
        .unwrap();
    assert_eq!(
        [&first, &second, &removed].map(|queue| queue.waiting_count()),
        [0, 0, 1]
    );
    driver
        .set_rules(rule_with(vec![command("cleared"), command("raised")]))
        .unwrap();
    assert!(Arc::ptr_eq(&queue_of(&driver, "hot"), &second));
}

fn alertmanager() -> Sink {
    let kind = SinkKind::Alertmanager(AlertmanagerSink {
        repeat_every: Duration::ZERO,
        keep_for: Duration::from_secs(60),
    });
    Sink {
        kind,
        ..sink("alerts")
    }
}

fn run_round(driver: &NodeDriver) -> Option<Instant> {
    let state = &mut *driver.lock();
    state.sinks.repeat(state.stepper.node().unwrap())
}

#[test]
fn an_added_alertmanager_hears_of_what_is_raised_and_no_repeat_follows_the_clear() {
    let driver = samples::driver();
    samples::configure(&driver, rule_with(Vec::new()));
    samples::heat(&driver, 35.0);
    assert_eq!(run_round(&driver), None);
    driver.set_rules(rule_with(vec![alertmanager()])).unwrap();
    for _ in 0..2 {
        assert!(run_round(&driver).is_some());
        assert_eq!(drain(&queue_of(&driver, "hot")), [Raised]);
    }
    let queue = queue_of(&driver, "hot");
    run_round(&driver);
    assert!(queue.front(1, Time::MIN).unwrap().is_repeat);
    queue.fail("it is down".into());
    samples::heat(&driver, 20.0);
    assert_eq!(drain(&queue), [Cleared]);

    // The repeat of the second raise must not pass the first one's clear either.
    [35.0, 20.0, 35.0]
        .into_iter()
        .for_each(|value| samples::heat(&driver, value));
    run_round(&driver);
    assert_eq!(drain(&queue), [Raised, Cleared, Raised]);
}

#[tokio::test]
async fn a_clear_that_came_around_the_tree_stops_the_repeats_also_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let driver = start(folder.path());
    samples::configure(&driver, rule_with(vec![alertmanager()]));
    samples::heat(&driver, 35.0);
    save_last(&driver).await;

    let driver = start(folder.path());
    drain(&queue_of(&driver, "hot"));
    run_round(&driver);
    assert_eq!(drain(&queue_of(&driver, "hot")), [Raised]);
    {
        let state = &mut *driver.lock();
        let node = state.stepper.node().unwrap();
        let event = Event {
            kind: Cleared,
            node: "leaf".into(),
            delivery: Delivery::ViaRoot,
            ..node.raised().remove(0)
        };
        let trace = Default::default();
        state.sinks.deliver(&OutboundEvent { event, trace }, node);
    }
    save_last(&driver).await;

    let driver = start(folder.path());
    assert_eq!(drain(&queue_of(&driver, "hot")), [Cleared]);
    run_round(&driver);
    assert_eq!(drain(&queue_of(&driver, "hot")), []);
}
