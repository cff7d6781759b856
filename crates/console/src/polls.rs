//! Asks the agent's routes again and again, for as long as some page shows their answers.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_client::{QuestionError, Questioner};
use leafward_inspection::Reply;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::time::Instant;

const ROUTES_MAX: usize = 64;
/// An answer that no page has shown for this long is dropped, so that no page starts with an old one.
const UNUSED_AFTER: Duration = Duration::from_secs(3);
/// The pause after an answer is at least this multiple of the time that it took.
const PAUSE_FACTOR: u32 = 20;
const PAUSE_MAX: Duration = Duration::from_secs(30);

type Stored = Arc<dyn Any + Send + Sync>;

pub struct Polls {
    entries: Arc<Mutex<HashMap<String, Entry>>>,
    changes: watch::Sender<()>,
}

struct Entry {
    /// The latest answer or failure, with its time.
    latest: Option<(Result<Stored, QuestionError>, Instant)>,
    previous: Option<Stored>,
    /// `None` while the question is on its way.
    due: Option<Instant>,
    used_at: Instant,
}

pub struct Polled<T> {
    pub latest: Result<Arc<Reply<T>>, QuestionError>,
    pub previous: Option<Arc<Reply<T>>>,
    pub age: Duration,
}

fn lock(entries: &Mutex<HashMap<String, Entry>>) -> MutexGuard<'_, HashMap<String, Entry>> {
    entries.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Polls {
    pub fn new(changes: watch::Sender<()>) -> Self {
        Polls {
            entries: Arc::default(),
            changes,
        }
    }

    pub fn clear(&self) {
        lock(&self.entries).clear();
    }

    /// Returns the latest answer, and asks again if that is due and there is an agent to ask.
    pub fn get<T>(
        &self,
        agent: Option<&Questioner>,
        route: &str,
        pause: Duration,
    ) -> Option<Polled<T>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        let (mut entries, now) = (lock(&self.entries), Instant::now());
        entries.retain(|_, entry| now < entry.used_at + UNUSED_AFTER);
        if entries.len() >= ROUTES_MAX && !entries.contains_key(route) {
            return None;
        }
        let new = || Entry {
            latest: None,
            previous: None,
            due: Some(now),
            used_at: now,
        };
        let entry = entries.entry(route.into()).or_insert_with(new);
        entry.used_at = now;
        if let Some(agent) = agent
            && entry.due.take_if(|due| *due <= now).is_some()
        {
            self.ask::<T>(agent.clone(), route.into(), pause);
        }
        let (latest, at) = entry.latest.clone()?;
        let latest = match latest {
            Ok(stored) => Ok(stored.downcast().ok()?),
            Err(error) => Err(error),
        };
        Some(Polled {
            latest,
            previous: entry.previous.clone().and_then(|it| it.downcast().ok()),
            age: now - at,
        })
    }

    fn ask<T: DeserializeOwned + Send + Sync + 'static>(
        &self,
        agent: Questioner,
        route: String,
        pause: Duration,
    ) {
        let (entries, changes) = (self.entries.clone(), self.changes.clone());
        tokio::spawn(async move {
            let started = Instant::now();
            let answer = agent.ask::<T>(&route).await;
            // Waiting for a silent node costs the others nothing.
            let is_whole = answer
                .as_ref()
                .is_ok_and(|reply| reply.unreachable_count == 0);
            let cost = if is_whole {
                started.elapsed()
            } else {
                Duration::ZERO
            };
            if let Some(entry) = lock(&entries).get_mut(&route) {
                let latest = (
                    answer.map(|reply| Arc::new(reply) as Stored),
                    Instant::now(),
                );
                entry.previous = entry
                    .latest
                    .replace(latest)
                    .and_then(|(answer, _)| answer.ok());
                entry.due = Some(Instant::now() + pause.max(cost * PAUSE_FACTOR).min(PAUSE_MAX));
            }
            changes.send_replace(());
        });
    }
}
