//! Validates a Scenario's parameters, and puts their values in the place of `$(name)`.

use std::collections::{BTreeMap, BTreeSet};

use leafward_api::limits::{COMBINATIONS_MAX, PARAMETERS_MAX, SETTING_MAX_BYTES};
use leafward_api::{FieldError, FieldPath, ScenarioSpec, did_you_mean, quoted, text_of};
use serde_json::Value;

use crate::validate::Errors;

const NAME_MAX_BYTES: usize = 63;

/// One value for each parameter.
pub(super) type Combination = BTreeMap<String, Value>;

/// Returns every combination, or none if the parameters have an error. Without parameters, there
/// is one combination, which is empty.
pub(super) fn combinations(spec: &ScenarioSpec, errors: &mut Errors) -> Vec<Combination> {
    let list_path = FieldPath::in_spec("parameters");
    let count_before = errors.0.len();
    if !errors.within(
        &list_path,
        spec.parameters.len(),
        PARAMETERS_MAX,
        "parameters",
    ) {
        return Vec::new();
    }
    let lengths = spec.parameters.values().map(Vec::len);
    let count = lengths.fold(1, usize::saturating_mul);
    if !errors.within(&list_path, count, COMBINATIONS_MAX, "combinations") {
        return Vec::new();
    }
    let mut combinations = vec![Combination::new()];
    for (name, written) in &spec.parameters {
        let values = values(name, written, &list_path.field(name), errors);
        // With an empty list, the product above does not bound the other lists.
        if errors.0.len() > count_before || count == 0 {
            continue;
        }
        let extend = |combination: Combination| {
            values.iter().map(move |value| {
                let mut longer = combination.clone();
                longer.insert(name.clone(), value.clone());
                longer
            })
        };
        combinations = combinations.into_iter().flat_map(extend).collect();
    }
    if errors.0.len() > count_before {
        combinations.clear();
    }
    combinations
}

fn values(name: &str, written: &[Value], path: &FieldPath, errors: &mut Errors) -> Vec<Value> {
    let is_name = name.len() <= NAME_MAX_BYTES
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && (name.chars()).all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if !is_name {
        let message = format!("{} is not a valid name for a parameter", quoted(name));
        let advice = format!(
            "use up to {NAME_MAX_BYTES} letters, digits, hyphens and underscores, with a letter first"
        );
        errors.advise(path.clone(), message, advice);
    }
    if written.is_empty() {
        let advice = "list its values, as in `[5ms, 40ms]`";
        errors.advise(path.clone(), "the parameter has no value", advice);
    }
    let values = Vec::from_iter(written.iter().map(as_a_cluster_stores_it));
    let mut seen = BTreeSet::new();
    for (index, value) in values.iter().enumerate() {
        let text = text_of(value.clone());
        let message = if !(value.is_string() || value.is_number() || value.is_boolean()) {
            "a parameter's value is a string, a number or a boolean".to_owned()
        } else if text.len() > SETTING_MAX_BYTES {
            format!("the value is over the limit of {SETTING_MAX_BYTES} bytes")
        } else if text.contains(char::is_control) {
            format!("{} contains a control character", quoted(&text))
        } else if !seen.insert(text.clone()) {
            format!("{} is given twice", quoted(&text))
        } else {
            continue;
        };
        errors.add(path.index(index), message);
    }
    values
}

/// kubectl sends `2.0` as `2`, and a manifest must give the same results when it is read from a file.
pub(super) fn as_a_cluster_stores_it(value: &Value) -> Value {
    match value.as_f64() {
        Some(number) if value.is_f64() && number.fract() == 0.0 && number.abs() < 1e15 => {
            Value::from(number as i64)
        }
        _ => value.clone(),
    }
}

/// Replaces each `$(name)` in `text` by what `value_of` gives. As in Kubernetes, `$$(name)` stands
/// for the text `$(name)`.
fn replace(text: &str, mut value_of: impl FnMut(&str) -> String) -> String {
    let (mut result, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("$(")
        && let Some((name, after)) = after.split_once(')')
    {
        result += before;
        if before.ends_with('$') {
            result += &format!("({name})");
        } else {
            result += &value_of(name);
        }
        rest = after;
    }
    result + rest
}

/// Returns `text` with the combination's values. An unknown parameter stays as it is.
pub(super) fn substitute(text: &str, combination: &Combination) -> String {
    if combination.is_empty() {
        return text.to_owned();
    }
    replace(text, |name| {
        let value = combination.get(name).cloned();
        value.map_or_else(|| format!("$({name})"), text_of)
    })
}

/// Calls `visit` for each string that has a `$(`.
fn visit_references(
    value: &mut Value,
    path: &FieldPath,
    visit: &mut impl FnMut(&mut String, &FieldPath),
) {
    match value {
        Value::String(text) if text.contains("$(") => visit(text, path),
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                visit_references(item, &path.index(index), visit);
            }
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                visit_references(field, &path.field(name), visit);
            }
        }
        _ => {}
    }
}

/// A Scenario's spec, in which the parameters have yet to be replaced.
pub(super) struct Template<'a> {
    written: &'a ScenarioSpec,
    /// The spec without its `parameters`.
    fields: Value,
    /// Each use of a parameter, with its field.
    uses: Vec<(String, FieldPath)>,
}

impl<'a> Template<'a> {
    pub fn of(written: &'a ScenarioSpec) -> Self {
        let mut fields = serde_json::to_value(written).unwrap_or_default();
        if let Some(fields) = fields.as_object_mut() {
            fields.remove("parameters");
        }
        let mut uses = Vec::new();
        visit_references(&mut fields, &FieldPath::spec(), &mut |text, path| {
            replace(text, |name| {
                uses.push((name.to_owned(), path.clone()));
                String::new()
            });
        });
        Template {
            written,
            fields,
            uses,
        }
    }

    /// Returns an error for each use of a parameter that is not declared.
    pub fn unknown(&self) -> impl Iterator<Item = FieldError> {
        let declared = &self.written.parameters;
        let unknown = (self.uses.iter()).filter(|(name, _)| !declared.contains_key(name));
        unknown.map(|(name, path)| {
            let advice = if declared.is_empty() {
                "list its values under `parameters`".to_owned()
            } else {
                did_you_mean(name, "parameters", declared.keys().map(String::as_str))
            };
            let message = format!("there is no parameter {}", quoted(name));
            FieldError::new(path.clone(), message).suggest(advice)
        })
    }

    /// Returns a warning for each parameter that no field uses.
    pub fn unused(&self) -> impl Iterator<Item = FieldError> {
        let names = self.written.parameters.keys();
        let unused = names.filter(|name| self.uses.iter().all(|(used, _)| used != *name));
        unused.map(|name| {
            let message = format!(
                "no field uses {}, so its values change nothing",
                quoted(name)
            );
            FieldError::new(FieldPath::in_spec("parameters").field(name), message)
                .suggest(format!("write `\"$({name})\"` in a field, or remove it"))
        })
    }

    pub fn fill(&self, combination: &Combination) -> Result<ScenarioSpec, FieldError> {
        if combination.is_empty() {
            return Ok(self.written.clone());
        }
        let mut fields = self.fields.clone();
        visit_references(&mut fields, &FieldPath::spec(), &mut |text, _| {
            *text = substitute(text, combination);
        });
        serde_json::from_value(fields)
            .map_err(|error| FieldError::new(FieldPath::spec(), error.to_string()))
    }
}

/// The names of the objects that a Scenario refers to, with any values of its parameters.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct References {
    pub topologies: BTreeSet<String>,
    /// The values of `topology` in the Rules that it runs.
    pub rule_topologies: BTreeSet<String>,
    /// The ConfigMaps that hold its recordings.
    pub config_maps: BTreeSet<String>,
}

impl References {
    /// A name that depends on an invalid or unknown parameter is left out, because validation
    /// reports that parameter.
    pub fn of(spec: &ScenarioSpec) -> References {
        let mut combinations = combinations(spec, &mut Errors::default());
        combinations.resize(combinations.len().max(1), Combination::new());
        let names = |text: &String| {
            let names = combinations.iter().map(|values| substitute(text, values));
            BTreeSet::from_iter(names.filter(|name| !name.contains("$(")))
        };
        let config_maps = spec.workload.iter().flat_map(|entry| &entry.config_map);
        References {
            topologies: names(&spec.topology),
            rule_topologies: names(spec.rules_from.as_ref().unwrap_or(&spec.topology)),
            config_maps: config_maps.flat_map(names).collect(),
        }
    }
}
