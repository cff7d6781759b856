//! The two kinds of link, which differ only in which of the node's methods they call.

use leafward_engine::Time;
use leafward_protocol::{DownFrame, LinkError, Node, Route, UpFrame};

/// In the order of their discriminants, which index the tables of links.
pub const ROUTES: [Route; 2] = [Route::Parent, Route::Root];

pub fn upper_end(route: Route) -> &'static str {
    ["parent", "root"][route as usize]
}

pub fn lower_end(route: Route) -> &'static str {
    ["child", "descendant"][route as usize]
}

pub fn uplink_opened(node: &mut Node, route: Route) {
    match route {
        Route::Parent => node.handle_parent_connected(),
        Route::Root => node.handle_root_connected(),
    }
}

pub fn uplink_closed(node: &mut Node, route: Route) {
    match route {
        Route::Parent => node.handle_parent_disconnected(),
        Route::Root => node.handle_root_disconnected(),
    }
}

pub fn downlink_closed(node: &mut Node, route: Route, name: &str, now: Time) {
    match route {
        Route::Parent => node.handle_child_disconnected(name, now),
        Route::Root => node.handle_descendant_disconnected(name),
    }
}

pub fn handle_from_above(node: &mut Node, route: Route, frame: DownFrame) -> Result<(), LinkError> {
    match route {
        Route::Parent => node.handle_from_parent(frame),
        Route::Root => node.handle_from_root(frame),
    }
}

pub fn handle_from_below(
    node: &mut Node,
    route: Route,
    name: &str,
    frame: UpFrame,
) -> Result<(), LinkError> {
    match route {
        Route::Parent => node.handle_from_child(name, frame),
        Route::Root => node.handle_from_descendant(name, frame),
    }
}

pub fn poll_upwards(node: &mut Node, route: Route) -> Option<UpFrame> {
    match route {
        Route::Parent => node.poll_to_parent(),
        Route::Root => node.poll_to_root(),
    }
}

pub fn poll_downwards(node: &mut Node, route: Route, name: &str) -> Option<DownFrame> {
    match route {
        Route::Parent => node.poll_to_child(name),
        Route::Root => node.poll_to_descendant(name),
    }
}
