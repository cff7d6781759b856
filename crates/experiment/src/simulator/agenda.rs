//! Decides which host works next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// At one instant, hosts later in the Topology work first. Children thus work before their parents,
/// which take their reports together.
pub struct Agenda {
    /// An entry counts only while its time is that of `due_ns`.
    turns: BinaryHeap<(Reverse<i64>, usize)>,
    due_ns: Vec<Option<i64>>,
    has_input: Vec<bool>,
    with_input_count: usize,
}

impl Agenda {
    pub fn new(host_count: usize) -> Self {
        Agenda {
            turns: BinaryHeap::new(),
            due_ns: vec![None; host_count],
            has_input: vec![false; host_count],
            with_input_count: 0,
        }
    }

    /// Replaces the host's turn.
    pub fn set(&mut self, host: usize, due_ns: Option<i64>, has_input: bool) {
        self.with_input_count += usize::from(has_input);
        self.with_input_count -=
            usize::from(std::mem::replace(&mut self.has_input[host], has_input));
        if std::mem::replace(&mut self.due_ns[host], due_ns) != due_ns {
            self.turns
                .extend(due_ns.map(|due_ns| (Reverse(due_ns), host)));
        }
        // A distant timer is entered again after each step, and would otherwise fill the heap.
        if self.turns.len() > 4 * self.due_ns.len() + 64 {
            let valid = self.due_ns.iter().enumerate();
            self.turns = valid
                .filter_map(|(host, due_ns)| Some((Reverse((*due_ns)?), host)))
                .collect();
        }
    }

    /// Returns the next turn's time and host. The turn stays until the host's is `set` again.
    pub fn peek(&mut self) -> Option<(i64, usize)> {
        loop {
            let &(Reverse(due_ns), host) = self.turns.peek()?;
            if self.due_ns[host] == Some(due_ns) {
                return Some((due_ns, host));
            }
            self.turns.pop();
        }
    }

    /// Whether only timers are left.
    pub fn is_idle(&self) -> bool {
        self.with_input_count == 0
    }
}
