//! Parses and renders the Jinja templates that users write for messages and sinks.
//!
//! A template cannot read a file or the clock, and its work and memory are bounded.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, LazyLock};

use minijinja::machinery::{Instruction, get_compiled_template};
use minijinja::value::{Object, Serde, ValueKind, merge_maps};
use minijinja::{AutoEscape, Environment, ErrorKind, Output, State, UndefinedBehavior, Value};

/// The most text in a template.
pub const TEMPLATE_MAX_BYTES: usize = 16 << 10;
/// The most text that a template may give.
pub const OUTPUT_MAX_BYTES: usize = 64 << 10;
/// A unit pays for one instruction, or for about 64 bytes of data.
const FUEL: u64 = 50_000;
const NAME: &str = "template";
/// The variable that carries [`Hooks`]. It is not an identifier, so no template can read it.
const HOOKS: &str = "leafward hooks";

/// Returns the name by which people know an IRI. It is the filter `label`.
pub type Labeller = Arc<dyn Fn(&str) -> String + Send + Sync>;

/// Makes the text of an inserted value safe for the place where the output goes.
pub type Escape = fn(&str) -> Cow<'_, str>;

/// The [`Escape`] for output that is plain text.
pub fn verbatim(text: &str) -> Cow<'_, str> {
    Cow::Borrowed(text)
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct TemplateError {
    /// The place in the template, in bytes.
    pub offset: usize,
    pub message: String,
}

/// A template whose syntax is valid, and whose filters, tests and functions all exist.
#[derive(Clone, Debug)]
pub struct Template {
    environment: Environment<'static>,
    variables: BTreeSet<String>,
    /// The same variables, each with the attributes that follow it, as in `values.room`.
    paths: BTreeSet<String>,
}

struct Hooks {
    labeller: Labeller,
    escape: Escape,
}

impl fmt::Debug for Hooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HOOKS)
    }
}

impl Object for Hooks {}

fn hooks(state: &State) -> Option<Arc<Hooks>> {
    state.lookup(HOOKS)?.downcast_object()
}

fn label(state: &State, term: &Value) -> Value {
    match (term.as_str(), hooks(state)) {
        (Some(iri), Some(hooks)) => (hooks.labeller)(iri).into(),
        _ => term.clone(),
    }
}

fn insert(output: &mut Output, state: &mut State, value: &Value) -> Result<(), minijinja::Error> {
    let text = match value.kind() {
        // Jinja writes Python's `True`, which is neither JSON nor how a reading is written.
        ValueKind::Bool => value.is_true().to_string(),
        ValueKind::None => String::new(),
        _ => value.to_string(),
    };
    let hooks = hooks(state).filter(|_| !value.is_safe());
    let escape: Escape = hooks.map_or(verbatim, |hooks| hooks.escape);
    Ok(output.write_str(&escape(&text))?)
}

/// Every template starts from a copy of this, and the copies share its tables of filters.
static BASE: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_fuel(Some(FUEL));
    environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    environment.set_auto_escape_callback(|_| AutoEscape::None);
    environment.set_formatter(insert);
    environment.add_filter("label", label);
    environment
});

fn describe(error: &minijinja::Error) -> String {
    match error.detail() {
        _ if error.kind() == ErrorKind::OutOfFuel => "it takes too many steps".into(),
        Some(detail) => format!("{}: {detail}", error.kind()),
        None => error.kind().to_string(),
    }
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, TemplateError> {
        if text.len() > TEMPLATE_MAX_BYTES {
            let message = format!("the template is over the limit of {TEMPLATE_MAX_BYTES} bytes");
            return Err(TemplateError { offset: 0, message });
        }
        let located = |error: minijinja::Error| TemplateError {
            offset: error.range().map_or(0, |range| range.start),
            message: describe(&error),
        };
        let mut environment = BASE.clone();
        let added = environment.add_template_owned(NAME, text.to_owned());
        added.map_err(located)?;
        let template = environment.get_template(NAME).map_err(located)?;
        check_names(&template)?;
        let (variables, paths) = names_read(&template);
        Ok(Template {
            environment,
            variables,
            paths,
        })
    }

    /// Returns the variables that the template reads, in order of name.
    pub fn variables(&self) -> impl Iterator<Item = &str> {
        self.variables.iter().map(String::as_str)
    }

    /// Returns each variable and attribute that the template reads as `variable.attribute`.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.paths.iter().filter_map(|path| {
            let mut parts = path.split('.');
            parts.next().zip(parts.next())
        })
    }

    /// `variables` must serialize as a map. Inserting a variable that it lacks is an error.
    pub fn render(
        &self,
        variables: &impl serde::Serialize,
        labeller: Labeller,
        escape: Escape,
    ) -> Result<String, String> {
        let hooks = Value::from_pairs([(HOOKS, Value::from_object(Hooks { labeller, escape }))]);
        let context = merge_maps([Value::from(Serde(variables)), hooks]);
        let template = self.environment.get_template(NAME);
        let text = template.and_then(|template| template.render(context));
        let text = text.map_err(|error| {
            let place = error.range().zip(self.environment.get_template(NAME).ok());
            match place.and_then(|(range, template)| Some(template.source().get(range)?.to_owned()))
            {
                Some(place) => format!("{}, at `{place}`", describe(&error)),
                None => describe(&error),
            }
        })?;
        if text.len() > OUTPUT_MAX_BYTES {
            return Err(format!("it gives more than {OUTPUT_MAX_BYTES} bytes"));
        }
        Ok(text)
    }
}

/// Returns the variables that the template reads, and the same with their attributes.
fn names_read(template: &minijinja::Template<'_, '_>) -> (BTreeSet<String>, BTreeSet<String>) {
    // MiniJinja's own list knows the scopes, but it has functions too. It overlooks `t` in `t[:5]`,
    // in `set t = t + 1` and in a block's filter, so a read before any assignment counts as well.
    let undeclared = template.undeclared_variables(false);
    let mut paths = BTreeSet::from_iter(template.undeclared_variables(true));
    let (mut variables, mut assigned) = (BTreeSet::new(), BTreeSet::from(["loop"]));
    let compiled = &get_compiled_template(template).instructions;
    for (index, instruction) in (0..).map_while(|index| Some((index, compiled.get(index)?))) {
        match instruction {
            Instruction::StoreLocal(name) => {
                assigned.insert(*name);
            }
            Instruction::Lookup(name) if !assigned.contains(name) => {
                variables.insert((*name).to_owned());
                if let Some(Instruction::GetAttr(attribute)) = compiled.get(index + 1) {
                    paths.insert(format!("{name}.{attribute}"));
                }
            }
            Instruction::Lookup(name) if undeclared.contains(*name) => {
                variables.insert((*name).to_owned());
            }
            _ => {}
        }
    }
    (variables, paths)
}

/// Jinja finds an unknown name only when it runs that branch, which would be during an alarm.
fn check_names(template: &minijinja::Template<'_, '_>) -> Result<(), TemplateError> {
    let compiled = &get_compiled_template(template).instructions;
    let is = |kind, error: minijinja::Error| error.kind() == kind;
    for (index, instruction) in (0..).map_while(|index| Some((index, compiled.get(index)?))) {
        let (name, message) = match instruction {
            Instruction::ApplyFilter(name, ..)
                if (BASE.empty_state().apply_filter(name, &[]))
                    .is_err_and(|error| is(ErrorKind::UnknownFilter, error)) =>
            {
                (name, format!("there is no filter `{name}`"))
            }
            Instruction::PerformTest(name, ..)
                if (BASE.empty_state().perform_test(name, &[]))
                    .is_err_and(|error| is(ErrorKind::UnknownTest, error)) =>
            {
                (name, format!("there is no test `{name}`"))
            }
            Instruction::CallFunction(name, _) if BASE.globals().all(|(one, _)| one != *name) => {
                (name, format!("there is no function `{name}`"))
            }
            Instruction::CallMethod(name, _) if *name != "cycle" && *name != "changed" => {
                let advice = "use a filter, as in `name | upper`";
                (name, format!("there is no method `{name}`; {advice}"))
            }
            _ => continue,
        };
        let start = compiled.get_span(index).map_or(0, |span| span.start_offset) as usize;
        let rest = template.source().get(start..).unwrap_or_default();
        let offset = start + rest.find(name).unwrap_or(0);
        return Err(TemplateError { offset, message });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn render(text: &str, escape: Escape) -> Result<String, String> {
        let variables = BTreeMap::from([("room", "urn:\"hall\"")]);
        let labeller = Arc::new(|iri: &str| iri[4..].to_owned());
        let template = Template::parse(text).unwrap();
        template.render(&variables, labeller, escape)
    }

    #[test]
    fn values_are_escaped_but_the_templates_own_text_is_not() {
        let escape: Escape = |text| text.replace('"', "'").into();
        let text = r#""{{ room | label }}" {{ room | tojson }} {{ 1 < 2 }} {{ 2.5 | label }}"#;
        let expected = r#""'hall'" "urn:\"hall\"" true 2.5"#;
        assert_eq!(render(text, escape).unwrap(), expected);
    }

    #[test]
    fn an_unknown_name_is_found_in_a_branch_that_does_not_run() {
        for (call, message) in [
            ("x | nope", "there is no filter `nope`"),
            ("x is nope", "there is no test `nope`"),
            ("nope(x)", "there is no function `nope`"),
            ("x.nope()", "there is no method `nope`"),
        ] {
            let text = format!("{{% if x %}}{{{{ {call} }}}}{{% endif %}}");
            let error = Template::parse(&text).unwrap_err();
            assert!(error.message.starts_with(message), "{error}");
            assert_eq!(Some(error.offset), text.find("nope"));
        }
        assert_eq!(Template::parse("ab {{ 1 + }}").unwrap_err().offset, 10);
    }

    #[test]
    fn the_variables_leave_out_functions_and_the_templates_own_names() {
        let text = "{% for i in range(n) %}{{ i }}{{ dict }}{% endfor %}";
        let template = Template::parse(text).unwrap();
        assert_eq!(Vec::from_iter(template.variables()), ["dict", "n"]);
    }

    #[test]
    fn a_variable_is_found_wherever_it_is_read() {
        for text in [
            "{{ t[:5] }}",
            "{% set t = t | round %}{{ t }}",
            "{% with t = t + 1 %}{{ t }}{% endwith %}",
            "{% filter replace('a', t) %}a{% endfilter %}",
            "{% set a | replace('a', t) %}a{% endset %}{{ a }}",
            "{% for t in [1] %}{{ t }}{% endfor %}{{ t }}",
            "{% for a in t[1:] if a %}{{ a[1:] }}{{ loop.index }}{% endfor %}",
        ] {
            let template = Template::parse(text).unwrap();
            assert_eq!(Vec::from_iter(template.variables()), ["t"], "{text}");
        }
        let template = Template::parse("{{ values.room[:3] }}").unwrap();
        assert_eq!(Vec::from_iter(template.attributes()), [("values", "room")]);
    }

    #[test]
    fn work_and_output_are_bounded_and_a_lacking_variable_is_an_error() {
        let failure = |text| render(text, verbatim).unwrap_err();
        let loops = "{% for a in range(999) %}{% for b in range(999) %}{% endfor %}{% endfor %}";
        assert!(failure(loops).contains("too many steps"));
        assert!(failure("{{ room * 9000 }}").contains("more than 65536 bytes"));
        assert!(failure("{{ room * 9000000 }}").contains("too many steps"));
        assert!(failure("{{ floor }}").contains("undefined"));
        assert!(failure("{{ floor | label }}").contains("undefined"));
        assert_eq!(render("{{ floor or 'no' }}", verbatim).unwrap(), "no");
    }
}
