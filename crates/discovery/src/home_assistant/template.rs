//! Renders value templates, with the filters and methods that devices usually use.

use std::sync::LazyLock;

use minijinja::machinery::{Instruction, get_compiled_template};
use minijinja::value::{Kwargs, Serde, ValueKind};
use minijinja::{AutoEscape, Environment, Error, ErrorKind, UndefinedBehavior, Value};
use serde_json::Value as Json;

use crate::message::pointer_to;

const TEMPLATE_MAX_BYTES: usize = 4096;
/// A unit pays for one instruction, or for about 64 bytes of data.
const FUEL: u64 = 20_000;
const METHODS: [&str; 8] = [
    "get",
    "split",
    "lower",
    "upper",
    "strip",
    "replace",
    "startswith",
    "endswith",
];

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_fuel(Some(FUEL));
    // Entities often share a topic whose messages have only some of their fields.
    environment.set_undefined_behavior(UndefinedBehavior::Chainable);
    environment.set_auto_escape_callback(|_| AutoEscape::None);
    environment.add_filter("float", float);
    environment.add_function("float", float);
    environment.add_filter("int", int);
    environment.add_function("int", int);
    environment.add_filter("round", round);
    environment.add_filter("multiply", |value: Value, factor: f64| {
        convert(value, None, |number| Value::from(number * factor))
    });
    environment.add_filter("is_defined", |value: Value| value);
    environment.add_filter("iif", iif);
    environment.add_function("iif", iif);
    environment.set_unknown_method_callback(|state, value, name, arguments| {
        let text = |index: usize| arguments.get(index).and_then(Value::as_str);
        let filter = match (name, value.as_str()) {
            ("get", _) if value.kind() == ValueKind::Map => {
                let member = value.get_item(arguments.first().unwrap_or(&Value::UNDEFINED))?;
                let member = Some(member).filter(|member| !member.is_undefined());
                return Ok(member
                    .or(arguments.get(1).cloned())
                    .unwrap_or(Value::from(())));
            }
            ("startswith", Some(own)) => {
                return Ok(text(0).is_some_and(|it| own.starts_with(it)).into());
            }
            ("endswith", Some(own)) => {
                return Ok(text(0).is_some_and(|it| own.ends_with(it)).into());
            }
            ("strip", Some(_)) => "trim",
            ("split" | "lower" | "upper" | "replace", Some(_)) => name,
            _ if value.is_undefined() => return Ok(Value::UNDEFINED),
            _ => return Err(Error::from(ErrorKind::UnknownMethod)),
        };
        state.apply_filter(filter, &[std::slice::from_ref(value), arguments].concat())
    });
    environment
});

/// Text is read as a number. A missing value stays missing, unless there is a default.
fn convert(
    value: Value,
    default: Option<Value>,
    finish: impl Fn(f64) -> Value,
) -> Result<Value, Error> {
    let number = match value.kind() {
        ValueKind::Bool => Some(f64::from(u8::from(value.is_true()))),
        _ => value.to_string().trim().parse().ok(),
    };
    match (number, default) {
        (Some(number), _) => Ok(finish(number)),
        (None, Some(default)) => Ok(default),
        (None, None) if value.is_undefined() || value.is_none() => Ok(value),
        (None, None) => Err(Error::from(ErrorKind::InvalidOperation)),
    }
}

/// Takes the default of `float(0)` or of `float(default=0)`.
fn default_of(given: Option<Value>, named: &Kwargs) -> Result<Option<Value>, Error> {
    let default = given.or(named.get::<Option<Value>>("default")?);
    named.assert_all_used().map(|()| default)
}

fn float(value: Value, default: Option<Value>, named: Kwargs) -> Result<Value, Error> {
    convert(value, default_of(default, &named)?, Value::from)
}

fn int(value: Value, default: Option<Value>, named: Kwargs) -> Result<Value, Error> {
    let finish = |number: f64| match number {
        _ if number.is_finite() => Value::from(number as i64),
        _ => Value::from(number),
    };
    convert(value, default_of(default, &named)?, finish)
}

fn round(value: Value, digits: Option<usize>, named: Kwargs) -> Result<Value, Error> {
    // Formatting rounds the exact value, and a tie to the even digit, as Python does.
    let digits = digits.unwrap_or(0).min(17);
    convert(value, default_of(None, &named)?, |number| {
        let rounded: f64 = format!("{number:.digits$}").parse().unwrap_or(number);
        match digits {
            0 if rounded.is_finite() => Value::from(rounded as i64),
            _ => Value::from(rounded),
        }
    })
}

fn iif(test: Value, if_true: Option<Value>, if_false: Option<Value>) -> Value {
    let chosen = if test.is_true() { if_true } else { if_false };
    chosen.unwrap_or(Value::from(test.is_true()))
}

/// Returns why the template cannot be rendered, whatever the message.
pub(super) fn check(text: &str) -> Result<(), String> {
    if text.len() > TEMPLATE_MAX_BYTES {
        return Err(format!(
            "it is over the limit of {TEMPLATE_MAX_BYTES} bytes"
        ));
    }
    let environment: &Environment<'_> = &ENVIRONMENT;
    let template = environment
        .template_from_str(text)
        .map_err(|error| error.to_string())?;
    let compiled = &get_compiled_template(&template).instructions;
    let is_global = |name: &str| environment.globals().any(|(one, _)| one == name);
    for instruction in (0..).map_while(|index| compiled.get(index)) {
        let (kind, name) = match instruction {
            Instruction::ApplyFilter(name, ..)
                if (environment.empty_state().apply_filter(name, &[]))
                    .is_err_and(|error| error.kind() == ErrorKind::UnknownFilter) =>
            {
                ("filter", name)
            }
            Instruction::CallFunction(name, _) if !is_global(name) => ("function", name),
            Instruction::CallMethod(name, _) if !METHODS.contains(name) => ("method", name),
            _ => continue,
        };
        return Err(format!("Leafward lacks the {kind} `{name}`"));
    }
    let names = template.undeclared_variables(false).into_iter();
    let unknown = names.filter(|name| name != "value" && name != "value_json" && !is_global(name));
    unknown.min().map_or(Ok(()), |name| {
        Err(format!("Leafward lacks the variable `{name}`"))
    })
}

/// The variables `value` and `value_json` of one message.
pub(super) struct Variables {
    text: String,
    all: Value,
}

impl Variables {
    pub fn new(text: &str, json: Option<Json>) -> Self {
        let json = json.map_or(Value::UNDEFINED, |json| Value::from(Serde(&json)));
        Variables {
            text: text.to_owned(),
            all: Value::from_pairs([("value", Value::from(text)), ("value_json", json)]),
        }
    }

    /// Without a template, the result is the payload. The error quotes nothing of the payload.
    pub fn render(&self, template: Option<&str>) -> Result<String, String> {
        let Some(template) = template else {
            return Ok(self.text.clone());
        };
        match ENVIRONMENT.render_str(template, self.all.clone()) {
            Ok(text) => Ok(text.trim().to_owned()),
            // Arithmetic on a field that this message lacks is no error of the device.
            Err(error) if error.kind() == ErrorKind::UndefinedError => Ok(String::new()),
            Err(error) if error.detail().is_some_and(|it| it.contains("undefined")) => {
                Ok(String::new())
            }
            Err(error) => Err(format!("its template fails: {}", error.kind())),
        }
    }
}

/// Returns the JSON pointer of a template that only selects a field.
pub(super) fn as_pointer(template: &str) -> Option<String> {
    let mut parts = template
        .trim()
        .strip_prefix("{{")?
        .strip_suffix("}}")?
        .split('|')
        .map(str::trim);
    let (mut rest, mut pointer) = (parts.next()?.strip_prefix("value_json")?, String::new());
    let is_in_name = |c: char| c.is_alphanumeric() || c == '_';
    while !rest.is_empty() {
        let (key, after) = match rest.strip_prefix('.') {
            Some(rest) => rest.split_at(rest.find(|c| !is_in_name(c)).unwrap_or(rest.len())),
            None => rest.strip_prefix('[')?.split_once(']')?,
        };
        (pointer, rest) = (pointer_to(&pointer, key.trim_matches(['\'', '"'])), after);
    }
    parts
        .all(|filter| filter == "float" || filter == "is_defined")
        .then_some(pointer)
}
