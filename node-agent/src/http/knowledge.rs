//! A node's knowledge and rules as Turtle, and the SPARQL 1.1 protocol for queries.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, FromRequest, RawQuery, Request, State};
use axum::http::{HeaderMap, HeaderName, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use leafward_protocol::Node;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::{Site, failure};
use crate::sparql::{self, QUERY_MAX_BYTES, QueryError, Snapshot, TURTLE};

/// Each holds a copy of the knowledge, and a core.
const SNAPSHOTS_MAX: usize = 2;
const TURN_WAIT_MAX: Duration = Duration::from_secs(10);
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// A form may take three bytes for each one of the query.
const BODY_MAX_BYTES: usize = 4 * QUERY_MAX_BYTES;

struct Refusal(StatusCode, String);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        failure(self.0, self.1)
    }
}

impl From<QueryError> for Refusal {
    fn from(error: QueryError) -> Self {
        let code = match error {
            QueryError::Size => StatusCode::PAYLOAD_TOO_LARGE,
            QueryError::Time | QueryError::Memory | QueryError::ResultSize => {
                StatusCode::UNPROCESSABLE_ENTITY
            }
            QueryError::Failed(_) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        };
        Refusal(code, error.to_string())
    }
}

fn bad_request(cause: impl Into<String>) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, cause.into())
}

pub fn routes() -> Router<Site> {
    let turns = Arc::new(Semaphore::new(SNAPSHOTS_MAX));
    let knowledge = {
        let turns = turns.clone();
        async move |State(site), RawQuery(query)| serve_knowledge(site, query, turns).await
    };
    let sparql = async move |State(site), request| serve_query(site, request, turns).await;
    Router::new()
        .route("/v1/knowledge", get(knowledge))
        .route("/v1/rules", get(serve_rules))
        .route(
            "/v1/sparql",
            get(sparql.clone())
                .post(sparql)
                .layer(DefaultBodyLimit::max(BODY_MAX_BYTES)),
        )
}

async fn serve_rules(
    State(site): State<Site>,
    RawQuery(query): RawQuery,
) -> Result<Response, Refusal> {
    let turtle = look_at(
        &site,
        &Parameters::of_url(query.as_deref()),
        Node::rules_as_turtle,
    )?;
    Ok(([(header::CONTENT_TYPE, TURTLE)], turtle).into_response())
}

async fn serve_knowledge(
    site: Site,
    query: Option<String>,
    turns: Arc<Semaphore>,
) -> Result<Response, Refusal> {
    let turn = await_turn(turns).await?;
    let snapshot = look_at(&site, &Parameters::of_url(query.as_deref()), Snapshot::of)?;
    let writing = tokio::task::spawn_blocking(move || (snapshot.to_turtle(), turn).0);
    let turtle = writing
        .await
        .map_err(|error| QueryError::Failed(error.to_string()))??;
    Ok(([(header::CONTENT_TYPE, TURTLE)], turtle).into_response())
}

async fn serve_query(
    site: Site,
    request: Request,
    turns: Arc<Semaphore>,
) -> Result<Response, Refusal> {
    let mut parameters = Parameters::of_url(request.uri().query());
    let accept = header_text(request.headers(), header::ACCEPT);
    if request.method() == Method::POST {
        parameters.0.extend(Parameters::of_body(request).await?.0);
    }
    if parameters.get("update")?.is_some() {
        return Err(QueryError::Update.into());
    }
    if parameters
        .0
        .iter()
        .any(|(name, _)| name.ends_with("-graph-uri"))
    {
        return Err(QueryError::Dataset.into());
    }
    let query = parameters
        .get("query")?
        .ok_or_else(|| bad_request("the parameter `query` is missing"))?;
    let turn = await_turn(turns).await?;
    let snapshot = look_at(&site, &parameters, Snapshot::of)?;
    let answer = sparql::answer(snapshot, query.to_owned(), accept, turn).await?;
    Ok((
        [
            (header::CONTENT_TYPE, answer.media_type),
            (header::VARY, "Accept"),
        ],
        answer.body,
    )
        .into_response())
}

async fn await_turn(turns: Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Refusal> {
    let turn = timeout(TURN_WAIT_MAX, turns.acquire_owned()).await;
    turn.ok().and_then(Result::ok).ok_or_else(|| {
        Refusal(
            StatusCode::SERVICE_UNAVAILABLE,
            "the agent is busy with other queries; try again".into(),
        )
    })
}

/// Runs `look` on the node that `?node=` names, or else on the top one.
fn look_at<T>(
    site: &Site,
    parameters: &Parameters,
    look: impl FnOnce(&Node) -> T,
) -> Result<T, Refusal> {
    let intake = site.borrow().clone();
    let driver = match parameters.get("node")? {
        None => &intake.stations[0],
        Some(name) => intake
            .stations
            .iter()
            .find(|driver| *driver.name == *name)
            .ok_or_else(|| {
                Refusal(
                    StatusCode::NOT_FOUND,
                    format!("no node {name:?} is served on this port"),
                )
            })?,
    };
    driver.lock().node.as_ref().map(look).ok_or_else(|| {
        Refusal(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("node {} is not configured yet", driver.name),
        )
    })
}

fn header_text(headers: &HeaderMap, name: HeaderName) -> String {
    let text = headers.get(name).and_then(|value| value.to_str().ok());
    text.unwrap_or_default().to_ascii_lowercase()
}

/// Unknown ones are let be: SPARQL clients add their own, such as `format`.
struct Parameters(Vec<(String, String)>);

impl Parameters {
    fn of_url(query: Option<&str>) -> Self {
        Self::decode(query.unwrap_or_default().as_bytes())
    }

    fn decode(form: &[u8]) -> Self {
        Parameters(form_urlencoded::parse(form).into_owned().collect())
    }

    async fn of_body(request: Request) -> Result<Self, Refusal> {
        let content_type = header_text(request.headers(), header::CONTENT_TYPE);
        let body = match timeout(BODY_TIMEOUT, Bytes::from_request(request, &())).await {
            Ok(Ok(body)) => body,
            Ok(Err(rejection)) if rejection.status() == StatusCode::PAYLOAD_TOO_LARGE => {
                return Err(QueryError::Size.into());
            }
            Ok(Err(rejection)) => return Err(bad_request(rejection.body_text())),
            Err(_) => {
                let cause = format!("the body took over {} s", BODY_TIMEOUT.as_secs());
                return Err(Refusal(StatusCode::REQUEST_TIMEOUT, cause));
            }
        };
        match content_type.split(';').next().unwrap_or_default().trim() {
            "application/x-www-form-urlencoded" => Ok(Self::decode(&body)),
            "application/sparql-update" => Err(QueryError::Update.into()),
            "application/sparql-query" => match String::from_utf8(body.into()) {
                Ok(query) => Ok(Parameters(vec![("query".into(), query)])),
                Err(_) => Err(bad_request("the query is not UTF-8")),
            },
            _ => Err(Refusal(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "send the query as application/sparql-query, or as the field `query` of a form"
                    .into(),
            )),
        }
    }

    fn get(&self, name: &str) -> Result<Option<&str>, Refusal> {
        let mut values = self.0.iter().filter(|(key, _)| key == name);
        match (values.next(), values.next()) {
            (first, None) => Ok(first.map(|(_, value)| value.as_str())),
            _ => Err(bad_request(format!(
                "the parameter `{name}` is given twice"
            ))),
        }
    }
}
