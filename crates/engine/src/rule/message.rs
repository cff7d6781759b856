//! Parses a rule's `message`, and finds the variables that it takes from the rule's body.

use leafward_sparql::syntax::nearest;
use leafward_template::Template as Message;
use spargebra::term::Variable;

use super::Rule;
use super::walk::{Part, in_scope};
use crate::TextError;

/// Returns the message, and the variables that it uses beyond the template's, in order of name.
pub(super) fn parse(rule: &Rule, text: &str) -> Result<(Message, Vec<Variable>), TextError> {
    let message =
        Message::parse(text).map_err(|error| TextError::at(text, error.offset, error.message))?;
    let mut visible = in_scope(&rule.body);
    visible.extend(rule.template.variables.iter().cloned());
    let mut details = Vec::new();
    for name in message.variables() {
        let variable = Variable::new_unchecked(name);
        if !visible.contains(&variable) {
            let advice = if Part::Pattern(&rule.body).variables().contains(&variable) {
                "; a variable inside a FILTER, a MINUS or a subquery is not visible outside it"
                    .into()
            } else {
                let near = nearest(name, visible.iter().map(Variable::as_str));
                near.map(|near| format!("; did you mean {near}?"))
                    .unwrap_or_default()
            };
            let message = format!("the rule never binds {variable}{advice}");
            return Err(TextError::at(text, offset_of(text, name), message));
        }
        if !rule.template.variables.contains(&variable) {
            details.push(variable);
        }
    }
    Ok((message, details))
}

/// Returns where `name` first stands as a whole word inside a tag.
fn offset_of(text: &str, name: &str) -> usize {
    let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    let mut offsets = text.match_indices(name).map(|(offset, _)| offset);
    let found = offsets.find(|offset| {
        let (before, after) = (&text[..*offset], &text[offset + name.len()..]);
        before.rfind('{') > before.rfind('}')
            && !before.ends_with(is_in_word)
            && !after.starts_with(is_in_word)
    });
    found.unwrap_or(0)
}
