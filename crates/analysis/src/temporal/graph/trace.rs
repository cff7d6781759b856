//! Converts a trace's spans to triples. Triples lead from a cause to its effects, and from each
//! span or event to its attributes' values.

use leafward_trace::names::{attribute, span};
use leafward_trace::{Reader, Span, Value};
use oxrdf::vocab::rdf;
use oxrdf::{Literal, NamedNodeRef};
use rustc_hash::FxHashMap;

use super::{GraphBuilder, ReadError, TermId, escaped};
use crate::traces::{Gaps, Text};

pub const VOCABULARY: &str = "urn:leafward:vocabulary:";

const CLASSES: [(&str, &str); 10] = [
    (span::READING, "Reading"),
    (span::TIMER, "Timer"),
    (span::CHANGE, "Change"),
    (span::STEP, "Step"),
    (span::QUEUE, "Queue"),
    (span::TRANSFER, "Transfer"),
    (span::DELIVERY, "Delivery"),
    (span::PRESENCE, "Presence"),
    (span::LINK, "Link"),
    (span::PLACEMENT, "Placement"),
];
/// The resource attributes that are copied to each span and event.
const FROM_RESOURCE: [&str; 6] = [
    attribute::NODE,
    attribute::VARIANT,
    attribute::REPEAT,
    attribute::SEED,
    attribute::PARAMETERS,
    attribute::SERVICE_NAME,
];

pub fn is_trace(start: &str) -> bool {
    const KEYS: [&str; 6] = [
        "\"resourceSpans\"",
        "\"resource_spans\"",
        "\"resourceLogs\"",
        "\"resourceMetrics\"",
        "\"scopeSpans\"",
        "\"instrumentationLibrarySpans\"",
    ];
    let first_key = start.trim_start_matches(|c: char| c.is_whitespace() || "[{}".contains(c));
    first_key.starts_with('"')
        && !start.contains("\"@context\"")
        && KEYS.iter().any(|key| start.contains(key))
}

pub fn read(builder: &mut GraphBuilder, text: &mut Text) -> Result<(), ReadError> {
    let name = text.name().to_owned();
    let mut writer = Writer {
        type_id: builder.intern(rdf::TYPE),
        builder,
        words: FxHashMap::default(),
    };
    let (mut truncation, mut gaps) = (None, Gaps::default());
    let failed = |cause: String| ReadError::new(&name, None, cause);
    for span in Reader::new(&mut *text) {
        match span {
            Ok(span) => {
                gaps.add(&span);
                writer.add(&span).map_err(failed)?;
            }
            Err(cut @ leafward_trace::ReadError::Truncated { .. }) => {
                truncation = Some(cut);
                break;
            }
            Err(error) => return Err(failed(error.to_string())),
        }
    }
    if let Some(cut) = truncation {
        builder.warn(text, format!("{cut}; the spans before it were read"));
    }
    for warning in gaps.warnings() {
        builder.warn(text, warning);
    }
    Ok(())
}

struct Writer<'a> {
    builder: &'a mut GraphBuilder,
    type_id: TermId,
    /// A cache of the vocabulary's terms, by local name.
    words: FxHashMap<String, TermId>,
}

impl Writer<'_> {
    fn word(&mut self, name: &str) -> TermId {
        if let Some(&id) = self.words.get(name) {
            return id;
        }
        let id = self.iri(format!("{VOCABULARY}{}", escaped(name)));
        self.words.insert(name.to_owned(), id);
        id
    }

    fn iri(&mut self, iri: String) -> TermId {
        self.builder.intern(NamedNodeRef::new_unchecked(&iri))
    }

    fn link(&mut self, subject: TermId, predicate: &str, object: TermId) -> Result<(), String> {
        let predicate = self.word(predicate);
        self.builder.push([subject, predicate, object])
    }

    fn class(&mut self, subject: TermId, class: &str) -> Result<(), String> {
        let class = self.word(class);
        self.builder.push([subject, self.type_id, class])
    }

    fn value(&mut self, subject: TermId, key: &str, value: &Value) -> Result<(), String> {
        let literal = match value {
            Value::Text(text) => Literal::from(&**text),
            Value::Integer(integer) => Literal::from(*integer),
            Value::Number(number) => Literal::from(*number),
            Value::Boolean(boolean) => Literal::from(*boolean),
            Value::List(items) => {
                return items.iter().try_for_each(|it| self.value(subject, key, it));
            }
        };
        let object = self.builder.intern(&literal);
        let predicate = key.strip_prefix("leafward.").unwrap_or(key);
        self.link(subject, predicate, object)
    }

    /// Adds the triples that a span and its event have in common.
    fn describe(&mut self, subject: TermId, span: &Span) -> Result<(), String> {
        self.value(subject, "start_ns", &span.start_ns.into())?;
        for (key, value) in span.attributes.iter() {
            self.value(subject, key, value)?;
        }
        let mut inherited = FROM_RESOURCE
            .iter()
            .filter_map(|key| Some((key, span.get(key)?)));
        inherited.try_for_each(|(key, value)| self.value(subject, key, value))
    }

    fn add(&mut self, span: &Span) -> Result<(), String> {
        // The runs of a Scenario repeat the same ids, so the IRIs include what tells the runs apart.
        let run: String = attribute::OF_RUN
            .iter()
            .filter_map(|key| Some(escaped(&span.get(key)?.to_string()) + ":"))
            .collect();
        let name_of = |id: u64| format!("urn:leafward:span:{run}{:032x}:{id:016x}", span.trace_id);
        let subject = self.iri(name_of(span.span_id));
        if let Some(parent) = span.parent_id {
            let parent = self.iri(name_of(parent));
            self.link(parent, "causes", subject)?;
        }
        self.class(subject, "Span")?;
        if let Some((_, class)) = CLASSES.iter().find(|it| it.0 == span.name) {
            self.class(subject, class)?;
        }
        self.value(subject, "name", &Value::from(&*span.name))?;
        self.value(subject, "duration_ns", &span.duration_ns().into())?;
        self.describe(subject, span)?;

        let is_of_event = [span::EVENT, span::DELIVERY].contains(&&*span.name);
        let Some(id) = span.text(attribute::EVENT_ID).filter(|_| is_of_event) else {
            return Ok(());
        };
        let event = self.iri(format!("urn:leafward:event:{run}{}", escaped(id)));
        if span.name == span::DELIVERY {
            return self.link(event, "causes", subject);
        }
        self.link(subject, "causes", event)?;
        self.class(event, "Event")?;
        match span.text(attribute::EVENT_KIND) {
            Some("raised") => self.class(event, "Raised")?,
            Some("cleared") => self.class(event, "Cleared")?,
            Some("unknown") => self.class(event, "Unknown")?,
            Some("known") => self.class(event, "Known")?,
            _ => {}
        }
        self.describe(event, span)
    }
}
