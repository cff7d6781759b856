//! The account of one share of the budget.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::Instant;

/// A shortage counts as ongoing for this long after it last cost something.
const SHORTAGE_LASTS: Duration = Duration::from_secs(60);

/// Adds up the charges on one share. It frees nothing itself: the holders of the charges do.
pub struct Pool {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
    /// How many charges are not zero.
    holder_count: AtomicUsize,
    shed_count: AtomicU64,
    last_shed: Mutex<Option<Instant>>,
    pressure: watch::Sender<()>,
}

impl Pool {
    pub(super) fn new(limit_bytes: usize, pressure: watch::Sender<()>) -> Arc<Self> {
        Arc::new(Pool {
            limit_bytes,
            used_bytes: AtomicUsize::new(0),
            holder_count: AtomicUsize::new(0),
            shed_count: AtomicU64::new(0),
            last_shed: Mutex::new(None),
            pressure,
        })
    }

    #[cfg(test)]
    pub fn of_bytes(limit_bytes: usize) -> Arc<Self> {
        Pool::new(limit_bytes, watch::Sender::new(()))
    }

    /// Opens a charge of no bytes.
    pub fn charge(self: &Arc<Self>) -> Charge {
        Charge {
            pool: self.clone(),
            size_bytes: 0,
        }
    }

    /// Charges a response's body until the connection has sent it, or has closed.
    pub fn hold(self: &Arc<Self>, mut body: Vec<u8>) -> Bytes {
        struct Charged {
            body: Vec<u8>,
            _charge: Charge,
        }
        impl AsRef<[u8]> for Charged {
            fn as_ref(&self) -> &[u8] {
                &self.body
            }
        }
        body.shrink_to_fit();
        let mut _charge = self.charge();
        _charge.set(body.len());
        Bytes::from_owner(Charged { body, _charge })
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    pub fn is_exceeded(&self) -> bool {
        self.used_bytes() > self.limit_bytes
    }

    /// From here on, queues whose receivers are failing give way, so that the others have room.
    pub fn is_nearly_full(&self) -> bool {
        self.used_bytes() > self.limit_bytes - self.limit_bytes / 8
    }

    /// Returns what each holder would have if all had the same.
    pub fn equal_part_bytes(&self) -> usize {
        self.limit_bytes / self.holder_count.load(Relaxed).max(1)
    }

    /// Asks every agent of the process to shed what it can.
    pub fn ask_for_room(&self) {
        self.pressure.send_replace(());
    }

    /// Counts events that were dropped, or requests that were refused, for lack of room.
    pub fn record_shed(&self, count: usize) {
        if count > 0 {
            self.shed_count.fetch_add(count as u64, Relaxed);
            let last_shed = self.last_shed.lock();
            *last_shed.unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
            self.ask_for_room();
        }
    }

    pub fn shed_count(&self) -> u64 {
        self.shed_count.load(Relaxed)
    }

    pub fn has_shed_lately(&self) -> bool {
        let last_shed = self.last_shed.lock();
        let last_shed = *last_shed.unwrap_or_else(PoisonError::into_inner);
        last_shed.is_some_and(|at| at.elapsed() < SHORTAGE_LASTS)
    }
}

/// Some bytes of a [`Pool`], which are given back when the charge is dropped.
pub struct Charge {
    pool: Arc<Pool>,
    size_bytes: usize,
}

impl Charge {
    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// Changes the charge, even beyond the pool's limit.
    pub fn set(&mut self, size_bytes: usize) {
        let earlier_bytes = std::mem::replace(&mut self.size_bytes, size_bytes);
        if earlier_bytes == size_bytes {
            return;
        }
        // The addition wraps around, so it also subtracts.
        let change = size_bytes.wrapping_sub(earlier_bytes);
        self.pool.used_bytes.fetch_add(change, Relaxed);
        if earlier_bytes == 0 {
            self.pool.holder_count.fetch_add(1, Relaxed);
        } else if size_bytes == 0 {
            self.pool.holder_count.fetch_sub(1, Relaxed);
        }
    }

    /// Adds to the charge if the pool has room, and otherwise counts a refusal. A charge that is
    /// alone in its pool always has room, because trying again would not help it.
    #[must_use]
    pub fn try_add(&mut self, size_bytes: usize) -> bool {
        let earlier_bytes = self.size_bytes;
        self.set(earlier_bytes + size_bytes);
        let has_room = !self.pool.is_exceeded() || self.pool.used_bytes() == self.size_bytes;
        if !has_room {
            self.set(earlier_bytes);
            self.pool.record_shed(1);
        }
        has_room
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn charges_share_the_limit_and_give_their_bytes_back() {
        let pool = Pool::of_bytes(100);
        let (mut first, mut second) = (pool.charge(), pool.charge());
        assert!(first.try_add(150), "a charge that is alone always has room");
        assert!(!second.try_add(1));
        first.set(60);
        assert!(second.try_add(40) && !second.try_add(1));
        assert_eq!((pool.equal_part_bytes(), pool.shed_count()), (50, 2));

        let body = pool.hold(vec![0; 7]);
        drop((first, second));
        assert_eq!(pool.used_bytes(), 7);
        drop(body);
        assert_eq!((pool.used_bytes(), pool.equal_part_bytes()), (0, 100));
    }
}
