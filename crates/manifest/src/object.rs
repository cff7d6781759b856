//! Turns YAML documents into typed resources, and maps their errors back to positions in the file.

use std::ops::Range;
use std::path::Path;

use leafward_api::limits::ERRORS_MAX;
use leafward_api::{API_VERSION, FieldError, FieldPath};
use leafward_endpoint::SecretContent;
use serde::de::DeserializeOwned;

use crate::Severity::{Error, Warning};
use crate::diagnostic::Diagnostics;
use crate::kinds::{CONFIG_MAP, SCHEMAS, identify};
use crate::source::Source;
use crate::yaml::Node;
use crate::{Diagnostic, Severity, schema, secrets};

/// A document of a known kind, whose fields have not been checked yet.
pub(crate) struct Object<'a> {
    pub kind: &'static str,
    pub name: String,
    pub namespace: Option<String>,
    source: &'a Source<'a>,
    root: Node<'a>,
    diagnostics: &'a Diagnostics,
}

/// Adds a document to `objects`, or its items if it is a `List`. Errors in `apiVersion` and `kind`
/// are reported here, and other errors by [`Object::read`].
pub(crate) fn collect<'a>(
    source: &'a Source<'a>,
    root: Node<'a>,
    objects: &mut Vec<Object<'a>>,
    diagnostics: &'a Diagnostics,
) {
    let (api_version, kind) = (root.text_of("apiVersion"), root.text_of("kind"));
    let items = root
        .entry_or_typo("items")
        .filter(|_| kind.is_some_and(|kind| kind.ends_with("List")));
    let list = items.map_or(root, |entry| entry.value);
    if list.items().any(|item| item.text_of("kind").is_some()) {
        for item in list.items() {
            collect(source, item, objects, diagnostics);
        }
        return;
    }
    if root.is_null() || items.is_some() || !diagnostics.has_room(Error) {
        return;
    }
    if api_version.is_none() && kind.is_none() && root.entry_or_typo("spec").is_none() {
        let message = "the document is skipped, as it has no `apiVersion` and no `kind`";
        if diagnostics.has_room(Warning) {
            diagnostics.push(Diagnostic::at(source, root.span(), message).into_warning());
        }
        return;
    }

    let (kind, errors) = identify(api_version, kind);
    let metadata = |field| root.entry_or_typo("metadata")?.value.text_of(field);
    let namespace = metadata("namespace").filter(|namespace| !namespace.is_empty());
    let object = Object {
        kind: kind.unwrap_or("object"),
        name: metadata("name").unwrap_or_default().to_owned(),
        namespace: namespace.map(str::to_owned),
        source,
        root,
        diagnostics,
    };
    for error in errors {
        object.report(Error, error);
    }
    objects.extend(kind.map(|_| object));
}

/// An object that has been deserialized to its Rust type.
pub(crate) struct Resource<'a, T> {
    pub object: &'a Object<'a>,
    pub value: T,
    /// The fields whose invalid or missing values were replaced by placeholders.
    replaced: Vec<FieldPath>,
}

impl<'a> Object<'a> {
    /// Reports unknown fields and wrong types, and deserializes the rest of the object.
    pub fn read<T: DeserializeOwned>(&'a self) -> Option<Resource<'a, T>> {
        let mut checked = schema::check(self.root, &SCHEMAS[self.kind]);
        for finding in checked.findings {
            self.report_at(finding.severity, finding.span, finding.error);
        }
        let is_core = self.kind == CONFIG_MAP;
        let api_version = if is_core { "v1" } else { API_VERSION };
        checked.value.set("kind", self.kind);
        checked.value.set("apiVersion", api_version);
        let outcome = if checked.is_truncated {
            Err(format!(
                "checking stopped after {ERRORS_MAX} errors in this object"
            ))
        } else {
            T::deserialize(checked.value).map_err(|error| error.to_string())
        };
        let report =
            |message: String| self.report(Error, FieldError::new(FieldPath::default(), message));
        Some(Resource {
            object: self,
            value: outcome.map_err(report).ok()?,
            replaced: checked.replaced,
        })
    }

    pub fn as_secret(&self) -> SecretContent {
        secrets::content(self.root)
    }

    /// Returns the items of a list that is directly under `spec`, as they are written.
    pub fn items_in_spec(&self, field: &str) -> impl Iterator<Item = Node<'a>> + use<'a> {
        let spec = self.root.entry_or_typo("spec");
        let list = spec.and_then(|spec| spec.value.entry_or_typo(field));
        list.into_iter().flat_map(|list| list.value.items())
    }

    /// Returns the folder that the object's relative paths start from.
    pub fn folder(&self) -> &Path {
        let folder = Path::new(&self.source.name).parent();
        folder.unwrap_or(Path::new(""))
    }

    /// Returns the object's position as `file:line`.
    pub fn place(&self) -> String {
        let (line, _) = self.source.line_at(self.root.span().start);
        format!("{}:{line}", self.source.name)
    }

    pub fn report(&self, severity: Severity, error: FieldError) {
        if !self.diagnostics.has_room(severity) {
            return;
        }
        let (node, mut span) = self.root.find(&error.path);
        if let (Some(position), Some(scalar)) = (&error.position, node.scalar())
            && !scalar.text.trim().is_empty()
            && let Some(written) = self.source.text.get(node.span())
        {
            let inner = scalar.locate(written, position.line, position.column);
            span = node.span().start + inner.start..node.span().start + inner.end;
        }
        self.report_at(severity, span, error);
    }

    fn report_at(&self, severity: Severity, span: Range<usize>, error: FieldError) {
        if self.diagnostics.has_room(severity) {
            let mut diagnostic = Diagnostic::at(self.source, span, error.message);
            diagnostic.severity = severity;
            diagnostic.object = Some(match self.name.as_str() {
                "" => self.kind.to_owned(),
                name => format!("{}/{}", self.kind, name.escape_debug()),
            });
            diagnostic.field = (!error.path.0.is_empty()).then(|| error.path.to_string());
            diagnostic.suggestion = error.suggestion;
            self.diagnostics.push(diagnostic);
        }
    }
}

impl<T> Resource<'_, T> {
    /// Returns whether a placeholder replaced the field at `path`, a part of it, or a parent of it.
    pub fn lacks(&self, path: &FieldPath) -> bool {
        self.replaced
            .iter()
            .any(|replaced| path.0.starts_with(&replaced.0) || replaced.0.starts_with(&path.0))
    }

    /// Returns the value of a successful validation, or reports the errors of a failed one.
    pub fn accept<V>(&self, outcome: Result<V, Vec<FieldError>>) -> Option<V> {
        outcome
            .map_err(|errors| self.report_all(Error, errors))
            .ok()
    }

    /// Reports an error or a warning, unless it concerns a placeholder. The value that a
    /// placeholder replaced has been reported already.
    pub fn report(&self, severity: Severity, error: FieldError) {
        if !self.replaced.iter().any(|path| is_about(&error.path, path)) {
            self.object.report(severity, error);
        }
    }

    pub fn report_all(&self, severity: Severity, errors: impl IntoIterator<Item = FieldError>) {
        for error in errors {
            self.report(severity, error);
        }
    }
}

/// Returns whether `path` is inside the field `replaced`, or is that field's direct parent.
fn is_about(path: &FieldPath, replaced: &FieldPath) -> bool {
    let parent = replaced.0.split_last().map(|(_, parent)| parent);
    path.0.starts_with(&replaced.0) || parent == Some(&path.0[..])
}
