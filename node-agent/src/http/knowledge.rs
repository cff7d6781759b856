//! A node's knowledge and rules as Turtle, and the SPARQL 1.1 protocol for queries.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, FromRequest, RawQuery, Request, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use leafward_protocol::Node;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::body::{REQUEST_BYTES, reserve};
use super::{Refusal, ServedNodes, header_text, media_type, top_node};
use crate::memory::{Pool, Share};
use crate::sparql::{self, QUERY_MAX_BYTES, QueryError, Snapshot, TURTLE};

/// The limit on concurrent queries. Each occupies a core.
const SNAPSHOTS_MAX: usize = 2;
const PERMIT_WAIT_MAX: Duration = Duration::from_secs(10);
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// Percent-encoding may take three bytes for each byte of the query.
const BODY_MAX_BYTES: usize = 4 * QUERY_MAX_BYTES;

impl From<QueryError> for Refusal {
    fn from(error: QueryError) -> Self {
        let code = match error {
            QueryError::Size => StatusCode::PAYLOAD_TOO_LARGE,
            QueryError::Time | QueryError::Memory | QueryError::ResultSize => {
                StatusCode::UNPROCESSABLE_ENTITY
            }
            QueryError::NotXml(_) => StatusCode::NOT_ACCEPTABLE,
            QueryError::Failed(_) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        };
        Refusal(code, error.to_string())
    }
}

fn bad_request(cause: impl Into<String>) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, cause.into())
}

pub fn routes() -> Router<ServedNodes> {
    let permits = Arc::new(Semaphore::new(SNAPSHOTS_MAX));
    let knowledge = {
        let permits = permits.clone();
        async move |State(nodes), RawQuery(query)| serve_knowledge(nodes, query, permits).await
    };
    let rules = {
        let permits = permits.clone();
        async move |State(nodes), RawQuery(query)| serve_rules(nodes, query, permits).await
    };
    let sparql = async move |State(nodes), request| serve_query(nodes, request, permits).await;
    Router::new()
        .route("/v1/knowledge", get(knowledge))
        .route("/v1/rules", get(rules))
        .route(
            "/v1/sparql",
            get(sparql.clone())
                .post(sparql)
                .layer(DefaultBodyLimit::max(BODY_MAX_BYTES)),
        )
}

async fn serve_rules(
    nodes: ServedNodes,
    query: Option<String>,
    permits: Arc<Semaphore>,
) -> Result<Response, Refusal> {
    let (permit, pool) = acquire(&nodes, permits).await?;
    let rules = read_node(
        &nodes,
        &Parameters::of_url(query.as_deref()),
        Node::rule_listing,
    )?;
    let turtle = sparql::on_own_thread(permit, move || Ok(rules.to_string().into())).await?;
    Ok(([(header::CONTENT_TYPE, TURTLE)], pool.hold(turtle)).into_response())
}

async fn serve_knowledge(
    nodes: ServedNodes,
    query: Option<String>,
    permits: Arc<Semaphore>,
) -> Result<Response, Refusal> {
    let (permit, pool) = acquire(&nodes, permits).await?;
    let snapshot = read_node(&nodes, &Parameters::of_url(query.as_deref()), Snapshot::of)?;
    let turtle = sparql::on_own_thread(permit, || snapshot.into_turtle()).await?;
    Ok(([(header::CONTENT_TYPE, TURTLE)], pool.hold(turtle)).into_response())
}

async fn serve_query(
    nodes: ServedNodes,
    request: Request,
    permits: Arc<Semaphore>,
) -> Result<Response, Refusal> {
    let mut charge = top_node(&nodes).memory.pool(Share::Requests).charge();
    reserve(&mut charge, REQUEST_BYTES + BODY_MAX_BYTES)
        .map_err(|cause| Refusal(StatusCode::SERVICE_UNAVAILABLE, cause))?;
    let mut parameters = Parameters::of_url(request.uri().query());
    let accept = header_text(&request, header::ACCEPT);
    if request.method() == Method::POST {
        parameters.0.extend(Parameters::of_body(request).await?.0);
    }
    if parameters.get("update")?.is_some() {
        return Err(QueryError::Update.into());
    }
    let chooses_graph = |(name, _): &(String, _)| name.ends_with("-graph-uri");
    if parameters.0.iter().any(chooses_graph) {
        return Err(QueryError::Dataset.into());
    }
    let query = parameters
        .get("query")?
        .ok_or_else(|| bad_request("the parameter `query` is missing"))?;
    let (permit, pool) = acquire(&nodes, permits).await?;
    let snapshot = read_node(&nodes, &parameters, Snapshot::of)?;
    let (media_type, body) =
        sparql::answer(snapshot, query.to_owned(), accept, pool.charge(), permit).await?;
    let content_type = (header::CONTENT_TYPE, media_type);
    Ok(([content_type, (header::VARY, "Accept")], pool.hold(body)).into_response())
}

/// Waits for a turn. Also returns the pool for the evaluation and the response.
async fn acquire(
    nodes: &ServedNodes,
    permits: Arc<Semaphore>,
) -> Result<(OwnedSemaphorePermit, Arc<Pool>), Refusal> {
    let busy = |cause| {
        Refusal(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{cause}; try again"),
        )
    };
    let Ok(Ok(permit)) = timeout(PERMIT_WAIT_MAX, permits.acquire_owned()).await else {
        return Err(busy("the agent is busy with other queries"));
    };
    let pool = top_node(nodes).memory.pool(Share::Queries).clone();
    if pool.is_exceeded() {
        pool.record_shed(1);
        return Err(busy(
            "results that are still being sent take all the memory for queries",
        ));
    }
    Ok((permit, pool))
}

/// Runs `read` on the node that `?node=` names, or else on the top one.
fn read_node<T>(
    nodes: &ServedNodes,
    parameters: &Parameters,
    read: impl FnOnce(&Node) -> T,
) -> Result<T, Refusal> {
    let intake = nodes.borrow().clone();
    let name = parameters.get("node")?.unwrap_or(&intake.drivers[0].name);
    let Some(driver) = intake.drivers.iter().find(|driver| *driver.name == *name) else {
        let message = format!("no node {name:?} is served on this port");
        return Err(Refusal(StatusCode::NOT_FOUND, message));
    };
    driver.lock().node().map(read).ok_or_else(|| {
        let message = format!("node {name} is not configured yet");
        Refusal(StatusCode::SERVICE_UNAVAILABLE, message)
    })
}

/// The parameters of a URL or a form. Unknown ones are ignored, because SPARQL clients add their
/// own, such as `format`.
struct Parameters(Vec<(String, String)>);

impl Parameters {
    fn of_url(query: Option<&str>) -> Self {
        Self::decode(query.unwrap_or_default().as_bytes())
    }

    fn decode(form: &[u8]) -> Self {
        Parameters(form_urlencoded::parse(form).into_owned().collect())
    }

    async fn of_body(request: Request) -> Result<Self, Refusal> {
        let media_type = media_type(&request);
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
        match &*media_type {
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
