//! The client of an agent's routes for people's questions.

use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::{Request, StatusCode};
use leafward_engine::Prefixes;
use leafward_inspection::{
    Reply, TIMEOUT_HEADER, UNREACHABLE_COUNT_HEADER, UNREACHABLE_HEADER, WARNING_HEADER,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tower::ServiceExt;

use crate::client::Bearer;
use crate::transport::{MESSAGE_MAX_BYTES, root_cause};

/// An answer may take this much longer than the agent waits for its nodes.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuestionError {
    /// The agent has answered, and says what is wrong with the question.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Failed(String),
}

/// What an agent says of itself.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct Identity {
    pub node: String,
    pub topology: Option<String>,
    pub prefixes: Option<Prefixes>,
}

/// Returns a path with a query. Each part stays one segment or one parameter, whatever its text.
pub fn route_of(segments: &[&str], parameters: &[(impl AsRef<str>, impl AsRef<str>)]) -> String {
    let encode = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
    let given = parameters
        .iter()
        .filter(|(_, value)| !value.as_ref().is_empty());
    let query = Vec::from_iter(
        given.map(|(name, value)| format!("{}={}", encode(name.as_ref()), encode(value.as_ref()))),
    );
    let path = Vec::from_iter(segments.iter().map(|segment| encode(segment))).join("/");
    if query.is_empty() {
        format!("/{path}")
    } else {
        format!("/{path}?{}", query.join("&"))
    }
}

#[derive(Clone)]
pub struct Questioner {
    service: InterceptedService<Channel, Bearer>,
    timeout: Option<Duration>,
}

impl Questioner {
    pub(crate) fn new(service: InterceptedService<Channel, Bearer>) -> Self {
        Questioner {
            service,
            timeout: None,
        }
    }

    /// Sets how long the agent waits for the nodes below it.
    pub fn with_timeout(self, timeout: Option<Duration>) -> Self {
        Questioner { timeout, ..self }
    }

    pub async fn identity(&self) -> Result<Identity, QuestionError> {
        Ok(self.ask("/v1/status").await?.body)
    }

    /// Succeeds if the agent answers at all.
    pub async fn ping(&self) -> Result<(), QuestionError> {
        self.fetch("/healthz").await.map(drop)
    }

    pub async fn ask<T: DeserializeOwned>(&self, route: &str) -> Result<Reply<T>, QuestionError> {
        let Reply {
            body,
            unreachable,
            unreachable_count,
            warnings,
        } = self.fetch(route).await?;
        let body = serde_json::from_slice(&body);
        let body = body.map_err(|error| {
            QuestionError::Failed(format!("the agent's answer cannot be read: {error}"))
        })?;
        Ok(Reply {
            body,
            unreachable,
            unreachable_count,
            warnings,
        })
    }

    async fn fetch(&self, route: &str) -> Result<Reply<Vec<u8>>, QuestionError> {
        let failed =
            |error: &(dyn std::error::Error + 'static)| QuestionError::Failed(root_cause(error));
        let mut request = Request::get(route);
        if let Some(timeout) = self.timeout {
            request = request.header(TIMEOUT_HEADER, timeout.as_secs_f64().to_string());
        }
        let request = request
            .body(tonic::body::Body::empty())
            .map_err(|error| failed(&error))?;
        let exchange = async {
            let response = self.service.clone().oneshot(request).await;
            let (head, body) = response.map_err(|error| failed(&error))?.into_parts();
            let body = Limited::new(body, MESSAGE_MAX_BYTES).collect().await;
            Ok((
                head,
                Vec::from(body.map_err(|error| failed(&*error))?.to_bytes()),
            ))
        };
        let limit = ANSWER_TIMEOUT + self.timeout.unwrap_or_default();
        let late = |_| {
            QuestionError::Failed(format!(
                "the agent gave no answer within {} s",
                limit.as_secs()
            ))
        };
        let (head, body) = tokio::time::timeout(limit, exchange)
            .await
            .map_err(late)??;
        if head.status != StatusCode::OK {
            return Err(refusal(head.status, &body));
        }
        let texts = |name| {
            let values = head.headers.get_all(name).into_iter();
            Vec::from_iter(values.map(|value| {
                percent_decode(value.as_bytes())
                    .decode_utf8_lossy()
                    .into_owned()
            }))
        };
        Ok(Reply {
            body,
            unreachable: (texts(UNREACHABLE_HEADER)
                .iter()
                .flat_map(|names| names.split(", ")))
            .map(Into::into)
            .collect(),
            unreachable_count: texts(UNREACHABLE_COUNT_HEADER)
                .concat()
                .parse()
                .unwrap_or(0),
            warnings: texts(WARNING_HEADER),
        })
    }
}

fn refusal(status: StatusCode, body: &[u8]) -> QuestionError {
    let body: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    match body["error"].as_str() {
        Some(routes) if routes.starts_with("the routes are") && !routes.contains("/v1/alarms") => {
            QuestionError::Refused(
                "the agent is of version 0.1.0, which takes no questions; upgrade it".into(),
            )
        }
        Some(message) if status.is_client_error() => QuestionError::Refused(message.into()),
        Some(message) => QuestionError::Failed(message.into()),
        None => QuestionError::Failed(format!(
            "the server answers {status}; is it a Leafward agent?"
        )),
    }
}
