//! The dashboard of running Topologies.

use serde_json::{Value, json};

use super::panel::{COUNT, PER_SECOND, Panel, SECONDS, SHARE};
use super::{Row, variable, with_all};

const CHOSEN: &str = r#"namespace=~"$namespace", topology=~"$topology", scenario="""#;
const RULES: &str = r#", rule=~"$rule""#;
/// The labels that name one node.
const NODE: &str = "namespace, topology, agent";
const PARTS: [&str; 3] = ["transfer", "reasoning", "idle"];

pub fn dashboard() -> Value {
    let variables = [
        variable(
            "Namespace",
            r#"leafward_agent_info{scenario=""}"#,
            "namespace",
        ),
        variable(
            "Topology",
            r#"leafward_agent_info{namespace=~"$namespace", scenario=""}"#,
            "topology",
        ),
        variable("Rule", &series("rule_running", ""), "rule"),
    ];
    super::dashboard(
        "Leafward: live latency",
        "What is raised, which gateways are cut off, how long events take, and what the links carry.",
        "30m",
        variables.map(with_all).into(),
        [health(), delays(), traffic()]
            .into_iter()
            .flatten()
            .collect(),
    )
}

fn series(name: &str, more: &str) -> String {
    format!("leafward_{name}{{{CHOSEN}{more}}}")
}

fn rate(name: &str, more: &str) -> String {
    format!("rate({}[$__rate_interval])", series(name, more))
}

fn copy_label(expression: &str, from: &str, to: &str) -> String {
    format!(r#"label_replace({expression}, "{to}", "$1", "{from}", "(.*)")"#)
}

/// Gives 0 for an empty result, but only while `witness` is scraped.
fn or_zero(expression: &str, witness: &str) -> String {
    format!("{expression} or 0 * count({})", series(witness, ""))
}

fn health() -> Vec<Row> {
    let reachable = series("node_reachable", "");
    let cut_off = copy_label(&format!("{reachable} == 0"), "node", "agent");
    let reachable_parents = copy_label(&format!("{reachable} == 1"), "node", "parent");
    let seen_from_above = copy_label(
        &format!("{cut_off} and on (namespace, topology, parent) {reachable_parents}"),
        "parent",
        "peer",
    );
    let links_down = format!(
        "count(count by ({NODE}, peer) ({} == 0 or {seen_from_above}))",
        series("link_up", "")
    );
    let silent = format!(
        "sum(max by ({NODE}) ({}) or max by ({NODE}) (last_over_time({}[$__range])) and on ({NODE}) {cut_off})",
        series("sensors_silent", ""),
        series("sensors", ""),
    );
    let raised = series(
        "conclusions",
        &format!(r#"{RULES}, state=~"raised|unknown""#),
    );
    let events = format!("sum({})", rate("events_total", RULES));
    let delay = format!(
        "histogram_quantile(0.99, sum by (le) (rate({}[$__range])))",
        series("event_delay_seconds_bucket", RULES)
    );
    vec![
        (
            4,
            vec![
                Panel::stat(
                    "Agents ready",
                    "Those that are scraped and ready, and all that the root knows of.",
                    COUNT,
                )
                .query("ready", format!("sum({})", series("agent_ready", "")))
                .query("in all", format!("count({reachable})")),
                Panel::stat(
                    "Links down",
                    "Links that are down, as the root or their lower end reports.",
                    COUNT,
                )
                .of_faults()
                .query("", or_zero(&links_down, "node_reachable")),
                Panel::stat(
                    "Raised now",
                    "The root's record, with the alarms whose state is unknown.",
                    COUNT,
                )
                .of_faults()
                .query("", or_zero(&format!("sum({raised})"), "node_reachable")),
                Panel::stat(
                    "Silent sensors",
                    "Those without a current reading, and those of a lost gateway.",
                    COUNT,
                )
                .of_faults()
                .query("", silent),
            ],
        ),
        (
            4,
            vec![
                Panel::stat("Readings", "Taken from sensors, each second.", PER_SECOND)
                    .query("", format!("sum({})", rate("readings_total", ""))),
                Panel::stat("Events", "Raised and cleared, each second.", PER_SECOND)
                    .query("", or_zero(&events, "agent_info")),
                Panel::stat("Delay, p99", "Over the whole time range.", SECONDS).query("", delay),
                Panel::stat(
                    "Events dropped",
                    "By full queues, over the whole time range.",
                    COUNT,
                )
                .of_faults()
                .query(
                    "",
                    format!(
                        "sum(increase({}[$__range]))",
                        series("events_dropped_total", "")
                    ),
                ),
            ],
        ),
        (
            8,
            vec![
                Panel::lines(
                    "Raised by rule",
                    "The ten rules with the most alarms.",
                    COUNT,
                )
                .query("{{rule}}", format!("topk(10, sum by (rule) ({raised}))")),
                Panel::lines(
                    "Gateways cut off",
                    "Those that the root cannot reach.",
                    COUNT,
                )
                .set("noValue", "none reported".into())
                .query("{{node}}", format!("count by (node) ({reachable} == 0)")),
                Panel::lines(
                    "Load",
                    "The share of its time that an agent is busy, for the ten busiest.",
                    SHARE,
                )
                .query(
                    "{{agent}}",
                    format!(
                        "topk(10, max by (agent) ({}))",
                        rate("busy_seconds_total", "")
                    ),
                ),
            ],
        ),
        (
            8,
            vec![
                Panel::lines(
                    "Sensor values",
                    "The sensors and computed readings with `metric: true`, at most 50.",
                    COUNT,
                )
                .set("min", Value::Null)
                .query(
                    "{{sensor}}",
                    format!("topk(50, max by (sensor) ({}))", series("sensor_value", "")),
                ),
            ],
        ),
    ]
}

fn quantile(share: f64, part: &str, by: &str) -> String {
    format!(
        "histogram_quantile({share}, sum by ({by}) ({}))",
        rate(&format!("event_{part}_seconds_bucket"), RULES)
    )
}

fn delays() -> Vec<Row> {
    let mut delay = Panel::lines(
        "Delay",
        "From the newest reading behind an event to its delivery.",
        SECONDS,
    );
    for (name, share) in [("p50", 0.5), ("p90", 0.9), ("p99", 0.99)] {
        delay = delay.query(name, quantile(share, "delay", "le"));
    }
    let mut means = Panel::lines(
        "Where the time goes",
        "The mean of each part. They add up to the mean delay.",
        SECONDS,
    )
    .set(
        "custom",
        json!({"fillOpacity": 60, "stacking": {"mode": "normal", "group": "A"}}),
    );
    let mut tails = Panel::lines(
        "Each part, p99",
        "These do not add up: the slowest transfer need not be that of the slowest event.",
        SECONDS,
    );
    for part in PARTS {
        let [sum, count] =
            ["sum", "count"].map(|end| rate(&format!("event_{part}_seconds_{end}"), RULES));
        means = means.query(part, format!("sum({sum}) / sum({count})"));
        tails = tails.query(part, quantile(0.99, part, "le"));
    }
    let slowest = Panel::lines(
        "Slowest rules, p99",
        "The ten with the longest delay.",
        SECONDS,
    )
    .query(
        "{{rule}}",
        format!("topk(10, {})", quantile(0.99, "delay", "le, rule")),
    );
    vec![
        (9, vec![delay, means.of_parts()]),
        (8, vec![slowest, tails.of_parts()]),
    ]
}

fn traffic() -> Vec<Row> {
    let sent = rate(
        "link_bytes_total",
        r#", link=~"parent|root", direction="up""#,
    );
    let peers = format!(
        "topk by ({NODE}, link) (1, 1 + 0 * {})",
        series("link_up", "")
    );
    vec![
        (8, vec![
            Panel::lines("Readings by agent", "The ten busiest.", PER_SECOND)
                .query("{{agent}}", format!("topk(10, sum by (agent) ({}))", rate("readings_total", "")))
                .query("refused", format!("sum({})", rate("readings_refused_total", "")))
                .series_colour("refused", "red"),
            Panel::lines("Events by rule", "The ten busiest.", PER_SECOND)
                .query("{{rule}}", format!("topk(10, sum by (rule) ({}))", rate("events_total", RULES))),
            Panel::lines("Bytes sent up", "The ten busiest links.", "Bps").query(
                "{{agent}} to {{peer}}",
                format!("topk(10, sum by (agent, peer) ({sent} * on ({NODE}, link) group_left (peer) {peers}) > 0)"),
            ),
        ]),
        (8, vec![
            Panel::lines("Queues", "The longest queue of each kind.", COUNT).query("{{queue}}", format!("max by (queue) ({})", series("queue_depth", ""))),
            Panel::lines("Drops", "Events that a full queue has lost, and spans that the collector did not take in time.", PER_SECOND)
                .query("{{queue}}", format!("sum by (queue) ({})", rate("events_dropped_total", "")))
                .query("spans", format!("sum({})", rate("spans_dropped_total", ""))),
            Panel::lines("Clock offsets", "The ten largest. Delays are corrected for them.", SECONDS)
                .query("{{agent}} to {{peer}}", format!("topk(10, max by (agent, peer) (abs({})))", series("link_clock_offset_seconds", ""))),
        ]),
        (10, vec![
            Panel::table("Where rules run", "A mark for each agent that evaluates a share of the rule.")
                .set("mappings", json!([{"type": "value", "options": {"1": {"text": "●"}}}]))
                .matrix("rule", "agent", format!("max by (rule, agent) ({})", series("rule_running", RULES))),
        ]),
    ]
}
