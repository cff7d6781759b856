//! The gRPC service for a Scenario's runner.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use leafward_proto::v1alpha1::{self as wire, experiment_server};
use leafward_trace::names::attribute;
use tokio::time::Instant;
use tonic::{Request, Response, Status, Streaming};

use super::setup::nanoseconds;
use super::{Network, Path, Setup, application, recording};
use crate::clock::steady_ns;
use crate::driver::NodeDriver;
use crate::grpc::{Replies, Reply, Services};
use crate::link::Route;
use crate::pipeline::answer_each;
use crate::subscription::Source;
use crate::telemetry::{Origin, Sampler};

fn refusal() -> Status {
    Status::failed_precondition(
        "this agent is no part of an experiment; start it with --experiment",
    )
}

impl Services {
    fn experiment(&self) -> Result<&Arc<NodeDriver>, Status> {
        let is_experiment = self.driver.lock().experiment.is_some();
        is_experiment.then_some(&self.driver).ok_or_else(refusal)
    }
}

#[tonic::async_trait]
impl experiment_server::Experiment for Services {
    type RecordSpansStream = Replies<wire::RecordSpansResponse>;
    type WatchApplicationStream = Replies<wire::WatchApplicationResponse>;
    type WatchOwnEventsStream = Replies<wire::WatchEventsResponse>;
    type StreamStepsStream = Replies<wire::SendReadingsResponse>;

    async fn set_up(&self, request: Request<wire::SetUpRequest>) -> Reply<wire::SetUpResponse> {
        self.driver.set_up(&request.into_inner().into())?;
        Ok(Response::new(wire::SetUpResponse {}))
    }

    async fn read_clock(
        &self,
        _: Request<wire::ReadClockRequest>,
    ) -> Reply<wire::ReadClockResponse> {
        let skew_ns = self.experiment()?.lock().clock.skew_ns;
        Ok(Response::new(wire::ReadClockResponse {
            now_ns: steady_ns() + skew_ns,
        }))
    }

    async fn record_spans(
        &self,
        _: Request<wire::RecordSpansRequest>,
    ) -> Reply<Self::RecordSpansStream> {
        Ok(Response::new(
            recording::start(self.experiment()?.clone()).map(Ok).boxed(),
        ))
    }

    async fn end_recording(
        &self,
        _: Request<wire::EndRecordingRequest>,
    ) -> Reply<wire::EndRecordingResponse> {
        self.experiment()?.lock().end_recording();
        Ok(Response::new(wire::EndRecordingResponse {}))
    }

    async fn watch_application(
        &self,
        _: Request<wire::WatchApplicationRequest>,
    ) -> Reply<Self::WatchApplicationStream> {
        Ok(Response::new(
            application::watch(self.experiment()?.clone())
                .map(Ok)
                .boxed(),
        ))
    }

    async fn watch_own_events(
        &self,
        _: Request<wire::WatchOwnEventsRequest>,
    ) -> Reply<Self::WatchOwnEventsStream> {
        self.experiment()?;
        self.watch(Source::Own, wire::WatchEventsRequest::default())
    }

    async fn stream_steps(
        &self,
        request: Request<Streaming<wire::TimedStep>>,
    ) -> Reply<Self::StreamStepsStream> {
        let skew_ns = self.experiment()?.lock().clock.skew_ns;
        let read = move |step: wire::TimedStep| {
            let arrived_ns = step
                .due_ns
                .map_or_else(steady_ns, |due_ns| due_ns.saturating_sub(skew_ns));
            let origin = Origin {
                arrived_ns,
                parent: None,
            };
            (step.readings, origin)
        };
        let steps = request.into_inner().map(move |step| step.map(read));
        Ok(Response::new(answer_each(self.intake.clone(), steps)))
    }

    async fn get_links(&self, _: Request<wire::GetLinksRequest>) -> Reply<wire::GetLinksResponse> {
        let state = self.experiment()?.lock();
        let wires = state
            .experiment
            .iter()
            .flat_map(|experiment| &experiment.wires);
        let bytes = wires.map(|(node, link)| wire::LinkBytes {
            node: node.clone(),
            up_bytes: link.bytes(false),
            down_bytes: link.bytes(true),
        });
        let clocks = Route::ALL.into_iter().filter_map(|route| {
            let clocks = state.links.clock_offset(route)?;
            Some(wire::LinkClock {
                peer: state.links.linked_peer(route)?.to_string(),
                offset_ns: clocks.offset_ns,
                uncertainty_ns: clocks.uncertainty_ns,
            })
        });
        Ok(Response::new(wire::GetLinksResponse {
            bytes: bytes.collect(),
            clocks: clocks.collect(),
        }))
    }
}

/// Another agent's turn on this one's uplink.
pub fn book(driver: &NodeDriver, request: wire::BookRequest) -> Result<wire::BookResponse, Status> {
    let mut uplink = driver.network.borrow().upwards[Route::Parent]
        .0
        .first()
        .ok_or_else(refusal)?
        .clone();
    uplink.is_downwards = request.is_downwards;
    let now = Instant::now();
    let reached = now.checked_sub(Duration::from_nanos(request.age_ns));
    let wait = uplink.book(request.size_bytes, reached.unwrap_or(now));
    Ok(wire::BookResponse {
        wait_ns: nanoseconds(wait),
    })
}

impl NodeDriver {
    fn set_up(&self, setup: &Setup) -> Result<(), Status> {
        let state = &mut *self.lock();
        let wires = &mut state.experiment.as_mut().ok_or_else(refusal)?.wires;
        let network = Network::new(setup, &self.name, wires, self.credentials.as_ref())
            .map_err(Status::invalid_argument)?;
        let own = setup.nodes.iter().find(|site| *site.name == *self.name);
        let skew_ns = own.map_or(0, |site| site.clock_skew_ns);
        if state.clock.skew_ns != skew_ns {
            state.clock.set_skew(skew_ns, state.node.is_some());
            // What the links below have learnt of this clock no longer holds.
            let now = state.now();
            state.links.drop_those_below(state.node.as_mut(), now);
        }
        let tracer = &mut state.telemetry.tracer;
        tracer.sampler = Sampler::share(setup.sample_ratio.unwrap_or(1.0), true);
        let resource = Arc::make_mut(&mut tracer.resource);
        resource.set(attribute::SCENARIO, setup.scenario.as_str());
        resource.set(attribute::VARIANT, setup.variant.as_str());
        resource.set(attribute::REPEAT, i64::from(setup.repeat));
        for route in Route::ALL {
            // Before the answer, so that nothing more crosses a link that is said to be cut.
            if self.network.borrow().upwards[route] != network.upwards[route] {
                state.links.close_upward(route, state.node.as_mut());
            }
        }
        self.network.send_replace(network);
        self.step(state);
        Ok(())
    }

    pub async fn uncut_path(&self, choose: impl Fn(&Network) -> &Path) -> Path {
        let mut networks = self.network.subscribe();
        let network = networks.wait_for(|network| !choose(network).is_cut()).await;
        network
            .map(|network| choose(&network).clone())
            .unwrap_or_default()
    }

    pub async fn path_changed(&self, path: &Path, choose: impl Fn(&Network) -> &Path) {
        let mut networks = self.network.subscribe();
        drop(networks.wait_for(|network| choose(network) != path).await);
    }
}
