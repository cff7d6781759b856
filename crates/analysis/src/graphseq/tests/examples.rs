//! Small examples of GraphSeq's output, verdicts, warnings, errors, limits and picture.

use super::*;
use crate::traces::tests::agents::handover_trace;

#[track_caller]
fn check(patterns: &[&str], trace: &str, expected: &[&str]) {
    let matches = search(&spec(patterns), trace);
    let lines: Vec<String> = matches.iter().map(Match::to_string).collect();
    assert_eq!(lines, expected);
}

#[test]
fn a_new_node_must_be_absent_from_the_whole_first_window() {
    let trace = r#"{"time": 0, "nodes": ["1", "2"]}
        {"time": 1, "nodes": ["1"]}
        {"time": 2, "nodes": ["1", "2", "3"], "links": [["1", "2"], ["1", "3"]]}"#;
    let expected = ["a=1 b=2  1 s → 2 s → end", "a=1 b=3  0 s → 2 s → end"];
    check(&["a a.id=1", "a b a-b:linked"], trace, &expected);
}

#[test]
fn a_match_prints_in_the_documented_shape_and_reads_back() {
    let trace = "20 1 2 NUR NUR\n40 1 2 NUR NUR\n40 2 3 NUR PAT";
    let first = "a b c a.group=?g b.group=?g a-b:linked";
    let found = search(&spec(&[first, "a b c a-b:any b-c:linked", "a b c"]), trace).remove(0);
    let expected = json!({
        "values": {"a": "1", "b": "2", "c": "3", "g": "NUR"},
        "index": [0, 0, 1, 2],
        "windows": [[0.0, 20.0], [20.0, 40.0], [40.0, null]],
    });
    assert_eq!(serde_json::to_value(&found).unwrap(), expected);
    let read: Match = serde_json::from_value(expected).unwrap();
    assert_eq!(read.to_string(), found.to_string());
}

#[test]
fn messages_are_required_and_forbidden_in_order_within_the_window() {
    let trace = "0.5 S 1 2 M0\n1 CONN 1 2 up\n1 S 1 2 M1\n2 A 1 2 M1\n3 S 2 1 M2\n\
                 4 DE 2 1 M2\n5 CONN 1 2 down\n5 S 1 2 M3";
    let reason = |messages: &str| {
        let spec = spec(&[&format!("a b a.id=1 a-b:linked {messages}")]);
        let (matches, summary) = search_with(&spec, trace, &Options::default());
        assert_eq!(summary.failed, u64::from(matches[0].reason.is_some()));
        let reason = matches[0].reason.as_deref().unwrap_or("pass");
        reason.trim_start_matches("in pattern 0, ").to_owned()
    };
    let forbidden = "the `abort` from 1 to 2 at 2 s is forbidden";
    for (messages, expected) in [
        ("a>b:send b>a:send *>a:delivered,id=M2", "pass"),
        ("~a>b:abort a>b:send b>a:send ~a>*:any", "pass"),
        ("a>b:send ~a>b:abort b>a:send", forbidden),
        ("a>b:send ~*>*:abort", forbidden),
        ("b>a:send ~~a>b:!send", forbidden),
        (
            "a>b:send,id=M0",
            "there is no `send` from 1 to 2 with id `M0`",
        ),
        ("*>*:any,id=M3", "there is no message with id `M3`"),
        (
            "b>a:send a>b:send",
            "there is no `send` from 1 to 2 after the `send` from 2 to 1 at 3 s",
        ),
    ] {
        assert_eq!(reason(messages), expected, "{messages}");
    }
}

const HANDOVER: [&str; 3] = [
    "old new old.rule=?r new.rule=!?r old-new:any *>old:recall,rule=?r",
    "old new old.rule=!?r new.rule=!?r old-new:any old>*:done,rule=?r *>new:plan,rule=?r",
    "old new old.rule=!?r new.rule=?r old-new:any",
];

#[test]
fn a_rule_is_followed_from_agent_to_agent_in_each_run() {
    let trace = handover_trace("good", true) + &handover_trace("hasty", false);
    let values = "new=east old=west r=hot  0 s → 2 s → 4 s → end";
    let expected = [
        format!("repeat=0 variant=good  {values}  pass"),
        format!(
            "repeat=0 variant=hasty  {values}  \
             FAIL: in pattern 1, there is no `done` from west with rule `hot`"
        ),
    ];
    check(&HANDOVER, &trace, &[&expected[0], &expected[1]]);
}

#[test]
fn names_that_the_trace_lacks_get_the_nearest() {
    let words = "a b a.rules=x a.id=wets b.rule=hto a-b:linkd a>b:recal,rul=x a>b:plan,rule=cool";
    let trace = handover_trace("good", true);
    let (_, summary) = search_with(&spec(&[words]), &trace, &Options::default());
    let expected = [
        "node `wets`; did you mean `west`?",
        "node attribute `rules`; did you mean `rule`?",
        "node whose `rule` is `hto`; did you mean `hot`?",
        "link labelled `linkd`; did you mean `linked`?",
        "message named `recal`; did you mean `recall`?",
        "message attribute `rul`; did you mean `rule`?",
        "message whose `rule` is `cool`; there is only `hot`",
    ];
    let expected = expected.map(|end| format!("the trace has no {end}"));
    assert_eq!(summary.warnings, expected);
}

#[test]
fn a_pattern_that_cannot_follow_the_last_gets_a_warning() {
    let patterns = spec(&["a b a-b:linked", "a b a-b:linked", "a b"]);
    let (_, summary) = search_with(&patterns, "1 CONN 1 2 up", &Options::default());
    assert!(summary.warnings[0].contains("nothing matches"));
}

#[test]
fn all_errors_come_at_once_with_their_paths() {
    let mut spec = spec(&["car car bus car-bsu:x car-bus:!any bus-car:x bus.k=!?g z>car:m"]);
    spec.ranges.insert("near".to_owned(), f64::NAN);
    spec.step_seconds = Some(0.0);
    let errors: Vec<String> = spec.errors().iter().map(|f| f.to_string()).collect();
    let expected = [
        "step: the step must be at least",
        "ranges.near: a range must be a distance above 0",
        "patterns[0].nodes[1]: this node is listed twice",
        "patterns[0].attributes.bus.k: no node's attribute and no link gives `?g` a value",
        "patterns[0].links[0][1]: `bsu` is not among this pattern's nodes; did you mean `bus`?",
        "patterns[0].links[1][2]: a wildcard cannot be negated",
        "patterns[0].links[2]: an earlier link already joins these two nodes",
        "patterns[0].messages[0].from: `z` is not a node of any pattern",
    ];
    assert_eq!(errors.len(), expected.len(), "{errors:#?}");
    for (error, start) in errors.iter().zip(expected) {
        assert!(error.starts_with(&format!("graphSeq.{start}")), "{error}");
    }
    assert!(Search::new(&Spec::default()).is_err());
}

#[test]
fn a_search_that_explodes_keeps_what_it_found_and_names_its_limit() {
    let trace = json!({"time": 0, "nodes": Vec::from_iter(0..60)}).to_string();
    let spec = spec(&["a b c d e f g h"]);
    let limited = |matches_max, steps_max| {
        let options = Options {
            matches_max,
            steps_max,
            ..Options::default()
        };
        let (matches, summary) = search_with(&spec, &trace, &options);
        assert_eq!(summary.matches, matches.len() as u64);
        (matches.len(), summary.partial.unwrap())
    };
    let (count, why) = limited(1_000, u64::MAX);
    assert!(count == 1_000 && why.contains("limit of 1000 matches"));
    let (count, why) = limited(u64::MAX, 20_000);
    assert!(count > 0 && why.contains("limit of 20000 steps"));
}

#[test]
fn just_reaching_the_limit_is_not_partial() {
    let options = Options {
        matches_max: 2,
        ..Options::default()
    };
    let (_, summary) = search_with(&spec(&["a b a-b:linked"]), "1 CONN 1 2 up", &options);
    assert_eq!((summary.matches, summary.partial), (2, None));
}

#[test]
fn the_picture_has_each_match_and_keeps_names_as_text() {
    let trace = handover_trace("good", false).replace("west", "<script>");
    let matches = search(&spec(&HANDOVER), &trace);
    let search = Search::new(&spec(&HANDOVER)).unwrap();
    let traces = search.read([text("trace", &trace)]).unwrap();
    let mut gallery = Gallery::default();
    matches.into_iter().for_each(|found| gallery.offer(found));
    let html = search.picture(&traces, &gallery, 7).into_string();
    assert!(!html.contains("<script") && html.contains("old = &lt;script&gt;"));
    assert_eq!(html.matches("<summary").count(), 1);
    assert_eq!(html.matches("<svg").count(), 6);
    for part in [
        "The first 1 of 7",
        "rule: cold, hot",
        "no rule",
        "1 s: recall",
    ] {
        assert!(html.contains(part), "{part}");
    }
    assert!(
        search
            .picture(&traces, &Gallery::default(), 0)
            .into_string()
            .contains("no match")
    );
}
