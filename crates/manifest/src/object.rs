//! How a document becomes a resource whose faults can be placed.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use leafward_api::limits::FAULTS_MAX;
use leafward_api::{API_VERSION, Fault, FieldPath};
use leafward_endpoint::SecretContent;
use serde::de::DeserializeOwned;

use crate::diagnostic::Diagnostics;
use crate::kinds::{CONFIG_MAP, SCHEMAS, identify};
use crate::source::Source;
use crate::yaml::{Content, Node};
use crate::{Diagnostic, Severity, schema, secrets};

pub(crate) struct Object<'a> {
    pub kind: &'static str,
    pub name: String,
    pub namespace: Option<String>,
    source: &'a Source,
    root: Rc<Node>,
}

/// Adds the objects that a document holds: itself, or the items of a `List`.
/// Faults in `apiVersion` and `kind` are reported here, and all others by [`Object::read`].
pub(crate) fn collect<'a>(
    source: &'a Source,
    root: &Rc<Node>,
    objects: &mut Vec<Object<'a>>,
    diagnostics: &mut Diagnostics,
) {
    let (api_version, kind) = (root.text_of("apiVersion"), root.text_of("kind"));
    let items = root
        .entry_like("items")
        .filter(|_| kind.is_some_and(|kind| kind.ends_with("List")));
    let list = items.map_or(root, |entry| &entry.value);
    if matches!(list.content, Content::List(_))
        && list
            .items()
            .iter()
            .any(|item| item.text_of("kind").is_some())
    {
        return list
            .items()
            .iter()
            .for_each(|item| collect(source, item, objects, diagnostics));
    }
    if root.is_null() || items.is_some() || !diagnostics.has_room(Severity::Error) {
        return;
    }
    if api_version.is_none() && kind.is_none() && root.entry_like("spec").is_none() {
        let message = "skipped, as it has no `apiVersion` and no `kind`";
        if diagnostics.has_room(Severity::Warning) {
            let mut warning = Diagnostic::at(source, root.span.clone(), message);
            warning.severity = Severity::Warning;
            diagnostics.push(warning);
        }
        return;
    }

    let (kind, faults) = identify(api_version, kind);
    let metadata = |field| {
        root.entry_like("metadata")?
            .value
            .text_of(field)
            .map(str::to_owned)
    };
    let object = Object {
        kind: kind.unwrap_or("object"),
        name: metadata("name").unwrap_or_default(),
        namespace: metadata("namespace").filter(|namespace| !namespace.is_empty()),
        source,
        root: root.clone(),
    };
    faults
        .into_iter()
        .for_each(|fault| object.report(Severity::Error, fault, diagnostics));
    objects.extend(kind.map(|_| object));
}

/// An object as its Rust type.
pub(crate) struct Resource<'a, T> {
    pub object: &'a Object<'a>,
    pub value: T,
    replaced: Vec<FieldPath>,
}

impl<'a> Object<'a> {
    /// Reports unknown fields and wrong types, and gives what is left.
    pub fn read<T: DeserializeOwned>(
        &'a self,
        diagnostics: &mut Diagnostics,
    ) -> Option<Resource<'a, T>> {
        let schema::Checked {
            mut value,
            findings,
            replaced,
            is_cut_short,
        } = schema::check(&self.root, &SCHEMAS[self.kind]);
        for finding in findings {
            self.report_at(finding.severity, finding.span, finding.fault, diagnostics);
        }
        if is_cut_short {
            let message = format!("checking stopped after {FAULTS_MAX} faults in this object");
            self.report(
                Severity::Error,
                Fault::new(FieldPath::default(), message),
                diagnostics,
            );
            return None;
        }
        value["kind"] = self.kind.into();
        value["apiVersion"] = if self.kind == CONFIG_MAP {
            "v1"
        } else {
            API_VERSION
        }
        .into();
        match serde_json::from_value(value) {
            Ok(value) => Some(Resource {
                object: self,
                value,
                replaced,
            }),
            Err(error) => {
                self.report(
                    Severity::Error,
                    Fault::new(FieldPath::default(), error.to_string()),
                    diagnostics,
                );
                None
            }
        }
    }

    pub fn as_secret(&self) -> SecretContent {
        secrets::content(&self.root)
    }

    /// Where the paths that it names start.
    pub fn folder(&self) -> &Path {
        Path::new(&self.source.name)
            .parent()
            .unwrap_or(Path::new(""))
    }

    /// `file:line`
    pub fn place(&self) -> String {
        format!(
            "{}:{}",
            self.source.name,
            self.source.line_at(self.root.span.start).0
        )
    }

    pub fn report(&self, severity: Severity, fault: Fault, diagnostics: &mut Diagnostics) {
        if !diagnostics.has_room(severity) {
            return;
        }
        let (node, mut span) = self.root.find(&fault.path);
        if let (Some(position), Some(scalar)) = (&fault.position, node.scalar())
            && !scalar.text.trim().is_empty()
            && let Some(written) = self.source.text.get(node.span.clone())
        {
            let inner = scalar.locate(written, position.line, position.column);
            span = node.span.start + inner.start..node.span.start + inner.end;
        }
        self.report_at(severity, span, fault, diagnostics);
    }

    fn report_at(
        &self,
        severity: Severity,
        span: Range<usize>,
        fault: Fault,
        diagnostics: &mut Diagnostics,
    ) {
        if diagnostics.has_room(severity) {
            let mut diagnostic = Diagnostic::at(self.source, span, fault.message);
            diagnostic.severity = severity;
            diagnostic.object = Some(match self.name.as_str() {
                "" => self.kind.to_owned(),
                name => format!("{}/{}", self.kind, name.escape_debug()),
            });
            diagnostic.field = (!fault.path.0.is_empty()).then(|| fault.path.to_string());
            diagnostic.suggestion = fault.suggestion;
            diagnostics.push(diagnostic);
        }
    }
}

impl<T> Resource<'_, T> {
    /// Whether the field at `path`, or a part of it, had to be replaced.
    pub fn lacks(&self, path: &FieldPath) -> bool {
        self.replaced
            .iter()
            .any(|replaced| path.0.starts_with(&replaced.0) || replaced.0.starts_with(&path.0))
    }

    /// What validation made of the resource, or else nothing, with the faults reported.
    pub fn accept<V>(
        &self,
        outcome: Result<V, Vec<Fault>>,
        diagnostics: &mut Diagnostics,
    ) -> Option<V> {
        let report = |faults: Vec<Fault>| {
            for fault in faults {
                self.report(Severity::Error, fault, diagnostics);
            }
        };
        outcome.map_err(report).ok()
    }

    /// Leaves out a fault that only follows from one that was reported already.
    pub fn report(&self, severity: Severity, fault: Fault, diagnostics: &mut Diagnostics) {
        if !self
            .replaced
            .iter()
            .any(|replaced| is_about(&fault.path, replaced))
        {
            self.object.report(severity, fault, diagnostics);
        }
    }
}

/// Whether `path` is in `replaced`, or is the item that directly holds it.
fn is_about(path: &FieldPath, replaced: &FieldPath) -> bool {
    path.0.starts_with(&replaced.0)
        || replaced
            .0
            .split_last()
            .is_some_and(|(_, holder)| path.0 == holder)
}
