//! Converts the frames and messages that neighbours exchange.

use std::sync::Arc;

use leafward_engine::Reading;
use leafward_protocol::{Demand, Down, DownFrame, FlowControl, Hello, Plan, Step, Up, UpFrame};
use prost::Message;

use crate::failover::{decode_attachments, encode_attachments};
use crate::field::{
    DecodeError, decode_all, decode_duration, decode_each, decode_key, decode_names, decode_shared,
    encode_all, encode_duration, encode_key, encode_names, encode_shared, encode_time, optional,
    required, required_time,
};
use crate::moves::{decode_sensor_times, encode_sensor_times};
use crate::v1alpha1::{self as wire, down_frame, down_message, up_frame, up_message};

impl From<&UpFrame> for wire::UpFrame {
    fn from(frame: &UpFrame) -> Self {
        use up_frame::Kind;
        let kind = match *frame {
            UpFrame::Hello(ref hello) => Kind::Hello(wire::Hello {
                node: (*hello.node).into(),
                session: hello.session,
                received: hello.received,
                has_failover: hello.has_failover,
            }),
            UpFrame::Message {
                sequence,
                ref message,
            } => Kind::Message(wire::UpMessage {
                sequence,
                kind: Some((&**message).into()),
            }),
            UpFrame::Ack { received } => Kind::Ack(wire::Ack {
                received,
                ..Default::default()
            }),
        };
        wire::UpFrame { kind: Some(kind) }
    }
}

impl TryFrom<wire::UpFrame> for UpFrame {
    type Error = DecodeError;

    fn try_from(frame: wire::UpFrame) -> Result<Self, DecodeError> {
        use up_frame::Kind;
        let kind = frame.kind.ok_or(DecodeError::Missing("UpFrame.kind"))?;
        Ok(match kind {
            Kind::Hello(hello) => UpFrame::Hello(Hello {
                node: hello.node.into(),
                session: hello.session,
                received: hello.received,
                has_failover: hello.has_failover,
            }),
            Kind::Message(wire::UpMessage { sequence, kind }) => UpFrame::Message {
                sequence,
                message: Arc::new(required(kind, "UpMessage.kind")?),
            },
            Kind::Ack(wire::Ack { received, .. }) => UpFrame::Ack { received },
        })
    }
}

impl From<&DownFrame> for wire::DownFrame {
    fn from(frame: &DownFrame) -> Self {
        use down_frame::Kind;
        let kind = match *frame {
            DownFrame::Welcome {
                session,
                resumed,
                received,
                last_mark,
                takes_claims,
                ref attachments,
            } => Kind::Welcome(wire::Welcome {
                session,
                resumed,
                received,
                last_mark,
                takes_claims,
                attachments: attachments.as_deref().map(encode_attachments),
            }),
            DownFrame::Message {
                sequence,
                ref message,
            } => Kind::Message(wire::DownMessage {
                sequence,
                kind: Some((&**message).into()),
            }),
            DownFrame::Ack { received, flow } => Kind::Ack(wire::Ack {
                received,
                window: flow.window,
                is_paused: flow.is_paused,
            }),
        };
        wire::DownFrame { kind: Some(kind) }
    }
}

impl TryFrom<wire::DownFrame> for DownFrame {
    type Error = DecodeError;

    fn try_from(frame: wire::DownFrame) -> Result<Self, DecodeError> {
        use down_frame::Kind;
        let kind = frame.kind.ok_or(DecodeError::Missing("DownFrame.kind"))?;
        Ok(match kind {
            Kind::Welcome(welcome) => DownFrame::Welcome {
                session: welcome.session,
                resumed: welcome.resumed,
                received: welcome.received,
                last_mark: welcome.last_mark,
                takes_claims: welcome.takes_claims,
                attachments: welcome.attachments.map(decode_attachments),
            },
            Kind::Message(wire::DownMessage { sequence, kind }) => DownFrame::Message {
                sequence,
                message: Arc::new(required(kind, "DownMessage.kind")?),
            },
            Kind::Ack(wire::Ack {
                received,
                window,
                is_paused,
            }) => DownFrame::Ack {
                received,
                flow: FlowControl { window, is_paused },
            },
        })
    }
}

impl From<&Up> for up_message::Kind {
    fn from(message: &Up) -> Self {
        match message {
            Up::Sync {
                assignments,
                raised,
            } => Self::Sync(wire::Sync {
                assignments: encode_all(assignments),
                raised: encode_shared(raised),
            }),
            Up::Announce(announcement) => Self::Announce(announcement.into()),
            Up::Changes(changes) => Self::Changes(changes.into()),
            Up::Claims(claims) => Self::Claims(wire::Claims {
                claims: encode_all(claims),
            }),
            Up::Describe(description) => Self::Describe(description.into()),
            Up::Step(step) => Self::Step(step.into()),
            Up::Burst(burst) => Self::Burst(wire::Burst::from(burst).encode_to_vec()),
            Up::Done {
                order,
                released,
                cursors,
            } => Self::Done(wire::Done {
                order: *order,
                released: encode_shared(released),
                cursors: encode_all(cursors),
            }),
            Up::Load(report) => Self::Load(report.into()),
            Up::Report(nodes) => Self::Report(wire::SubtreeReport {
                nodes: encode_all(nodes),
            }),
            Up::ReportChanges(changes) => {
                let changes = changes.iter().map(|(position, node)| wire::ReportChange {
                    position: *position,
                    node: Some(node.into()),
                });
                Self::ReportChanges(wire::ReportChanges {
                    changes: changes.collect(),
                })
            }
        }
    }
}

impl TryFrom<up_message::Kind> for Up {
    type Error = DecodeError;

    fn try_from(message: up_message::Kind) -> Result<Self, DecodeError> {
        use up_message::Kind;
        Ok(match message {
            Kind::Sync(sync) => Up::Sync {
                assignments: decode_all(sync.assignments)?,
                raised: decode_shared(sync.raised)?,
            },
            Kind::Announce(announcement) => Up::Announce(announcement.try_into()?),
            Kind::Changes(changes) => Up::Changes(changes.try_into()?),
            Kind::Claims(all) => Up::Claims(decode_all(all.claims)?),
            Kind::Describe(description) => Up::Describe(description.try_into()?),
            Kind::Step(step) => Up::Step(step.try_into()?),
            Kind::Burst(bytes) => match wire::Burst::decode(&*bytes) {
                Ok(burst) => Up::Burst(burst.try_into()?),
                Err(error) => return Err(DecodeError::invalid("Burst", error)),
            },
            Kind::Done(done) => Up::Done {
                order: done.order,
                released: decode_shared(done.released)?,
                cursors: decode_all(done.cursors)?,
            },
            Kind::Load(report) => Up::Load(report.try_into()?),
            Kind::Report(report) => Up::Report(report.nodes.into_iter().map(Into::into).collect()),
            Kind::ReportChanges(report) => {
                Up::ReportChanges(decode_each(report.changes, |change| {
                    let missing = DecodeError::Missing("ReportChange.node");
                    Ok((change.position, change.node.ok_or(missing)?.into()))
                })?)
            }
        })
    }
}

impl From<&Down> for down_message::Kind {
    fn from(message: &Down) -> Self {
        match message {
            Down::Recall { order, shares } => Self::Recall(wire::Recall {
                order: *order,
                shares: encode_all(shares),
            }),
            Down::Claims(claims) => Self::Claims(wire::Claims {
                claims: encode_all(claims),
            }),
            Down::Plan(plan) => Self::Plan(plan.into()),
            Down::Attachments(all) => Self::Attachments(encode_attachments(all)),
            Down::Reach { reaches_root } => Self::ReachesRoot(*reaches_root),
            Down::Void(raises) => Self::VoidRaises(wire::VoidRaises {
                raises: encode_shared(raises),
            }),
            Down::Secured { mark } => Self::SecuredMark(*mark),
        }
    }
}

impl TryFrom<down_message::Kind> for Down {
    type Error = DecodeError;

    fn try_from(message: down_message::Kind) -> Result<Self, DecodeError> {
        use down_message::Kind;
        Ok(match message {
            Kind::Recall(recall) => Down::Recall {
                order: recall.order,
                shares: decode_all(recall.shares)?,
            },
            Kind::Claims(all) => Down::Claims(decode_all(all.claims)?),
            Kind::Plan(plan) => Down::Plan(plan.try_into()?),
            Kind::Attachments(all) => Down::Attachments(decode_attachments(all)),
            Kind::ReachesRoot(reaches_root) => Down::Reach { reaches_root },
            Kind::VoidRaises(all) => Down::Void(decode_shared(all.raises)?),
            Kind::SecuredMark(mark) => Down::Secured { mark },
        })
    }
}

impl From<&Step> for wire::Step {
    fn from(step: &Step) -> Self {
        wire::Step {
            readings: encode_all(&step.readings),
            recent: encode_all(&step.recent),
            events: encode_all(&step.events),
            late_events: encode_all(&step.late_events),
            mark: step.mark,
            withdrawn_sensors: encode_names(&step.withdrawn_sensors),
            withdrawn_conclusions: step.withdrawn_conclusions.iter().map(encode_key).collect(),
            restored: encode_shared(&step.restored),
            voided: encode_shared(&step.voided),
            cause: step.cause.as_ref().map(Into::into),
        }
    }
}

impl TryFrom<wire::Step> for Step {
    type Error = DecodeError;

    fn try_from(step: wire::Step) -> Result<Self, DecodeError> {
        Ok(Step {
            readings: decode_all(step.readings)?,
            recent: decode_all(step.recent)?,
            events: decode_all(step.events)?,
            late_events: decode_all(step.late_events)?,
            mark: step.mark,
            withdrawn_sensors: decode_names(step.withdrawn_sensors),
            withdrawn_conclusions: decode_each(step.withdrawn_conclusions, decode_key)?,
            restored: decode_shared(step.restored)?,
            voided: decode_shared(step.voided)?,
            cause: step.cause.map(Into::into),
        })
    }
}

impl From<&Reading> for wire::Observation {
    fn from(reading: &Reading) -> Self {
        wire::Observation {
            sensor: (*reading.sensor).into(),
            time: Some(encode_time(reading.time)),
            value: Some((&reading.value).into()),
        }
    }
}

impl TryFrom<wire::Observation> for Reading {
    type Error = DecodeError;

    fn try_from(reading: wire::Observation) -> Result<Self, DecodeError> {
        Ok(Reading {
            sensor: reading.sensor.into(),
            time: required_time(reading.time, "Observation.time")?,
            value: required(reading.value, "Observation.value")?,
        })
    }
}

impl From<&Plan> for wire::Plan {
    fn from(plan: &Plan) -> Self {
        wire::Plan {
            order: plan.order,
            revision: plan.revision,
            assignments: encode_all(&plan.assignments),
            amendments: encode_all(&plan.amendments),
            carried: encode_shared(&plan.carried),
            cursors: encode_all(&plan.cursors),
            recent: encode_sensor_times(&plan.recent),
            description: plan.description.as_ref().map(Into::into),
            demand: plan.demand.as_ref().map(|demands| wire::Demands {
                demands: encode_all(demands),
            }),
        }
    }
}

impl TryFrom<wire::Plan> for Plan {
    type Error = DecodeError;

    fn try_from(plan: wire::Plan) -> Result<Self, DecodeError> {
        Ok(Plan {
            order: plan.order,
            revision: plan.revision,
            assignments: decode_all(plan.assignments)?,
            amendments: decode_all(plan.amendments)?,
            carried: decode_shared(plan.carried)?,
            cursors: decode_all(plan.cursors)?,
            recent: decode_sensor_times(plan.recent)?,
            description: optional(plan.description)?,
            demand: plan.demand.map(|all| decode_all(all.demands)).transpose()?,
        })
    }
}

impl From<&Demand> for wire::Demand {
    fn from(demand: &Demand) -> Self {
        wire::Demand {
            sensor: (*demand.sensor).into(),
            history: Some(encode_duration(demand.history)),
            is_express: demand.uses_root_link,
        }
    }
}

impl TryFrom<wire::Demand> for Demand {
    type Error = DecodeError;

    fn try_from(demand: wire::Demand) -> Result<Self, DecodeError> {
        let history = decode_duration(demand.history, "Demand.history")?.unwrap_or_default();
        Ok(Demand {
            sensor: demand.sensor.into(),
            history,
            uses_root_link: demand.is_express,
        })
    }
}
