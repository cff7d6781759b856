//! Topic filters: what they match, and which to subscribe to so that no message comes twice.

use std::collections::BTreeSet;

/// Splits `$share/GROUP/FILTER` into `$share/GROUP/` and `FILTER`. Any other filter has no prefix.
pub fn split_shared(filter: &str) -> (&str, &str) {
    let shared = filter.strip_prefix("$share/");
    match shared.and_then(|rest| rest.split_once('/')) {
        Some((_, inner)) => filter.split_at(filter.len() - inner.len()),
        None => ("", filter),
    }
}

pub fn is_shared(filter: &str) -> bool {
    !split_shared(filter).0.is_empty()
}

/// Whether the filter matches only the topic that it spells.
pub fn is_exact(filter: &str) -> bool {
    !filter.contains(['+', '#']) && !is_shared(filter)
}

/// Whether some topic matches both filters. A topic is a filter too, so this also tests a match.
pub fn overlaps(a: &str, b: &str) -> bool {
    let is_hidden = |a: &str, b: &str| a.starts_with('$') && b.starts_with(['+', '#']);
    if is_hidden(a, b) || is_hidden(b, a) {
        return false;
    }
    let (mut a, mut b) = (a.split('/'), b.split('/'));
    loop {
        match (a.next(), b.next()) {
            (Some("#"), _) | (_, Some("#")) | (None, None) => return true,
            (Some(a), Some(b)) if a == b || a == "+" || b == "+" => {}
            _ => return false,
        }
    }
}

/// Whether a subscription to `filter`, which may be shared, brings messages on `topic`.
pub fn matches(filter: &str, topic: &str) -> bool {
    overlaps(split_shared(filter).1, topic)
}

/// Returns a filter that matches all that `a` and `b` do, or `None` if they have no topic in common.
/// It is shared only if both are shared in the same group.
fn union(a: &str, b: &str) -> Option<String> {
    let ((a_prefix, a), (b_prefix, b)) = (split_shared(a), split_shared(b));
    if !overlaps(a, b) {
        return None;
    }
    let (mut a, mut b, mut levels) = (a.split('/'), b.split('/'), Vec::new());
    while levels.last() != Some(&"#") {
        levels.push(match (a.next(), b.next()) {
            (Some("#"), _) | (_, Some("#")) => "#",
            (Some(a), Some(b)) if a == b => a,
            (Some(_), Some(_)) => "+",
            _ => break,
        });
    }
    let prefix = if a_prefix == b_prefix { a_prefix } else { "" };
    Some(format!("{prefix}{}", levels.join("/")))
}

/// Whether a subscription to `wide` brings every message that one to `narrow` does.
pub fn covers(wide: &str, narrow: &str) -> bool {
    !is_shared(wide) && !is_shared(narrow) && union(wide, narrow).is_some_and(|both| both == wide)
}

/// Returns the filters to subscribe to: those that no other covers. With `merges`, filters that
/// overlap in part are replaced by a wider one, so that no topic matches two.
pub fn reduce<'a>(filters: impl Iterator<Item = &'a str>, merges: bool) -> BTreeSet<String> {
    let (exact, others): (Vec<_>, Vec<_>) = filters.partition(|filter| is_exact(filter));
    let (mut wide, mut reduced) = (Vec::<String>::new(), BTreeSet::new());
    // Exact filters come last. They are most of the filters, and cannot overlap with each other.
    for filter in others.into_iter().chain(exact) {
        let mut filter = filter.to_owned();
        while let Some((index, both)) = wide.iter().enumerate().find_map(|(index, other)| {
            let both = union(other, &filter)?;
            (merges || covers(other, &filter) || covers(&filter, other)).then_some((index, both))
        }) {
            wide.swap_remove(index);
            filter = both;
        }
        if is_exact(&filter) {
            reduced.insert(filter);
        } else {
            wide.push(filter);
        }
    }
    reduced.extend(wide);
    reduced
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[track_caller]
    fn check(filter: &str, topics: &[&str], expected: &[&str]) {
        let found = topics.iter().filter(|topic| matches(filter, topic));
        assert_eq!(found.copied().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn wildcards_match_whole_levels() {
        let topics = ["église/t", "a/b/t", "a/t/u", "t", "$SYS/t"];
        check("+/t", &topics, &["église/t"]);
        check("$share/group/+/t", &topics, &["église/t"]);
        check("a/#", &["a", "a/b/c", "ab"], &["a", "a/b/c"]);
    }

    #[test]
    fn filters_are_widened_only_on_request() {
        let reduced = |filters: &str, merges| Vec::from_iter(reduce(filters.split(' '), merges));
        assert_eq!(reduced("z/door z/+ y", false), ["y", "z/+"]);
        assert_eq!(reduced("a/+/c a/b/+", false), ["a/+/c", "a/b/+"]);
        assert_eq!(reduced("a/+/c a/b/+", true), ["a/+/+"]);
        assert_eq!(reduced("$share/g/a/b a/+", false), ["$share/g/a/b", "a/+"]);
        assert_eq!(reduced("$share/g/a/b $share/g/a/+", true), ["$share/g/a/+"]);
    }

    proptest! {
        #[test]
        fn each_wanted_topic_still_matches_and_after_merging_only_once(
            filters in prop::collection::btree_set(
                r"(\$share/[gh]/)?(#|(a|b|\$c|\+)(/[ab+]){0,2}(/#)?)",
                1..6,
            ),
            topics in prop::collection::vec(r"(a|b|\$c)(/[ab]){0,3}", 30),
            merges: bool,
        ) {
            let reduced = reduce(filters.iter().map(String::as_str), merges);
            for topic in topics {
                let count = |filters: &BTreeSet<String>| {
                    filters.iter().filter(|filter| matches(filter, &topic)).count()
                };
                prop_assert!(count(&reduced) >= count(&filters).min(1));
                let most = if merges { 1 } else { count(&filters) };
                prop_assert!(count(&reduced) <= most);
            }
        }
    }
}
