//! Converts what only a tree with failover sends: settings, attachments, stamps and probes.

use leafward_engine::Stamp;
use leafward_protocol::{Attachment, Descendant, Failover, ProbeAnswer};

use crate::field::{
    DecodeError, decode_duration, decode_names, encode_all, encode_duration, encode_names,
};
use crate::v1alpha1 as wire;

impl From<&Failover> for wire::Failover {
    fn from(failover: &Failover) -> Self {
        let encode = |one: &Descendant| wire::failover::Descendant {
            name: (*one.name).into(),
            parent: (*one.parent).into(),
            max_rules: one.max_rules,
        };
        wire::Failover {
            after: Some(encode_duration(failover.after)),
            ancestors: encode_names(&failover.ancestors),
            descendants: failover.descendants.iter().map(encode).collect(),
        }
    }
}

impl TryFrom<wire::Failover> for Failover {
    type Error = DecodeError;

    fn try_from(failover: wire::Failover) -> Result<Self, DecodeError> {
        let field = "Failover.after";
        let after = decode_duration(failover.after, field)?.ok_or(DecodeError::Missing(field))?;
        if after.is_zero() || after > Failover::MAX_AFTER {
            return Err(DecodeError::invalid(
                field,
                "it is zero, or longer than a day",
            ));
        }
        let decode = |one: wire::failover::Descendant| Descendant {
            name: one.name.into(),
            parent: one.parent.into(),
            max_rules: one.max_rules,
        };
        Ok(Failover {
            after,
            ancestors: decode_names(failover.ancestors),
            descendants: failover.descendants.into_iter().map(decode).collect(),
        })
    }
}

impl From<&Attachment> for wire::Attachment {
    fn from(attachment: &Attachment) -> Self {
        wire::Attachment {
            node: (*attachment.node).into(),
            parent: (*attachment.parent).into(),
            link_epoch: attachment.link_epoch,
            epoch: attachment.epoch,
        }
    }
}

impl From<wire::Attachment> for Attachment {
    fn from(attachment: wire::Attachment) -> Self {
        Attachment {
            node: attachment.node.into(),
            parent: attachment.parent.into(),
            link_epoch: attachment.link_epoch,
            epoch: attachment.epoch,
        }
    }
}

pub(crate) fn encode_attachments(all: &[Attachment]) -> wire::Attachments {
    wire::Attachments {
        attachments: encode_all(all),
    }
}

pub(crate) fn decode_attachments(all: wire::Attachments) -> Vec<Attachment> {
    all.attachments.into_iter().map(Into::into).collect()
}

impl From<&Stamp> for wire::Stamp {
    fn from(stamp: &Stamp) -> Self {
        wire::Stamp {
            node: (*stamp.node).into(),
            serial: stamp.serial,
            epoch: stamp.epoch,
            is_superseded: stamp.is_superseded,
        }
    }
}

impl From<wire::Stamp> for Stamp {
    fn from(stamp: wire::Stamp) -> Self {
        Stamp {
            node: stamp.node.into(),
            serial: stamp.serial,
            epoch: stamp.epoch,
            is_superseded: stamp.is_superseded,
        }
    }
}

impl From<ProbeAnswer> for wire::AncestorAnswer {
    fn from(answer: ProbeAnswer) -> Self {
        wire::AncestorAnswer {
            incarnation: answer.incarnation,
            reaches_root: answer.reaches_root,
            is_ready: answer.is_ready,
        }
    }
}

impl From<wire::AncestorAnswer> for ProbeAnswer {
    fn from(answer: wire::AncestorAnswer) -> Self {
        ProbeAnswer {
            incarnation: answer.incarnation,
            reaches_root: answer.reaches_root,
            is_ready: answer.is_ready,
        }
    }
}
