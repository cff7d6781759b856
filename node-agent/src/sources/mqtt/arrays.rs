//! Follows a JSON pointer through every item of an array, for messages with several readings.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// What a pointer finds, as JSON text.
pub enum Spread<'a> {
    /// The pointer passes through no array as a whole, so its value holds for all items.
    One(Option<&'a str>),
    Each(Vec<Option<&'a str>>),
}

impl<'a> Spread<'a> {
    /// The first array at which the pointer has `*`, a name or its end stands for all of its items.
    pub fn find(mut json: &'a str, mut keys: &[String]) -> Self {
        loop {
            let has_index = keys.first().is_some_and(|key| key.parse::<usize>().is_ok());
            if !has_index && let Some(items) = items_of(json) {
                let rest = match keys {
                    [first, rest @ ..] if first == "*" => rest,
                    _ => keys,
                };
                let follow = |item: &'a RawValue| {
                    (rest.iter()).try_fold(item.get(), |json, key| child(json, key))
                };
                return Spread::Each(items.into_iter().map(follow).collect());
            }
            let [key, rest @ ..] = keys else {
                return Spread::One(Some(json));
            };
            let Some(inner) = child(json, key) else {
                return Spread::One(None);
            };
            (json, keys) = (inner, rest);
        }
    }

    pub fn at(&self, index: usize) -> Option<&'a str> {
        match self {
            Spread::One(value) => *value,
            Spread::Each(values) => *values.get(index)?,
        }
    }
}

fn items_of(json: &str) -> Option<Vec<&RawValue>> {
    (json.starts_with('[')).then(|| serde_json::from_str(json).ok())?
}

fn child<'a>(json: &'a str, key: &str) -> Option<&'a str> {
    let found = match items_of(json) {
        Some(items) => *items.get(key.parse::<usize>().ok()?)?,
        None => *serde_json::from_str::<BTreeMap<String, &RawValue>>(json)
            .ok()?
            .get(key)?,
    };
    Some(found.get())
}
