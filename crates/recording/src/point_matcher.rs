//! Finds the sensors of a single point's fields, as `point_rows` does for a file.

use std::sync::Arc;

use leafward_engine::Sensor;

use crate::catalog::{Catalog, Matcher, RecordedSensor};
use crate::line_protocol::Point;
use crate::{names, selector};

pub struct PointMatcher(Catalog);

impl PointMatcher {
    pub fn new(sensors: &[RecordedSensor]) -> Self {
        PointMatcher(Catalog::new(sensors))
    }

    /// Returns the sensors that take a field of `point`. The field's key is `MEASUREMENT/FIELD` if
    /// a sensor has that key, and otherwise `FIELD`.
    pub fn sensors<'a>(
        &'a self,
        point: &Point<'_>,
        field: &str,
    ) -> impl Iterator<Item = &'a Arc<Sensor>> + use<'a> {
        let matcher = Matcher {
            catalog: &self.0,
            stem: point.measurement.to_string(),
        };
        let qualified = format!("{}/{field}", point.measurement);
        let key = if matcher.matches(&qualified) {
            &qualified
        } else {
            field
        };
        let (mut found, selections) = matcher.look_up(key);
        for columns in selections {
            let mut series = key.to_owned();
            for column in columns {
                selector::push_condition(&mut series, column, &value_of(point, column));
            }
            found.extend(matcher.sensors(&series));
        }
        found.into_iter().map(|index| &self.0.sensors[index].sensor)
    }
}

/// Returns the text of the tag or the field that a condition names, or an empty string.
fn value_of(point: &Point<'_>, column: &str) -> String {
    let column = names::fold(column);
    let tag = point
        .tags
        .iter()
        .find(|(key, _)| names::fold(key) == column);
    let field = || {
        point
            .fields
            .iter()
            .find(|(key, _)| names::fold(key) == column)
    };
    match tag {
        Some((_, value)) => value.to_string(),
        None if column == "_measurement" => point.measurement.to_string(),
        None => field()
            .map(|(_, value)| value.to_string())
            .unwrap_or_default(),
    }
}
