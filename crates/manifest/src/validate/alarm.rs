//! Validates the fields of a Rule that say when its conclusions begin and end, and describe them.

use std::sync::Arc;

use leafward_api::{
    AfterEvent, AfterSpec, Delivery, FieldPath, OnMissing, Output, Rule, RuleSpec, Severity,
};
use leafward_engine::{self as engine, After, Alarm};

use super::Errors;

/// Every event repeats the labels, so they must not make it large.
const LABELS_MAX_BYTES: usize = 4096;

pub(super) fn alarm(rule: &Rule, errors: &mut Errors) -> Alarm {
    if rule.spec.output == Some(Output::Readings) {
        refuse_fields_of_events(&rule.spec, errors);
        return Alarm {
            gives_readings: true,
            is_metric: rule.spec.metric,
            holds: rule.spec.on_missing == Some(OnMissing::Hold),
            ..Alarm::default()
        };
    }
    if rule.spec.metric {
        let message = "`metric` exports readings, and only a rule with `output: readings` has any";
        let advice = "leave it out; `leafward_conclusions` counts what each rule has raised";
        errors.advise(FieldPath::in_spec("metric"), message, advice);
    }
    let (spec, labels) = (&rule.spec, rule.metadata.labels.iter().flatten());
    let mut total_bytes = 0;
    // The release took any labels, so too many cannot be an error.
    let labels = labels.take_while(|(name, value)| {
        total_bytes += name.len() + value.len();
        total_bytes <= LABELS_MAX_BYTES
    });
    let clear_after = errors.duration(&spec.clear_after, FieldPath::in_spec("clearAfter"));
    Alarm {
        clear_when: spec.clear_when.clone(),
        clear_after: clear_after.unwrap_or_default(),
        after: spec.after.as_ref().and_then(|spec| after(spec, errors)),
        holds: match spec.on_missing {
            Some(choice) => choice == OnMissing::Hold,
            None => spec.clear_when.is_some(),
        },
        message: spec.message.clone(),
        severity: spec.severity.map(severity),
        labels: Arc::new(labels.map(|(a, b)| (a.clone(), b.clone())).collect()),
        gives_readings: false,
        is_metric: false,
    }
}

fn refuse_fields_of_events(spec: &RuleSpec, errors: &mut Errors) {
    let fields = [
        ("for", spec.hold_for.is_some()),
        ("clearWhen", spec.clear_when.is_some()),
        ("clearAfter", spec.clear_after.is_some()),
        ("after", spec.after.is_some()),
        ("severity", spec.severity.is_some()),
        ("message", spec.message.is_some()),
        ("delivery", spec.delivery != Delivery::Direct),
        ("sinks", !spec.sinks.is_empty()),
    ];
    for (field, _) in fields.into_iter().filter(|(_, is_given)| *is_given) {
        let message =
            format!("`{field}` is about events, and a rule with `output: readings` has none");
        errors.advise(
            FieldPath::in_spec(field),
            message,
            "move it to a Rule that reads this one's values",
        );
    }
}

pub(super) fn severity(severity: Severity) -> engine::Severity {
    match severity {
        Severity::Info => engine::Severity::Info,
        Severity::Warning => engine::Severity::Warning,
        Severity::Critical => engine::Severity::Critical,
    }
}

fn after(spec: &AfterSpec, errors: &mut Errors) -> Option<After> {
    let path = FieldPath::of(&["spec", "after", "within"]);
    let within = errors.ok(spec.within.parse(path.clone()))?;
    if within.is_zero() {
        let message = "within 0 of an event, the rule could never hold";
        errors.advise(path, message, "give a duration such as `10m`");
    }
    Some(After {
        rule: spec.rule.as_str().into(),
        is_clear: spec.event == AfterEvent::Cleared,
        within,
    })
}
