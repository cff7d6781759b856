//! The values that a sweep's parameters take, and the quantities that they stand for.

use leafward_api::{DurationText, FieldPath, text_of};
use leafward_manifest::scenario::{Point, ValidSweep};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    None,
    Milliseconds,
    BitsPerSecond,
    Percent,
}

pub struct Parameter {
    pub name: String,
    /// The distinct values, as they are written and in that order.
    pub values: Vec<String>,
    /// The unit and a number for each value, if they are all quantities of one kind.
    pub quantities: Option<(Unit, Vec<f64>)>,
}

impl Parameter {
    /// Returns the sweep's parameters, sorted by name.
    pub fn all(sweep: &ValidSweep) -> Vec<Parameter> {
        let first = sweep.points.iter().take(1);
        let names = first.flat_map(|point| point.parameters.keys());
        let parameter = |name: &String| {
            let mut values = Vec::new();
            for value in sweep.points.iter().map(|point| text_at(point, name)) {
                if !values.contains(&value) {
                    values.push(value);
                }
            }
            Parameter {
                name: name.clone(),
                quantities: quantities(&values),
                values,
            }
        };
        names.map(parameter).collect()
    }

    /// Returns the index of the value that the parameter has at this point.
    pub fn index_at(&self, point: &Point) -> usize {
        let text = text_at(point, &self.name);
        let index = self.values.iter().position(|value| *value == text);
        index.unwrap_or_default()
    }
}

fn text_at(point: &Point, name: &str) -> String {
    let value = point.parameters.get(name).cloned();
    value.map(text_of).unwrap_or_default()
}

fn quantities(values: &[String]) -> Option<(Unit, Vec<f64>)> {
    let all: Option<Vec<_>> = values.iter().map(|text| quantity(text)).collect();
    let (units, numbers): (Vec<Unit>, Vec<f64>) = all?.into_iter().unzip();
    // Zero needs no unit, as in `loss: [0, 1%]`.
    let pairs = units.iter().zip(&numbers);
    let mut stated = pairs.filter(|pair| pair != &(&Unit::None, &0.0));
    let unit = stated.next().map_or(Unit::None, |(unit, _)| *unit);
    let is_uniform = stated.all(|(other, _)| *other == unit);
    is_uniform.then_some((unit, numbers))
}

fn quantity(text: &str) -> Option<(Unit, f64)> {
    let suffixes = [
        ("", Unit::None, 1.0),
        ("%", Unit::Percent, 1.0),
        ("bit", Unit::BitsPerSecond, 1.0),
        ("kbit", Unit::BitsPerSecond, 1e3),
        ("mbit", Unit::BitsPerSecond, 1e6),
        ("gbit", Unit::BitsPerSecond, 1e9),
    ];
    let lower = text.to_ascii_lowercase();
    let number = suffixes.into_iter().find_map(|(suffix, unit, factor)| {
        let number: f64 = lower.strip_suffix(suffix)?.trim().parse().ok()?;
        (number * factor)
            .is_finite()
            .then_some((unit, number * factor))
    });
    number.or_else(|| {
        let micros = DurationText::from(text).parse_signed_micros(FieldPath::default());
        Some((Unit::Milliseconds, micros.ok()? as f64 / 1000.0))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_of_one_kind_are_quantities() {
        let of = |values: &str| quantities(&Vec::from_iter(values.split(' ').map(str::to_owned)));
        for (values, unit, numbers) in [
            ("2s 200ms", Unit::Milliseconds, [2000.0, 200.0]),
            ("64kbit 1.5Mbit", Unit::BitsPerSecond, [64e3, 1.5e6]),
            ("0 1%", Unit::Percent, [0.0, 1.0]),
            ("1 -4", Unit::None, [1.0, -4.0]),
        ] {
            assert_eq!(of(values), Some((unit, numbers.to_vec())));
        }
        assert_eq!([of("s0 s1"), of("1 2s"), of("inf 1")], [None, None, None]);
    }
}
