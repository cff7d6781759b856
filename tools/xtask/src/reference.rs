//! Generates the API reference from the schemas of the CRDs.

use serde_json::Value;

pub const PREFACE: &str = "# API reference

Every field of `leafward.dev/v1alpha1`, as `kubectl explain` has it. The [tutorial](../tutorial.md) has examples, and
[Manifests](manifests.md) has the limits. A *check* is made by the API server when the object is applied; `leafward check` makes those and more.
";

/// The fields whose types belong to Kubernetes, which documents them itself.
const KUBERNETES_TYPES: [(&str, &str); 2] =
    [("conditions", "Condition"), ("tolerations", "Toleration")];

pub fn kind(crd: &Value) -> String {
    let names = &crd["spec"]["names"];
    let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let short_names: Vec<_> = items(&names["shortNames"]).map(code).collect();
    let mut page = format!(
        "\n## {}\n\n{} Short name: {}.\n",
        text(&names["kind"]),
        text(&schema["description"]),
        short_names.join(", ")
    );
    for part in ["spec", "status"] {
        add_object(&mut page, part, &schema["properties"][part]);
    }
    page
}

/// Appends a table of the object's fields, and then a table for each nested object.
fn add_object(page: &mut String, path: &str, schema: &Value) {
    let mut fields: Vec<_> = schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .collect();
    if fields.is_empty() {
        return;
    }
    let is_required = |name: &str| items(&schema["required"]).any(|required| required == name);
    fields.sort_by_key(|(name, _)| (!is_required(name), *name));
    *page +=
        &format!("\n### `{path}`\n\n| field | type | default | meaning |\n|---|---|---|---|\n");
    for (name, field) in &fields {
        let default = match &field["default"] {
            _ if is_required(name) => "required".to_owned(),
            Value::Null => String::new(),
            value => code(value),
        };
        let kind = kubernetes_type(name)
            .map_or_else(|| type_name(field), |kind| format!("list of {kind}"));
        let meaning = text(&field["description"])
            .replace('\n', " ")
            .replace('|', "\\|");
        *page += &format!("| `{name}` | {kind} | {default} | {meaning} |\n");
    }
    for check in items(&schema["x-kubernetes-validations"]) {
        *page += &format!("\nCheck: {}.\n", text(&check["message"]));
    }
    for (name, field) in fields
        .iter()
        .filter(|(name, _)| kubernetes_type(name).is_none())
    {
        add_object(page, &format!("{path}.{name}"), field);
        add_object(page, &format!("{path}.{name}[]"), &field["items"]);
    }
}

fn kubernetes_type(name: &str) -> Option<&'static str> {
    let found = KUBERNETES_TYPES.iter().find(|(field, _)| *field == name);
    found.map(|(_, kind)| *kind)
}

fn type_name(schema: &Value) -> String {
    let choices: Vec<_> = items(&schema["enum"])
        .filter(|choice| !choice.is_null())
        .map(code)
        .collect();
    match text(&schema["type"]) {
        _ if !choices.is_empty() => choices.join(", "),
        _ if schema["title"].is_string() => text(&schema["title"]).into(),
        _ if schema["x-kubernetes-int-or-string"] == true => "duration".into(),
        "array" => format!("list of {}", type_name(&schema["items"])),
        "object" if schema["additionalProperties"].is_object() => {
            format!("map of {}", type_name(&schema["additionalProperties"]))
        }
        "" => "scalar".into(),
        name => name.into(),
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn code(value: &Value) -> String {
    match value {
        Value::String(text) if !text.is_empty() => format!("`{text}`"),
        other => format!("`{other}`"),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn nested_fields_have_their_types_defaults_and_comments() {
        let page: String = leafward_api::crds()
            .iter()
            .map(|crd| kind(&json!(crd)))
            .collect();
        for expected in [
            "### `spec.nodes[].sensors[]`",
            "| `nodes` | list of object | required | The nodes of the tree.",
            "| `type` | `number`, `integer`, `boolean`, `string` | `number` |",
            "| `tolerations` | list of Toleration |",
            "| `links` | list of list of name |",
        ] {
            assert!(page.contains(expected), "{expected} is not in {page}");
        }
        assert!(!page.contains("|  |\n"), "a field has no comment: {page}");
    }
}
