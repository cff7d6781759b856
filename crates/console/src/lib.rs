//! The console: live, read-only pages about one tree.
//!
//! The pages are rendered here, by maud, which escapes users' text. A browser keeps one stream open,
//! on which it gets its page again whenever that has changed, and a small script patches the
//! document. The console reaches the tree only through its top agent's public calls and routes.

mod guard;
mod model;
mod polls;
mod views;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::{StatusCode, Uri, header};
use axum::middleware::from_fn_with_state;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use futures::stream;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

pub use guard::AllowedHosts;
pub use model::Connect;
use model::Console;
use views::Address;

/// How long the first response waits for the agents' answers. Later ones come on the stream.
const FIRST_WAIT: Duration = Duration::from_millis(400);
/// A stream says something this often, because ages change and its browser must know that it is alive.
const TICK: Duration = Duration::from_secs(1);
const RENDER_PAUSE: Duration = Duration::from_millis(50);
/// A large page pauses for this multiple of the time that it took.
const RENDER_PAUSE_FACTOR: u32 = 30;
static STREAMS: Semaphore = Semaphore::const_new(32);

/// Returns the console's routes. They contact no agent until a page is open.
pub fn routes(connect: Connect, hosts: AllowedHosts) -> Router {
    let asset = |kind: &'static str, text: String| {
        get(async move || ([(header::CONTENT_TYPE, kind)], text))
    };
    let css = [
        leafward_html::BASE_CSS,
        include_str!("../assets/console.css"),
    ]
    .concat();
    let pages = [
        "/",
        "/alarms",
        "/rules",
        "/rules/{rule}",
        "/why/{rule}",
        "/sensors",
        "/history",
    ];
    (pages
        .into_iter()
        .fold(Router::new(), |routes, path| routes.route(path, get(page))))
    .route("/live", get(live))
    .route("/console.css", asset("text/css; charset=utf-8", css))
    .route(
        "/console.js",
        asset(
            "text/javascript; charset=utf-8",
            include_str!("../assets/console.js").into(),
        ),
    )
    .route_layer(from_fn_with_state(Arc::new(hosts), guard::admit))
    .with_state(Console::new(connect))
}

async fn page(State(console): State<Arc<Console>>, uri: Uri) -> Html<String> {
    let address = Address::parse(uri.path_and_query().map_or("/", |it| it.as_str()));
    let (mut changes, deadline) = (console.subscribe(), Instant::now() + FIRST_WAIT);
    loop {
        let view = views::render(&console, &address);
        if view.is_complete || Instant::now() >= deadline {
            return Html(view.into_document());
        }
        drop(timeout_at(deadline, changes.changed()).await);
    }
}

/// Streams a page as server-sent events. The query is the page's own path and query.
async fn live(State(console): State<Arc<Console>>, RawQuery(query): RawQuery) -> Response {
    let Ok(permit) = STREAMS.try_acquire() else {
        return (
            StatusCode::TOO_MANY_REQUESTS,
            "the console has too many open pages\n",
        )
            .into_response();
    };
    let address = Address::parse(query.as_deref().unwrap_or("/"));
    let start = (
        console.subscribe(),
        console,
        address,
        None::<(String, Duration)>,
        permit,
    );
    let events = stream::unfold(
        start,
        async |(mut changes, console, address, last, permit)| {
            if let Some((_, cost)) = &last {
                let pause = RENDER_PAUSE.max(*cost * RENDER_PAUSE_FACTOR).min(TICK);
                sleep(pause).await;
                drop(timeout(TICK - pause, changes.changed()).await);
            }
            let started = Instant::now();
            let message = views::render(&console, &address).into_message();
            let is_news = last.is_none_or(|(last, _)| last != message);
            let event = format!("data: {}\n\n", if is_news { &message } else { "null" });
            let last = Some((message, started.elapsed()));
            Some((
                Ok::<_, Infallible>(event),
                (changes, console, address, last, permit),
            ))
        },
    );
    (
        [(header::CONTENT_TYPE, "text/event-stream")],
        Body::from_stream(events),
    )
        .into_response()
}
