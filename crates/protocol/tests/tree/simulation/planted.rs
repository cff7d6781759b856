//! Faults planted between the nodes and their disks and links, to show that the checks find them.

use std::panic::catch_unwind;
use std::sync::Arc;

use fastrand::Rng;
use leafward_engine::EventKind;
use leafward_protocol::{Change, Commit, Down, DownFrame, Holder, NodeConfig, Record, Up, UpFrame};

use super::simulate;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Planted {
    EventsAreNotStored,
    ConclusionsAreNotStored,
    LedgerIsNotStored,
    WindowsAreNotStored,
    ParentForgetsWhatItTook,
    ClearsAreNotSent,
    MovesLeaveConclusionsBehind,
    ConfinementIsIgnored,
}

impl Planted {
    pub fn spoil_commit(self, commit: &mut Commit) {
        commit.changes.retain_mut(|change| {
            let Change::Put(record) = change else {
                return true;
            };
            match (self, record) {
                (Planted::EventsAreNotStored, Record::EventBatch { .. }) => false,
                (Planted::ConclusionsAreNotStored, Record::Conclusion { holder, .. }) => {
                    *holder != Holder::Own
                }
                (Planted::LedgerIsNotStored, Record::Conclusion { holder, .. }) => {
                    *holder != Holder::Ledger
                }
                (Planted::WindowsAreNotStored, Record::Readings { deltas, .. }) => {
                    deltas.retain(|delta| delta.history.as_secs() < 60);
                    true
                }
                _ => true,
            }
        });
    }

    pub fn spoil_going_up(self, frame: &mut UpFrame) {
        if let (Planted::ClearsAreNotSent, UpFrame::Message { message, .. }) = (self, frame)
            && let Up::Step(step) = Arc::make_mut(message)
        {
            step.events.retain(|event| event.kind == EventKind::Raised);
        }
    }

    pub fn spoil_going_down(self, frame: &mut DownFrame) {
        match (self, frame) {
            (Planted::ParentForgetsWhatItTook, DownFrame::Welcome { last_mark, .. }) => {
                *last_mark = 0
            }
            (Planted::MovesLeaveConclusionsBehind, DownFrame::Message { message, .. }) => {
                if let Down::Plan(plan) = Arc::make_mut(message) {
                    plan.carried.clear();
                }
            }
            _ => {}
        }
    }

    pub fn spoil_configs(self, configs: &mut [NodeConfig]) {
        let sensors = configs.iter_mut().flat_map(|config| &mut config.sensors);
        for sensor in sensors.filter(|_| self == Planted::ConfinementIsIgnored) {
            Arc::make_mut(sensor).confined_to = None;
        }
    }
}

/// Runs seeds until one fails with the `expected` complaint.
#[track_caller]
fn check(planted: Planted, expected: &str) {
    let complaint = |seed| {
        let failure = catch_unwind(|| simulate(&mut Rng::with_seed(seed), Some(planted))).err()?;
        failure.downcast::<String>().ok()
    };
    let is_caught = (0..200)
        .filter_map(complaint)
        .any(|text| text.contains(expected));
    assert!(is_caught, "{planted:?} went unnoticed");
}

#[test]
fn faults_in_what_is_stored_are_caught() {
    check(Planted::EventsAreNotStored, "lost to the");
    check(Planted::ConclusionsAreNotStored, "would have invented");
    check(Planted::LedgerIsNotStored, "does not alternate");
    check(Planted::WindowsAreNotStored, "would have invented");
}

#[test]
fn faults_in_what_is_sent_are_caught() {
    check(Planted::ParentForgetsWhatItTook, "took twice");
    check(Planted::ClearsAreNotSent, "lost to the");
    check(Planted::MovesLeaveConclusionsBehind, "invented");
    check(Planted::ConfinementIsIgnored, "a confined reading escaped");
}
