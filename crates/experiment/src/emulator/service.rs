//! The `Experiment` gRPC service, through which a Scenario's runner controls an agent.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use futures::{StreamExt, TryStreamExt};
use leafward_node_agent::extension::{AgentHandle, Origin, Replies, Reply, Sampler, otlp};
use leafward_proto::v1alpha1::{self as wire, experiment_server::Experiment};
use leafward_protocol::Route;
use leafward_trace::Attributes;
use leafward_trace::names::attribute;
use prost::Message;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use super::network::{Network, SharedLinks};
use super::speed::{Speed, check_slowdown};
use super::usage::Usage;
use super::{Setup, application, now_ns, recording};

/// The emulator of one agent.
pub struct Emulator {
    pub agent: AgentHandle,
    /// The paths of the latest setup. They are empty before the first.
    pub network: watch::Sender<Network>,
    links: Mutex<SharedLinks>,
    usage: Arc<Usage>,
    /// The first setup decides whether the node is slow.
    speed: OnceLock<Option<Arc<Speed>>>,
}

impl Emulator {
    pub fn new(agent: AgentHandle) -> Self {
        let usage = Arc::<Usage>::default();
        agent.observe_steps(usage.clone());
        Emulator {
            agent,
            usage,
            speed: OnceLock::new(),
            network: watch::Sender::default(),
            links: Mutex::default(),
        }
    }

    fn set_up(&self, setup: &Setup) -> Result<(), String> {
        let (agent, name) = (&self.agent, self.agent.name());
        // The lock also keeps two setups from interleaving.
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        let network = Network::new(setup, name, &mut links, &self.usage, agent.credentials())?;
        let slowdown = check_slowdown(setup.slowdown)?;
        let added = Message::decode(&*setup.resource).map(otlp::decode_resource);
        let added = added.map_err(|error| format!("the resource is not valid: {error}"))?;
        agent.with_tracer(|tracer| {
            let mut resource = Attributes::clone(tracer.resource())
                .with(attribute::SCENARIO, setup.scenario.as_str())
                .with(attribute::VARIANT, setup.variant.as_str())
                .with(attribute::REPEAT, i64::from(setup.repeat));
            for (key, value) in added.0 {
                resource.set(key, value);
            }
            let sampler = Sampler::with_ratio(setup.sample_ratio.unwrap_or(1.0), true);
            tracer.reconfigure(sampler, resource);
        });
        let own = setup.nodes.iter().find(|site| site.name == name);
        let skew_ns = own.map_or(0, |site| site.clock_skew_ns);
        agent.set_clock_skew(skew_ns);
        if let Some(wire::Period { start_ns, end_ns }) = setup.measured {
            let period_ns = start_ns.saturating_sub(skew_ns)..end_ns.saturating_sub(skew_ns);
            self.usage
                .measure(period_ns, setup.measures_stalls)
                .map_err(|error| error.to_string())?;
        }
        let speed = self.speed.get_or_init(|| {
            let speed = Arc::new(Speed::new(setup.costs.as_ref()?, self.usage.clone()));
            agent.slow_down(speed.clone(), self.usage.clone());
            Some(speed)
        });
        speed.iter().for_each(|speed| speed.slow_by(slowdown));
        let earlier = self.network.send_replace(network.clone());
        for (route, old, new) in [
            (Route::Parent, earlier.to_parent, network.to_parent),
            (Route::Root, earlier.to_root, network.to_root),
        ] {
            // This closes the connection, so nothing crosses a cut link after the runner has its
            // answer.
            if old != new {
                agent.shape_link(route, Arc::new(new));
            }
        }
        Ok(())
    }
}

/// Holds `None` in an agent that is not part of a Scenario.
pub struct Service(pub Option<Arc<Emulator>>);

impl Service {
    fn emulator(&self) -> Result<&Arc<Emulator>, Status> {
        let refusal = "this agent is not part of an experiment; start it with --experiment";
        self.0
            .as_ref()
            .ok_or_else(|| Status::failed_precondition(refusal))
    }

    fn agent(&self) -> Result<&AgentHandle, Status> {
        Ok(&self.emulator()?.agent)
    }
}

#[tonic::async_trait]
impl Experiment for Service {
    type RecordSpansStream = Replies<wire::RecordSpansResponse>;
    type WatchApplicationStream = Replies<wire::WatchApplicationResponse>;
    type WatchOwnEventsStream = Replies<wire::WatchEventsResponse>;
    type StreamStepsStream = Replies<wire::SendReadingsResponse>;

    async fn set_up(&self, request: Request<Setup>) -> Reply<wire::SetUpResponse> {
        let outcome = self.emulator()?.set_up(request.get_ref());
        outcome.map_err(Status::invalid_argument)?;
        Ok(Response::new(wire::SetUpResponse {}))
    }

    async fn read_clock(
        &self,
        _: Request<wire::ReadClockRequest>,
    ) -> Reply<wire::ReadClockResponse> {
        let now_ns = self.agent()?.clock_skew_ns() + now_ns();
        Ok(Response::new(wire::ReadClockResponse { now_ns }))
    }

    async fn record_spans(
        &self,
        _: Request<wire::RecordSpansRequest>,
    ) -> Reply<Self::RecordSpansStream> {
        let batches = recording::start(self.agent()?.clone());
        Ok(Response::new(batches.map(Ok).boxed()))
    }

    async fn end_recording(
        &self,
        _: Request<wire::EndRecordingRequest>,
    ) -> Reply<wire::EndRecordingResponse> {
        self.agent()?.with_tracer(|tracer| tracer.end_recording());
        Ok(Response::new(wire::EndRecordingResponse {}))
    }

    async fn watch_application(
        &self,
        _: Request<wire::WatchApplicationRequest>,
    ) -> Reply<Self::WatchApplicationStream> {
        let batches = application::watch(self.emulator()?.clone());
        Ok(Response::new(batches.map(Ok).boxed()))
    }

    async fn watch_own_events(
        &self,
        _: Request<wire::WatchOwnEventsRequest>,
    ) -> Reply<Self::WatchOwnEventsStream> {
        self.agent()?.watch_own_events()
    }

    async fn stream_steps(
        &self,
        request: Request<Streaming<wire::TimedStep>>,
    ) -> Reply<Self::StreamStepsStream> {
        let (agent, parent) = (self.agent()?, None);
        let skew_ns = agent.clock_skew_ns();
        let steps = request.into_inner().map_ok(move |step| {
            let due_ns = step.due_ns.map(|due_ns| due_ns.saturating_sub(skew_ns));
            let arrived_ns = due_ns.unwrap_or_else(now_ns);
            (step.readings, Origin { arrived_ns, parent })
        });
        Ok(Response::new(agent.take_readings(steps.boxed())))
    }

    async fn get_usage(&self, _: Request<wire::GetUsageRequest>) -> Reply<wire::GetUsageResponse> {
        let Emulator { agent, usage, .. } = &**self.emulator()?;
        Ok(Response::new(wire::GetUsageResponse {
            dropped_reading_count: agent.refused_reading_count(),
            ..usage.totals()
        }))
    }

    async fn get_links(&self, _: Request<wire::GetLinksRequest>) -> Reply<wire::GetLinksResponse> {
        let Emulator { agent, links, .. } = &**self.emulator()?;
        let links = links.lock().unwrap_or_else(PoisonError::into_inner);
        let bytes = links.iter().map(|(node, link)| wire::LinkBytes {
            node: node.clone(),
            up_bytes: link.bytes(false),
            down_bytes: link.bytes(true),
        });
        let clocks = agent.link_clocks().into_iter();
        let clocks = clocks.map(|(peer, clocks)| wire::LinkClock {
            peer: peer.to_string(),
            offset_ns: clocks.offset_ns,
            uncertainty_ns: clocks.uncertainty_ns,
        });
        let (bytes, clocks) = (bytes.collect(), clocks.collect());
        Ok(Response::new(wire::GetLinksResponse { bytes, clocks }))
    }
}
