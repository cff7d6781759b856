//! Adds a sensor for each row of `sensorsFrom`. They are then validated like the listed ones.

mod columns;
mod select;

use std::borrow::Cow;
use std::collections::HashMap;

use leafward_api::limits::SENSORS_MAX;
use leafward_api::{
    FieldError, FieldPath, PathStep, SensorSpec, TopologySpec, did_you_mean, quoted,
};
use leafward_engine::{Context, Prefixes, TextError, Value};
use leafward_sparql::check_calls;
use leafward_sparql::syntax::{check_depth, parse_query};
use leafward_sparql::walk::Part;
use serde::Deserialize;
use serde_json::json;
use spargebra::Query;
use spargebra::algebra::GraphPattern;

use super::{Errors, error_in_text, with_built_in};
use columns::{Column, NODE};

/// A mistake in the query repeats in every row.
const ROW_ERRORS_MAX: usize = 10;

fn path() -> FieldPath {
    FieldPath::in_spec("sensorsFrom")
}

/// Returns the spec with the query's sensors after each node's own. `context` is `None` if it has
/// an error.
pub(super) fn add<'a>(
    spec: &'a TopologySpec,
    context: Option<&Context>,
    prefixes: &Prefixes,
    errors: &mut Errors,
) -> Cow<'a, TopologySpec> {
    let query = spec.sensors_from.as_deref().and_then(|text| {
        errors.ok(parse(text, prefixes).map_err(|error| FieldError {
            lacks_prefix: error.undeclared_prefix.is_some(),
            ..error_in_text(path(), error, None)
        }))
    });
    let (Some(query), Some(context)) = (query, context) else {
        return Cow::Borrowed(spec);
    };
    let mut extended = spec.clone();
    for cause in add_rows(&mut extended, query, context).unwrap_or_else(|cause| vec![cause]) {
        errors.push(FieldError::advising(path(), &cause));
    }
    Cow::Owned(extended)
}

fn parse(text: &str, prefixes: &Prefixes) -> Result<Query, TextError> {
    let query = parse_query(
        text,
        &with_built_in(prefixes),
        "add it to the Topology's `prefixes`",
    )?;
    let refuse = |message: &str| Err(TextError::at(text, 0, message));
    let Query::Select {
        pattern, dataset, ..
    } = &query
    else {
        return refuse(
            "this is not a SELECT query; write SELECT ?name ?feature ?property ?node WHERE { … }",
        );
    };
    check_depth(text, pattern)?;
    check_calls(text, pattern, &|_| false)?;
    let is_elsewhere = |part: &GraphPattern| {
        matches!(
            part,
            GraphPattern::Service { .. } | GraphPattern::Graph { .. }
        )
    };
    if dataset.is_some() || Part::Pattern(pattern).patterns().any(is_elsewhere) {
        return refuse("the query reads only the context; leave out FROM, GRAPH and SERVICE");
    }
    if Part::Pattern(pattern).is_volatile() {
        return refuse(
            "the query must give the same sensors each time; leave out NOW() and random values",
        );
    }
    Ok(query)
}

/// Returns the errors of single rows, or else one of the whole query.
fn add_rows(
    spec: &mut TopologySpec,
    query: Query,
    context: &Context,
) -> Result<Vec<String>, String> {
    let mut table = select::select(query, context, SENSORS_MAX + 1)?;
    let columns = table.columns.iter().map(|name| Column::new(name));
    let columns = columns.collect::<Result<Vec<_>, _>>()?;
    let needs_node = (spec.nodes.len() > 1).then_some(NODE);
    let needed = Vec::from_iter(
        ["name", "feature", "property"]
            .into_iter()
            .chain(needs_node),
    );
    if let Some(lacking) = needed
        .iter()
        .find(|name| !table.columns.iter().any(|it| it == *name))
    {
        return Err(format!(
            "the query does not select ?{lacking}; every sensor needs one"
        ));
    }
    if table.rows.is_empty() {
        return Err("the query has no row; check its terms against the context, and set `entailment` if it relies on subclasses or inverses".to_owned());
    }
    if table.rows.len() > SENSORS_MAX {
        return Err(format!("the query has more than {SENSORS_MAX} rows"));
    }
    // The revision depends on the order of the sensors, and SPARQL leaves that open.
    table.rows.sort();
    table.rows.dedup();
    let names = Vec::from_iter(spec.nodes.iter().map(|node| node.name.clone()));
    let indexes: HashMap<&str, usize> = names.iter().map(String::as_str).zip(0..).collect();
    let mut add_row = |row: &[Option<Value>]| {
        let (node, sensor) = read_row(row, &columns, &needed)?;
        let name = node
            .as_deref()
            .or(names.first().map(String::as_str))
            .unwrap_or_default();
        let index = indexes.get(name).ok_or_else(|| {
            let advice = did_you_mean(name, "nodes", names.iter().map(String::as_str));
            format!("there is no node {}; {advice}", quoted(name))
        })?;
        spec.nodes[*index].sensors.push(sensor);
        Ok::<_, String>(())
    };
    let errors = table.rows.iter().filter_map(|row| {
        let cause = add_row(row).err()?;
        let cells = || columns.iter().zip(row);
        let named = cells().filter(|(column, _)| column.name == "name");
        let (column, value) = named
            .chain(cells())
            .find_map(|(column, value)| Some((column, value.as_ref()?)))
            .unzip();
        Some(match column.zip(value) {
            Some((column, value)) => {
                let value = quoted(&leafward_api::text_of(json!(value)));
                format!("in the row whose ?{} is {value}, {cause}", column.name)
            }
            None => format!("in an empty row, {cause}"),
        })
    });
    Ok(errors.take(ROW_ERRORS_MAX).collect())
}

/// Returns the name of the row's node, if it has one, and its sensor.
fn read_row(
    row: &[Option<Value>],
    columns: &[Column],
    needed: &[&str],
) -> Result<(Option<String>, SensorSpec), String> {
    let mut fields = json!({});
    for (column, value) in columns.iter().zip(row) {
        match value {
            Some(value) => column.fill(&mut fields, value)?,
            None if needed.contains(&&*column.name) => {
                return Err(format!("?{} has no value", column.name));
            }
            None => {}
        }
    }
    let sensor = SensorSpec::deserialize(&fields)
        .map_err(|error| format!("a value does not fit its field: {error}"))?;
    Ok((fields[NODE].as_str().map(str::to_owned), sensor))
}

/// Moves the errors of the sensors that the query has added to `sensorsFrom`, because the manifest
/// has no other place for them.
pub(super) fn relocate(
    errors: Vec<FieldError>,
    listed: &TopologySpec,
    extended: &TopologySpec,
) -> Vec<FieldError> {
    use PathStep::{Field, Index};
    let mut moved_count = 0;
    let relocate = |error: FieldError| {
        let place = match &error.path.0[..] {
            [
                _,
                Field(nodes),
                Index(node),
                Field(sensors),
                Index(index),
                field @ ..,
            ] if nodes == "nodes"
                && sensors == "sensors"
                && *index >= listed.nodes[*node].sensors.len() =>
            {
                let name = quoted(&extended.nodes[*node].sensors[*index].name);
                format!("sensor {name}, {}", FieldPath(field.to_vec()))
            }
            _ => return Some(error),
        };
        moved_count += 1;
        (moved_count <= ROW_ERRORS_MAX).then(|| FieldError {
            path: path(),
            message: format!("{}: {}", place.trim_end_matches(", "), error.message),
            ..error
        })
    };
    errors.into_iter().filter_map(relocate).collect()
}
