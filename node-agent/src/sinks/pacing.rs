//! Decides how many events a sink gets at once, how long to pause after a failure, and when to set
//! an event aside.

use std::time::Duration;

use leafward_client::Backoff;
use tokio::time::Instant;

use crate::dial::retry_backoff;

const BATCH_MAX_EVENTS: usize = 256;
/// A size that has failed is tried again after at most this many full batches.
const GROWTH_MAX_WAIT: u32 = 1024;
/// A sink that asks for a pause limits calls rather than their size, so smaller batches would only
/// slow it down. They shrink once it has asked this often in a row.
const PAUSES_BEFORE_SHRINKING: u32 = 3;

/// The pauses between the attempts at an event that the sink refuses. They outlast a short fault.
const FIRST_REFUSAL_PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(3)];
/// For this long after an event was set aside, others get only two quick attempts, so that a
/// stream of refused events does not hold up the rest.
const QUICK_REFUSALS_FOR: Duration = Duration::from_secs(60);
const QUICK_PAUSE: Duration = Duration::from_millis(200);
/// A sink that has refused this many events in a row probably refuses all, and is called less often.
const QUICK_REFUSALS_MAX: u32 = 100;
const SLOW_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    TimedOut,
    /// The sink does not take what the request held.
    ContentRefused,
    /// The sink has asked for a pause.
    Throttled,
    Other,
}

/// What to do after a failure.
#[derive(Debug, PartialEq, Eq)]
pub struct Verdict {
    pub sets_aside: bool,
    pub pause: Duration,
}

pub struct Pacing {
    batch_max_events: usize,
    /// The size before the last growth, until a batch has exceeded it.
    proven_events: Option<usize>,
    /// How many full batches must succeed before the size doubles, and how many have.
    growth_wait: u32,
    full_batch_count: u32,
    /// The failures since the last success.
    failure_count: u32,
    /// How often the oldest event was refused when it was sent alone.
    refusal_count: usize,
    /// The events that were set aside since the last success.
    set_aside_count: u32,
    last_set_aside: Option<Instant>,
    backoff: Backoff,
}

impl Pacing {
    pub fn new() -> Self {
        Pacing {
            batch_max_events: BATCH_MAX_EVENTS,
            proven_events: None,
            growth_wait: 1,
            full_batch_count: 0,
            failure_count: 0,
            refusal_count: 0,
            set_aside_count: 0,
            last_set_aside: None,
            backoff: retry_backoff(),
        }
    }

    pub fn batch_max_events(&self) -> usize {
        self.batch_max_events
    }

    pub fn succeeded(&mut self, event_count: usize) {
        self.backoff.reset();
        (self.failure_count, self.refusal_count) = (0, 0);
        self.set_aside_count = 0;
        if event_count < self.batch_max_events {
            return;
        }
        if self.proven_events.take().is_some() {
            self.growth_wait = 1;
        }
        self.full_batch_count += 1;
        if self.full_batch_count >= self.growth_wait {
            self.full_batch_count = 0;
            self.proven_events = Some(event_count);
            self.batch_max_events = BATCH_MAX_EVENTS.min(2 * event_count);
        }
    }

    pub fn failed(&mut self, event_count: usize, failure: Failure, now: Instant) -> Verdict {
        self.failure_count = self.failure_count.saturating_add(1);
        if failure != Failure::Throttled || self.failure_count >= PAUSES_BEFORE_SHRINKING {
            self.shrink(event_count, failure);
        }
        let (sets_aside, pause) = match (failure, event_count) {
            (Failure::ContentRefused, 1) => self.refused(now),
            (Failure::ContentRefused, _) => (false, QUICK_PAUSE),
            _ => (false, self.backoff.next_delay()),
        };
        Verdict { sets_aside, pause }
    }

    fn shrink(&mut self, event_count: usize, failure: Failure) {
        // An attempt that times out takes long, so there must be few of them.
        let (divisor, patience) = match failure {
            Failure::TimedOut => (16, 32),
            _ => (4, 4),
        };
        self.full_batch_count = 0;
        self.batch_max_events = match self.proven_events.take() {
            Some(proven) if proven < event_count => {
                self.growth_wait = GROWTH_MAX_WAIT.min(self.growth_wait * patience);
                proven
            }
            _ => event_count.div_ceil(divisor),
        };
    }

    fn refused(&mut self, now: Instant) -> (bool, Duration) {
        let short_pause = if self.set_aside_count < QUICK_REFUSALS_MAX {
            QUICK_PAUSE
        } else {
            SLOW_PAUSE
        };
        let is_recent = |at: Instant| now < at + QUICK_REFUSALS_FOR;
        let pauses = if self.last_set_aside.is_some_and(is_recent) {
            &[short_pause][..]
        } else {
            &FIRST_REFUSAL_PAUSES
        };
        if let Some(pause) = pauses.get(self.refusal_count) {
            self.refusal_count += 1;
            return (false, *pause);
        }
        // It was this event that failed the larger batches, and not their size.
        (self.refusal_count, self.growth_wait) = (0, 1);
        self.set_aside_count = self.set_aside_count.saturating_add(1);
        self.last_set_aside = Some(now);
        (true, short_pause)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    #[derive(Default)]
    struct Run {
        taken: Vec<usize>,
        set_aside: Vec<usize>,
        /// The size of each batch, and whether it succeeded.
        calls: Vec<(usize, bool)>,
        paused: Duration,
    }

    /// Sends the events `0..count`, in virtual time, to a sink that fails as `answer` says.
    fn run(count: usize, mut answer: impl FnMut(Range<usize>) -> Option<Failure>) -> Run {
        let (mut pacing, mut run, start) = (Pacing::new(), Run::default(), Instant::now());
        let mut next = 0;
        while next < count {
            let batch = next..count.min(next + pacing.batch_max_events());
            let failure = answer(batch.clone());
            run.calls.push((batch.len(), failure.is_none()));
            assert!(run.calls.len() < 10 * count + 100, "the sink is jammed");
            let Some(failure) = failure else {
                pacing.succeeded(batch.len());
                next = batch.end;
                run.taken.extend(batch);
                continue;
            };
            let verdict = pacing.failed(batch.len(), failure, start + run.paused);
            run.paused += verdict.pause;
            if verdict.sets_aside {
                run.set_aside.push(next);
                next += 1;
            }
        }
        run
    }

    #[test]
    fn a_sink_with_a_limit_on_size_gets_everything_after_few_failures() {
        for failure in [Failure::Other, Failure::TimedOut, Failure::ContentRefused] {
            for limit in [1, 3, 100] {
                let run = run(3000, |batch| (batch.len() > limit).then_some(failure));
                assert_eq!(run.taken, Vec::from_iter(0..3000));
                let failed_count = run.calls.iter().filter(|(_, is_ok)| !is_ok).count();
                assert!(failed_count <= 12, "{failure:?} {limit}: {failed_count}");
                assert!(run.calls.len() <= 2 * 3000 / limit + 20);
            }
        }
    }

    #[test]
    fn batches_shrink_in_an_outage_and_grow_again_after_it() {
        let mut outage = [Failure::Other; 6].into_iter();
        let sizes = run(767, |_| outage.next()).calls.into_iter();
        assert_eq!(
            Vec::from_iter(sizes.map(|(size, _)| size)),
            [256, 64, 16, 4, 1, 1, 1, 2, 4, 8, 16, 32, 64, 128, 256, 256]
        );
    }

    #[test]
    fn a_limit_on_calls_leaves_the_batches_large() {
        let mut answers = [None, Some(Failure::Throttled)].into_iter().cycle();
        let run = run(2560, |_| answers.next().unwrap());
        assert!(run.calls.iter().all(|(size, _)| *size == 256));
    }

    #[test]
    fn exactly_the_refused_events_are_set_aside() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let one_in = random.usize(1..200);
            let is_bad = Vec::from_iter((0..500).map(|_| random.usize(..one_in) == 0));
            let run = run(500, |batch| match random.u8(..10) {
                0 => Some(Failure::Other),
                _ => (is_bad[batch].contains(&true)).then_some(Failure::ContentRefused),
            });
            let expected: (Vec<_>, Vec<_>) = (0..500).partition(|event| is_bad[*event]);
            assert_eq!((run.set_aside, run.taken), expected, "seed {seed}");
        }
    }

    #[test]
    fn a_short_spell_of_refusals_costs_no_event() {
        let mut spell = [Failure::ContentRefused; 2].into_iter();
        let run = run(1, |_| spell.next());
        assert_eq!((run.taken, run.paused.as_secs()), (vec![0], 4));
    }

    #[test]
    fn a_sink_that_refuses_everything_is_called_ever_less_often() {
        let rate = |count| {
            let run = run(count, |_| Some(Failure::ContentRefused));
            assert_eq!(run.set_aside.len(), count);
            run.calls.len() as f64 / run.paused.as_secs_f64()
        };
        assert!(rate(100) <= 5.0 && rate(2000) < 1.1);
    }
}
