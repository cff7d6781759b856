//! The routes that answer people's questions about a node's whole subtree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use leafward_inspection::{
    Activity, Ask, HISTORY_MAX_EVENTS, HistoryQuery, Investigation, NodeAlarm, Question, Reply,
    RuleDescription, SensorStatus, TIMEOUT_HEADER, UNREACHABLE_COUNT_HEADER, UNREACHABLE_HEADER,
    UnknownName, WARNING_HEADER, check_rule, merge_alarms, parse_moment,
};
use leafward_protocol::Node;
use leafward_sparql::syntax::nearest;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{Refusal, ServedNodes, top_node};
use crate::driver::NodeDriver;
use crate::inspection::{Survey, aside};
use crate::memory::Share;

/// The questions that a process works on at once. A further one waits for up to the default timeout.
static TURNS: Semaphore = Semaphore::const_new(4);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3);
const TIMEOUT_MAX_SECONDS: f64 = 25.0;
const PARAMETERS_MAX: usize = 200;
/// Clients limit the size of a response's headers.
const NAMED_MAX_NODES: usize = 100;
const WARNING_MAX_CHARS: usize = 300;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

type Outcome = Result<Response, Refusal>;

pub fn routes() -> Router<ServedNodes> {
    Router::new()
        .route("/v1/alarms", get(alarms))
        .route("/v1/sensors", get(sensors))
        .route("/v1/activity", get(activity))
        .route("/v1/history", get(history))
        .route("/v1/rules/{rule}", get(rule))
        .route("/v1/rules/{rule}/why", get(why))
}

impl From<UnknownName> for Refusal {
    fn from(UnknownName(message): UnknownName) -> Self {
        Refusal(StatusCode::NOT_FOUND, message)
    }
}

fn bad_request(message: impl Into<String>) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, message.into())
}

fn bug() -> Refusal {
    Refusal(
        StatusCode::INTERNAL_SERVER_ERROR,
        "the question has met a bug in Leafward; see the agent's log".into(),
    )
}

/// A request that has its turn.
struct Asker {
    driver: Arc<NodeDriver>,
    parameters: Vec<(String, String)>,
    timeout: Duration,
    _turn: SemaphorePermit<'static>,
}

impl FromRequestParts<ServedNodes> for Asker {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, nodes: &ServedNodes) -> Result<Self, Refusal> {
        let query = request.uri.query().unwrap_or_default().as_bytes();
        let parameters = Vec::from_iter(form_urlencoded::parse(query).into_owned());
        if parameters.len() > PARAMETERS_MAX {
            return Err(bad_request(format!(
                "a question may have {PARAMETERS_MAX} parameters"
            )));
        }
        let timeout = match request.headers.get(TIMEOUT_HEADER) {
            None => DEFAULT_TIMEOUT,
            Some(text) => (text.to_str().ok().and_then(|text| text.parse().ok()))
                .filter(|seconds| (0.0..=TIMEOUT_MAX_SECONDS).contains(seconds))
                .map(Duration::from_secs_f64)
                .ok_or_else(|| {
                    bad_request(format!(
                        "the timeout must be a number of seconds, at most {TIMEOUT_MAX_SECONDS}"
                    ))
                })?,
        };
        let driver = top_node(nodes);
        let turn = tokio::time::timeout(DEFAULT_TIMEOUT, TURNS.acquire()).await;
        match turn
            .ok()
            .and_then(Result::ok)
            .filter(|_| !driver.memory.pool(Share::Queries).is_exceeded())
        {
            Some(_turn) => Ok(Asker {
                driver,
                parameters,
                timeout,
                _turn,
            }),
            None => Err(Refusal(
                StatusCode::SERVICE_UNAVAILABLE,
                "the agent is busy with other questions; try again".into(),
            )),
        }
    }
}

impl Asker {
    fn read<T>(&self, read: impl FnOnce(&Node) -> T) -> Result<T, Refusal> {
        let unconfigured = || format!("node {} is not configured yet", self.driver.name);
        (self.driver.lock().node().map(read))
            .ok_or_else(|| Refusal(StatusCode::SERVICE_UNAVAILABLE, unconfigured()))
    }

    /// A misspelt filter would otherwise look like one that everything passes.
    fn allow_only(&self, known: &[&str]) -> Result<(), Refusal> {
        let Some((name, _)) = self
            .parameters
            .iter()
            .find(|(name, _)| !known.contains(&&**name))
        else {
            return Ok(());
        };
        let name = String::from_iter(name.chars().take(80));
        let guess =
            nearest(&name, known.iter().copied()).map(|guess| format!("; did you mean `{guess}`?"));
        Err(bad_request(format!(
            "this route has no parameter `{name}`{}",
            guess.unwrap_or_default()
        )))
    }

    fn all(&self, name: &str) -> impl Iterator<Item = String> {
        let given = self
            .parameters
            .iter()
            .filter(move |(own, value)| own == name && !value.is_empty());
        given.map(|(_, value)| value.clone())
    }

    fn get(&self, name: &str) -> Option<String> {
        self.all(name).last()
    }

    /// Returns the parameter `rule`, after checking it.
    fn rule(&self) -> Result<Option<String>, Refusal> {
        let rule = self.get("rule");
        self.read(|node| rule.iter().try_for_each(|rule| check_rule(node, rule)))??;
        Ok(rule)
    }

    fn survey(&self) -> Survey {
        Survey::new(self.driver.clone(), self.timeout)
    }

    async fn respond<T: Serialize + Send + 'static>(self, reply: Reply<T>) -> Outcome {
        let body = aside(true, move || serde_json::to_vec(&reply.body))
            .await
            .and_then(Result::ok);
        let body = self
            .driver
            .memory
            .pool(Share::Queries)
            .hold(body.ok_or_else(bug)?);
        let mut response = ([(header::CONTENT_TYPE, "application/json")], body).into_response();
        let mut add = |name, text: String| {
            let text = utf8_percent_encode(&text, ESCAPED).to_string();
            response.headers_mut().extend(
                HeaderValue::try_from(text)
                    .map(|value| (header::HeaderName::from_static(name), value)),
            );
        };
        if reply.unreachable_count > 0 {
            add(
                UNREACHABLE_HEADER,
                reply.unreachable[..reply.unreachable.len().min(NAMED_MAX_NODES)].join(", "),
            );
            add(
                UNREACHABLE_COUNT_HEADER,
                reply.unreachable_count.to_string(),
            );
        }
        for warning in reply.warnings {
            add(
                WARNING_HEADER,
                warning.chars().take(WARNING_MAX_CHARS).collect(),
            );
        }
        Ok(response)
    }
}

async fn alarms(asker: Asker) -> Outcome {
    asker.allow_only(&["rule"])?;
    let (rule, mut survey) = (asker.rule()?, asker.survey());
    let answers = survey.ask(&Question::Alarms).await;
    let (raises, is_whole) = (asker.read(Node::raised)?, survey.is_whole());
    let merge = move || {
        let recorded = raises.iter().map(|raise| NodeAlarm::of(&raise.conclusion));
        let mut alarms = merge_alarms(recorded.collect(), answers, is_whole);
        alarms.retain(|alarm| rule.as_ref().is_none_or(|rule| *rule == alarm.rule));
        alarms
    };
    let alarms = aside(true, merge).await.ok_or_else(bug)?;
    asker.respond(survey.reply(alarms)).await
}

async fn sensors(asker: Asker) -> Outcome {
    asker.allow_only(&["name"])?;
    asker.read(|_| ())?;
    let (names, mut survey) = (Vec::from_iter(asker.all("name")), asker.survey());
    let answers: BTreeMap<_, Vec<SensorStatus>> = survey.ask(&Question::Sensors { names }).await;
    let merge = || {
        let mut sensors = Vec::from_iter(answers.into_values().flatten());
        sensors.sort_by(|a, b| a.name.cmp(&b.name));
        sensors
    };
    let sensors = aside(true, merge).await.ok_or_else(bug)?;
    asker.respond(survey.reply(sensors)).await
}

async fn activity(asker: Asker) -> Outcome {
    asker.allow_only(&["rule"])?;
    let (rule, mut survey) = (asker.rule()?, asker.survey());
    let answers: BTreeMap<_, Activity> = survey.ask(&Question::Activity { rule }).await;
    asker
        .respond(survey.reply(Vec::from_iter(answers.into_values())))
        .await
}

async fn rule(Path(name): Path<String>, asker: Asker) -> Outcome {
    asker.allow_only(&[])?;
    let body =
        asker.read(|node| check_rule(node, &name).map(|()| RuleDescription::of(node, &name)))??;
    asker
        .respond(Reply {
            body,
            ..Reply::default()
        })
        .await
}

async fn why(Path(rule): Path<String>, asker: Asker) -> Outcome {
    let values = asker
        .parameters
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .cloned()
        .collect();
    let mut investigation = asker.read(|node| Investigation::new(node, Ask { rule, values }))??;
    let prepare = move || investigation.prepare().map(|()| investigation);
    let (mut investigation, mut survey) =
        (aside(true, prepare).await.ok_or_else(bug)??, asker.survey());
    while !investigation.asks().is_empty() {
        let asks = investigation.asks().to_vec();
        investigation.take(survey.ask(&Question::Why { asks }).await.into_values());
    }
    let (names, mut sensors) = (
        investigation.sensor_names(),
        BTreeMap::<_, Vec<SensorStatus>>::new(),
    );
    if !names.is_empty() {
        sensors = survey.ask(&Question::Sensors { names }).await;
    }
    let (explanations, warnings) = investigation.finish(sensors.into_values().flatten());
    let mut reply = survey.reply(explanations);
    reply.warnings.extend(warnings);
    asker.respond(reply).await
}

async fn history(asker: Asker) -> Outcome {
    asker.allow_only(&[
        "since", "until", "rule", "node", "event", "severity", "limit",
    ])?;
    if let Some(root) = asker.read(|node| {
        node.config()
            .parent
            .as_ref()
            .map(|_| node.config().root.clone())
    })? {
        let message = format!("only the root keeps a history, so ask the agent of {root}");
        return Err(Refusal(StatusCode::NOT_FOUND, message));
    }
    let now = asker.driver.lock().now();
    let moment = |name, default: &str| {
        parse_moment(asker.get(name).as_deref().unwrap_or(default), now)
            .map_err(|cause| bad_request(format!("`{name}`: {cause}")))
    };
    let one_of = |name, choices: &[&str]| match asker.get(name) {
        Some(text) if !choices.contains(&&*text) => Err(bad_request(format!(
            "`{name}` must be one of {}",
            choices.join(", ")
        ))),
        text => Ok(text),
    };
    let limit = asker
        .get("limit")
        .map_or(Some(HISTORY_MAX_EVENTS), |text| text.parse().ok());
    let query = HistoryQuery {
        since: moment("since", "24h")?,
        until: moment("until", "9999-01-01T00:00:00Z")?,
        rule: asker.get("rule"),
        node: asker.get("node"),
        event: one_of("event", &["raised", "cleared", "unknown", "known"])?,
        severity: one_of("severity", &["info", "warning", "critical"])?,
        limit: (limit.filter(|limit| (1..=HISTORY_MAX_EVENTS).contains(limit))).ok_or_else(
            || {
                bad_request(format!(
                    "`limit` must be a number from 1 to {HISTORY_MAX_EVENTS}"
                ))
            },
        )?,
    };
    let driver = asker.driver.clone();
    let (body, mut warnings) = aside(true, move || driver.history.search(&driver, query))
        .await
        .ok_or_else(bug)?;
    // A deleted rule has a history too, so an unknown name is no error.
    if let (true, Err(Refusal(_, message))) = (body.is_empty(), asker.rule()) {
        warnings.push(message);
    }
    // Their events come when they are back.
    let nodes = asker.driver.status().report.unwrap_or_default().nodes;
    let unreachable = Vec::from_iter(
        nodes
            .iter()
            .filter(|it| !it.is_reachable)
            .map(|it| it.name.to_string()),
    );
    asker
        .respond(Reply {
            body,
            unreachable_count: unreachable.len(),
            unreachable,
            warnings,
        })
        .await
}
