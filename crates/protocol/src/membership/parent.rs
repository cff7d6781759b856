//! What a node has heard from its parent, and what it has told it.

use std::sync::Arc;

use leafward_engine::{Conclusion, ConclusionKey};

use crate::edr::Statements;
use crate::link::Uplink;
use crate::{
    Announcement, Claim, Cursor, Description, LoadReport, NodeReport, SensorChanges, Step, Up,
};

/// A node's view of its parent.
///
/// Each session opens with `sync`. After that, the `send_*` methods may be called at any time with
/// the node's present state: they send only what the parent does not know yet.
pub(crate) struct Parent {
    /// The parent in the topology, or the ancestor that stands in for it.
    name: Arc<str>,
    link: Uplink,
    /// What the parent says about itself.
    statements: Statements,
    session: Session,
}

/// What was exchanged since the last `Sync`.
#[derive(Default)]
struct Session {
    statements: Option<Statements>,
    announcement: Option<Announcement>,
    report: Vec<NodeReport>,
    /// The number of the last `Recall` or `Plan`, or zero before the first.
    last_request: u64,
    is_answer_owed: bool,
    load_percent: Option<u8>,
}

impl Parent {
    pub fn new(name: Arc<str>, incarnation: u64) -> Self {
        Parent {
            name,
            link: Uplink::new(incarnation),
            statements: Statements::default(),
            session: Session::default(),
        }
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// The new parent gets the queued events.
    pub fn change_to(&mut self, name: &Arc<str>) {
        if self.name != *name {
            self.name = name.clone();
            self.link.change_peer();
        }
    }

    pub fn link(&self) -> &Uplink {
        &self.link
    }

    pub fn link_mut(&mut self) -> &mut Uplink {
        &mut self.link
    }

    pub fn statements(&self) -> &Statements {
        &self.statements
    }

    pub fn take_description(&mut self, update: &Description) {
        self.statements.apply(update);
    }

    pub fn take_request(&mut self, request: u64) {
        (self.session.last_request, self.session.is_answer_owed) = (request, true);
    }

    /// Whether a request has come in this session. Until then the parent's demand may be outdated.
    pub fn has_sent_request(&self) -> bool {
        self.link.is_synced() && self.session.last_request > 0
    }

    /// Whether the connection is open, and its session has had its `Sync`.
    pub fn is_in_session(&self) -> bool {
        self.link.is_open() && self.link.is_synced()
    }

    /// Opens a session with an [`Up::Sync`]. `hidden` names the raised conclusions that the parent's
    /// rules may not read.
    pub fn sync(&mut self, sync: Up, hidden: Vec<ConclusionKey>) {
        self.session = Session::default();
        self.link.set_synced();
        self.link.send(sync);
        if !hidden.is_empty() {
            self.link.send(Up::Step(Step {
                withdrawn_conclusions: hidden,
                ..Step::default()
            }));
        }
    }

    /// The statements go first, because the parent starts placing when the announcement arrives.
    pub fn send_description(&mut self, statements: Statements, sensors: Option<&Announcement>) {
        if let Some(update) = statements.update_from(self.session.statements.as_ref()) {
            self.link.send(Up::Describe(update));
            self.session.statements = Some(statements);
        }
        let Some(sensors) = sensors else { return };
        match &mut self.session.announcement {
            Some(sent) if sent == sensors => {}
            Some(sent) if sent.is_like(sensors) && self.link.peer_takes_claims() => {
                let changes = sensors.changes_from(sent);
                sent.apply(&changes);
                if changes != SensorChanges::default() {
                    self.link.send(Up::Changes(changes));
                }
            }
            sent => self
                .link
                .send(Up::Announce(sent.insert(sensors.clone()).clone())),
        }
    }

    pub fn takes_claims(&self) -> bool {
        self.link.peer_takes_claims()
    }

    /// Claims are repeated, so none is kept for a later session.
    pub fn send_claims(&mut self, claims: Vec<Claim>) {
        if self.is_in_session() && self.takes_claims() && !claims.is_empty() {
            self.link.send(Up::Claims(claims));
        }
    }

    pub fn send_report(&mut self, nodes: Vec<NodeReport>) {
        if self.session.report.len() == nodes.len() {
            return self.send_report_from(0, nodes);
        }
        self.link.send(Up::Report(nodes.clone()));
        self.session.report = nodes;
    }

    /// Replaces the nodes of the last report from this position on.
    pub fn send_report_from(&mut self, first: usize, nodes: Vec<NodeReport>) {
        let mut changes = Vec::new();
        for (position, node) in (first..).zip(nodes) {
            if let Some(sent) = self
                .session
                .report
                .get_mut(position)
                .filter(|it| **it != node)
            {
                sent.clone_from(&node);
                changes.push((position as u32, node));
            }
        }
        if !changes.is_empty() {
            self.link.send(Up::ReportChanges(changes));
        }
    }

    /// Answers the last request if that is still owed, and hands `released` to the parent.
    pub fn send_answer(&mut self, (released, cursors): (Vec<Arc<Conclusion>>, Vec<Cursor>)) {
        if std::mem::take(&mut self.session.is_answer_owed) || !released.is_empty() {
            let order = self.session.last_request;
            self.link.send(Up::Done {
                order,
                released,
                cursors,
            });
        }
    }

    /// Each report replaces the last, so none is kept for a later session.
    pub fn send_load(&mut self, report: LoadReport) {
        let is_news =
            self.session.load_percent != Some(report.percent) || !report.offers.is_empty();
        if self.is_in_session() && self.takes_claims() && is_news {
            self.session.load_percent = Some(report.percent);
            self.link.send(Up::Load(report));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DownFrame, UpFrame};

    fn sent(parent: &mut Parent) -> Vec<Up> {
        let frames = std::iter::from_fn(|| parent.link.poll(&"node".into(), true));
        let message = |frame| match frame {
            UpFrame::Message { message, .. } => Some(Up::clone(&message)),
            _ => None,
        };
        frames.filter_map(message).collect()
    }

    #[test]
    fn the_parent_is_told_only_what_it_does_not_know() {
        let mut parent = Parent::new("parent".into(), 0);
        parent.link.connected();
        sent(&mut parent);
        let welcome = DownFrame::Welcome {
            session: 1,
            resumed: false,
            received: 0,
            last_mark: 0,
            takes_claims: true,
            attachments: None,
        };
        parent.link.handle(welcome).unwrap();

        let mut nodes = vec![NodeReport::default(); 2];
        parent.send_report(nodes.clone());
        parent.send_report(nodes.clone());
        assert_eq!(sent(&mut parent), [Up::Report(nodes.clone())]);
        nodes[1].revision = 2;
        parent.send_report(nodes.clone());
        assert_eq!(
            sent(&mut parent),
            [Up::ReportChanges(vec![(1, nodes[1].clone())])]
        );

        parent.take_request(4);
        parent.send_answer(Default::default());
        parent.send_answer(Default::default());
        assert!(matches!(sent(&mut parent)[..], [Up::Done { order: 4, .. }]));
    }
}
