//! Converts what a node announces: its subtree's sensors and limits, and its own description.

use leafward_engine::Value;
use leafward_protocol::{Announcement, Branch, Description, SensorChanges, Waypoint};

use crate::field::{
    DecodeError, decode_each, decode_names, decode_shared, encode_all, encode_names, encode_shared,
    required,
};
use crate::v1alpha1 as wire;

impl From<&Announcement> for wire::Announce {
    fn from(announcement: &Announcement) -> Self {
        let encode = |term: &Option<u64>| term.map_or(0, |term| term.saturating_add(1));
        let named = announcement.nodes.iter().rposition(Option::is_some);
        let nodes = &announcement.nodes[..named.map_or(0, |last| last + 1)];
        wire::Announce {
            revision: announcement.revision,
            is_complete: announcement.is_complete,
            sensors: encode_shared(&announcement.sensors),
            memories: announcement.readings_epochs.clone(),
            terms: announcement.terms.iter().map(encode).collect(),
            nodes: nodes
                .iter()
                .map(|node| node.as_deref().unwrap_or_default().into())
                .collect(),
            branches: encode_all(&announcement.branches),
            attachments: encode_all(&announcement.attachments),
        }
    }
}

impl TryFrom<wire::Announce> for Announcement {
    type Error = DecodeError;

    fn try_from(announcement: wire::Announce) -> Result<Self, DecodeError> {
        Ok(Announcement {
            revision: announcement.revision,
            is_complete: announcement.is_complete,
            sensors: decode_shared(announcement.sensors)?,
            readings_epochs: announcement.memories,
            terms: announcement
                .terms
                .iter()
                .map(|one| one.checked_sub(1))
                .collect(),
            nodes: (announcement.nodes.into_iter())
                .map(|node| (!node.is_empty()).then(|| node.into()))
                .collect(),
            branches: announcement.branches.into_iter().map(Into::into).collect(),
            attachments: announcement
                .attachments
                .into_iter()
                .map(Into::into)
                .collect(),
        })
    }
}

impl From<&SensorChanges> for wire::SensorChanges {
    fn from(changes: &SensorChanges) -> Self {
        let changed = || changes.changed.iter();
        let announcement = Announcement {
            sensors: changed().map(|one| one.sensor.clone()).collect(),
            readings_epochs: changed().map(|one| one.readings_epoch).collect(),
            terms: changed().map(|one| one.term).collect(),
            nodes: changed().map(|one| one.node.clone()).collect(),
            ..Announcement::default()
        };
        wire::SensorChanges {
            changed: Some((&announcement).into()),
            removed: encode_names(&changes.removed),
        }
    }
}

impl TryFrom<wire::SensorChanges> for SensorChanges {
    type Error = DecodeError;

    fn try_from(changes: wire::SensorChanges) -> Result<Self, DecodeError> {
        let changed: Announcement = required(changes.changed, "SensorChanges.changed")?;
        Ok(SensorChanges {
            changed: changed.entries().collect(),
            removed: decode_names(changes.removed),
        })
    }
}

impl From<&Branch> for wire::Branch {
    fn from(branch: &Branch) -> Self {
        let path = branch.path.iter().map(|waypoint| wire::Waypoint {
            node: (*waypoint.node).into(),
            max_rules: waypoint.max_rules,
        });
        wire::Branch {
            path: path.collect(),
            sensors: encode_names(&branch.sensors),
        }
    }
}

impl From<wire::Branch> for Branch {
    fn from(branch: wire::Branch) -> Self {
        let path = branch.path.into_iter().map(|waypoint| Waypoint {
            node: waypoint.node.into(),
            max_rules: waypoint.max_rules,
        });
        Branch {
            path: path.collect(),
            sensors: decode_names(branch.sensors),
        }
    }
}

impl From<&Description> for wire::Description {
    fn from(description: &Description) -> Self {
        let encode = |(predicate, object): &(Value, Value)| wire::Statement {
            predicate: Some(predicate.into()),
            object: Some(object.into()),
        };
        wire::Description {
            is_complete: description.is_complete,
            statements: description.statements.iter().map(encode).collect(),
        }
    }
}

impl TryFrom<wire::Description> for Description {
    type Error = DecodeError;

    fn try_from(description: wire::Description) -> Result<Self, DecodeError> {
        let statements = decode_each(description.statements, |statement| {
            let predicate = required(statement.predicate, "Statement.predicate")?;
            Ok((predicate, required(statement.object, "Statement.object")?))
        })?;
        Ok(Description {
            is_complete: description.is_complete,
            statements,
        })
    }
}
