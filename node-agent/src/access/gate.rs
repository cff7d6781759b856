//! Checks the permission of every request to an agent that uses TLS.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use leafward_client::access::{Caller, Credentials, Identity, Role};
use serde_json::json;
use tonic::Status;
use tonic::service::Routes;

use crate::http::influx::{self, WRITE_V1, WRITE_V2};

const REFUSED_BODY_MAX_BYTES: usize = 16 << 10;
const REFUSED_BODY_WAIT: std::time::Duration = std::time::Duration::from_secs(1);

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
            (_, "/healthz" | "/readyz" | "/ping" | "/grpc.health.v1.Health/Check") => {
                Permission::Probe
            }
            (_, "/metrics" | "/grpc.health.v1.Health/Watch") => Permission::ReadStatus,
            (_, "/v1/readings" | "/leafward.v1alpha1.Sensors/List" | WRITE_V1 | WRITE_V2) => {
                Permission::Send
            }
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
    let permission = Permission::of(request.uri().path());
    let token = token_of(&request);
    let token = token.as_deref();
    let roles = token.map_or_else(Vec::new, |token| credentials.roles_of(token));
    let identity = match (request.extensions().get(), permission) {
        (Some(Caller::Known(identity)), _) => Some(identity),
        (Some(Caller::Anonymous), _) | (_, Permission::Probe) => None,
        _ => {
            let cause = "this agent needs TLS: use https://, with a credential";
            return refuse(request, StatusCode::UNAUTHORIZED, cause).await;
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
    refuse(
        request,
        code,
        &format!("{}; {given}", permission.requirement()),
    )
    .await
}

/// InfluxDB's clients send the token after the word `Token`, or as the password of any user. Other
/// routes take no password, because a browser would go on to send it of its own accord.
fn token_of(request: &Request) -> Option<Vec<u8>> {
    let header = request.headers().get(AUTHORIZATION)?;
    let (scheme, token) = header.to_str().ok()?.split_once(' ')?;
    let is_influx = matches!(request.uri().path(), WRITE_V1 | WRITE_V2);
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(token.trim().into()),
        "token" if is_influx => Some(token.trim().into()),
        "basic" if is_influx => {
            let login = BASE64_STANDARD.decode(token.trim()).ok()?;
            let password = login.splitn(2, |byte| *byte == b':').nth(1)?;
            Some(password.into())
        }
        _ => None,
    }
}

async fn refuse(request: Request, code: StatusCode, cause: &str) -> Response {
    let is_grpc = request
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
    match (is_grpc, code) {
        (true, StatusCode::FORBIDDEN) => Status::permission_denied(cause).into_http(),
        (true, _) => Status::unauthenticated(cause).into_http(),
        (false, _) => {
            let body = Json(match request.uri().path() {
                WRITE_V2 => influx::error_body(code, cause),
                _ => json!({"error": cause}),
            });
            // HTTP/2 resets a stream whose body is unread, and curl 7.88 may then drop the response.
            let rest = axum::body::to_bytes(request.into_body(), REFUSED_BODY_MAX_BYTES);
            drop(tokio::time::timeout(REFUSED_BODY_WAIT, rest).await);
            (code, [(WWW_AUTHENTICATE, "Bearer")], body).into_response()
        }
    }
}
