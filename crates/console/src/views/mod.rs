//! The pages, and the frame around them.

mod alarms;
mod history;
mod parts;
mod rules;
mod sensors;
mod tree;
mod why;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use leafward_client::{QuestionError, route_of};
use leafward_engine::{Prefixes, Time, describe_duration};
use leafward_inspection::{Alarm, AlarmState, Reply, Timestamp};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::de::DeserializeOwned;

use crate::model::{Connection, Console, Tree, now};

/// The latest answer, and the one before if there is one.
type LastTwo<T> = (Arc<Reply<T>>, Option<Arc<Reply<T>>>);

const TABS: [(&str, &str); 5] = [
    ("", "Tree"),
    ("alarms", "Alarms"),
    ("rules", "Rules"),
    ("sensors", "Sensors"),
    ("history", "History"),
];
/// A page says so if an answer on it is older than this.
const FRESH_FOR: Duration = Duration::from_secs(5);
const LEAF: &str = r#"<svg viewBox="0 0 24 24" aria-hidden="true"><path fill="currentColor" d="M21 3C10 3 4 7 4 14c0 1.600.5 3 1.300 4.100C8 13 11.500 10.500 15 9c-4 3-7.500 7-10 12h2l1-1.700c.9.500 2 .7 3 .7 7 0 10-6 10-17z"/></svg>"#;

/// A page's path and query.
pub struct Address {
    segments: Vec<String>,
    parameters: Vec<(String, String)>,
}

impl Address {
    pub fn parse(text: &str) -> Self {
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        let decode = |segment| {
            percent_encoding::percent_decode_str(segment)
                .decode_utf8_lossy()
                .into_owned()
        };
        let parameters = form_urlencoded::parse(query.as_bytes()).into_owned();
        Address {
            segments: path.split('/').skip(1).map(decode).collect(),
            parameters: parameters.filter(|(_, value)| !value.is_empty()).collect(),
        }
    }

    /// Returns an empty text if the parameter is not given.
    fn get(&self, name: &str) -> &str {
        let found = self.parameters.iter().rfind(|(own, _)| own == name);
        found.map_or("", |(_, value)| value)
    }

    /// Returns the address with one parameter replaced.
    fn with(&self, name: &str, value: &str) -> String {
        let others = self.parameters.iter().filter(|(own, _)| own != name);
        let parameters = Vec::from_iter(others.map(|(a, b)| (&**a, &**b)).chain([(name, value)]));
        route_of(
            &Vec::from_iter(self.segments.iter().map(String::as_str)),
            &parameters,
        )
    }
}

/// One rendering of a page. It collects what the page's answers lack.
struct Page<'a> {
    console: &'a Console,
    address: &'a Address,
    tree: Tree,
    now: Time,
    is_complete: bool,
    oldest_answer: Duration,
    /// The nodes that gave no answer, and all other caveats.
    unanswered: Option<String>,
    notices: BTreeSet<String>,
}

impl Page<'_> {
    fn prefixes(&self) -> &Prefixes {
        static NONE: Prefixes = Prefixes::new();
        self.tree.identity.prefixes.as_ref().unwrap_or(&NONE)
    }

    fn ask<T: DeserializeOwned + Send + Sync + 'static>(
        &mut self,
        route: &str,
    ) -> Option<Arc<Reply<T>>> {
        Some(self.ask_with_previous(route)?.0)
    }

    /// Returns the latest answer and the one before. A larger tree is asked less often.
    fn ask_with_previous<T>(&mut self, route: &str) -> Option<LastTwo<T>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        let pause = Duration::from_millis(800 + 15 * self.tree.report.nodes.len() as u64);
        let agent = match &self.tree.connection {
            Connection::Open(agent) => Some(agent),
            _ => None,
        };
        let Some(polled) = self.console.polls.get::<T>(agent, route, pause) else {
            self.is_complete = false;
            return None;
        };
        self.oldest_answer = self.oldest_answer.max(polled.age);
        let reply = polled.latest.map_err(|error| {
            self.notices.insert(match error {
                QuestionError::Refused(cause) => cause,
                QuestionError::Failed(cause) => format!("the agent has not answered: {cause}"),
            })
        });
        let reply = reply.ok()?;
        let mut caveats = reply.caveats().into_iter();
        if reply.unreachable_count > 0 {
            self.unanswered = caveats.next();
        }
        self.notices.extend(caveats);
        Some((reply, polled.previous))
    }

    /// Merges the events, which come at once, with the nodes' answers, which have the rest.
    fn alarms(&mut self) -> Vec<Alarm> {
        let answer = self.ask::<Vec<Alarm>>("/v1/alarms");
        let identity = |alarm: &Alarm| {
            (
                alarm.rule.clone(),
                serde_json::to_string(&alarm.values).unwrap_or_default(),
            )
        };
        let mut answered: HashMap<_, _> = answer
            .iter()
            .flat_map(|it| &it.body)
            .map(|it| (identity(it), it))
            .collect();
        let lost = self
            .tree
            .report
            .nodes
            .iter()
            .filter(|node| !node.is_reachable);
        let lost = BTreeSet::from_iter(lost.map(|node| &*node.name));
        let mut alarms = Vec::from_iter(self.tree.raised.values().cloned());
        for alarm in &mut alarms {
            if let Some(answer) = answered.remove(&identity(alarm)) {
                alarm.node.clone_from(&answer.node);
            }
            alarm.stale = lost.contains(&*alarm.node);
        }
        alarms.extend(
            answered
                .into_values()
                .filter(|it| it.state == AlarmState::Pending)
                .cloned(),
        );
        alarms.sort_by_cached_key(identity);
        Alarm::sort(&mut alarms);
        alarms
    }
}

pub struct View {
    title: String,
    body: Markup,
    /// False while an answer that the page needs is on its way.
    pub is_complete: bool,
}

pub fn render(console: &Arc<Console>, address: &Address) -> View {
    let tree = console.view();
    let mut page = Page {
        console,
        address,
        is_complete: !matches!(tree.connection, Connection::Opening),
        tree,
        now: now(),
        oldest_answer: Duration::ZERO,
        unanswered: None,
        notices: BTreeSet::new(),
    };
    if let Connection::Lost {
        since: Some(since), ..
    } = page.tree.connection
    {
        page.now = since;
    }
    let segments = Vec::from_iter(address.segments.iter().map(String::as_str));
    let (tab, content) = match segments[..] {
        _ if page.tree.report.nodes.is_empty() => (0, html! {}),
        ["alarms"] => (1, alarms::view(&mut page)),
        ["rules"] => (2, rules::list(&mut page)),
        ["rules", rule] => (2, rules::one(&mut page, rule)),
        ["why", rule] => (2, why::view(&mut page, rule)),
        ["sensors"] => (3, sensors::view(&mut page)),
        ["history"] => (4, history::view(&mut page)),
        _ => (0, tree::view(&mut page)),
    };
    let identity = &page.tree.identity;
    let (name, count) = (
        identity.topology.as_ref().unwrap_or(&identity.node),
        page.tree.raised.len(),
    );
    let is_live = matches!(page.tree.connection, Connection::Open(_));
    let badge = if count > 0 && is_live {
        format!("({count}) ")
    } else {
        String::new()
    };
    View {
        title: format!("{badge}{} · {name} · Leafward", TABS[tab].1),
        is_complete: page.is_complete || matches!(page.tree.connection, Connection::Lost { .. }),
        body: html! {
            header.top {
                a.brand href="/" { (PreEscaped(LEAF)) b { "Leafward" } span { (name) } }
                nav aria-label="Views" { @for (index, (path, label)) in TABS.into_iter().enumerate() {
                    a href={ "/" (path) } aria-current=[(index == tab).then_some("page")] {
                        (label) @if index == 1 && count > 0 && is_live { span.count { (count) } }
                    }
                } }
                span.pulse.off[!is_live] { @if is_live { "live" } @else { "not live" } }
            }
            #notices role="status" { (notices(&page)) }
            main #main .old[!is_live] tabindex="-1" { (content) }
        },
    }
}

fn notices(page: &Page<'_>) -> Markup {
    html! {
        @match &page.tree.connection {
            Connection::Opening => p.notice { "Connecting to the tree…" },
            Connection::Lost { cause, since } => p.notice.failed {
                b { "No connection to the tree: " (cause) ". " }
                @if let Some(since) = since { "What you see is from " (parts::clock(Timestamp(*since))) ". " }
                "The console keeps trying."
            },
            Connection::Open(_) => {
                @for text in page.unanswered.iter().chain(&page.notices) { p.notice.warned { (parts::sentence(text)) } }
                @if page.oldest_answer > FRESH_FOR {
                    p.age { "Rates, values and pending alarms are from " (describe_duration(page.oldest_answer)) " ago." }
                }
            }
        }
    }
}

impl View {
    pub fn into_document(self) -> String {
        let document = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    link rel="icon" href="data:,";
                    link rel="stylesheet" href="/console.css";
                    title { (self.title) }
                    script type="module" src="/console.js" {}
                }
                body {
                    a.skip href="#main" { "Skip to the content" }
                    p #offline .notice.failed role="alert" hidden {}
                    noscript { p.notice.warned { "Without JavaScript this page is not live. Reload it for news." } }
                    #live { (self.body) }
                }
            }
        };
        document.into_string()
    }

    /// Returns one line of JSON, for the script.
    pub fn into_message(self) -> String {
        serde_json::json!({"title": self.title, "body": self.body.into_string()}).to_string()
    }
}
