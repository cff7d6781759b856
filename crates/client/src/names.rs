//! Looks up hosts' names, and falls back on their last addresses when the name service fails.
//!
//! The name service is often on the far side of a cut, while the host itself is still in reach. An
//! address only says where to dial: TLS checks the same name as it would after a lookup.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, FutureExt, Shared, select_ok};
use tokio::net::TcpStream;
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

/// Beyond this many hosts, the one that was used longest ago is forgotten.
const HOSTS_MAX: usize = 256;
/// How long a lookup may take before the remembered addresses are used.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long a lookup is waited for if no address is remembered. It goes on for the next caller.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// An older lookup is replaced, whether it hangs or nobody has taken its answer.
const LOOKUP_AGE_MAX: Duration = Duration::from_secs(60);
/// The delay between the attempts at a host's several addresses, as in RFC 8305.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// The memory that all connections of the process share.
pub static NAMES: Names = Names::new(ask_system);

/// The remembered addresses, by host.
pub type Addresses = BTreeMap<String, Vec<IpAddr>>;

type Answer = Result<Vec<IpAddr>, String>;

/// Runs at most one lookup for each host at a time, and remembers the addresses that worked.
pub struct Names {
    look_up: fn(&str) -> io::Result<Vec<IpAddr>>,
    hosts: Mutex<BTreeMap<String, Host>>,
    used: Notify,
}

#[derive(Default)]
struct Host {
    remembered: Vec<IpAddr>,
    lookup: Option<Lookup>,
    /// Why the last caller was given the remembered addresses.
    failure: Option<String>,
    is_failure_new: bool,
    used_at: Option<Instant>,
}

#[derive(Clone)]
struct Lookup {
    started: Instant,
    answer: Shared<BoxFuture<'static, Answer>>,
}

fn ask_system(host: &str) -> io::Result<Vec<IpAddr>> {
    Ok((host, 0).to_socket_addrs()?.map(|one| one.ip()).collect())
}

/// Opens a TCP connection, and remembers the address that accepted it.
pub async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let (address, stream) = NAMES
        .dial(host, |ip| TcpStream::connect((ip, port)))
        .await?;
    NAMES.remember(host, &[address]);
    Ok(stream)
}

impl Names {
    const fn new(look_up: fn(&str) -> io::Result<Vec<IpAddr>>) -> Self {
        let hosts = Mutex::new(BTreeMap::new());
        Names {
            look_up,
            hosts,
            used: Notify::const_new(),
        }
    }

    fn hosts(&self) -> MutexGuard<'_, BTreeMap<String, Host>> {
        self.hosts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn with_host<T>(&self, name: &str, change: impl FnOnce(&mut Host) -> T) -> T {
        let mut hosts = self.hosts();
        if hosts.len() >= HOSTS_MAX && !hosts.contains_key(name) {
            let oldest = hosts.iter().min_by_key(|(_, host)| host.used_at);
            let oldest = oldest.map(|(name, _)| name.clone()).unwrap_or_default();
            hosts.remove(&oldest);
        }
        let host = hosts.entry(name.to_owned()).or_default();
        host.used_at = Some(Instant::now());
        // Whoever wakes needs the lock, and so sees the change.
        self.used.notify_waiters();
        change(host)
    }

    /// Completes once a host is used after this call, which may change its addresses or its failure.
    pub fn next_use(&self) -> Notified<'_> {
        self.used.notified()
    }

    /// A lookup cannot be cancelled. On a thread of its own, it holds up no runtime's shutdown.
    fn start_lookup(&self, name: &str) -> Lookup {
        let (look_up, name, (sender, answer)) = (self.look_up, name.to_owned(), oneshot::channel());
        let run = move || drop(sender.send(look_up(&name).map_err(|error| error.to_string())));
        drop(std::thread::Builder::new().name("lookup".into()).spawn(run));
        let answer = answer.map(|answer| match answer {
            Ok(Ok(addresses)) if addresses.is_empty() => Err("it has no address".into()),
            Ok(answer) => answer,
            Err(_) => Err("no thread could be started for the lookup".into()),
        });
        Lookup {
            started: Instant::now(),
            answer: answer.boxed().shared(),
        }
    }

    /// Returns at least one address. A lookup that succeeds always wins over the memory.
    pub async fn resolve(&self, name: &str) -> io::Result<Vec<IpAddr>> {
        if let Ok(address) = name.parse() {
            return Ok(vec![address]);
        }
        let (lookup, has_memory) = self.with_host(name, |host| {
            let is_old = |lookup: &mut Lookup| lookup.started.elapsed() > LOOKUP_AGE_MAX;
            host.lookup.take_if(is_old);
            let lookup = host.lookup.get_or_insert_with(|| self.start_lookup(name));
            (lookup.clone(), !host.remembered.is_empty())
        });
        let wait = if has_memory {
            PATIENCE.saturating_sub(lookup.started.elapsed())
        } else {
            LOOKUP_TIMEOUT
        };
        let answer = timeout(wait, lookup.answer).await;
        self.with_host(name, |host| {
            if answer.is_ok() {
                host.lookup = None;
            }
            match answer.unwrap_or_else(|_| Err("the name service does not answer".into())) {
                Ok(mut addresses) => {
                    host.failure = None;
                    addresses.sort_by_key(|address| !host.remembered.contains(address));
                    Ok(addresses)
                }
                Err(cause) => host.fall_back(format!("cannot find {name}: {cause}")),
            }
        })
    }

    /// Tries the host's addresses side by side, and returns the first that connects.
    pub async fn dial<T, F>(
        &self,
        name: &str,
        connect: impl Fn(IpAddr) -> F,
    ) -> io::Result<(IpAddr, T)>
    where
        F: Future<Output = io::Result<T>>,
    {
        let attempts = (0..).zip(self.resolve(name).await?).map(|(turn, address)| {
            let attempt = connect(address);
            Box::pin(async move {
                if turn > 0 {
                    sleep(ATTEMPT_DELAY * turn).await;
                }
                attempt.await.map(|connection| (address, connection))
            })
        });
        select_ok(attempts).await.map(|(first, _)| first)
    }

    /// Notes addresses that work. The memory stays as it is if it has one of them, so that a host
    /// whose addresses rotate does not change it at every connection.
    pub fn remember(&self, name: &str, addresses: &[IpAddr]) {
        if name.parse::<IpAddr>().is_err() {
            self.with_host(name, |host| {
                if !addresses.iter().any(|one| host.remembered.contains(one)) {
                    host.remembered = addresses.to_vec();
                }
            });
        }
    }

    pub fn remembered(&self) -> Addresses {
        let hosts = self.hosts();
        let known = hosts.iter().filter(|(_, host)| !host.remembered.is_empty());
        known
            .map(|(name, host)| (name.clone(), host.remembered.clone()))
            .collect()
    }

    /// Takes what an earlier process remembered, except for hosts that this one has reached.
    pub fn restore(&self, saved: &Addresses) {
        for (name, addresses) in saved {
            self.with_host(name, |host| {
                if host.remembered.is_empty() {
                    host.remembered.clone_from(addresses);
                }
            });
        }
    }

    /// Says why the host's last lookup fell back on the memory, if it did.
    pub fn failure(&self, name: &str) -> Option<String> {
        self.hosts().get(name)?.failure.clone()
    }

    /// Returns the failures that have begun since the last call, for the log.
    pub fn take_new_failures(&self) -> Vec<String> {
        let new_failure = |host: &mut Host| {
            let is_new = std::mem::take(&mut host.is_failure_new);
            host.failure.clone().filter(|_| is_new)
        };
        self.hosts().values_mut().filter_map(new_failure).collect()
    }
}

impl Host {
    fn fall_back(&mut self, failure: String) -> io::Result<Vec<IpAddr>> {
        let Some(first) = self.remembered.first() else {
            return Err(io::Error::other(failure));
        };
        self.is_failure_new |= self.failure.is_none();
        self.failure = Some(format!("{failure}, so its last address, {first}, is used"));
        Ok(self.remembered.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    fn loopback(last: u8) -> IpAddr {
        [127, 0, 0, last].into()
    }

    #[tokio::test]
    async fn the_memory_stands_in_only_while_lookups_fail() {
        static CALLS: AtomicUsize = AtomicUsize::new(0);
        let names = Names::new(|_| match CALLS.fetch_add(1, SeqCst) {
            0..=2 => Err(io::Error::other("no such name")),
            _ => Ok(vec![loopback(3)]),
        });
        let error = names.resolve("hall").await.unwrap_err();
        assert_eq!(error.to_string(), "cannot find hall: no such name");

        names.remember("hall", &[loopback(2)]);
        for new_count in [1, 0] {
            assert_eq!(names.resolve("hall").await.unwrap(), [loopback(2)]);
            assert_eq!(names.take_new_failures().len(), new_count);
        }
        assert!(names.failure("hall").unwrap().contains("127.0.0.2"));

        while names.resolve("hall").await.unwrap() != [loopback(3)] {
            sleep(Duration::from_millis(10)).await;
        }
        assert_eq!(names.failure("hall"), None);
        assert_eq!(names.remembered()["hall"], [loopback(2)]);
    }

    #[tokio::test]
    async fn a_lookup_that_hangs_is_shared_and_its_late_answer_is_used() {
        static CALLS: AtomicUsize = AtomicUsize::new(0);
        static ANSWER: std::sync::OnceLock<IpAddr> = std::sync::OnceLock::new();
        let names = Names::new(|_| {
            CALLS.fetch_add(1, SeqCst);
            Ok(vec![*ANSWER.wait()])
        });
        names.restore(&[("hall".to_owned(), vec![loopback(2)])].into());
        for _ in 0..3 {
            assert_eq!(names.resolve("hall").await.unwrap(), [loopback(2)]);
        }
        ANSWER.set(loopback(3)).unwrap();
        while names.resolve("hall").await.unwrap() != [loopback(3)] {
            sleep(Duration::from_millis(10)).await;
        }
        assert_eq!(CALLS.load(SeqCst), 1);
    }

    #[tokio::test]
    async fn an_address_that_swallows_the_attempt_does_not_hide_the_next() {
        let names = Names::new(|_| Ok(vec![loopback(2), loopback(3)]));
        let connect = async |address| {
            if address == loopback(2) {
                std::future::pending().await
            } else {
                Ok(())
            }
        };
        assert_eq!(names.dial("hall", connect).await.unwrap().0, loopback(3));
    }

    #[test]
    fn the_memory_is_bounded_and_holds_no_literal_address() {
        let names = Names::new(|_| unreachable!());
        names.remember("127.0.0.2", &[loopback(2)]);
        assert!(names.remembered().is_empty());
        for number in 0..=HOSTS_MAX {
            names.remember(&format!("host{number:03}"), &[loopback(2)]);
        }
        let remembered = names.remembered();
        assert!(remembered.len() == HOSTS_MAX && !remembered.contains_key("host000"));
    }
}
