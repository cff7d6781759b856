//! The two kinds of link, which differ only in which of the node's methods they call.

use leafward_engine::Time;
use leafward_protocol::{DownFrame, LinkError, Node, UpFrame};

/// Named after the upper end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Parent,
    /// Past the nodes between, for rules that are delivered via the root.
    Root,
}

impl Route {
    pub const ALL: [Route; 2] = [Route::Parent, Route::Root];

    pub fn upper_end(self) -> &'static str {
        match self {
            Route::Parent => "parent",
            Route::Root => "root",
        }
    }

    pub(super) fn lower_end(self) -> &'static str {
        match self {
            Route::Parent => "child",
            Route::Root => "descendant",
        }
    }

    pub(super) fn handle_connected(self, node: &mut Node) {
        match self {
            Route::Parent => node.handle_parent_connected(),
            Route::Root => node.handle_root_connected(),
        }
    }

    pub(super) fn handle_disconnected(self, node: &mut Node) {
        match self {
            Route::Parent => node.handle_parent_disconnected(),
            Route::Root => node.handle_root_disconnected(),
        }
    }

    pub(super) fn handle_from_above(
        self,
        node: &mut Node,
        frame: DownFrame,
    ) -> Result<(), LinkError> {
        match self {
            Route::Parent => node.handle_from_parent(frame),
            Route::Root => node.handle_from_root(frame),
        }
    }

    pub(super) fn poll_upwards(self, node: &mut Node) -> Option<UpFrame> {
        match self {
            Route::Parent => node.poll_to_parent(),
            Route::Root => node.poll_to_root(),
        }
    }

    pub(super) fn handle_from_below(
        self,
        node: &mut Node,
        name: &str,
        frame: UpFrame,
    ) -> Result<(), LinkError> {
        match self {
            Route::Parent => node.handle_from_child(name, frame),
            Route::Root => node.handle_from_descendant(name, frame),
        }
    }

    pub(super) fn handle_lost_below(self, node: &mut Node, name: &str, now: Time) {
        match self {
            Route::Parent => node.handle_child_disconnected(name, now),
            Route::Root => node.handle_descendant_disconnected(name),
        }
    }

    pub(super) fn poll_downwards(self, node: &mut Node, name: &str) -> Option<DownFrame> {
        match self {
            Route::Parent => node.poll_to_child(name),
            Route::Root => node.poll_to_descendant(name),
        }
    }
}

/// One value for each route.
#[derive(Default)]
pub struct ByRoute<T>([T; 2]);

impl<T> std::ops::Index<Route> for ByRoute<T> {
    type Output = T;

    fn index(&self, route: Route) -> &T {
        &self.0[route as usize]
    }
}

impl<T> std::ops::IndexMut<Route> for ByRoute<T> {
    fn index_mut(&mut self, route: Route) -> &mut T {
        &mut self.0[route as usize]
    }
}
