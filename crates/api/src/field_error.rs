//! Validation errors, and the paths of the fields that they concern.

use std::fmt;

/// An error or a warning about one field of a resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldError {
    pub path: FieldPath,
    pub message: String,
    /// Advice on how to correct the field.
    pub suggestion: Option<String>,
    /// The position of the error within the field's SPARQL, Turtle or formula.
    pub position: Option<TextPosition>,
    /// Whether declaring a prefix could remove the error. If `spec.prefixes` is itself unreadable,
    /// such an error is only a consequence, and is not reported.
    pub lacks_prefix: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TextPosition {
    /// The line, counted from 1.
    pub line: usize,
    /// The column, counted in characters from 1.
    pub column: usize,
    /// The ConfigMap entry that holds the text, if the field only refers to the text.
    pub config_map: Option<Box<ConfigMapKey>>,
}

impl TextPosition {
    pub fn at_offset(text: &str, offset_bytes: usize) -> Self {
        let before = &text[..text.floor_char_boundary(offset_bytes)];
        TextPosition {
            line: 1 + before.matches('\n').count(),
            column: 1 + before.chars().rev().take_while(|c| *c != '\n').count(),
            config_map: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigMapKey {
    pub name: String,
    pub key: String,
}

/// The path from the root of an object to a field, shown as `spec.nodes[2].parent`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct FieldPath(pub Vec<PathStep>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PathStep {
    Field(String),
    Index(usize),
}

impl FieldPath {
    pub fn of(fields: &[&str]) -> Self {
        let steps = fields.iter().map(|&name| PathStep::Field(name.to_owned()));
        FieldPath(steps.collect())
    }

    pub fn spec() -> Self {
        Self::of(&["spec"])
    }

    /// Returns the path of a field directly under `spec`.
    pub fn in_spec(name: &str) -> Self {
        Self::of(&["spec", name])
    }

    pub fn field(&self, name: &str) -> Self {
        self.then(PathStep::Field(name.to_owned()))
    }

    pub fn index(&self, index: usize) -> Self {
        self.then(PathStep::Index(index))
    }

    fn then(&self, step: PathStep) -> Self {
        FieldPath(self.0.iter().cloned().chain([step]).collect())
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, step) in self.0.iter().enumerate() {
            match step {
                PathStep::Field(name) if position == 0 => write!(f, "{}", name.escape_debug())?,
                PathStep::Field(name) => write!(f, ".{}", name.escape_debug())?,
                PathStep::Index(index) => write!(f, "[{index}]")?,
            }
        }
        Ok(())
    }
}

impl FieldError {
    pub fn new(path: FieldPath, message: impl Into<String>) -> Self {
        FieldError {
            path,
            message: message.into(),
            suggestion: None,
            position: None,
            lacks_prefix: false,
        }
    }

    pub fn suggest(self, suggestion: impl Into<String>) -> Self {
        FieldError {
            suggestion: Some(suggestion.into()),
            ..self
        }
    }

    /// Creates an error from another crate's message of the form `cause; advice`.
    ///
    /// The parsers, the engine and the protocol give their errors as one string, and some of those
    /// strings cross the network, so the advice cannot come in a field of its own. Code that writes
    /// its own message uses [`Self::new`] and [`Self::suggest`] instead.
    pub fn advising(path: FieldPath, text: &str) -> Self {
        match text.split_once("; ") {
            Some((message, advice)) => FieldError::new(path, message).suggest(advice),
            None => FieldError::new(path, text),
        }
    }
}

/// Formats the error as one line, which suits a condition's message.
impl fmt::Display for FieldError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path)?;
        if let Some(position) = &self.position {
            if let Some(ConfigMapKey { name, key }) = position.config_map.as_deref() {
                write!(f, ", ConfigMap {name}, key {key}")?;
            }
            write!(f, ", line {}, column {}", position.line, position.column)?;
        }
        write!(f, ": {}", self.message)?;
        self.suggestion
            .iter()
            .try_for_each(|suggestion| write!(f, "; {suggestion}"))
    }
}

impl std::error::Error for FieldError {}
