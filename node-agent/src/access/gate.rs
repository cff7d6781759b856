//! The check that every request to a secured agent passes first.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use leafward_client::access::{Caller, Credentials, Identity, Role};
use serde_json::json;
use tonic::Status;
use tonic::service::Routes;

#[derive(Clone, Copy)]
enum Act {
    Probe,
    Send,
    Read,
    /// The operator needs this much, and no events.
    ReadStatus,
    Link,
    Control,
}

impl Act {
    /// A call that is not listed here is the operator's alone.
    fn of(path: &str) -> Act {
        let method = path.strip_prefix("/leafward.v1alpha1.Application/");
        match (method, path) {
            (Some("SendReadings" | "StreamReadings" | "Flush"), _) => Act::Send,
            (Some("WatchEvents" | "WatchDeliveries"), _) => Act::Read,
            (Some("GetStatus" | "WatchStatus"), _) => Act::ReadStatus,
            (_, "/healthz" | "/readyz" | "/grpc.health.v1.Health/Check") => Act::Probe,
            (_, "/metrics" | "/grpc.health.v1.Health/Watch") => Act::ReadStatus,
            (_, "/v1/readings") => Act::Send,
            _ if path.starts_with("/leafward.v1alpha1.Link/") => Act::Link,
            _ if path.starts_with("/v1/") => Act::Read,
            _ => Act::Control,
        }
    }

    fn is_open_to(self, identity: Option<&Identity>, roles: &[Role]) -> bool {
        let is_operator = identity == Some(&Identity::Operator);
        match self {
            Act::Probe => true,
            Act::Send => roles.contains(&Role::Sender),
            Act::Read => roles.contains(&Role::Reader),
            Act::ReadStatus => is_operator || roles.contains(&Role::Reader),
            Act::Link => matches!(identity, Some(Identity::Node(_))),
            Act::Control => is_operator,
        }
    }

    fn need(self) -> &'static str {
        match self {
            Act::Probe => "a probe needs nothing",
            Act::Send => "sending readings needs the sender's token",
            Act::Read | Act::ReadStatus => "reading needs the reader's token",
            Act::Link => "only a node may link",
            Act::Control => "only the operator may configure an agent or submit rules",
        }
    }
}

pub fn guard(routes: Routes, credentials: Credentials) -> Routes {
    let router = routes.into_axum_router();
    router.layer(from_fn_with_state(credentials, admit)).into()
}

async fn admit(State(credentials): State<Credentials>, request: Request, next: Next) -> Response {
    let (act, headers) = (Act::of(request.uri().path()), request.headers());
    let token = bearer_token(headers);
    let roles = token.map_or_else(Vec::new, |token| credentials.roles_of(token));
    let identity = match (request.extensions().get(), act) {
        (Some(Caller::Known(identity)), _) => Some(identity),
        (Some(Caller::Anonymous), _) | (_, Act::Probe) => None,
        _ => {
            let cause = "this agent needs TLS: use https://, with a credential";
            return refusal(headers, StatusCode::UNAUTHORIZED, cause);
        }
    };
    if act.is_open_to(identity, &roles) {
        return next.run(request).await;
    }
    let (code, given) = match (identity, roles.first(), token) {
        (Some(identity), ..) => (StatusCode::FORBIDDEN, format!("this is {identity}")),
        (_, Some(role), _) => (
            StatusCode::FORBIDDEN,
            format!("this is the {}'s token", role.as_str()),
        ),
        (.., Some(_)) => (
            StatusCode::UNAUTHORIZED,
            "this agent does not know the token that came".into(),
        ),
        (.., None) => (
            StatusCode::UNAUTHORIZED,
            "no certificate came, and no `Authorization: Bearer TOKEN`".into(),
        ),
    };
    refusal(headers, code, &format!("{}; {given}", act.need()))
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then(|| token.trim().as_bytes())
}

fn refusal(headers: &HeaderMap, code: StatusCode, cause: &str) -> Response {
    let is_grpc = headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
    match (is_grpc, code) {
        (true, StatusCode::FORBIDDEN) => Status::permission_denied(cause).into_http(),
        (true, _) => Status::unauthenticated(cause).into_http(),
        (false, _) => {
            let body = Json(json!({"error": cause}));
            (code, [(WWW_AUTHENTICATE, "Bearer")], body).into_response()
        }
    }
}
