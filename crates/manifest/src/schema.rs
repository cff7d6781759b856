//! Checks a document against its kind's schema, and converts it to JSON that fits the schema.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::LazyLock;

use leafward_api::limits::ERRORS_MAX;
use leafward_api::scenario::Selector;
use leafward_api::{FieldError, FieldPath, did_you_mean, nearest, quoted};
use serde_json::{Value, json};

use crate::Severity;
use crate::json::Json;
use crate::yaml::{Content, Entry, Node, Scalar};

pub(crate) struct Finding {
    pub severity: Severity,
    pub span: Range<usize>,
    pub error: FieldError,
}

pub(crate) struct Checked<'a> {
    /// The document, repaired to fit the schema: a misspelt field is renamed, and a bad value is
    /// replaced by a placeholder.
    pub value: Json<'a>,
    pub findings: Vec<Finding>,
    /// The paths of the placeholders. Validation errors at these paths are not the user's.
    pub replaced: Vec<FieldPath>,
    /// Whether checking stopped early because there were too many errors.
    pub is_truncated: bool,
}

/// Marks fields that the server fills in. They are neither checked nor kept.
pub(crate) const IGNORED: &str = "x-ignored";

/// The schema of a selector that is a mapping, which its CRD cannot state.
static DEPTH_SELECTOR: LazyLock<Value> =
    LazyLock::new(|| json!({"type": "object", "required": ["depth"], "properties": {"depth": {}}}));

pub(crate) fn check<'a>(root: Node<'a>, schema: &'a Value) -> Checked<'a> {
    let mut checker = Checker {
        root_schema: schema,
        findings: Vec::new(),
        replaced: Vec::new(),
        error_count: 0,
    };
    let value = checker.value(root, root.span(), schema, &FieldPath::default());
    Checked {
        value,
        findings: checker.findings,
        replaced: checker.replaced,
        is_truncated: checker.error_count > ERRORS_MAX,
    }
}

struct Checker<'a> {
    root_schema: &'a Value,
    findings: Vec<Finding>,
    replaced: Vec<FieldPath>,
    error_count: usize,
}

impl<'a> Checker<'a> {
    fn error(&mut self, span: Range<usize>, error: FieldError) {
        self.error_count += 1;
        // Past the limit, the rest of the object is not read, so a field may only seem to be
        // missing.
        if self.error_count > ERRORS_MAX {
            return;
        }
        self.record(Severity::Error, span, error);
    }

    fn record(&mut self, severity: Severity, span: Range<usize>, error: FieldError) {
        self.findings.push(Finding {
            severity,
            span,
            error,
        });
    }

    fn replace(&mut self, span: Range<usize>, error: FieldError, schema: &Value) -> Json<'a> {
        self.replaced.push(error.path.clone());
        self.error(span, error);
        Json::Other(placeholder(schema))
    }

    /// Checks and converts one node. An error that concerns the whole node points at `span`.
    fn value(
        &mut self,
        node: Node<'a>,
        span: Range<usize>,
        schema: &'a Value,
        path: &FieldPath,
    ) -> Json<'a> {
        if self.error_count > ERRORS_MAX {
            return Json::Other(placeholder(schema));
        }
        let expected = schema["type"].as_str();
        match (&node.content(), expected) {
            (Content::Mapping, Some("object")) => self.object(node, span, schema, path),
            (Content::Mapping, None) if schema["title"] == Selector::TITLE => {
                self.object(node, span, &DEPTH_SELECTOR, path)
            }
            (Content::List, Some("array")) => self.list(node, &schema["items"], path),
            (Content::Scalar(scalar), Some("string")) if !scalar.is_null() => {
                self.string(scalar, span, schema, path)
            }
            (Content::Scalar(scalar), Some(name)) if has_type(&scalar.value(), name) => {
                Json::Other(scalar.value())
            }
            // A cluster refuses a boolean here, so the user must have meant an unquoted `y` as
            // text.
            (Content::Scalar(scalar), None)
                if schema["x-kubernetes-int-or-string"] == true
                    && scalar.as_yaml_1_1_boolean().is_some() =>
            {
                self.string(scalar, span, schema, path)
            }
            // In Leafward's schemas, a field without a type accepts any scalar.
            (Content::Scalar(scalar), None) => {
                let boolean = self.yaml_1_1_boolean(scalar, span, path);
                Json::Other(boolean.map_or(scalar.value(), Value::Bool))
            }
            _ => self.replace(span, wrong_type(node, schema, path), schema),
        }
    }

    fn list(&mut self, list: Node<'a>, item_schema: &'a Value, path: &FieldPath) -> Json<'a> {
        // The placeholder for an invalid choice must be an unused one, or validation would report a
        // valid choice as a duplicate.
        let mut choices = item_schema["enum"].as_array().into_iter().flatten();
        let unused = choices.find(|choice| list.items().all(|item| item.text() != choice.as_str()));
        let check = |(index, item): (usize, Node<'a>)| {
            let count_before = self.replaced.len();
            let value = self.value(item, item.span(), item_schema, &path.index(index));
            match unused {
                Some(unused) if self.replaced.len() > count_before => Json::Other(unused.clone()),
                _ => value,
            }
        };
        Json::List(list.items().enumerate().map(check).collect())
    }

    fn string(
        &mut self,
        scalar: &Scalar<'a>,
        span: Range<usize>,
        schema: &'a Value,
        path: &FieldPath,
    ) -> Json<'a> {
        let text = scalar.text;
        if let Some(choices) = schema["enum"]
            .as_array()
            .filter(|choices| !choices.contains(&text.into()))
        {
            let suggestion =
                did_you_mean(text, "choices", choices.iter().filter_map(Value::as_str));
            let error = FieldError::new(path.clone(), format!("unknown value {}", quoted(text)));
            return self.replace(span, error.suggest(suggestion), schema);
        }
        if scalar.value().is_string() {
            self.yaml_1_1_boolean(scalar, span, path);
        } else {
            let message = format!("expected a string, found {}", describe_scalar(scalar));
            let advice = format!("put it in quotes: {}", quoted(&format!("\"{text}\"")));
            self.error(span, FieldError::new(path.clone(), message).suggest(advice));
        }
        Json::Text(text)
    }

    fn yaml_1_1_boolean(
        &mut self,
        scalar: &Scalar<'a>,
        span: Range<usize>,
        path: &FieldPath,
    ) -> Option<bool> {
        let value = scalar.as_yaml_1_1_boolean()?;
        let message = format!("kubectl reads a bare `{}` as {value}", scalar.text);
        let advice = format!("write `\"{}\"` for the text", scalar.text);
        let warning = FieldError::new(path.clone(), message).suggest(advice);
        self.record(Severity::Warning, span, warning);
        Some(value)
    }

    fn object(
        &mut self,
        mapping: Node<'a>,
        span: Range<usize>,
        schema: &'a Value,
        path: &FieldPath,
    ) -> Json<'a> {
        let mut object = BTreeMap::new();
        let mut seen = HashSet::new();
        for entry in mapping.entries() {
            if self.error_count > ERRORS_MAX {
                break;
            }
            let key = entry.name();
            if !seen.insert(key) {
                let error =
                    FieldError::new(path.field(key), format!("{} is given twice", quoted(key)));
                let suggestion = match path.0[..] {
                    [] => "put a line with `---` between two objects",
                    _ => "remove one, or put `- ` before it if it starts another item",
                };
                self.error(entry.key.span(), error.suggest(suggestion));
            } else if let Some(value_schema) = schema.get("additionalProperties") {
                let value = self.value(entry.value, entry.span(), value_schema, &path.field(key));
                object.insert(key, value);
            } else if let Some(name) = self.intended_field(entry, mapping, schema, path) {
                let field_schema = &schema["properties"][name];
                // The API server treats a null field as an omitted one.
                if !entry.value.is_null() && field_schema.get(IGNORED).is_none() {
                    let value =
                        self.value(entry.value, entry.span(), field_schema, &path.field(name));
                    object.insert(name, value);
                }
            }
        }
        for name in required(schema) {
            if !object.contains_key(name) {
                let field_schema = &schema["properties"][name];
                let mut error = FieldError::new(path.field(name), format!("`{name}` is missing"));
                error.suggestion = field_schema["description"]
                    .as_str()
                    .map(|text| format!("add it. {text}"));
                let value = self.replace(span.clone(), error, field_schema);
                object.insert(name, value);
            }
        }
        Json::object(object)
    }

    /// Returns the entry's name if the schema has that field. Otherwise, reports the entry, and
    /// returns the absent field that its name is a typo for, if any.
    fn intended_field(
        &mut self,
        entry: Entry<'a>,
        mapping: Node<'a>,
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
        let suggestion = match path_of_field(name, self.root_schema) {
            _ if name.contains('\u{a0}') => {
                "the name contains a no-break space; use plain spaces".to_owned()
            }
            _ if name.contains(':') && entry.value.is_null() => {
                "put a space after the colon".to_owned()
            }
            Some(home) if guess.is_none() => {
                format!("check the indentation: there is a field {home}")
            }
            _ if guess.is_some() => did_you_mean(name, "fields", guess),
            _ => did_you_mean(name, "fields here", names()),
        };
        let error = FieldError::new(path.field(name), format!("unknown field {}", quoted(name)));
        self.error(entry.key.span(), error.suggest(suggestion));
        guess.filter(|guess| mapping.entries().all(|other| other.name() != *guess))
    }
}

/// Returns whether `value` has the schema's numeric or boolean type `name`.
fn has_type(value: &Value, name: &str) -> bool {
    match name {
        "integer" => value.is_i64(),
        "number" => value.is_number(),
        "boolean" => value.is_boolean(),
        _ => false,
    }
}

fn properties(schema: &Value) -> impl Iterator<Item = (&str, &Value)> {
    let fields = schema["properties"].as_object().into_iter().flatten();
    fields.map(|(name, field)| (name.as_str(), field))
}

fn required(schema: &Value) -> impl Iterator<Item = &str> {
    let names = schema["required"].as_array().into_iter().flatten();
    names.filter_map(Value::as_str)
}

/// Returns the path of a field called `wanted` anywhere in the schema, such as
/// `spec.nodes[].parent`.
fn path_of_field(wanted: &str, schema: &Value) -> Option<String> {
    if schema["properties"].get(wanted).is_some() {
        return Some(wanted.to_owned());
    }
    let paths = properties(schema).filter_map(|(name, field)| match field.get("items") {
        Some(item) => Some(format!("{name}[].{}", path_of_field(wanted, item)?)),
        None => Some(format!("{name}.{}", path_of_field(wanted, field)?)),
    });
    // Of several fields with one name, the one nearest the top is the likeliest to be meant.
    paths.min_by_key(String::len)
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

fn describe_scalar(scalar: &Scalar<'_>) -> String {
    match scalar.value() {
        Value::Null => "nothing".to_owned(),
        Value::Bool(_) => format!("the boolean {}", scalar.text),
        Value::Number(_) => format!("the number {}", quoted(scalar.text)),
        _ => format!("the string {}", quoted(scalar.text)),
    }
}

fn wrong_type(node: Node<'_>, schema: &Value, path: &FieldPath) -> FieldError {
    let found = match &node.content() {
        Content::Scalar(scalar) => describe_scalar(scalar),
        Content::List => "a list".to_owned(),
        Content::Mapping => "a mapping".to_owned(),
    };
    let (expected, advice) = match schema["type"].as_str() {
        Some("object") => (
            "a mapping",
            "write `field: value` pairs, with no `- ` before them",
        ),
        Some("array") => ("a list", "start each item with `- `"),
        Some("string") => (
            "a string",
            "give one value; longer text goes in a block, after `|`",
        ),
        Some("integer") => ("a whole number", "write only digits, with no quotes"),
        Some("number") => ("a number", "write it with no unit and no quotes"),
        Some("boolean") => ("a boolean", "write `true` or `false`"),
        _ => ("a single value", "leave out the brackets"),
    };
    // A scalar in the place of a list or a reference can be shown in its correct form.
    let is_reference = schema["required"] == json!(["name"]) && !node.is_null();
    let corrected = node.text().and_then(|text| match schema["type"].as_str() {
        Some("object") if is_reference => Some(format!("{{name: {text}}}")),
        Some("array") => Some(format!("[{text}]")),
        _ => None,
    });
    let advice = match node.text() {
        Some(text) if text.contains("$(") => "this field takes no parameter",
        _ => advice,
    };
    let advice = corrected.map_or(advice.to_owned(), |form| format!("write {}", quoted(&form)));
    FieldError::new(path.clone(), format!("expected {expected}, found {found}")).suggest(advice)
}
