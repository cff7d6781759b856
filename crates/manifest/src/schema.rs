//! A document checked against its kind's schema, and turned into JSON that fits it.

use std::collections::HashSet;
use std::ops::Range;
use std::rc::Rc;

use leafward_api::limits::FAULTS_MAX;
use leafward_api::{Fault, FieldPath, did_you_mean, nearest, quoted};
use serde_json::{Map, Value, json};

use crate::Severity;
use crate::yaml::{Content, Entry, Node, Scalar};

pub(crate) struct Finding {
    pub severity: Severity,
    pub span: Range<usize>,
    pub fault: Fault,
}

pub(crate) struct Checked {
    /// Fits the schema whatever was found: a misspelt field is renamed, and a bad value replaced.
    pub value: Value,
    pub findings: Vec<Finding>,
    /// Where a value is not the user's, so that what validation says of it is not worth showing.
    pub replaced: Vec<FieldPath>,
    /// Whether there were so many faults that the rest went unchecked.
    pub is_cut_short: bool,
}

/// Marks fields that the server fills in. They are neither checked nor kept.
pub(crate) const IGNORED: &str = "x-ignored";

pub(crate) fn check(root: &Node, schema: &Value) -> Checked {
    let mut checker = Checker {
        root_schema: schema,
        findings: Vec::new(),
        replaced: Vec::new(),
        error_count: 0,
    };
    let value = checker.value(root, root.span.clone(), schema, &FieldPath::default());
    Checked {
        value,
        findings: checker.findings,
        replaced: checker.replaced,
        is_cut_short: checker.error_count > FAULTS_MAX,
    }
}

struct Checker<'a> {
    root_schema: &'a Value,
    findings: Vec<Finding>,
    replaced: Vec<FieldPath>,
    error_count: usize,
}

impl Checker<'_> {
    fn error(&mut self, span: Range<usize>, fault: Fault) {
        self.error_count += 1;
        // Past the limit the rest is not read, so a field that seems to be missing may be there.
        if self.error_count > FAULTS_MAX {
            return;
        }
        self.findings.push(Finding {
            severity: Severity::Error,
            span,
            fault,
        });
    }

    fn replace(&mut self, span: Range<usize>, fault: Fault, schema: &Value) -> Value {
        self.replaced.push(fault.path.clone());
        self.error(span, fault);
        placeholder(schema)
    }

    /// `span` is where to point if the node as a whole is at fault.
    fn value(
        &mut self,
        node: &Node,
        span: Range<usize>,
        schema: &Value,
        path: &FieldPath,
    ) -> Value {
        if self.error_count > FAULTS_MAX {
            return placeholder(schema);
        }
        let expected = schema["type"].as_str();
        match (&node.content, expected) {
            (Content::Mapping(entries), Some("object")) => self.object(entries, span, schema, path),
            (Content::List(items), Some("array")) => self.list(items, &schema["items"], path),
            (Content::Scalar(scalar), Some("string")) if !scalar.is_null() => {
                self.string(scalar, span, schema, path)
            }
            (Content::Scalar(scalar), Some("integer")) if scalar.value().is_i64() => scalar.value(),
            (Content::Scalar(scalar), Some("number")) if scalar.value().is_number() => {
                scalar.value()
            }
            (Content::Scalar(scalar), Some("boolean")) if scalar.value().is_boolean() => {
                scalar.value()
            }
            // A cluster refuses a boolean here, so a bare `y` can only be meant as text.
            (Content::Scalar(scalar), None)
                if schema["x-kubernetes-int-or-string"] == true
                    && scalar.as_old_boolean().is_some() =>
            {
                self.string(scalar, span, schema, path)
            }
            // In our kinds, a field with no type takes any scalar.
            (Content::Scalar(scalar), None) => self
                .old_boolean(scalar, span, path)
                .map_or(scalar.value(), Value::Bool),
            _ => self.replace(span, wrong_type(node, schema, path), schema),
        }
    }

    fn list(&mut self, items: &[Rc<Node>], item_schema: &Value, path: &FieldPath) -> Value {
        // What stands in for a bad choice must not make a good one look like its repeat.
        let mut choices = item_schema["enum"].as_array().into_iter().flatten();
        let unused = choices.find(|choice| items.iter().all(|item| item.text() != choice.as_str()));
        let check = |(index, item): (usize, &Rc<Node>)| {
            let count_before = self.replaced.len();
            let value = self.value(item, item.span.clone(), item_schema, &path.index(index));
            match unused {
                Some(unused) if self.replaced.len() > count_before => unused.clone(),
                _ => value,
            }
        };
        items.iter().enumerate().map(check).collect()
    }

    fn string(
        &mut self,
        scalar: &Scalar,
        span: Range<usize>,
        schema: &Value,
        path: &FieldPath,
    ) -> Value {
        let text = scalar.text.as_str();
        if let Some(choices) = schema["enum"]
            .as_array()
            .filter(|choices| !choices.contains(&text.into()))
        {
            let suggestion =
                did_you_mean(text, "choices", choices.iter().filter_map(Value::as_str));
            let fault = Fault::new(path.clone(), format!("unknown value {}", quoted(text)));
            return self.replace(span, fault.suggest(suggestion), schema);
        }
        if scalar.value().is_string() {
            self.old_boolean(scalar, span, path);
        } else {
            let fault = Fault::new(
                path.clone(),
                format!("expected a string, found {}", describe_scalar(scalar)),
            );
            self.error(
                span,
                fault.suggest(format!(
                    "put it in quotes: {}",
                    quoted(&format!("\"{text}\""))
                )),
            );
        }
        text.into()
    }

    fn old_boolean(
        &mut self,
        scalar: &Scalar,
        span: Range<usize>,
        path: &FieldPath,
    ) -> Option<bool> {
        let value = scalar.as_old_boolean()?;
        let fault = Fault::new(
            path.clone(),
            format!("kubectl reads a bare `{}` as {value}", scalar.text),
        );
        let fault = fault.suggest(format!("write `\"{}\"` for the text", scalar.text));
        self.findings.push(Finding {
            severity: Severity::Warning,
            span,
            fault,
        });
        Some(value)
    }

    fn object(
        &mut self,
        entries: &[Entry],
        span: Range<usize>,
        schema: &Value,
        path: &FieldPath,
    ) -> Value {
        let mut object = Map::new();
        let mut seen = HashSet::new();
        for entry in entries {
            if self.error_count > FAULTS_MAX {
                break;
            }
            if !seen.insert(entry.name()) {
                let fault = Fault::new(
                    path.field(entry.name()),
                    format!("{} is given twice", quoted(entry.name())),
                );
                let suggestion = match path.0[..] {
                    [] => "put a line with `---` between two objects",
                    _ => "remove one, or put `- ` before it if it starts another item",
                };
                self.error(entry.key.span.clone(), fault.suggest(suggestion));
            } else if let Some(value_schema) = schema.get("additionalProperties") {
                let value = self.value(
                    &entry.value,
                    entry.span(),
                    value_schema,
                    &path.field(entry.name()),
                );
                object.insert(entry.name().to_owned(), value);
            } else if let Some(name) = self.field_meant(entry, entries, schema, path) {
                let field_schema = &schema["properties"][name];
                // As on the server, a field set to null is a field left out.
                if !entry.value.is_null() && field_schema.get(IGNORED).is_none() {
                    let value =
                        self.value(&entry.value, entry.span(), field_schema, &path.field(name));
                    object.insert(name.to_owned(), value);
                }
            }
        }
        for name in required(schema) {
            if !object.contains_key(name) {
                let field_schema = &schema["properties"][name];
                let mut fault = Fault::new(path.field(name), format!("`{name}` is missing"));
                fault.suggestion = field_schema["description"]
                    .as_str()
                    .map(|text| format!("add it. {text}"));
                object.insert(
                    name.to_owned(),
                    self.replace(span.clone(), fault, field_schema),
                );
            }
        }
        object.into()
    }

    /// The entry's own name if that is known, or else the absent field that it is a slip for.
    fn field_meant<'a>(
        &mut self,
        entry: &'a Entry,
        entries: &[Entry],
        schema: &'a Value,
        path: &FieldPath,
    ) -> Option<&'a str> {
        let name = entry.name();
        if schema["properties"].get(name).is_some() {
            return Some(name);
        }
        let names = || {
            properties(schema)
                .filter(|(_, field)| field.get(IGNORED).is_none())
                .map(|(name, _)| name)
        };
        let guess = nearest(name, properties(schema).map(|(name, _)| name));
        let suggestion = match home_of(name, self.root_schema) {
            _ if name.contains('\u{a0}') => "it holds a no-break space; use plain ones".to_owned(),
            _ if name.contains(':') && entry.value.is_null() => {
                "put a space after the colon".to_owned()
            }
            Some(home) if guess.is_none() => {
                format!("check the indentation: there is a field {home}")
            }
            _ if guess.is_some() => did_you_mean(name, "fields", guess),
            _ => did_you_mean(name, "fields here", names()),
        };
        let fault = Fault::new(path.field(name), format!("unknown field {}", quoted(name)));
        self.error(entry.key.span.clone(), fault.suggest(suggestion));
        guess.filter(|guess| entries.iter().all(|other| other.name() != *guess))
    }
}

fn properties(schema: &Value) -> impl Iterator<Item = (&str, &Value)> {
    schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, field)| (name.as_str(), field))
}

fn required(schema: &Value) -> impl Iterator<Item = &str> {
    schema["required"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
}

/// Where the schema does have a field called `wanted`, such as `spec.nodes[].parent`.
fn home_of(wanted: &str, schema: &Value) -> Option<String> {
    if schema["properties"].get(wanted).is_some() {
        return Some(wanted.to_owned());
    }
    properties(schema).find_map(|(name, field)| match field.get("items") {
        Some(item) => Some(format!("{name}[].{}", home_of(wanted, item)?)),
        None => Some(format!("{name}.{}", home_of(wanted, field)?)),
    })
}

fn placeholder(schema: &Value) -> Value {
    match schema["type"].as_str() {
        Some("object") => required(schema)
            .map(|name| (name, placeholder(&schema["properties"][name])))
            .collect(),
        Some("array") => json!([]),
        Some("integer" | "number") => json!(0),
        Some("boolean") => json!(false),
        _ => schema["enum"].get(0).cloned().unwrap_or(json!("")),
    }
}

fn describe_scalar(scalar: &Scalar) -> String {
    match scalar.value() {
        Value::Null => "nothing".to_owned(),
        Value::Bool(_) => format!("the boolean {}", scalar.text),
        Value::Number(_) => format!("the number {}", quoted(&scalar.text)),
        _ => format!("the string {}", quoted(&scalar.text)),
    }
}

fn wrong_type(node: &Node, schema: &Value, path: &FieldPath) -> Fault {
    let found = match &node.content {
        Content::Scalar(scalar) => describe_scalar(scalar),
        Content::List(_) => "a list".to_owned(),
        Content::Mapping(_) => "a mapping".to_owned(),
    };
    let (expected, suggestion) = match (schema["type"].as_str(), node.text()) {
        (Some("object"), Some(text))
            if schema["required"] == json!(["name"]) && !node.is_null() =>
        {
            (
                "a mapping",
                format!("write {}", quoted(&format!("{{name: {text}}}"))),
            )
        }
        (Some("array"), Some(text)) => {
            ("a list", format!("write {}", quoted(&format!("[{text}]"))))
        }
        (Some("array"), None) => ("a list", "start each item with `- `".to_owned()),
        (Some("object"), _) => (
            "a mapping",
            "write `field: value` pairs, with no `- ` before them".to_owned(),
        ),
        (Some("string"), _) => (
            "a string",
            "give one value; longer text goes in a block, after `|`".to_owned(),
        ),
        (Some("integer"), _) => (
            "a whole number",
            "write only digits, with no quotes".to_owned(),
        ),
        (Some("number"), _) => ("a number", "write it with no unit and no quotes".to_owned()),
        (Some("boolean"), _) => ("a boolean", "write `true` or `false`".to_owned()),
        _ => ("a single value", "leave out the brackets".to_owned()),
    };
    Fault::new(path.clone(), format!("expected {expected}, found {found}")).suggest(suggestion)
}
