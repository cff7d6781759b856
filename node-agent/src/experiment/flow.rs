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

use super::network::{Hop, Path};
use super::setup::nanoseconds;

/// What may queue on a thin path, beyond what fills its length. It stands for a sender's socket
/// buffer: when it is full, messages wait in the agent.
const BUFFER_BYTES: u64 = 64 << 10;
const WINDOW_MAX_BYTES: u64 = 16 << 20;
const BOOKING_TIMEOUT: Duration = Duration::from_secs(1);

struct Parcel<T> {
    message: T,
    size_bytes: u64,
    /// When it reaches its next link. A timer that is late does not move this, so lateness does not add up.
    at: Instant,
}

/// Keeps the order. It sets a timer only for a message that must wait.
pub struct Flow<T> {
    /// `None` once it has ended.
    input: Option<BoxStream<'static, T>>,
    size_bytes: fn(&T) -> u64,
    legs: Vec<Leg<T>>,
    room_bytes: i64,
    timer: Option<Pin<Box<Sleep>>>,
}

struct Leg<T> {
    hop: Hop,
    owner: Option<Owner>,
    random: fastrand::Rng,
    /// For their turn to be booked.
    waiting: VecDeque<Parcel<T>>,
    crossing: VecDeque<Parcel<T>>,
    /// When this flow's last message was wholly on the wire, and when it comes off.
    sent_at: Instant,
    exit_at: Instant,
}

impl<T> Flow<T> {
    pub fn new(
        path: &Path,
        input: impl Stream<Item = T> + Send + 'static,
        size_bytes: fn(&T) -> u64,
    ) -> Self {
        let shapes = || path.0.iter().map(|hop| hop.site.uplink);
        let length: Duration = shapes().map(|shape| shape.latency + shape.jitter).sum();
        let window_bytes = shapes()
            .filter_map(|shape| shape.bits_per_second)
            .min()
            .map_or(u64::MAX, |rate| {
                (rate as f64 / 8.0 * length.as_secs_f64()) as u64
            })
            .saturating_add(BUFFER_BYTES);
        let now = Instant::now();
        let legs = path.0.iter().map(|hop| Leg {
            owner: hop.owner.as_ref().map(|dialler| Owner {
                client: LinkClient::new(dialler.connect_lazy()),
                booking: None,
                is_absent: false,
            }),
            random: fastrand::Rng::with_seed(hop.seed),
            hop: hop.clone(),
            waiting: VecDeque::new(),
            crossing: VecDeque::new(),
            sent_at: now,
            exit_at: now,
        });
        Flow {
            input: Some(input.boxed()),
            size_bytes,
            legs: legs.collect(),
            room_bytes: window_bytes.min(WINDOW_MAX_BYTES) as i64,
            timer: None,
        }
    }

    fn admit(&mut self, context: &mut Context<'_>) {
        while self.room_bytes > 0
            && let Some(input) = &mut self.input
            && let Poll::Ready(next) = input.poll_next_unpin(context)
        {
            let Some(message) = next else {
                self.input = None;
                return;
            };
            let size_bytes = (self.size_bytes)(&message);
            self.room_bytes -= size_bytes as i64;
            self.legs[0].waiting.push_back(Parcel {
                message,
                size_bytes,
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
            return flow
                .input
                .as_mut()
                .map_or(Poll::Ready(None), |input| input.poll_next_unpin(context));
        }
        loop {
            flow.admit(context);
            let now = Instant::now();
            for index in 0..flow.legs.len() {
                flow.legs[index].launch(context);
                while let Some(parcel) = flow.legs[index]
                    .crossing
                    .pop_front_if(|parcel| parcel.at <= now)
                {
                    flow.legs[index].hop.count(parcel.size_bytes);
                    match flow.legs.get_mut(index + 1) {
                        Some(next) => next.waiting.push_back(parcel),
                        None => {
                            flow.room_bytes += parcel.size_bytes as i64;
                            return Poll::Ready(Some(parcel.message));
                        }
                    }
                }
            }
            let fronts = flow.legs.iter().filter_map(|leg| leg.crossing.front());
            let Some(next) = fronts.map(|parcel| parcel.at).min() else {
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
    /// Puts the waiting messages on the wire, as far as their turn is known.
    fn launch(&mut self, context: &mut Context<'_>) {
        while let Some(reached) = self.waiting.front().map(|first| first.at) {
            let (hop, waiting) = (&self.hop, &self.waiting);
            let size_bytes = || waiting.iter().map(|parcel| parcel.size_bytes).sum();
            let request = || wire::BookRequest {
                is_downwards: hop.is_downwards,
                size_bytes: size_bytes(),
                age_ns: nanoseconds(reached.elapsed()),
            };
            let (count, wait) = match &mut self.owner {
                None => (waiting.len(), hop.book(size_bytes(), reached)),
                Some(owner) => match owner.poll_turn(context, waiting.len(), request) {
                    Poll::Ready(turn) => turn,
                    Poll::Pending => return,
                },
            };
            self.sent_at = self.sent_at.max(reached + wait);
            let shape = self.hop.site.uplink;
            for mut parcel in self.waiting.drain(..count) {
                self.sent_at =
                    self.sent_at.max(parcel.at) + self.hop.time_to_send(parcel.size_bytes);
                let spread =
                    Duration::from_nanos(self.random.u64(0..=2 * nanoseconds(shape.jitter)));
                let latency = (shape.latency + spread).saturating_sub(shape.jitter);
                self.exit_at = self.exit_at.max(self.sent_at + latency);
                parcel.at = self.exit_at;
                self.crossing.push_back(parcel);
            }
        }
    }
}

/// The agent that gives out the turns on a link.
struct Owner {
    client: LinkClient<Channel>,
    /// With how many messages it is for.
    booking: Option<(usize, JoinHandle<Option<Duration>>)>,
    /// Its wire outlives it: messages then go unbooked, each flow at the link's whole bandwidth.
    is_absent: bool,
}

impl Owner {
    /// Gives how many of the `count` messages may go, and after what wait.
    fn poll_turn(
        &mut self,
        context: &mut Context<'_>,
        count: usize,
        request: impl FnOnce() -> wire::BookRequest,
    ) -> Poll<(usize, Duration)> {
        let (booked_count, call) = self.booking.get_or_insert_with(|| {
            let (mut client, request) = (self.client.clone(), request());
            let call = async move {
                let answer = timeout(BOOKING_TIMEOUT, client.book(request)).await;
                Some(Duration::from_nanos(
                    answer.ok()?.ok()?.into_inner().wait_ns,
                ))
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
    use crate::experiment::{LinkProfile, Network, Setup, Site};
    use crate::link::Route;

    fn path(uplink: LinkProfile, seed: u64) -> Path {
        let site = |name: &str, parent: Option<&str>| Site {
            name: name.into(),
            parent: parent.map(Into::into),
            uplink,
            ..Site::default()
        };
        let setup = Setup {
            seed,
            nodes: vec![site("a", Some("r")), site("r", None)],
            ..Setup::default()
        };
        Network::new(&setup, "a", &mut Default::default(), None)
            .unwrap()
            .upwards[Route::Parent]
            .clone()
    }

    /// The milliseconds until each message of 1,000 bytes comes off the wire, if they are `gap_ms` apart.
    fn exits_ms(path: &Path, gap_ms: u64) -> Vec<u64> {
        let leg = &mut Flow::new(path, stream::empty(), |()| 0).legs.remove(0);
        let start = leg.sent_at;
        for index in 0..50 {
            let at = start + Duration::from_millis(index * gap_ms);
            leg.waiting.push_back(Parcel {
                message: (),
                size_bytes: 1000,
                at,
            });
            leg.launch(&mut Context::from_waker(std::task::Waker::noop()));
        }
        leg.crossing
            .iter()
            .map(|parcel| (parcel.at - start).as_millis() as u64)
            .collect()
    }

    #[test]
    fn a_message_pays_its_size_its_queue_and_the_latency() {
        let shape = LinkProfile {
            latency: Duration::from_millis(20),
            bits_per_second: Some(800_000),
            ..LinkProfile::default()
        };
        assert_eq!(exits_ms(&path(shape, 0), 0)[..3], [30, 40, 50]);
        assert_eq!(exits_ms(&path(shape, 0), 100)[..3], [30, 130, 230]);
    }

    #[test]
    fn jitter_follows_the_seed_and_keeps_the_order() {
        let shape = LinkProfile {
            latency: Duration::from_millis(20),
            jitter: Duration::from_millis(10),
            bits_per_second: None,
        };
        let exits = exits_ms(&path(shape, 1), 100);
        assert_eq!(exits, exits_ms(&path(shape, 1), 100));
        assert_ne!(exits, exits_ms(&path(shape, 2), 100));
        let latencies = || exits.iter().map(|exit_ms| exit_ms % 100);
        assert!(matches!(
            (latencies().min(), latencies().max()),
            (Some(10..13), Some(27..=30))
        ));
        assert!(exits_ms(&path(shape, 1), 1).is_sorted());
    }

    /// There is no runtime here, so a timer would panic.
    #[test]
    fn an_unshaped_link_sets_no_timer() {
        let flow = Flow::new(&path(LinkProfile::default(), 0), stream::iter(0..3), |_| 10);
        assert_eq!(flow.collect::<Vec<_>>().now_or_never(), Some(vec![0, 1, 2]));
    }
}
