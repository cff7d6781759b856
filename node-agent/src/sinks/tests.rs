//! Full queues and refused events, with the test in the place of the workers.

use std::path::Path;
use std::time::Duration;

use futures::FutureExt;
use leafward_endpoint::{Endpoint, Url};
use leafward_engine::Delivery;
use leafward_engine::EventKind::{self, Cleared, Raised};
use leafward_protocol::RuleSpec;

use super::*;
use crate::driver::saver::save_last;
use crate::memory::{MemoryBudget, Share};
use crate::overflow::tests::{flapping, raise};
use crate::store::{Entry, Store};
use crate::{Options, samples};

fn sink(host: &str) -> Sink {
    let url = Url::parse(&format!("http://{host}.invalid")).unwrap();
    Sink::Webhook(Endpoint { url, secret: None })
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
        set_aside_count: 0,
        last_refusal: String::new(),
    };
    let queue = SavedQueue::new(SavedQueue::FIRST_SINK, journal.clone(), max_events, pool);
    SinkQueue::new(header, queue, Arc::default())
}

/// Confirms all that the queue offers, and returns the kinds of those events.
fn drain(queue: &SinkQueue) -> Vec<EventKind> {
    let mut kinds = Vec::new();
    while let Some(batch) = queue.front(256) {
        queue.confirm(batch.events.len());
        kinds.extend(batch.events.iter().map(|one| one.event.kind));
    }
    kinds
}

fn refuse_oldest(queue: &SinkQueue) {
    queue.set_aside(&queue.front(1).unwrap().sink, "it answers 400");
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
    queue.front(10).unwrap();
    push(97);
    assert_eq!((queue.is_failing(), queue.dropped_count()), (false, 0));
    push(1);
    queue.confirm(3);
    assert_eq!(queue.trouble().unwrap().count, 12);
    let next = queue.front(2).unwrap().events.into_iter();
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
    let id = raise_id(&outbound.event);
    queue.push(outbound, 0);
    refuse_oldest(&queue);
    let review = |raises: &[_]| {
        let raises = raises.iter().copied().collect();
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
        assert!(queue.front(1).is_none());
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
    while let Some(batch) = queue.front(256) {
        queue.confirm(batch.events.len());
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
