//! Rules whose steps run on workers, however late, give the events that they give without them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{Job, Reading, Time};
use leafward_protocol::{Node, RuleSpec};

use crate::for_seeds;
use crate::random_rule::{add_computed, random_alarm, random_rule};
use crate::world::{World, event_line};

/// Returns the sorted events of a single node until `end`, and how many jobs it ran. A node with
/// `inline_rows` has a worker, which may keep a job for several seconds.
fn run(
    world: &World,
    rules: &[RuleSpec],
    readings: &[Reading],
    inline_rows: Option<u64>,
    rng: &mut Rng,
) -> (Vec<String>, usize) {
    let mut node = Node::new(world.configs().remove(0), 0, Time::default());
    if let Some(rows) = inline_rows {
        node.use_workers(rows);
    }
    node.handle_rules(rules.to_vec()).unwrap();
    let (mut taken, mut job_count) = (None::<Job>, 0);
    for second in 0..30 {
        let mut now = Time::from_seconds(second);
        for reading in readings.iter().filter(|reading| reading.time == now) {
            node.handle_checked_reading(reading.clone());
        }
        node.step(now);
        if let Some(mut analysis) = node.poll_analysis() {
            analysis.run();
            node.handle_analysis(analysis);
            node.step(now);
        }
        while (second > 20 || rng.u8(..3) > 0)
            && let Some(mut job) = taken.take().or_else(|| node.poll_job())
        {
            job.run();
            job_count += 1;
            node.handle_job(job);
            for _ in 0..2 {
                now = now + Duration::from_millis(1);
                node.step(now);
            }
        }
        taken = taken.or_else(|| node.poll_job());
    }
    let events = std::iter::from_fn(|| node.poll_event());
    let early = events.filter(|event| event.time <= Time::from_seconds(20));
    let mut lines: Vec<_> = early
        .map(|event| format!("{} {:?}", event_line(&event), event.reason))
        .collect();
    lines.sort();
    (lines, job_count)
}

#[test]
fn random_rules_give_the_same_events_at_the_same_times_on_a_worker() {
    let (event_count, job_count) = (AtomicUsize::new(0), AtomicUsize::new(0));
    for_seeds(200, |rng| {
        let mut world = World::random(rng);
        world.parents.truncate(1);
        world.sensors.iter_mut().for_each(|(node, _)| *node = 0);
        let mut rules: Vec<_> = (0..3).map(|number| random_rule(rng, number)).collect();
        for (number, rule) in rules.iter_mut().enumerate() {
            if rng.bool() {
                rule.source.alarm = random_alarm(rng, rule, number);
            }
        }
        let readings = world.random_readings(rng, 14);
        if rng.u8(..3) == 0 {
            add_computed(rng, &mut rules);
        }
        let (expected, _) = run(&world, &rules, &readings, None, rng);
        let inline_rows = Some(rng.u64(..40));
        let (found, jobs) = run(&world, &rules, &readings, inline_rows, rng);
        let lacks = |a: &[String], b: &[String]| a.iter().find(|one| !b.contains(one)).cloned();
        let (missing, invented) = (lacks(&expected, &found), lacks(&found, &expected));
        let sources: Vec<_> = rules.iter().map(|rule| &rule.source).collect();
        assert!(
            found == expected,
            "missing {missing:?}, invented {invented:?}: {sources:?}"
        );
        event_count.fetch_add(found.len(), Relaxed);
        job_count.fetch_add(jobs, Relaxed);
    });
    assert!(event_count.into_inner() > 0 && job_count.into_inner() > 0);
}
