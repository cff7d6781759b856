//! Delays a stream's messages as the links of a path would.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt};
use leafward_proto::v1alpha1::{self as wire, link_client::LinkClient};
use tokio::task::JoinHandle;
use tokio::time::{Instant, Sleep, sleep_until, timeout};
use tonic::transport::Channel;

use super::network::{Hop, Path, nanoseconds};
use super::usage::Load;
use crate::loss::retransmission_delay;

/// How much may queue on a slow path, beyond the bytes in flight. It stands for the sender's socket
/// buffer: when it is full, messages wait in the agent.
const BUFFER_BYTES: u64 = 64 << 10;
const WINDOW_MAX_BYTES: u64 = 16 << 20;
const BOOKING_TIMEOUT: Duration = Duration::from_secs(1);

struct Packet<T> {
    message: T,
    load: Load,
    /// When the message reaches its next link. A late timer does not change this time, so lateness
    /// does not add up along the path.
    at: Instant,
}

/// A stream that yields its input's messages in order, each once it has crossed the path. It sets a
/// timer only for a message that must wait.
pub struct Flow<T> {
    /// `None` once the input has ended.
    input: Option<BoxStream<'static, T>>,
    load_of: fn(&T) -> Load,
    legs: Vec<Leg<T>>,
    window_left_bytes: i64,
    timer: Option<Pin<Box<Sleep>>>,
}

/// This flow's messages on one hop.
struct Leg<T> {
    hop: Hop,
    owner: Option<Owner>,
    random: fastrand::Rng,
    /// The messages that have reached the link and are not booked yet.
    waiting: VecDeque<Packet<T>>,
    in_flight: VecDeque<Packet<T>>,
    /// When this flow's last message has been fully transmitted.
    sent_at: Instant,
    /// When that message reaches the far end of the link.
    exit_at: Instant,
}

impl<T> Flow<T> {
    pub fn new(path: &Path, input: BoxStream<'static, T>, load_of: fn(&T) -> Load) -> Self {
        let sites = || path.0.iter().map(|hop| &hop.site);
        let length_ns: u64 = sites().map(|site| site.latency_ns + site.jitter_ns).sum();
        let least_rate = sites().filter_map(|site| site.bits_per_second).min();
        let in_flight_bytes = |rate| (rate as f64 / 8.0 * length_ns as f64 / 1e9) as u64;
        let window_bytes = least_rate
            .map_or(u64::MAX, in_flight_bytes)
            .saturating_add(BUFFER_BYTES);
        let now = Instant::now();
        let legs = path.0.iter().map(|hop| Leg {
            owner: hop.owner.as_ref().map(|connector| Owner {
                client: LinkClient::new(connector.connect_lazy()),
                booking: None,
                is_absent: false,
            }),
            random: fastrand::Rng::with_seed(hop.seed),
            hop: hop.clone(),
            waiting: VecDeque::new(),
            in_flight: VecDeque::new(),
            sent_at: now,
            exit_at: now,
        });
        Flow {
            input: Some(input),
            load_of,
            legs: legs.collect(),
            window_left_bytes: window_bytes.min(WINDOW_MAX_BYTES) as i64,
            timer: None,
        }
    }

    fn admit(&mut self, context: &mut Context<'_>) {
        while self.window_left_bytes > 0
            && let Some(input) = &mut self.input
            && let Poll::Ready(next) = input.poll_next_unpin(context)
        {
            let Some(message) = next else {
                self.input = None;
                return;
            };
            let load = (self.load_of)(&message);
            self.window_left_bytes -= load.size_bytes as i64;
            self.legs[0].waiting.push_back(Packet {
                message,
                load,
                at: Instant::now(),
            });
        }
    }
}

impl<T: Unpin> Stream for Flow<T> {
    type Item = T;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let flow = self.get_mut();
        if flow.legs.is_empty() {
            let input = flow.input.as_mut();
            return input.map_or(Poll::Ready(None), |input| input.poll_next_unpin(context));
        }
        loop {
            flow.admit(context);
            let now = Instant::now();
            for index in 0..flow.legs.len() {
                flow.legs[index].transmit(context);
                let has_arrived = |packet: &mut Packet<T>| packet.at <= now;
                while let Some(packet) = flow.legs[index].in_flight.pop_front_if(has_arrived) {
                    flow.legs[index].hop.count(packet.load);
                    match flow.legs.get_mut(index + 1) {
                        Some(next) => next.waiting.push_back(packet),
                        None => {
                            flow.window_left_bytes += packet.load.size_bytes as i64;
                            return Poll::Ready(Some(packet.message));
                        }
                    }
                }
            }
            let fronts = flow.legs.iter().filter_map(|leg| leg.in_flight.front());
            let Some(next) = fronts.map(|packet| packet.at).min() else {
                let is_over =
                    flow.input.is_none() && flow.legs.iter().all(|leg| leg.waiting.is_empty());
                return if is_over {
                    Poll::Ready(None)
                } else {
                    Poll::Pending
                };
            };
            let timer = flow
                .timer
                .get_or_insert_with(|| Box::pin(sleep_until(next)));
            timer.as_mut().reset(next);
            ready!(timer.poll_unpin(context));
        }
    }
}

impl<T> Leg<T> {
    /// Books the link for the waiting messages, and transmits those whose booking is known.
    fn transmit(&mut self, context: &mut Context<'_>) {
        while let Some(reached) = self.waiting.front().map(|first| first.at) {
            let (hop, waiting) = (&self.hop, &self.waiting);
            let size_bytes = || waiting.iter().map(|packet| packet.load.size_bytes).sum();
            let request = || wire::BookRequest {
                is_downwards: hop.is_downwards,
                size_bytes: size_bytes(),
                age_ns: nanoseconds(reached.elapsed()),
            };
            let (count, wait) = match &mut self.owner {
                None => (waiting.len(), hop.book(size_bytes(), reached)),
                Some(owner) => match owner.poll_booking(context, waiting.len(), request) {
                    Poll::Ready(turn) => turn,
                    Poll::Pending => return,
                },
            };
            self.sent_at = self.sent_at.max(reached + wait);
            let site = &self.hop.site;
            for mut packet in self.waiting.drain(..count) {
                self.sent_at =
                    self.sent_at.max(packet.at) + self.hop.time_to_send(packet.load.size_bytes);
                let spread_ns = self.random.u64(0..=2 * site.jitter_ns);
                let latency_ns = (site.latency_ns + spread_ns).saturating_sub(site.jitter_ns);
                let (size_bytes, usual) = (
                    packet.load.size_bytes,
                    Duration::from_nanos(site.latency_ns),
                );
                let resent = retransmission_delay(site.loss, size_bytes, usual, &mut self.random);
                // As on TCP, a message that is late holds up those behind it.
                self.exit_at = self
                    .exit_at
                    .max(self.sent_at + Duration::from_nanos(latency_ns) + resent);
                packet.at = self.exit_at;
                self.in_flight.push_back(packet);
            }
        }
    }
}

/// The other agent with which a link's bandwidth is booked.
struct Owner {
    client: LinkClient<Channel>,
    /// The call under way, and the number of messages that it is for.
    booking: Option<(usize, JoinHandle<Option<Duration>>)>,
    /// The link keeps working while its owner is down. Messages then go unbooked, and each flow has
    /// the whole bandwidth.
    is_absent: bool,
}

impl Owner {
    /// Returns how many of the `count` messages may be transmitted, and after what wait.
    fn poll_booking(
        &mut self,
        context: &mut Context<'_>,
        count: usize,
        request: impl FnOnce() -> wire::BookRequest,
    ) -> Poll<(usize, Duration)> {
        let (booked_count, call) = self.booking.get_or_insert_with(|| {
            let (mut client, request) = (self.client.clone(), request());
            let call = async move {
                let answer = timeout(BOOKING_TIMEOUT, client.book(request)).await;
                Some(Duration::from_nanos(answer.ok()?.ok()?.get_ref().wait_ns))
            };
            (count, tokio::spawn(call))
        });
        let (booked_count, was_absent) = (*booked_count, self.is_absent);
        let answer = call.poll_unpin(context).map(|joined| joined.ok().flatten());
        if let Poll::Ready(wait) = answer {
            (self.booking, self.is_absent) = (None, wait.is_none());
        }
        if was_absent {
            Poll::Ready((count, Duration::ZERO))
        } else {
            answer.map(|wait| (booked_count, wait.unwrap_or_default()))
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::stream;

    use super::*;
    use crate::emulator::network::Network;
    use crate::emulator::{Setup, Site};

    /// Returns the path over one link.
    fn path(latency_ms: u64, jitter_ms: u64, bits_per_second: Option<u64>, seed: u64) -> Path {
        let site = |name: &str, parent: Option<&str>| Site {
            name: name.into(),
            parent: parent.map(Into::into),
            latency_ns: latency_ms * 1_000_000,
            jitter_ns: jitter_ms * 1_000_000,
            bits_per_second,
            ..Site::default()
        };
        let setup = Setup {
            seed,
            nodes: vec![site("a", Some("r")), site("r", None)],
            ..Setup::default()
        };
        Network::new(
            &setup,
            "a",
            &mut Default::default(),
            &Default::default(),
            None,
        )
        .unwrap()
        .to_parent
    }

    /// Sends messages of 1,000 bytes, `gap_ms` apart, and returns the milliseconds until each has
    /// crossed the link.
    fn exits_ms(path: &Path, gap_ms: u64) -> Vec<u64> {
        let leg = &mut Flow::new(path, stream::empty().boxed(), |()| Load::default())
            .legs
            .remove(0);
        let start = leg.sent_at;
        for index in 0..50 {
            let at = start + Duration::from_millis(index * gap_ms);
            leg.waiting.push_back(Packet {
                message: (),
                load: Load {
                    size_bytes: 1000,
                    message_count: 1,
                },
                at,
            });
            leg.transmit(&mut Context::from_waker(std::task::Waker::noop()));
        }
        leg.in_flight
            .iter()
            .map(|packet| (packet.at - start).as_millis() as u64)
            .collect()
    }

    #[test]
    fn a_message_pays_its_size_its_queue_and_the_latency() {
        assert_eq!(
            exits_ms(&path(20, 0, Some(800_000), 0), 0)[..3],
            [30, 40, 50]
        );
        assert_eq!(
            exits_ms(&path(20, 0, Some(800_000), 0), 100)[..3],
            [30, 130, 230]
        );
    }

    #[test]
    fn jitter_follows_the_seed_and_keeps_the_order() {
        let exits = exits_ms(&path(20, 10, None, 1), 100);
        assert_eq!(exits, exits_ms(&path(20, 10, None, 1), 100));
        assert_ne!(exits, exits_ms(&path(20, 10, None, 2), 100));
        let latencies = || exits.iter().map(|exit_ms| exit_ms % 100);
        assert!(matches!(
            (latencies().min(), latencies().max()),
            (Some(10..13), Some(27..=30))
        ));
        assert!(exits_ms(&path(20, 10, None, 1), 1).is_sorted());
    }

    #[test]
    fn a_lost_message_comes_a_timeout_later_and_holds_up_those_behind_it() {
        let mut lossy = path(20, 0, None, 1);
        lossy.0[0].site.loss = 0.2;
        let apart = exits_ms(&lossy, 100_000);
        let count = |ms| apart.iter().filter(|exit| *exit % 100_000 == ms).count();
        assert!(count(20) > 30 && count(20 + 240) > 2, "{apart:?}");
        let close = exits_ms(&lossy, 10);
        assert!(close.is_sorted() && close.windows(2).any(|two| two[0] == two[1]));
    }

    /// There is no runtime here, so a timer would panic.
    #[test]
    fn an_unshaped_link_sets_no_timer() {
        let flow = Flow::new(&path(0, 0, None, 0), stream::iter(0..3).boxed(), |_| {
            Load::default()
        });
        assert_eq!(flow.collect::<Vec<_>>().now_or_never(), Some(vec![0, 1, 2]));
    }
}
