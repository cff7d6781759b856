//! Converts the spans of other applications to a log. The nodes are services, each call between two
//! services is a message, and the services are linked while a call is in progress.

use leafward_trace::Span;
use leafward_trace::names::attribute::SERVICE_NAME;
use rustc_hash::FxHashMap;

use super::clip::seconds_of;
use super::context::Context;
use super::log::Log;
use super::model::{Fact, LINKED, Message, Node, Symbol};
use super::spans::{Resources, message_attributes};

/// OpenTelemetry's default name for a service.
const UNNAMED: &str = "unknown_service";

#[derive(Default)]
pub(super) struct Services {
    spans: Vec<ServiceSpan>,
    /// The service that recorded each span, by trace id and span id.
    owners: FxHashMap<(u128, u64), Node>,
    resources: Resources,
}

struct ServiceSpan {
    start_ns: i64,
    end_ns: i64,
    parent: Option<(u128, u64)>,
    service: Node,
    name: Symbol,
    attributes: Vec<(Symbol, Symbol)>,
}

impl Services {
    pub fn add(&mut self, span: &Span, context: &mut Context<'_>) {
        let service = context.symbol(span.text(SERVICE_NAME).unwrap_or(UNNAMED));
        self.resources.add(service, span, context);
        self.owners.insert((span.trace_id, span.span_id), service);
        // Times are truncated to microseconds as in Jaeger, so that a trace gives the same results
        // before and after it passes through Jaeger.
        let whole_micros = |nanos: i64| nanos.max(0) / 1_000 * 1_000;
        let start_ns = whole_micros(span.start_ns);
        self.spans.push(ServiceSpan {
            start_ns,
            end_ns: start_ns.saturating_add(whole_micros(span.duration_ns())),
            parent: span.parent_id.map(|parent| (span.trace_id, parent)),
            service,
            name: context.symbol(&span.name),
            attributes: message_attributes(span, context),
        });
    }

    pub fn into_log(mut self, context: &mut Context<'_>) -> Option<Log> {
        self.spans.sort_by_key(|call| call.start_ns);
        let end_ns = self.spans.iter().map(|call| call.end_ns).max()?;
        let mut log = Log::new(seconds_of(self.spans[0].start_ns), seconds_of(end_ns));
        log.always_present(self.spans.iter().map(|call| call.service));
        self.resources.add_to(&mut log);
        let linked = context.symbol(LINKED);
        // For each pair of services, the latest end of their calls so far.
        let mut link_ends: FxHashMap<Fact, i64> = FxHashMap::default();
        for call in self.spans {
            let caller = call.parent.and_then(|parent| self.owners.get(&parent));
            let Some(&caller) = caller.filter(|&&caller| caller != call.service) else {
                continue;
            };
            let link = Fact::link(caller, call.service, linked);
            let link_end = link_ends.entry(link).or_insert(call.start_ns);
            if *link_end <= call.start_ns {
                log.set(seconds_of(*link_end), link, false);
                log.set(seconds_of(call.start_ns), link, true);
            }
            *link_end = call.end_ns.max(*link_end);
            log.messages.push(Message {
                time_seconds: seconds_of(call.start_ns),
                from: caller,
                to: call.service,
                name: call.name,
                attributes: call.attributes,
            });
        }
        for (link, end_ns) in link_ends {
            log.set(seconds_of(end_ns), link, false);
        }
        Some(log)
    }
}
