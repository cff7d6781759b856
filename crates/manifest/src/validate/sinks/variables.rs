//! Checks that a rule's events have the variables that its sinks' templates read.

use leafward_api::{FieldError, FieldPath, TextPosition, did_you_mean, nearest, quoted};
use leafward_endpoint::{EVENT_FIELDS, Sink};
use leafward_engine::Rule;
use leafward_template::Template;

use super::{Errors, templates};

/// The names in the maps of one rule's events.
pub(super) struct RuleVariables {
    values: Vec<String>,
    details: Vec<String>,
    labels: Vec<String>,
}

impl RuleVariables {
    /// Returns `None` if the rule's message has an error.
    pub fn of(rule: &Rule) -> Option<Self> {
        let alarm = &rule.source().alarm;
        let values = Vec::from_iter(rule.template_variables().iter().map(ToString::to_string));
        let mut details = Vec::new();
        if let Some(message) = &alarm.message {
            details.extend(Template::parse(message).ok()?.variables().map(String::from));
        }
        details.retain(|name| !values.contains(name));
        let labels = alarm.labels.keys().cloned().collect();
        Some(RuleVariables {
            values,
            details,
            labels,
        })
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.values.iter().chain(&self.details).map(String::as_str)
    }
}

/// One name that a template reads.
struct Read {
    path: FieldPath,
    position: TextPosition,
    /// The field of the event that has the name as a key, as in `values.room`.
    map: Option<String>,
    name: String,
}

/// The names that one sink's templates read.
pub(super) struct Reads(Vec<Read>);

impl Reads {
    pub fn of(sink: &Sink, index: usize) -> Self {
        let mut reads = Vec::new();
        for (path, text) in templates::texts(sink, index) {
            let Ok(template) = Template::parse(text) else {
                continue;
            };
            let attributes = template.attributes().map(|(map, name)| (Some(map), name));
            for (map, name) in (template.variables().map(|name| (None, name))).chain(attributes) {
                reads.push(Read {
                    path: path.clone(),
                    position: TextPosition::at_offset(text, offset_of(name, text)),
                    map: map.map(Into::into),
                    name: name.into(),
                });
            }
        }
        Reads(reads)
    }

    /// Checks one of a rule's own sinks.
    pub fn check_in_rule(&self, variables: &RuleVariables, errors: &mut Errors) {
        for read in &self.0 {
            let name = &*read.name;
            let keys = match read.map.as_deref() {
                None => None,
                Some("values") => Some(&variables.values),
                Some("details") => Some(&variables.details),
                Some("labels") => Some(&variables.labels),
                Some(_) => continue,
            };
            let lacks = |written: &str| format!("no event of this rule has {}", quoted(written));
            let (message, advice) = match (&read.map, keys) {
                (Some(map), Some(keys)) if !keys.contains(&read.name) => {
                    let keys = keys.iter().map(String::as_str);
                    (
                        lacks(&format!("{map}.{name}")),
                        did_you_mean(name, map, keys),
                    )
                }
                (None, _) if !is_known(name, variables) => (lacks(name), advice(name, variables)),
                (None, _)
                    if EVENT_FIELDS.contains(&name) && variables.names().any(|own| own == name) =>
                {
                    (
                        format!(
                            "`{name}` is both a field of every event and a variable of this rule"
                        ),
                        "rename the variable, or read it from `values` or `details`".to_owned(),
                    )
                }
                _ => continue,
            };
            errors.push(FieldError {
                position: Some(read.position.clone()),
                ..FieldError::new(read.path.clone(), message).suggest(advice)
            });
        }
    }

    /// Checks one of the Topology's sinks against a rule. The keys of the event's maps are not
    /// checked, because they are the way to read what only some rules have.
    pub fn check_in_topology(&self, variables: &RuleVariables, errors: &mut Errors) {
        let lacking = |read: &&Read| read.map.is_none() && !is_known(&read.name, variables);
        for Read { path, name, .. } in self.0.iter().filter(lacking) {
            let message = format!(
                "the Topology's {path} reads {}, which no event of this rule has",
                quoted(name)
            );
            let fallback = quoted(&format!("values.{name} | default(\"\")"));
            let advice = format!("write {fallback} there, or move the sink to the rules it fits");
            errors.advise(FieldPath::in_spec("topology"), message, advice);
        }
    }
}

fn is_known(name: &str, variables: &RuleVariables) -> bool {
    EVENT_FIELDS.contains(&name) || variables.names().any(|own| own == name)
}

fn advice(name: &str, variables: &RuleVariables) -> String {
    match nearest(name, variables.names().chain(EVENT_FIELDS)) {
        Some(guess) => format!("did you mean {}?", quoted(guess)),
        None => format!(
            "an event has only the variables of the rule's template and of its `message`; {}",
            did_you_mean(name, "variables", variables.names())
        ),
    }
}

/// Returns where the name first stands as a whole word within one of the template's tags.
fn offset_of(name: &str, text: &str) -> usize {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    let is_read = |at: &usize| {
        let (before, after) = (&text[..*at], &text[at + name.len()..]);
        let last_of = |marks: [&str; 2]| before.rfind(marks[0]).max(before.rfind(marks[1]));
        !before.ends_with(is_in_word)
            && !after.starts_with(is_in_word)
            && last_of(["{{", "{%"]) > last_of(["}}", "%}"])
    };
    let mut offsets = text.match_indices(name).map(|(at, _)| at);
    offsets.find(is_read).unwrap_or(0)
}
