//! Checks the permission of every request to an agent that uses TLS.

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
enum Permission {
    Probe,
    Send,
    Read,
    /// Reading the status and the metrics. The operator may do that, but may not read events.
    ReadStatus,
    Link,
    Control,
}

impl Permission {
    /// Returns the permission that a path needs. Only the operator may call a path that is not
    /// listed.
    fn of(path: &str) -> Permission {
        let method = path.strip_prefix("/leafward.v1alpha1.Application/");
        match (method, path) {
            (Some("SendReadings" | "StreamReadings" | "Flush"), _) => Permission::Send,
            (Some("WatchEvents" | "WatchDeliveries"), _) => Permission::Read,
            (Some("GetStatus" | "WatchStatus"), _) => Permission::ReadStatus,
            (_, "/healthz" | "/readyz" | "/grpc.health.v1.Health/Check") => Permission::Probe,
            (_, "/metrics" | "/grpc.health.v1.Health/Watch") => Permission::ReadStatus,
            (_, "/v1/readings") => Permission::Send,
            _ if path.starts_with("/leafward.v1alpha1.Link/") => Permission::Link,
            _ if path.starts_with("/v1/") => Permission::Read,
            _ => Permission::Control,
        }
    }

    fn is_granted_to(self, identity: Option<&Identity>, roles: &[Role]) -> bool {
        let is_operator = identity == Some(&Identity::Operator);
        match self {
            Permission::Probe => true,
            Permission::Send => roles.contains(&Role::Sender),
            Permission::Read => roles.contains(&Role::Reader),
            Permission::ReadStatus => is_operator || roles.contains(&Role::Reader),
            Permission::Link => matches!(identity, Some(Identity::Node(_))),
            Permission::Control => is_operator,
        }
    }

    fn requirement(self) -> &'static str {
        match self {
            Permission::Probe => "a probe needs nothing",
            Permission::Send => "sending readings needs the sender's token",
            Permission::Read | Permission::ReadStatus => "reading needs the reader's token",
            Permission::Link => "only a node may link",
            Permission::Control => "only the operator may configure an agent or submit rules",
        }
    }
}

pub fn guard(routes: Routes, credentials: Credentials) -> Routes {
    let router = routes.into_axum_router();
    router.layer(from_fn_with_state(credentials, admit)).into()
}

async fn admit(State(credentials): State<Credentials>, request: Request, next: Next) -> Response {
    let (permission, headers) = (Permission::of(request.uri().path()), request.headers());
    let token = bearer_token(headers);
    let roles = token.map_or_else(Vec::new, |token| credentials.roles_of(token));
    let identity = match (request.extensions().get(), permission) {
        (Some(Caller::Known(identity)), _) => Some(identity),
        (Some(Caller::Anonymous), _) | (_, Permission::Probe) => None,
        _ => {
            let cause = "this agent needs TLS: use https://, with a credential";
            return refusal(headers, StatusCode::UNAUTHORIZED, cause);
        }
    };
    if permission.is_granted_to(identity, &roles) {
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
            "this agent does not know the token".into(),
        ),
        (.., None) => (
            StatusCode::UNAUTHORIZED,
            "the request has no certificate, and no `Authorization: Bearer TOKEN`".into(),
        ),
    };
    refusal(
        headers,
        code,
        &format!("{}; {given}", permission.requirement()),
    )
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
