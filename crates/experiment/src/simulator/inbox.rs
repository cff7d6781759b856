//! What waits for a simulated node, first come, first served.
//!
//! What concerns the links upwards goes first, because a real agent reads it in a task of its own.
//! Otherwise an overloaded node would not hear that its parent takes rules off it.

use std::collections::VecDeque;
use std::sync::Arc;

use leafward_engine::Value;
use leafward_protocol::{
    DownFrame, NodeConfig, ProbeAnswer, Route, RuleSpec, Up, UpFrame, UplinkQuality,
};

use super::network::ConnectionId;

/// Where a frame has come from, and when.
#[derive(Clone)]
pub struct Receipt {
    pub connection: ConnectionId,
    pub route: Route,
    pub sender: Arc<str>,
    pub sent_ns: i64,
    pub received_ns: i64,
}

pub enum Input {
    Readings {
        values: Vec<(Arc<str>, Value)>,
        arrived_ns: i64,
    },
    FromBelow(Receipt, UpFrame),
    FromAbove(Receipt, DownFrame),
    UplinkOpened(Route, ConnectionId, UplinkQuality),
    ProbeAnswer(Arc<str>, ProbeAnswer),
    UplinkClosed(Route, ConnectionId),
    DownlinkClosed(Route, ConnectionId, Arc<str>),
    Config(Box<NodeConfig>),
    Rules(Vec<RuleSpec>),
}

impl Input {
    /// Returns how many steps of readings or events it has. Each is a step of its own for the node,
    /// whereas other inputs share a step.
    pub fn step_count(&self) -> u64 {
        match self {
            Input::Readings { .. } => 1,
            Input::FromBelow(_, UpFrame::Message { message, .. })
                if matches!(**message, Up::Step(_) | Up::Burst(_)) =>
            {
                message.step_count() as u64
            }
            _ => 0,
        }
    }
}

/// The senders bound it: a link's queue of unacknowledged messages is limited, and so is the number
/// of steps behind which sensors still send.
#[derive(Default)]
pub struct Inbox {
    inputs: VecDeque<Input>,
    /// How many inputs at the front concern the links upwards.
    first_count: usize,
    step_count: u64,
}

impl Inbox {
    pub fn push(&mut self, input: Input) {
        self.step_count += input.step_count();
        if matches!(
            input,
            Input::FromAbove(..)
                | Input::UplinkOpened(..)
                | Input::UplinkClosed(..)
                | Input::ProbeAnswer(..)
        ) {
            self.inputs.insert(self.first_count, input);
            self.first_count += 1;
        } else {
            self.inputs.push_back(input);
        }
    }

    pub fn pop_if(&mut self, is_wanted: impl FnOnce(&Input) -> bool) -> Option<Input> {
        let input = self.inputs.pop_front_if(|input| is_wanted(input))?;
        self.step_count -= input.step_count();
        self.first_count = self.first_count.saturating_sub(1);
        Some(input)
    }

    pub fn is_empty(&self) -> bool {
        self.inputs.is_empty()
    }

    pub fn step_count(&self) -> u64 {
        self.step_count
    }

    /// Empties the inbox, and returns the readings, which their sensors send again after a restart.
    pub fn take_readings(&mut self) -> Vec<Input> {
        let inputs = std::mem::take(self).inputs.into_iter();
        inputs
            .filter(|input| matches!(input, Input::Readings { .. }))
            .collect()
    }
}
